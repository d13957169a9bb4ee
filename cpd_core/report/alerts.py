"""A run's new alerts as a message: how much was lost, and where."""

from typing import Any

import numpy as np

from cpd_core.errors import counted
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run

MOST_PLACES = 100


def message_of(lake: Lake, run: Run) -> dict[str, Any]:
    """Describe the table `new_alerts`, with a place for each patch or point. The largest lead."""
    table = lake.read_table(lake.result_file("new_alerts", run.run_id)).to_pandas()
    # Between runs that are far apart, a pixel may have had two losses. Its area counts once.
    table = table.drop_duplicates(["tile", "row", "col", "point_id"], keep="last")
    name, table["hectares"] = "point_id" if run.points else "patch_id", np.nan
    if not run.points:
        rows, cols = run.grid.pixel_at(table.lon.to_numpy(), table.lat.to_numpy())
        table["hectares"] = run.grid.pixel_hectares * run.grid.area_factors(rows, cols)
    # A place is shown by its most changed pixel, since its centre may lie outside it.
    grouped = table.sort_values("size", ascending=False, kind="stable").groupby(name, sort=False)
    sums = grouped.agg({"hectares": "sum", "first_seen": "min", "confirmed": "max"})
    every = grouped[["lon", "lat"]].first().join(sums).reset_index()
    shown = every.sort_values("hectares", ascending=False, kind="stable")[:MOST_PLACES]
    shown = shown.round({"lon": 5, "lat": 5, "hectares": 2})
    shown = shown.astype({"first_seen": str, "confirmed": str})
    shown = shown.drop(columns=["hectares"] * run.points).dropna(axis=1)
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
