"""Saved STAC: an item, a collection or pages of them, lines of items, or a static catalogue."""

import json
from collections import deque
from collections.abc import Iterator
from typing import Any

from cpd_core.errors import InputError
from cpd_core.files.text import decode, unzipped
from cpd_core.sources.find.archive import RetryPolicy
from cpd_core.sources.find.search import Search, up_to_the_limit
from cpd_core.sources.find.stac_api import with_signer
from cpd_core.sources.find.stac_items import files_of
from cpd_core.sources.find.stac_pages import Json, all_pages, count_matched, links_of
from cpd_core.storage import limits
from cpd_core.storage.logins.planetary import Signer
from cpd_core.storage.store import Entry, Storage
from cpd_core.storage.urls import folder_of, is_web, name_of, resolve, whole


def find(url: str, search: Search) -> list[Entry] | None:
    """List the imagery of saved STAC items. Returns None if `url` is no JSON file."""
    if not name_of(url).lower().endswith((".json", ".geojson", ".ndjson")):
        return None
    return search.entries(up_to_the_limit(_assets(search, url), url), url)


def _assets(search: Search, root: str) -> Iterator[tuple[str, Json | None]]:
    waiting, seen = deque([root]), {whole(root)}
    matched = returned = 0
    while waiting:
        url = waiting.popleft()
        try:
            for document in _with_posted_pages(_documents(search.own or search.storage, url), url):
                items = document.get("features", [document])
                if not all("assets" in item or "links" in item for item in items):
                    raise ValueError
                matched = max(matched, count_matched(document))
                returned += len(items)
                for item in items:
                    files, signer = files_of(item, url, search.product), _signer(item)
                    yield from ((with_signer(href, signer), files[href]) for href in files)
                for linked in _linked_files([document, *items], url):
                    if whole(linked) not in seen:
                        seen.add(whole(linked))
                        waiting.append(linked)
        except InputError:
            raise
        except (ValueError, AttributeError, TypeError, RecursionError):
            raise InputError(f"{url} is not STAC. Give an item, or a collection of them.") from None
    if returned < matched:
        raise _incomplete(root, f"holds {returned:,} of the {matched:,} items that matched")


def _documents(storage: Storage, url: str) -> list[Any]:
    data = unzipped(storage.read(url, limits.TABLE_BYTES), url, limits.TABLE_BYTES)
    limits.refuse_many_files(url, data.count(b'"href"'))
    text = decode(data, url)
    lines = filter(str.strip, text.split("\n")) if url.endswith(".ndjson") else [text]
    return [json.loads(line) for line in lines]


def _linked_files(documents: list[Json], url: str) -> Iterator[str]:
    for document in documents:
        for link in links_of(document, "item", "child", "next"):
            if link.get("method", "GET") == "GET":
                yield resolve(link.get("href", ""), folder_of(url))


def _with_posted_pages(documents: list[Json], url: str) -> Iterator[Json]:
    """A saved page of a search may lead to the next by a POST request."""
    for document in documents:
        yield document
        for link in links_of(document, "next"):
            if link.get("method", "GET") != "GET":
                # A link with `merge` needs the first request, which was not saved.
                if link.get("merge") or not link.get("body") or not is_web(link["href"]):
                    raise _incomplete(url, "is one page of a search that cannot be continued")
                yield from all_pages(link, RetryPolicy())


def _signer(item: Json) -> Signer | None:
    roots = links_of(item, "root")
    return Signer.for_catalogue(roots[0].get("href", "")) if roots else None


def _incomplete(url: str, problem: str) -> InputError:
    return InputError(
        f"{url} {problem}. Save every page in one file, as pystac-client's item_collection() does."
    )
