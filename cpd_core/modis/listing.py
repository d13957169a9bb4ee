"""Finding candidate files: in a folder or archive, a list of keys, or STAC items."""

import json
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import islice
from typing import Any

from cpd_core.errors import InputError
from cpd_core.files import limits
from cpd_core.files.retries import MissingError
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.text import decode, unzipped
from cpd_core.files.urls import folder_of, name_of, protocol_of, resolve
from cpd_core.modis.grid import Tile
from cpd_core.modis.names import PRODUCT, parse_name

_PARALLEL_REQUESTS = 16
_STAC_SUFFIXES = (".json", ".geojson", ".ndjson")


@dataclass(frozen=True)
class Wanted:
    """What is worth listing. None is anything."""

    product: str | None = None
    collection: str | None = None
    dates: frozenset[date] | None = None
    tiles: frozenset[Tile] | None = None

    def covers(self, when: date, tile: Tile | None) -> bool:
        in_time = self.dates is None or when in self.dates
        return in_time and (self.tiles is None or tile is None or tile in self.tiles)


def list_files(
    storage: Storage, url: str, wanted: Wanted, own: Storage | None = None
) -> list[Entry]:
    """`own` reaches a list of files, which may be kept apart from the imagery that it names."""
    name, own = name_of(url).lower(), own or storage
    is_stac, is_list = name.endswith(_STAC_SUFFIXES), name.endswith((".txt", ".lst"))
    root = (own if is_stac or is_list else storage).entry(url)
    if root.is_folder:
        return _walk(storage, root, wanted)
    if is_stac:
        urls = list(islice(_stac_assets(own, url, set()), limits.FILES + 1))
        limits.refuse_many_files(root.url, len(urls))
    elif not (is_list and (urls := _keys(own, root.url))):
        return [root]

    def is_needed(key: str) -> bool:
        name = parse_name(name_of(key))
        return wanted.covers(name.date, name.tile) if name else key.lower().endswith(".tif")

    files = {key: Entry(key) for key in urls}
    needed = filter(is_needed, list(files))
    with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
        try:
            while batch := list(islice(needed, 1000)):
                files |= zip(batch, pool.map(storage.entry, batch), strict=True)
        except MissingError as error:
            raise InputError(f"{root.url} lists a file that is gone: {error}") from None
    return list(files.values())


def _walk(storage: Storage, root: Entry, wanted: Wanted) -> list[Entry]:
    """Breadth first, never entering a folder whose name rules it out."""
    files: list[Entry] = []
    asks = deque((root.url, prefix) for prefix in _prefixes(storage, root, wanted))
    with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
        while asks:
            batch = [asks.popleft() for _ in range(min(len(asks), 4 * _PARALLEL_REQUESTS))]
            for page in pool.map(lambda ask: storage.children(*ask), batch):
                found = [entry for entry in page if not entry.name.startswith((".", "__MACOSX"))]
                files += [entry for entry in found if not entry.is_folder]
                folders = [e for e in found if e.is_folder and _may_hold(e.url, wanted)]
                asks += [
                    (f.url, prefix) for f in folders for prefix in _prefixes(storage, f, wanted)
                ]
                limits.refuse_many_files(root.url, len(files) + len(asks))
    return files


def _prefixes(storage: Storage, folder: Entry, wanted: Wanted) -> list[str]:
    """Earthdata keeps a product's millions of granules side by side, so ask date by date."""
    flat = protocol_of(folder.url) == "s3" and re.fullmatch(rf"({PRODUCT})\.\d{{3}}", folder.name)
    if not flat or wanted.dates is None or not storage.children(folder.url, f"{flat[1]}.A", 1):
        return [""]
    # A date's 300-odd tiles fit one page, which beats asking for many of them one by one.
    tiles = sorted(wanted.tiles) if wanted.tiles and len(wanted.tiles) <= 8 else [""]
    return [f"{flat[1]}.A{day:%Y%j}.{tile}" for day in sorted(wanted.dates) for tile in tiles]


def _may_hold(url: str, wanted: Wanted) -> bool:
    name = name_of(url)
    if granule := parse_name(name):
        return wanted.covers(granule.date, granule.tile)
    if found := re.fullmatch(rf"({PRODUCT})(?:\.(\d{{3}}))?(_\d{{7}}_to_\d{{7}})?", name):
        collection = not found[2] or wanted.collection in (None, found[2])
        return wanted.product in (None, found[1]) and collection
    # Outside an archive's product folder, a date may be that of the download.
    dated = re.search(PRODUCT, url) and re.fullmatch(r"20\d{5}|20\d\d\.\d\d\.\d\d", name)
    if wanted.dates is not None and dated:
        form = "%Y.%m.%d" if "." in name else "%Y%j"
        return any(day.strftime(form) == name for day in wanted.dates if day.year == int(name[:4]))
    place = re.search(rf"{PRODUCT}(?:\.\d{{3}})?/(\d\d)(?:/(\d\d))?$", url)
    if place and wanted.tiles is not None:
        return any(int(place[1]) == t.h and int(place[2] or t.v) == t.v for t in wanted.tiles)
    return True


def _keys(storage: Storage, url: str) -> list[str]:
    """The lines of a list of files; nothing if the text is something else, such as a table."""
    data = storage.read(url, limits.TABLE_BYTES)
    head = data[:100_000].replace(b"\0", b"").decode("ascii", "ignore")  # in whatever encoding
    if not any(parse_name(name_of(key)) for key in _lines(head)):
        return []
    data = unzipped(data, url, limits.TABLE_BYTES, partial(limits.refuse_many_files, url))
    return [resolve(key, folder_of(url)) for key in _lines(decode(data, url))]


def _lines(text: str) -> Iterator[str]:
    lines = (line.strip().strip('"').replace("\\", "/") for line in text.splitlines())
    return (line for line in lines if line and not line.startswith("#"))


def _stac_assets(storage: Storage, url: str, seen: set[str]) -> Iterator[str]:
    """Data files of an item, an item collection, lines of items, or a static catalogue."""
    seen.add(url)
    data = unzipped(storage.read(url, limits.TABLE_BYTES), url, limits.TABLE_BYTES)
    limits.refuse_many_files(url, data.count(b'"href"'))
    text = decode(data, url)
    try:
        lines = filter(str.strip, text.split("\n")) if url.endswith(".ndjson") else [text]
        documents: list[Any] = [json.loads(line) for line in lines]
        items = [item for document in documents for item in document.get("features", [document])]
        if not all("assets" in item or "links" in item for item in items):
            raise ValueError
    except (ValueError, AttributeError, TypeError):
        raise InputError(f"{url} is not STAC. Give an item, or a collection of them.") from None
    for item in items:
        assets = item.get("assets", {}).values()
        hrefs = [resolve(asset.get("href", ""), folder_of(url)) for asset in assets]
        # Mirrors offer the HDF beside its COGs, and the COGs can be read in part.
        for suffixes in (".tif", ".tiff"), (".hdf", ".h5"):
            if files := [href for href in hrefs if name_of(href).lower().endswith(suffixes)]:
                yield from files
                break
        for link in item.get("links", []):
            child = resolve(link.get("href", ""), folder_of(url))
            if link.get("rel") in ("item", "child") and child not in seen:
                yield from _stac_assets(storage, child, seen)
