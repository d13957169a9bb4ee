"""A STAC API, such as Planetary Computer's: its root, its search, or one of its collections."""

import json
import re
from dataclasses import replace
from datetime import date
from functools import partial
from urllib.parse import urlencode

from cpd_core.errors import InputError
from cpd_core.files.table import plain
from cpd_core.grid.grid import Tile
from cpd_core.sources.find.archive import FetchPage, RetryPolicy, search_archive
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.listing import Granule, Page
from cpd_core.sources.find.search import Search
from cpd_core.sources.find.stac_items import files_of
from cpd_core.sources.find.stac_pages import Json, all_pages, count_matched, fetch_page, links_of
from cpd_core.sources.guess.names import parse_name
from cpd_core.storage import limits
from cpd_core.storage.http import send
from cpd_core.storage.logins.planetary import Signer
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import is_web, name_of, signed_by

PLANETARY_COMPUTER = "https://planetarycomputer.microsoft.com/api/stac/v1"
EARTH_SEARCH = "https://earth-search.aws.element84.com/v1"

_PAGE_SIZE = 250


def may_be_api(url: str) -> bool:
    """Whether an address is on the web and has no file suffix."""
    path = url.partition("//")[2].partition("/")[2]
    return is_web(url) and not re.search(r"\.[a-z]\w{1,7}$", path)


def find(url: str, search: Search) -> list[Entry] | None:
    """Search a STAC API. Returns None if `url` is not one."""
    if not may_be_api(url):
        return None
    found = re.fullmatch(r"(.*?)(?:/search|/collections/([^/]+)(?:/items)?)?", url)
    assert found
    root, collection = found.groups()

    def connect(policy: RetryPolicy) -> FetchPage | None:
        landing = policy.run(root, partial(_landing_page, root, policy))
        links = links_of(landing, "search")
        if "stac_version" not in landing or not links:
            return None
        link = max(links, key=lambda each: each.get("method") == "POST")
        collections = [collection] if collection else _collections(root, landing, search, policy)
        return partial(_page, link, collections, search, policy)

    signer = Signer.for_catalogue(root)
    # Planetary Computer's items are tiles. Another catalogue's may be smaller.
    files = search_archive(url, search, connect, whole_tiles=bool(signer))
    if files is None:
        return None
    files = [replace(file, url=with_signer(file.url, signer)) for file in files]
    # The makers' names change whenever the content does. Other files need a stamp from the server.
    named = [file for file in files if file.item or parse_name(file.name)]
    others = {file.url: None for file in files if not (file.item or parse_name(file.name))}
    return named + search.entries(others, url)


def with_signer(url: str, signer: Signer | None) -> str:
    """Attach the signer to an address, if it can sign it."""
    return signed_by(url, signer) if signer and signer.token_url(url) else url


def _landing_page(url: str, policy: RetryPolicy) -> Json:
    """Empty if the address does not give a JSON object."""
    try:
        with send(url, timeout=policy.timeout) as response:
            if "json" not in response.headers.get("Content-Type", ""):
                return {}
            content = json.loads(response.raw.read(limits.TABLE_BYTES, decode_content=True))
    except FileNotFoundError:
        return {}
    return content if isinstance(content, dict) else {}


def _collections(root: str, landing: Json, search: Search, policy: RetryPolicy) -> list[str]:
    """The ids that are among the product's `stac_collections`, or that hold NASA's name for it."""
    if not search.product:
        return []
    product = search.facts

    def is_wanted(name: str) -> bool:
        at_nasa = product.short_names or ([product.name] if not product.is_irregular else [])
        return name in product.stac_collections or any(plain(n) in plain(name) for n in at_nasa)

    names = [name_of(link["href"]) for link in links_of(landing, "child")]
    if not any(map(is_wanted, names)):
        pages = all_pages({"href": f"{root}/collections"}, policy)
        names = [collection["id"] for page in pages for collection in page["collections"]]
    names = list(filter(is_wanted, names))
    if not names:
        raise InputError(
            f"{root} has no collection of {product.name}. Give a collection's own address, choose "
            f"another `product`, or take it from NASA, at {NASA}: set source.url to that, or "
            f"source.urls.{product.name} for this product alone."
        )
    version = search.collection or product.collection or ""
    return [name for name in names if version in name] or names


def _page(
    link: Json,
    collections: list[str],
    search: Search,
    policy: RetryPolicy,
    tile: Tile,
    first: date,
    last: date,
    cursor: Json | None,
) -> Page:
    url = link["href"]
    box = search.box(tile)
    query: Json = {"datetime": f"{first}T00:00:00Z/{last}T23:59:59Z", "limit": _PAGE_SIZE}
    if link.get("method") == "POST":
        first_link = link | {"body": query | {"collections": collections, "bbox": box}}
    else:
        query |= {"collections": ",".join(collections), "bbox": ",".join(map(str, box))}
        first_link = {"href": f"{url}{'&' if '?' in url else '?'}{urlencode(query)}"}
    page, cursor = fetch_page(cursor or first_link, policy)
    granules = {}
    for item in page["features"]:
        times = item["properties"]
        start = date.fromisoformat((times.get("start_datetime") or times["datetime"])[:10])
        files = files_of(item, url, search.product)
        items = {href: about for href, about in files.items() if about}
        granule = Granule(item["id"], [*files], day=start, items=items)
        granules[f"{item.get('collection')}/{granule.name}"] = granule
    return Page(granules, count_matched(page), cursor)
