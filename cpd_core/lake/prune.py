"""Deleting old runs, and the work that no kept run needs."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cpd_core.errors import InputError
from cpd_core.files.storage import Entry
from cpd_core.files.urls import protocol_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import finished_runs, read_run, run_number, running
from cpd_core.lake.sql import RUN_TABLES
from cpd_core.modis.grid import Tile

_PIN = "sampled.json"


def pin(lake: Lake, run_id: str) -> None:
    """Keep a run whose sample is out for labelling, or whose estimates may be quoted."""
    lake.write_json(lake.report(run_id, _PIN), {"note": "Delete this to let the run be pruned."})


def prunable(lake: Lake, keep: int) -> list[Entry]:
    """In a safe order: what vouches for files comes before them. Models are never among them."""
    if keep < 1:
        raise InputError("--keep must be 1 or more, since the latest run always stays.")
    read_run(lake)  # refuses a folder that is not a lake
    # Whatever starts after this listing is in no danger, and whatever ends is seen below.
    of_runs, shared = list(_files_of_runs(lake)), list(_shared_files(lake))
    alive, finished = running(lake), finished_runs(lake)
    kept = {*finished[-keep:], *alive}
    kept |= {run for run, file in of_runs if file.name == _PIN and run in finished}
    # A running run compares itself with the one before it.
    kept |= {run for run in finished if run_number(run) + 1 in map(run_number, alive)}
    doomed = [file for run_id, file in of_runs if run_id not in kept]
    if alive:  # it may be about to reuse anything
        return doomed
    runs = [read_run(lake, run_id) for run_id in sorted(kept)]
    needed = {lake.url(path) for run in runs for path in run.work}
    needed |= {
        lake.pixel_years(Tile.parse(unit["tile"]), unit["year"], unit["version"])
        for run in runs
        for unit in run.inputs
    }
    return doomed + [f for f in shared if not {f.url, f.url.rpartition("/")[0]} & needed]


def delete(lake: Lake, files: list[Entry]) -> None:
    for file in files:
        lake.storage.remove(file.url)
        if protocol_of(file.url) == "file":
            with suppress(OSError):  # the first folder that still holds something
                for folder in Path(file.url).relative_to(lake.root).parents[:-2]:
                    (lake.root / folder).rmdir()


def _files_of_runs(lake: Lake) -> Iterator[tuple[str, Entry]]:
    for file in lake.storage.children(lake.url("runs"), "r"):
        yield file.name.removesuffix(".parquet"), file
    for file in lake.storage.children(lake.url("work", "decided"), "r"):
        yield "-".join(file.name.split("-")[:2]), file
    for table in *RUN_TABLES, "maps", "reports":
        for folder in lake.storage.children(lake.url(table), "r"):
            for file in lake.storage.walk(folder.url) if folder.is_folder else []:
                yield folder.name.removeprefix("run_id="), file


def _shared_files(lake: Lake) -> Iterator[Entry]:
    for kind in "ingested", "samples", "calibrations", "scores", "summaries", "weights":
        yield from lake.storage.walk(lake.url("work", kind))
    yield from lake.storage.walk(lake.url("pixel_years"))
