"""One pixel's result, read back from a run's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run
from cpd_core.model.events import DATES, Events
from cpd_core.model.results import CODE, Detection
from cpd_core.storage.retries import MissingError

Row = dict[str, Any]


def rows_of_pixel(lake: Lake, run: Run, table: str, block: Block, pixel: Pixels) -> list[Row]:
    """The pixel's rows in one table of a run. Empty if the run has no such table."""
    try:
        rows = lake.read_table(lake.result_file(table, run.run_id, block.tile, block.name))
    except MissingError:
        return []
    side = run.grid.tile_size
    same = (pc.field("row") == pixel.rows[0] % side) & (pc.field("col") == pixel.cols[0] % side)
    if pixel.ids is not None:
        same &= pc.field("point_id") == str(pixel.ids[0])
    return rows.filter(same).to_pylist()


def read_detection(lake: Lake, run: Run, block: Block, pixel: Pixels, x: np.ndarray) -> Detection:
    """The pixel's Detection, from its series `x` (year, band, date). Unpublished fields are NaN."""
    (change,), (posterior,), events, path = (
        rows_of_pixel(lake, run, table, block, pixel)
        for table in ("changes", "posteriors", "events", "trajectories")
    )
    years, classes = run.years, run.classes

    def index(rows: list[Row], name: str, among: Sequence[Any]) -> np.ndarray:
        return np.array([among.index(r[name]) if r[name] else -1 for r in rows], int)

    def numbers(rows: list[Row], name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)

    def dense(name: str, keys: Sequence[Any]) -> np.ndarray:
        return np.array([[dict(posterior[name]).get(key, 0.0) for key in keys]])

    def yearly(name: str, otherwise: np.ndarray | float = np.nan) -> np.ndarray:
        return numbers(path, name)[None] if path else np.full((1, len(years)), otherwise)

    always = change["to_class"] or classes[change["status"] == "never_background"]
    by_year = np.array([[*map(classes.index, change["class_by_year"] or [always] * len(years))]])
    p_change_year = dense("p_change_year", years)
    every = Events.of(
        np.zeros(len(events), int),
        regrowth=np.array([event["kind"] == "regrowth" for event in events]),
        **{name: index(events, name, years) for name in ("year", "first_year", "last_year")},
        **{name: index(events, name, classes) for name in ("to_class", "settled_class")},
        **{n: numbers(events, n) for n in ("whole", "probability", "size", "size_sd")},
        **{name: np.array([event[name] for event in events], "M8[D]") for name in DATES},
    )
    return Detection(
        classes=tuple(classes),
        weights=run.weights,
        status_code=np.array([CODE[change["status"]]]),
        class_by_year=by_year,
        **{name: index([change], name, years) for name in ("change_year", "recovery_year")},
        **{name: index([change], name, classes) for name in ("to_class", "settled_class")},
        **{n: numbers([change], n) for n in ("fraction", "fraction_sd", "p_change", "p_never")},
        p_change_year=p_change_year,
        p_recovery_year=dense("p_recovery_year", years),
        p_class=dense("p_class", classes),
        expected_fraction=np.full(1, np.nan),
        observed=np.isfinite(x).sum(axis=(1, 2))[None],
        p_loss=yearly("p_loss", p_change_year),
        cover=yearly("cover"),
        cover_sd=yearly("cover_sd"),
        cleared=(by_year > 0) & (change["status"] != "partial"),
        expected_loss=np.full((1, len(years)), np.nan),
        events=every,
        alerts=every.take(np.arange(0)),
    )
