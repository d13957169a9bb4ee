"""A run's own imagery as web tiles, for a year or as last seen."""

import threading
from functools import cached_property, lru_cache

import numpy as np

from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import Block, read_years
from cpd_core.lake.runs import Run
from cpd_core.model.kernels.composites import median_image
from cpd_core.model.kernels.constants import CELL
from cpd_core.observations import MISSING
from cpd_core.query.explain import blocks_in
from cpd_core.report.colours import Colours
from cpd_core.viewer.tiles import pixels_under, png

_CACHED = 400  # pictures of blocks
_PIXELS_A_DOT = 4  # from further out, a tile would need the files of too many blocks


class Imagery:
    """Several threads may use it at once."""

    def __init__(self, lake: Lake, run: Run) -> None:
        self.lake, self.run, self.colours = lake, run, Colours.of(run.bands)
        self.least_zoom = int(np.ceil(np.log2(156_543 / _PIXELS_A_DOT / run.grid.pixel_metres)))
        self._lock, self._cached_picture = threading.Lock(), lru_cache(_CACHED)(self._picture)

    @cached_property
    def _blocks(self) -> list[Block]:
        return blocks_in(self.lake, self.run, self.run.tiles)

    def image(self, year: int | None, zoom: int, x: int, y: int) -> bytes:
        """Each pixel's median in a season or, with no year, its latest clear value."""
        rows, cols = pixels_under(self.run.grid, zoom, x, y)
        rgba, view = np.zeros((*rows.shape, 4), np.uint8), Window.around(rows, cols)
        for block in self._blocks if zoom >= self.least_zoom else ():
            near = block.window.grown(CELL)
            if near & view and (inside := near.holds(rows, cols)).any():
                with self._lock:
                    picture = self._cached_picture(block, year)
                dots = picture[rows[inside] - near.top, cols[inside] - near.left]
                rgba[inside] = np.where(dots[:, 3:], dots, rgba[inside])
        return png(rgba)

    def _picture(self, block: Block, year: int | None) -> np.ndarray:
        """RGBA (row, col, 4) of a block, and of the land around it."""
        at = block.years.index(year) if year else None
        seasons = block.seasons(slice(-2, None) if at is None else slice(at, at + 1))
        near, bands = block.window.grown(CELL), [*map(self.run.bands.index, self.colours.bands)]
        picture = np.full((len(bands), *near.shape), MISSING)
        for around in False, True:
            for part in read_years(self.lake, seasons, self.run.selection, around):
                if not part.dates:
                    continue
                values = np.ascontiguousarray(
                    part.values[bands][:, np.array(part.dates, "M8[D]").argsort()]
                )
                shown = _median(values) if year else _latest(values)
                seen = (shown != MISSING).all(axis=0)
                rows, cols = part.pixels.rows[seen] - near.top, part.pixels.cols[seen] - near.left
                picture[:, rows, cols] = shown[:, seen]
        return self.colours.paint(picture)


def _median(values: np.ndarray) -> np.ndarray:
    """(band, pixel) from (band, date, pixel)."""
    medians = np.full_like(values[:, 0], MISSING)
    for images, out in zip(values, medians, strict=True):
        median_image(images, np.arange(len(images)), out)
    return medians


def _latest(values: np.ndarray) -> np.ndarray:
    ago = (values[:, ::-1] != MISSING).all(axis=0).argmax(axis=0)
    return values[:, -1 - ago, np.arange(len(ago))]
