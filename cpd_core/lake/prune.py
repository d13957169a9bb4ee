"""Deleting old runs, and the work that no kept run needs. `notices` says why that is safe."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cpd_core.errors import InputError
from cpd_core.files.retries import MissingError
from cpd_core.files.storage import Entry
from cpd_core.files.urls import protocol_of
from cpd_core.lake import notices
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import finished_runs, read_record, read_run, run_marker
from cpd_core.lake.sql import RUN_TABLES

_PIN = "sampled.json"
_WORK = (
    *("decided", "ingested", "samples", "scenes"),
    *("calibrations", "scores", "summaries", "weights"),
)


def pin(lake: Lake, run_id: str) -> None:
    """Keep a run whose sample is out for labelling, or whose estimates may be quoted."""
    lake.write_json(lake.report(run_id, _PIN), {"note": "Delete this to let the run be pruned."})


def prunable(lake: Lake, keep: int) -> list[Entry]:
    """In a safe order: what vouches for files comes before them. Models are never among them."""
    if keep < 1:
        raise InputError("--keep must be 1 or more, since the latest run always stays.")
    read_run(lake)  # refuses a folder that is not a lake
    older = {run_marker(lake, run_id) for run_id in finished_runs(lake)[:-keep]}
    markers = [file for file in lake.storage.children(lake.url("runs")) if file.url in older]
    return _unused(lake, [*markers, *_files(lake)])


def delete(lake: Lake, files: list[Entry]) -> list[Entry]:
    """Those of the files that are still unused, however long ago they were listed. Returns them."""
    notices.remove_lapsed(lake)
    if not files:
        return []
    deadline = time.time() + notices.NOTICE_SECONDS / 2
    notice = notices.condemn(lake, _names(lake, files))
    files = _unused(lake, files)
    notices.condemn(lake, _names(lake, files), notice)
    for file in files:
        if time.time() > deadline:
            raise InputError("This prune began days ago, and its list is stale. Run it again.")
        lake.storage.remove(file.url)
        if protocol_of(file.url) == "file":
            with suppress(OSError):  # the first folder that still holds something
                for folder in Path(lake.path(file.url)).parents[:-2]:
                    (lake.root / folder).rmdir()
    lake.storage.remove(notice)  # not after a fault, since the last request may yet arrive
    return files


def _unused(lake: Lake, files: list[Entry]) -> list[Entry]:
    """A finished run goes only if its row in `runs` is among the files."""
    # In this order: a run's notice is withdrawn only once its row is there.
    alive, kept = notices.in_use(lake)
    finished, listed = finished_runs(lake), {file.url for file in files}
    for run_id in finished:
        going = run_marker(lake, run_id) in listed and run_id not in (*kept, finished[-1])
        if not going or lake.storage.exists(lake.report(run_id, _PIN)):
            with suppress(MissingError):  # another prune has taken it
                kept |= read_record(lake, run_id).names

    last_year = read_record(lake, finished[-1]).years[-1]

    def is_unused(file: Entry) -> bool:
        if scene := re.match(r"work/scenes/year=(\d+)/", lake.path(file.url)):
            return int(scene[1]) < last_year and not alive  # the last season may yet grow
        name = notices.name_in(lake.path(file.url))
        if name is None:  # a draft that a killed writer left, or a file of the user's
            return file.name.endswith(".tmp") and not alive
        # A run that is alive may be about to reuse any shared work.
        return name not in kept and (name.startswith("r") or not alive)

    return list(filter(is_unused, files))


def _names(lake: Lake, files: list[Entry]) -> set[str]:
    return {name for file in files if (name := notices.name_in(lake.path(file.url)))}


def _files(lake: Lake) -> Iterator[Entry]:
    for folder in (
        *(f"work/{kind}" for kind in _WORK),
        *RUN_TABLES,
        "maps",
        "reports",
        "pixel_years",
    ):
        yield from lake.storage.walk(lake.url(folder))
