"""A run's new alerts as a message: how much was lost, and where."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cpd_core.errors import counted
from cpd_core.grid.grid import Tile
from cpd_core.lake.runs import Run
from cpd_core.model.places import neighbours_of

MOST_PLACES = 100


def message_of(run: Run, alerts: pa.Table) -> dict[str, Any]:
    """Describe the table `new_alerts`. Pixels that touch are one place, and the largest lead."""
    # Between runs that are far apart, a pixel may have had two losses. Its area counts once.
    table = alerts.to_pandas().drop_duplicates(["tile", "row", "col", "point_id"], keep="last")
    if run.points:
        table["place"], table["hectares"] = np.arange(len(table)), np.nan
    else:
        corners = {tile: run.grid.window(Tile.parse(tile))[:2] for tile in table.tile.unique()}
        rows, cols = (table[["row", "col"]].to_numpy() + np.stack(table.tile.map(corners))).T
        pixel, side = np.nonzero((beside := neighbours_of(rows, cols)) >= 0)
        links = coo_array((np.ones(len(pixel)), (pixel, beside[pixel, side])), (len(rows),) * 2)
        table["place"] = connected_components(links, directed=False)[1]
        table["hectares"] = run.grid.pixel_hectares * run.grid.area_factors(rows, cols)
    # A place is shown by its most changed pixel, since its centre may lie outside it.
    grouped = table.sort_values("size", ascending=False, kind="stable").groupby("place", sort=False)
    sums = grouped.agg({"hectares": "sum", "first_seen": "min", "confirmed": "max"})
    every = grouped[["point_id", "lon", "lat"]].first().join(sums)
    shown = every.sort_values("hectares", ascending=False, kind="stable")[:MOST_PLACES]
    shown = shown.round({"lon": 5, "lat": 5, "hectares": 2})
    shown = shown.astype({"first_seen": str, "confirmed": str})
    shown = shown.drop(columns="hectares" if run.points else "point_id").dropna(axis=1)
    hectares = None if run.points else round(float(table.hectares.sum()), 2)
    amount = counted(len(every), "point" if run.points else "place")
    if hectares is not None:
        amount += f", on {hectares:,.1f} ha"
    return {
        "text": f"{run.job.name}: a new loss is confirmed at {amount}.",
        "job": run.job.name,
        "run_id": run.run_id,
        "count": len(every),
        "hectares": hectares,
        "places": shown.to_dict("records"),
    }
