"""A block's published losses as arrays, each with its area and the span in which it happened."""

from collections.abc import Iterable
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import Block, pixels_of
from cpd_core.lake.runs import Run
from cpd_core.model.events import areas_of


class Losses(NamedTuple):
    """Arrays (loss,), in the order of `events`, which has the meaning of the other names.

    Attributes:
        key: As in `Pixels.keys`.
        rows, cols: On the whole grid.
        area: The share of its pixel that it counts for in `areas`.
        earliest, latest: The dates between which it happened.
    """

    key: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    area: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    year: np.ndarray
    first_year: np.ndarray
    last_year: np.ndarray
    probability: np.ndarray
    size: np.ndarray
    size_sd: np.ndarray
    whole: np.ndarray
    further: np.ndarray
    first_seen: np.ndarray
    last_intact: np.ndarray
    confirmed: np.ndarray
    recovery_year: np.ndarray
    to_class: np.ndarray
    settled_class: np.ndarray
    provisional: np.ndarray

    @classmethod
    def join(cls, parts: Iterable["Losses"]) -> "Losses":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> "Losses":
        return Losses(*(column[chosen] for column in self))


def read_losses(lake: Lake, run: Run, block: Block) -> Losses:
    stored = Losses._fields[Losses._fields.index("year") :]
    url = lake.result_file("events", run.run_id, block.tile, block.name)
    table = lake.read_table(url, ["row", "col", "point_id", "kind", *stored])
    pixels, events = (
        pixels_of(table, block.tile, run.grid),
        {n: table[n].to_numpy() for n in stored},
    )
    regrowth, uncounted = table["kind"].to_numpy() != "loss", events["further"] & bool(run.model)
    pixel = np.unique(pixels.keys, return_inverse=True)[1]
    area, _ = areas_of(pixel, regrowth, events["size"], events["whole"], uncounted)
    spans = _spans(run, events)
    return Losses(pixels.keys, pixels.rows, pixels.cols, area, *spans, **events).take(~regrowth)


def _spans(run: Run, events: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Only a confirmed loss has dates that are surer than its range of years."""
    season, step = run.season, run.selection.product.step
    # A composite is dated by its first day, and may show any day up to the next.
    lag = timedelta(max((30 if step is None else step) - 1, 0))
    years = range(run.years[0] - 1, run.years[-1] + 1)
    opens = np.array([season.date_of(year, 0) for year in years], "M8[D]")
    closes = np.array([season.possible_dates(year)[-1] + lag for year in years], "M8[D]")
    first, last = events["first_year"] - years[0], events["last_year"] - years[0]
    intact, seen = events["last_intact"], events["first_seen"]
    intact, is_sure = (
        np.where(np.isnat(intact), closes[first - 1], intact),
        ~np.isnat(events["confirmed"]),
    )
    return (
        np.where(is_sure, intact, np.minimum(intact, opens[first])),
        np.where(
            is_sure & (seen >= opens[last]), seen + np.timedelta64(lag.days, "D"), closes[last]
        ),
    )
