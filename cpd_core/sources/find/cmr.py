"""NASA's catalogue, the Common Metadata Repository."""

import re
from datetime import date
from functools import partial
from typing import Any

from cpd_core.errors import InputError
from cpd_core.grid.grid import Tile
from cpd_core.sources.find.archive import RetryPolicy, search_archive
from cpd_core.sources.find.listing import Granule, Page
from cpd_core.sources.find.search import Search
from cpd_core.sources.find.stac_items import files_of
from cpd_core.sources.guess.names import GRANULE_SUFFIXES
from cpd_core.sources.guess.scene_names import scene_in
from cpd_core.storage.http import send
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import guarded, is_web, whole

NASA = "https://cmr.earthdata.nasa.gov/search/granules.umm_json"

_PAGE_SIZE = 2000
_TIMED_OUT = "CMR-Timed-Out", "CMR-Time-Out"  # its documentation has both spellings


def endpoint_of(url: str) -> str | None:
    """Get the address of the granule search, or None if `url` is not of a CMR."""
    found = re.fullmatch(r"(.*/search)/granules(?:\.\w+)?|(.*//cmr\.[^/]*)(?:/search)?", url)
    if not (found and is_web(url)):
        return None
    return f"{found[1] or found[2] + '/search'}/granules.umm_json"


def find(url: str, search: Search) -> list[Entry] | None:
    """Search a CMR. Returns None if `url` is not one."""
    endpoint = endpoint_of(url)
    if not endpoint:
        return None
    if search.product and not search.facts.collection:
        raise InputError(f"NASA's archive has no {search.product}. Use Planetary Computer.")
    return search_archive(url, search, lambda policy: partial(_page, endpoint, search, policy))


def _page(
    url: str,
    search: Search,
    policy: RetryPolicy,
    tile: Tile,
    first: date,
    last: date,
    cursor: dict[str, Any] | None,
) -> Page:
    """HLS is two collections, whose pages follow each other."""
    names = search.facts.short_names or (search.product,)
    cursor = cursor or {"count": 0}
    query = {
        "short_name": names[cursor.get("name", 0)],
        "version": search.collection or search.facts.collection,
        "provider": "LPCLOUD",
        "temporal": f"{first}T00:00:00Z,{last}T23:59:59Z",
        **_place(search, tile),
        "page_size": _PAGE_SIZE,
    }
    headers = {"Client-Id": "cpd", "Accept-Encoding": "gzip"}
    if "after" in cursor:
        headers["CMR-Search-After"] = cursor["after"]
    response = send(url, params=query, headers=headers, timeout=policy.timeout)
    page = response.json()
    if any(response.headers.get(name, "").lower() == "true" for name in _TIMED_OUT):
        raise ConnectionError("the search ran out of time, and gave only some granules")

    link = "GET DATA VIA DIRECT ACCESS" if search.storage.access.earthdata else "GET DATA"
    granules = {item["umm"]["GranuleUR"]: _granule(item["umm"], link) for item in page["items"]}
    count, name = len(granules) + cursor["count"], cursor.get("name", 0)
    matched = int(response.headers.get("CMR-Hits") or page["hits"]) + cursor.get("matched", 0)
    after = response.headers.get("CMR-Search-After")
    if granules and after and count < matched:
        return Page(granules, matched, cursor | {"after": after, "count": count})
    following = {"name": name + 1, "count": count, "matched": matched}
    return Page(granules, matched, following if name + 1 < len(names) else None)


def _place(search: Search, tile: Tile) -> dict[str, str]:
    if search.facts.has_own_grid:
        return {"bounding_box": ",".join(f"{degrees:.5f}" for degrees in search.box(tile))}
    return {
        "readable_granule_name[]": f"{search.product}.A*.{tile}.*",
        "options[readable_granule_name][pattern]": "true",
    }


def _granule(umm: dict[str, Any], link: str) -> Granule:
    urls = [guarded(each["URL"]) for each in umm.get("RelatedUrls", []) if each["Type"] == link]
    if scene := scene_in(umm["GranuleUR"]):
        assets = {str(url): {"href": whole(url)} for url in urls}
        item = {"id": scene.text, "bbox": _box(umm), "assets": assets}
        items = {url: about for url, about in files_of(item, "").items() if about}
        return Granule(scene.text, [*items], day=scene.date, items=items)
    urls = [url for url in urls if url.endswith(GRANULE_SUFFIXES)][:1]
    parts = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    sizes = [part.get("SizeInBytes") or 0 for part in parts]
    sizes += [part.get("Size", 0) * 2**20 for part in parts if part.get("SizeUnit") == "MB"]
    name = urls[0].rpartition("/")[2] if urls else umm["GranuleUR"]
    return Granule(name, urls, int(max(sizes, default=0)))


def _box(umm: dict[str, Any]) -> list[float]:
    """Empty if the granule has no outline, or one that crosses the date line."""
    geometry = umm.get("SpatialExtent", {}).get("HorizontalSpatialDomain", {}).get("Geometry", {})
    points = [
        point for each in geometry.get("GPolygons", []) for point in each["Boundary"]["Points"]
    ]
    lon, lat = ([point[axis] for point in points] for axis in ("Longitude", "Latitude"))
    return [min(lon), min(lat), max(lon), max(lat)] if lon and max(lon) - min(lon) < 180 else []
