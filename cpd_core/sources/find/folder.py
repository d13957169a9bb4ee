"""A folder on disk or a prefix on S3, or else a single file."""

import hashlib
import re
from collections import deque

from cpd_core.sources.find.search import Search
from cpd_core.sources.guess.names import parse_name
from cpd_core.sources.guess.product import PRODUCT
from cpd_core.sources.guess.scene_names import scene_in
from cpd_core.storage import limits
from cpd_core.storage.prefetch import PARALLEL_REQUESTS, on_threads
from cpd_core.storage.store import Entry, Storage
from cpd_core.storage.urls import name_of, protocol_of

_ZARR_FILES = {"zarr.json", ".zgroup", ".zarray"}


def find(url: str, search: Search) -> list[Entry]:
    """List the files under a folder, without entering folders whose names rule them out."""
    storage = search.storage
    root = storage.entry(url)
    if not root.is_folder:
        return [root]
    files: list[Entry] = []
    waiting = deque((root.url, prefix) for prefix in _prefixes(root, search))
    while waiting:
        batch = [waiting.popleft() for _ in range(min(len(waiting), 4 * PARALLEL_REQUESTS))]
        pages = on_threads(lambda each: storage.children(*each), batch, PARALLEL_REQUESTS)
        for (folder, _), page in zip(batch, pages, strict=True):
            names = {entry.name for entry in page}
            if names & _ZARR_FILES:
                files.append(_zarr_entry(storage, folder))
                continue
            if "lake.json" in names and folder != root.url:  # our own output
                continue
            for entry in page:
                if entry.name.startswith((".", "__MACOSX")):
                    continue
                if not entry.is_folder:
                    files.append(entry)
                elif _may_hold(entry.url, search):
                    waiting += [(entry.url, prefix) for prefix in _prefixes(entry, search)]
            limits.refuse_many_files(root.url, len(files) + len(waiting))
    return files


def _zarr_entry(storage: Storage, folder: str) -> Entry:
    """A store counts as one file, whose stamp changes with any of its parts."""
    size, stamp = 0, hashlib.sha256()
    for count, file in enumerate(storage.walk(folder), start=1):
        limits.refuse_many_files(folder, count)
        size += file.size
        stamp.update(repr(file.identity).encode())
    return Entry(folder, True, size, stamp.hexdigest())


def _prefixes(folder: Entry, search: Search) -> list[str]:
    """Earthdata keeps a product's millions of granules in one folder, so list date by date."""
    flat = protocol_of(folder.url) == "s3" and re.fullmatch(rf"({PRODUCT})\.\d{{3}}", folder.name)
    if (
        not flat
        or search.dates is None
        or not search.storage.children(folder.url, f"{flat[1]}.A", 1)
    ):
        return [""]
    # All 300 or so tiles of a date fit one page, which is faster than listing many one by one.
    tiles = sorted(search.tiles) if search.tiles and len(search.tiles) <= 8 else [""]
    return [f"{flat[1]}.A{day:%Y%j}.{tile}" for day in sorted(search.dates) for tile in tiles]


def _may_hold(url: str, search: Search) -> bool:
    name = name_of(url)
    if granule := parse_name(name):
        return search.covers(granule.date, granule.tile)
    if (scene := scene_in(name)) and search.product == scene.facts.name:
        return search.covers(scene.date, None)
    if found := re.fullmatch(rf"({PRODUCT})(?:\.(\d{{3}}))?(_\d{{7}}_to_\d{{7}})?", name):
        collection = not found[2] or search.collection in (None, found[2])
        return search.product in (None, found[1]) and collection
    # Outside an archive's product folder, a date may be that of the download.
    dated = re.search(PRODUCT, url) and re.fullmatch(r"20\d{5}|20\d\d\.\d\d\.\d\d", name)
    if search.dates is not None and dated:
        form = "%Y.%m.%d" if "." in name else "%Y%j"
        return any(day.strftime(form) == name for day in search.dates if day.year == int(name[:4]))
    place = re.search(rf"{PRODUCT}(?:\.\d{{3}})?/(\d\d)(?:/(\d\d))?$", url)
    if place and search.tiles is not None:
        return any(int(place[1]) == t.h and int(place[2] or t.v) == t.v for t in search.tiles)
    return True
