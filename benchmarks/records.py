"""Real records as the product ingests them, image by image, and the default method on them."""

import tempfile
from typing import NamedTuple

import numpy as np

from benchmarks.sites import job_of
from cpd_core import Detection
from cpd_core.grid.pixels import Pixels
from cpd_core.lake.pixel_years import read_years
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.adaptive.monitor import Images
from cpd_core.model.detection import run_on_dates
from cpd_core.model.kernels.constants import Priors
from cpd_core.model.places import cells_of, is_scattered, place_keys
from cpd_core.model.settings import DetectSettings
from cpd_core.observations import MISSING, Observations, pixels_in, seasons_of
from cpd_core.pipeline.ingest import blocks_of, ingest
from cpd_core.pipeline.plan import make_plan
from cpd_core.products.season import Periods
from cpd_core.products.selection import Selection


def load_record(name: str) -> tuple[Selection, range, list[Observations]]:
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        plan = make_plan(job_of(name, folder))
        lake, selection, years = plan.setup.lake, plan.setup.selection, plan.setup.years
        blocks = blocks_of(lake, years, [ingest(lake, unit) for unit in plan.tile_years])
        parts = [part for block in blocks for part in read_years(lake, block, selection)]
    return selection, range(years[0], years[-1] + 1), parts


class Record(NamedTuple):
    selection: Selection
    pixels: Pixels
    seasons: list[Images]

    @classmethod
    def of(cls, selection: Selection, years: range, parts: list[Observations]) -> "Record":
        pixels = pixels_in(part.pixels for part in parts)
        return cls(selection, pixels, seasons_of(parts, pixels, selection, years))

    def detect(self, threshold: float = Priors().threshold) -> Detection:
        """The default method, with no labels."""
        selection, places = self.selection, (self.pixels.rows, self.pixels.cols)
        method = Adaptive(None, DetectSettings(), len(self.seasons), selection.bands)
        method.priors = Priors(threshold=threshold)
        start = method.start(self.cells(), len(selection.season.days), len(selection.sensors))
        averaged = isinstance(selection.season, Periods)
        return run_on_dates(method, start, self.seasons, None, places, averaged)

    def cells(self) -> list[np.ndarray]:
        """As in a run, where no cell crosses the edge of a tile."""
        rows, cols, cells = self.pixels.rows, self.pixels.cols, []
        size = self.selection.grid.tile_size
        tiles = place_keys(rows // size, cols // size)
        for members in (np.flatnonzero(tiles == tile) for tile in np.unique(tiles)):
            places = rows[members], cols[members]
            scattered = self.pixels.ids is not None and is_scattered(places)
            cells += [members[cell] for cell in cells_of(places, scattered)]
        return cells

    def by_day(self) -> tuple[np.ndarray, np.ndarray]:
        """Dates, and values (pixel, date, band) with NaN for gaps. A day's looks are averaged."""
        values = np.concatenate([season.values for season in self.seasons], axis=1).T
        days = np.concatenate([season.times.days for season in self.seasons])
        days, starts = np.unique(days, return_index=True)
        seen = (values != MISSING).all(axis=2, keepdims=True)
        sums, looks = (
            np.add.reduceat(a, starts, axis=1, dtype=float) for a in (values * seen, seen)
        )
        return days.astype("M8[D]"), sums / np.where(looks > 0, looks, np.nan)
