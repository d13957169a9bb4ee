"""Make a run's table of patches, and name the patch of each new alert."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa

from cpd_core.grid.grid import Tile
from cpd_core.lake.layout import Lake
from cpd_core.lake.losses import Losses, read_losses
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run
from cpd_core.places.burned import BurnReader
from cpd_core.places.patches import grouped, patches_table
from cpd_core.storage.prefetch import on_threads, requests_at_once


def find_patches(
    lake: Lake, run: Run, blocks: Sequence[Block], alerts: pa.Table | None
) -> tuple[pa.Table, list[str | None]]:
    """Return the table `patches`, and the patch's id for each row of `alerts`."""
    grid, threads = run.grid, requests_at_once(lake.root)
    burnt = BurnReader.of(run.job).open(grid) if run.job.burned else None
    by_tile = (
        Losses.join(on_threads(lambda block: read_losses(lake, run, block), [*part], threads))
        for _, part in groupby(blocks, lambda block: block.tile)
    )
    ids: dict[tuple[int, int, object], str | None] = {}
    for alert in alerts.to_pylist() if alerts else ():
        top, left, *_ = grid.window(Tile.parse(alert["tile"]))
        ids[top + alert["row"], left + alert["col"], alert["confirmed"]] = None
    tables, days = [], np.array([day for *_, day in ids], "M8[D]")
    for losses, patch in grouped(grid, by_tile):
        tables.append(table := patches_table(grid, losses, patch, burnt))
        for at in np.flatnonzero(np.isin(losses.confirmed, days)):
            if (key := (losses.rows[at], losses.cols[at], losses.confirmed[at].item())) in ids:
                ids[key] = table["patch_id"][patch[at]].as_py()
    return pa.concat_tables(tables).sort_by("patch_id").combine_chunks(), [*ids.values()]
