"""The losses that a run has confirmed, and the job's run before it had not."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.grid.grid import Tile
from cpd_core.lake.events import key_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run, read_runs
from cpd_core.pipeline.compare import Earlier

_LATE = timedelta(90)  # by which an archive may add an image after later ones
_SAME_LOSS = timedelta(365)
_PLACE = ["tile", "row", "col", "point_id"]


def new_alerts(lake: Lake, run: Run, blocks: Sequence[Block], earlier: Earlier | None) -> pa.Table:
    """The table `new_alerts`. A job's first run has none, since all that it finds is history."""
    ours, since, known = [(block.tile, block.name) for block in blocks], date.max, None
    for before in read_runs(lake, [earlier.run_id] if earlier else []):
        inputs = ((unit["tile"], unit["year"], unit["days"]) for unit in before.inputs)
        since = date.fromisoformat(max(before.season.last_dates(inputs).values()))
        if earlier and before.settings_key == run.settings_key:
            since -= _LATE
            known = _confirmed(lake, before.run_id, earlier.blocks, since - _SAME_LOSS)
    new = _confirmed(lake, run.run_id, ours, since)
    new = new.filter(pc.field("status") == "confirmed").drop_columns("status")
    if known is None:
        return new
    # A late image may move a loss's dates, so a place is known by the last loss confirmed there.
    known = known.sort_by([("confirmed", "descending")])
    told = known["confirmed"].take(pc.index_in(key_of(new, _PLACE), key_of(known, _PLACE)))
    return new.filter(pc.greater(new["last_intact"], told).fill_null(True))


def _confirmed(
    lake: Lake, run_id: str, blocks: Iterable[tuple[Tile, str]], since: date
) -> pa.Table:
    """A run's alerts that were confirmed after a date, with their tile."""
    parts = []
    for tile, name in blocks:
        rows = lake.read_table(lake.result_file("alerts", run_id, tile, name))
        rows = rows.filter(pc.field("confirmed") > since)
        parts.append(rows.add_column(0, "tile", pa.repeat(str(tile), len(rows))))
    return pa.concat_tables(parts)
