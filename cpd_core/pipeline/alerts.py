"""The confirmed losses that a job has not yet told of. docs/tables.md has the rules."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.events import key_of
from cpd_core.lake.layout import Lake, MissingFileError
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run, read_runs
from cpd_core.pipeline.compare import LastDates, later_of
from cpd_core.storage.prefetch import on_threads, requests_at_once

_LATE = timedelta(90)  # by which an archive may add an image after later ones
_REMEMBERED = timedelta(730)  # longer than a loss can wait to be confirmed again


class _Told(NamedTuple):
    """What a job has told of, or took for history.

    Each run hands it to the next. The earlier run's `alerts` would not do: a late image or another
    setting can take an alert back for a while, and other methods have none.
    """

    ends: LastDates  # of the imagery that it has looked for alerts in
    places: dict[str, str]  # the date on which each place's last loss was confirmed


def new_alerts(
    lake: Lake, run: Run, blocks: Sequence[Block], is_rebuilt: bool
) -> tuple[pa.Table | None, list[str]]:
    """Return the table `new_alerts` if the method has alerts, and the work that was stored."""
    url, new = _told_url(lake, run.run_id), None
    told = _read_told(lake, run.previous)
    if run.has_trajectories:
        new, told = _tell(lake, run, blocks, told)
    if is_rebuilt:  # the run before may be gone by now
        told = _read_told(lake, run.run_id) or told
        with suppress(DamagedError, MissingFileError):
            new = lake.read_table(lake.result_file("new_alerts", run.run_id))
            new = new.drop_columns("patch_id")
    if told is None:
        return new, []
    lake.write_json(url, told._asdict())
    return new, [lake.path(url)]


def _tell(
    lake: Lake, run: Run, blocks: Sequence[Block], told: _Told | None
) -> tuple[pa.Table, _Told]:
    if told:
        since = {tile: str(date.fromisoformat(end) - _LATE) for tile, end in told.ends.items()}
    else:  # only imagery that no earlier run had can bring news
        since = _ends_before(lake, run)
        told = _Told(since, {})
    ends = run.last_dates_by_tile
    since = dict.fromkeys(ends, max(since.values())) | since
    oldest = date.fromisoformat(min(since[tile] for tile in ends)) - _REMEMBERED

    def recent(block: Block) -> pa.Table:
        rows = lake.read_table(lake.result_file("alerts", run.run_id, block.tile, block.name))
        rows = rows.filter((pc.field("status") == "confirmed") & (pc.field("confirmed") > oldest))
        return rows.add_column(0, "tile", pa.repeat(str(block.tile), len(rows)))

    rows = pa.concat_tables(on_threads(recent, blocks, requests_at_once(lake.root)))
    keys = key_of(rows, ["point_id"] if run.points else ["tile", "row", "col"]).to_pylist()
    texts = (rows[n].cast(pa.string()).to_pylist() for n in ("tile", "last_intact", "confirmed"))
    places, is_new = {place: day for place, day in told.places.items() if day > str(oldest)}, []
    for place, tile, last_intact, confirmed in zip(keys, *texts, strict=True):
        # A loss's dates may move, so it is another only if the land was seen intact in between.
        is_new.append(confirmed > since[tile] and last_intact > told.places.get(place, ""))
        places[place] = max(confirmed, places.get(place, ""))
    new = rows.filter(pa.array(is_new, pa.bool_())).drop_columns("status")
    return new, _Told(later_of(told.ends, ends), places)


def _ends_before(lake: Lake, run: Run) -> LastDates:
    """The latest imagery of the job's earlier runs. In a first run, all is history."""
    before = next(read_runs(lake, filter(None, [run.previous])), run)
    ends = before.last_dates_by_tile
    for dates in before.last_dates.values():
        ends = later_of(ends, dates)
    return ends


def _read_told(lake: Lake, run_id: str | None) -> _Told | None:
    with suppress(DamagedError):
        if run_id and (content := lake.read_json(_told_url(lake, run_id))):
            return _Told(**content)
    return None


def _told_url(lake: Lake, run_id: str) -> str:
    return lake.work("told", f"{run_id}.json")
