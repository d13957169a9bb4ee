"""A run's manifest lists its files, so that a missing or damaged one is noticed."""

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from rasterio.errors import RasterioError

from cpd_core.errors import InputError
from cpd_core.grid.grid import Tile
from cpd_core.lake import concurrency, encoding
from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.lake.maps import decode_map
from cpd_core.lake.paths import MANIFEST
from cpd_core.lake.pixel_years import AROUND, Block
from cpd_core.lake.runs import Run, row_of, run_url
from cpd_core.lake.upgrade import upgrade
from cpd_core.storage.prefetch import on_threads, requests_at_once
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import protocol_of


class FileRecord(NamedTuple):
    """A manifest's entry. A file that runs share has no size or CRC here: it holds its own CRC."""

    size: int | None = None
    crc32: int | None = None
    etag: str | None = None  # on S3


Manifest = Mapping[str, FileRecord]  # by the path from the lake's root


class PrunedError(InputError):
    """Files of a run that is under way have been deleted, or are about to be."""


def publish(lake: Lake, run: Run, own: Checksums, shared: Iterable[str]) -> None:
    """Write the manifest, and then the row in `runs` that makes the run visible.

    Args:
        lake: Where the run's files are.
        run: Its record.
        own: The files that only this run uses.
        shared: Addresses of the imagery, the model and other files that runs may share.

    Raises:
        PrunedError: A file is missing, or a prune is about to delete one.
    """
    paths = sorted([*own, *map(lake.path, shared), *run.work])
    with concurrency.publishing(lake, run.run_id, run.names):
        # Read the markers before the listing: a prune removes its marker after its last deletion.
        threatened = run.names & concurrency.being_pruned(lake)
        present = entries_of(lake, paths)
        complete = not threatened and present.keys() >= {*paths}
        if complete:
            files = {p: [*own.get(p, (None, None)), _etag(present[p])] for p in paths}
            lake.write_json(lake.report(run.run_id, MANIFEST), {"files": files})
            lake.storage.write(run_url(lake, run.run_id), row_of(run))
    if not complete:
        raise PrunedError(
            f"Files of run {run.run_id} in {lake.root} were deleted while it ran. Run it again."
        )


def add_files(lake: Lake, run_id: str, files: Checksums) -> None:
    """Record files that were added to a finished run, or written again."""
    lake.write_json(lake.report(run_id, MANIFEST), {"files": listed_files(lake, run_id) | files})


def listed_files(lake: Lake, run_id: str) -> dict[str, FileRecord]:
    """The entries of a run's manifest. Empty if it has none."""
    files = (lake.read_json(lake.report(run_id, MANIFEST)) or {}).get("files", {})
    return {path: FileRecord(*entry) for path, entry in files.items()}


def manifest_of(lake: Lake, run: Run) -> Manifest:
    """Every file that a run needs, including `lake.json` and its own row in `runs`."""
    if not (files := listed_files(lake, run.run_id)):
        raise DamagedError(lake.report(run.run_id, MANIFEST), "missing")
    records = "lake.json", lake.path(run_url(lake, run.run_id))
    return dict.fromkeys([*records, *run.work], FileRecord()) | files


def files_in(manifest: Manifest, folders: Iterable[str], blocks: Sequence[Block] = ()) -> Manifest:
    """The entries under these top folders. If `blocks` are given, only the files of those."""
    tops = set(folders)
    ends = tuple(f"/tile={block.tile}/{block.name}.parquet" for block in blocks) or ""
    return {p: f for p, f in manifest.items() if p.partition("/")[0] in tops and p.endswith(ends)}


def blocks_with_results(manifest: Manifest) -> list[tuple[Tile, str]]:
    """The tile and name of each block of a run."""
    paths = (re.fullmatch(r"changes/.*/tile=(\w+)/(\w+)\.parquet", path) for path in manifest)
    return sorted((Tile.parse(found[1]), found[2]) for found in paths if found)


def entries_of(lake: Lake, paths: Iterable[str]) -> dict[str, Entry]:
    """The size and stamp of those paths that exist. Each folder is listed once."""
    wanted = set(paths)
    folders = sorted({lake.url(*path.split("/")[:-1]) for path in wanted})
    listed = chain(*on_threads(lake.storage.children, folders, requests_at_once(lake.root)))
    return {lake.path(file.url): file for file in listed if lake.path(file.url) in wanted}


def require_intact(lake: Lake, files: Manifest) -> None:
    """Raise DamagedError for a bad file. Call it before DuckDB or GDAL, which check nothing."""
    for path, fault in damaged_files(lake, files).items():
        raise DamagedError(lake.url(path), fault)


def damaged_files(lake: Lake, files: Manifest, read_all: bool = False) -> dict[str, str]:
    """The paths that are bad, each with the word "missing" or "damaged".

    On disk every file is read. On S3 an unchanged ETag is enough, unless `read_all` is set.
    """
    present = entries_of(lake, files)

    def fault(path: str) -> str | None:
        if path not in present:
            return "missing"
        if not read_all and _is_unchanged(present[path], files[path]):
            return None
        return None if _is_intact(lake, lake.url(path), files[path]) else "damaged"

    faults = on_threads(fault, sorted(files), max(requests_at_once(lake.root), 2))
    return {path: why for path, why in zip(sorted(files), faults, strict=True) if why}


def _etag(file: Entry) -> str | None:
    """S3 guards what it stores, so an ETag proves the content. A file's time on disk does not."""
    return file.stamp if protocol_of(file.url) == "s3" else None


def _is_unchanged(file: Entry, record: FileRecord) -> bool:
    """Whether S3's listing is proof enough. If only a size was recorded, that must do."""
    return bool(_etag(file)) and (record.etag == _etag(file) or record == FileRecord(file.size))


def _is_intact(lake: Lake, url: str, record: FileRecord) -> bool:
    stored = lake.storage.read(url)
    if not stored or record.size not in (None, len(stored)):
        return False
    if record.crc32 is not None:
        return zlib.crc32(stored) == record.crc32
    try:
        if url.endswith((".parquet", AROUND)) and not encoding.has_valid_checksum(stored):
            encoding.decode_table(stored, url)
        elif url.endswith(".tif"):
            decode_map(stored, 1)
        elif url.endswith(".gpkg"):
            upgrade(lake, url, stored)
        elif url.endswith((".json", ".npy")):
            decode = encoding.decode_json if url.endswith(".json") else encoding.decode_arrays
            decode(upgrade(lake, url, stored) or b"", url)
    except (InputError, RasterioError):
        return False
    return True
