"""NASA's catalogue, the Common Metadata Repository."""

import re
from collections.abc import Iterator
from datetime import date
from functools import partial
from typing import Any

from cpd_core.files.http import send
from cpd_core.files.retries import retried
from cpd_core.files.storage import Entry
from cpd_core.files.urls import guarded, is_web
from cpd_core.modis.grid import Tile
from cpd_core.modis.names import GRANULE_SUFFIXES
from cpd_core.sources.find.archive import Granule, search_archive
from cpd_core.sources.find.search import Search

NASA = "https://cmr.earthdata.nasa.gov/search/granules.umm_json"

_PAGE_SIZE = 2000
_TIMEOUT_SECONDS = 15, 200  # it gives up by itself at 180


def find(url: str, search: Search) -> list[Entry] | None:
    found = re.fullmatch(r"(.*/search)/granules(?:\.\w+)?|(.*//cmr\.[^/]*)(?:/search)?", url)
    if not (found and is_web(url)):
        return None
    endpoint = f"{found[1] or found[2] + '/search'}/granules.umm_json"
    return search_archive(url, search, partial(_granules, endpoint, search))


def _granules(url: str, search: Search, tile: Tile, first: date, last: date) -> Iterator[Granule]:
    product = str(search.product)
    query = {
        "short_name": product,
        "version": search.collection or ("002" if product.startswith("V") else "061"),
        "provider": "LPCLOUD",
        "temporal": f"{first}T00:00:00Z,{last}T23:59:59Z",
        "readable_granule_name[]": f"{product}.A*.{tile}.*",
        "options[readable_granule_name][pattern]": "true",
        "page_size": _PAGE_SIZE,
    }
    link = "GET DATA VIA DIRECT ACCESS" if search.storage.access.earthdata else "GET DATA"
    headers, left = {"Client-Id": "cpd", "Accept-Encoding": "gzip"}, 1

    def page(_renew: bool) -> tuple[Any, list[Any]]:
        with send(url, params=query, headers=headers, timeout=_TIMEOUT_SECONDS) as answer:
            if answer.headers.get("CMR-Time-Out") == "true":
                raise ConnectionError("the search ran out of time, and gave only some granules")
            return answer.headers, answer.json()["items"]

    count = 0
    while left > 0:
        said, items = retried(url, page)
        yield from (_granule(item["umm"], link) for item in items)
        count, after = count + len(items), said.get("CMR-Search-After")
        left = int(said.get("CMR-Hits", count + 1)) - count if items and after else 0
        headers["CMR-Search-After"] = after


def _granule(umm: dict[str, Any], link: str) -> Granule:
    urls = [guarded(each["URL"]) for each in umm.get("RelatedUrls", []) if each["Type"] == link]
    urls = [url for url in urls if url.endswith(GRANULE_SUFFIXES)][:1]
    parts = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    sizes = (
        part.get("SizeInBytes") or part.get("Size", 0) * 2**20 * (part.get("SizeUnit") == "MB")
        for part in parts
    )
    name = urls[0].rpartition("/")[2] if urls else umm["GranuleUR"]
    return Granule(name, urls, int(max(sizes, default=0)))
