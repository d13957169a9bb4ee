"""The files that a finished run consists of, and whether they are all there."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from rasterio.errors import RasterioError

from cpd_core.errors import InputError
from cpd_core.files.prefetch import on_threads, requests_at_once
from cpd_core.lake import notices
from cpd_core.lake.layout import Lake
from cpd_core.lake.maps import read_map
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import Run, write_record
from cpd_core.modis.grid import Tile

Manifest = Mapping[str, int | None]  # path from the lake's root: size, where that is fixed

_MANIFEST = "files.json"


class PrunedError(InputError):
    """Files of a run that is under way have been deleted, or are about to be."""


def publish(lake: Lake, run: Run, files: Iterable[str]) -> None:
    """Make the run visible, if all of its files are there and no prune is after them."""
    paths, names = sorted(map(lake.path, files)), run.names
    with notices.publishing(lake, run.run_id, names):
        # In this order: a prune withdraws its notice only once it has deleted all.
        threatened = names & notices.condemned(lake)
        sizes = sizes_of(lake, [*paths, *run.work])
        whole = not threatened and sizes.keys() >= {*paths, *run.work}
        if whole:
            # `cpd assess` adds to the report.
            manifest = {p: None if p.startswith("reports/") else sizes[p] for p in paths}
            lake.write_json(lake.report(run.run_id, _MANIFEST), {"files": manifest})
            write_record(lake, run)
    if not whole:
        raise PrunedError(
            f"Files of run {run.run_id} in {lake.root} were deleted while it ran. Run it again."
        )


def manifest_of(lake: Lake, run: Run) -> Manifest:
    url = lake.report(run.run_id, _MANIFEST)
    if written := lake.read_json(url):
        return written["files"]
    return dict.fromkeys(map(lake.path, [*[url] * bool(run.keys), *_files_by_receipts(lake, run)]))


def _files_by_receipts(lake: Lake, run: Run) -> Iterator[str]:
    """Runs before format 3 have no manifest, but the receipts of ingest name their blocks."""
    tables = ["changes", "posteriors", *["trajectories"] * run.has_trajectories]
    tables += ["events"] * run.has_events
    yield from (lake.result_file(name, run.run_id) for name in ("areas", "inputs"))
    yield from [lake.model(run.model)] if run.model else []
    for path in run.work:
        if path.startswith("work/ingested/") and (receipt := lake.read_json(lake.url(path))):
            tile = Tile.parse(receipt["tile"])
            imagery = lake.pixel_years(tile, receipt["year"], receipt["version"])
            for block in receipt["blocks"]:
                yield f"{imagery}/{block}.parquet"
                yield from (lake.result_file(name, run.run_id, tile, block) for name in tables)


def sizes_of(lake: Lake, paths: Iterable[str]) -> dict[str, int]:
    """Of those that exist. It takes one listing for each folder."""
    wanted = set(paths)
    folders = sorted({lake.url(path.rpartition("/")[0]) for path in wanted})

    def sizes_in(folder: str) -> list[tuple[str, int]]:
        found = lake.storage.children(folder)
        return [(path, file.size) for file in found if (path := lake.path(file.url)) in wanted]

    return dict(chain(*on_threads(sizes_in, folders, requests_at_once(lake.root))))


def absent(lake: Lake, manifest: Manifest) -> list[str]:
    """The files that are missing, or not of the size at which they were written."""
    sizes = sizes_of(lake, manifest)
    return [
        path
        for path, size in manifest.items()
        if not sizes.get(path) or size not in (None, sizes[path])
    ]


def require_whole(lake: Lake, run: Run, tables: Iterable[str]) -> None:
    """A query over part of a table would give a wrong answer without a word."""
    folders = tuple(f"{table}/" for table in tables)
    sizes = {
        path: None if path.startswith("pixel_years/") else size  # a later run may rewrite those
        for path, size in manifest_of(lake, run).items()
        if path.startswith(folders)
    }
    if gone := absent(lake, sizes):
        raise InputError(
            f"Run {run.run_id} lacks {len(gone):,} of its files, or part of them, such as "
            f"{lake.url(gone[0])}. Run its job again; `cpd verify` checks every file."
        )


def faults(lake: Lake, run: Run, sound: set[str]) -> dict[str, str]:
    """Reads every file of the run that is not yet known to be `sound`, and adds to those."""

    def fault(path: str) -> str | None:
        url = lake.url(path)
        try:
            if path.endswith(".parquet"):
                lake.read_table(url)
            elif path.endswith(".tif"):
                read_map(lake, url, 1)
            elif path.startswith("models/"):
                ModelFile.read(lake.storage, url)
        except (InputError, RasterioError):
            return "damaged"
        sound.add(path)
        return None

    paths = manifest_of(lake, run).keys() - sound
    found = dict.fromkeys(absent(lake, dict.fromkeys(sorted(paths))), "missing")
    present = sorted(paths - found.keys())
    read = zip(present, on_threads(fault, present, 2), strict=True)
    return found | {path: why for path, why in read if why}
