"""Area-weighted fractions: each pixel is cut into equal cells, and the cells are looked up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from rasterio.vrt import WarpedVRT

from cpd_core.errors import InputError
from cpd_core.files.rasters import overlay, use_raster
from cpd_core.files.storage import Entry, Storage
from cpd_core.modis import geotiff
from cpd_core.modis.grid import CRS, Grid, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.season import Season

CELLS = 16  # along a pixel's side: 29 m at 500 m, about a Landsat pixel
UNKNOWN = -1  # no code: outside the raster, or its nodata
UNDATED = np.inf  # cleared at some time, and this year may be before or after
_CHUNK = 100


@dataclass(frozen=True)
class Painted:
    """A map of codes, and what each code says of each year."""

    paint: Callable[[Window], np.ndarray]  # codes over the window, a whole number to each pixel
    meaning: Callable[[int], np.ndarray]  # (year,): 0, 1, NaN for no data, or UNDATED

    def __call__(self, pixels: Pixels) -> np.ndarray:
        n_years = len(self.meaning(UNKNOWN))
        fractions = np.full((len(pixels), n_years), np.nan)
        chunk = (pixels.rows // _CHUNK) << 20 | pixels.cols // _CHUNK
        for members in (np.flatnonzero(chunk == each) for each in np.unique(chunk)):
            part = pixels[members]
            window = part.window
            codes = self.paint(window)
            height, width = window.shape
            squares = codes.reshape(height, -1, width, len(codes) // height)
            cells = squares[part.rows - window.top, :, part.cols - window.left].reshape(
                len(part), -1
            )
            present = np.unique(cells)
            counts = np.stack([(cells == code).sum(axis=1) for code in present], axis=1)
            says = np.stack([self.meaning(int(code)) for code in present])
            valid = counts @ np.isfinite(says)
            known = (valid > 0) & (counts @ np.isinf(says) == 0)
            fractions[members] = np.where(
                known, counts @ (says == 1) / np.maximum(valid, 1), np.nan
            )
        return fractions


def fine_transform(grid: Grid, window: Window) -> Affine:
    return grid.transform(window) @ Affine.scale(1 / CELLS)


def raster_painter(
    storage: Storage, layers: Sequence[tuple[Entry, int]], grid: Grid, zero_counts: bool
) -> Callable[[Window], np.ndarray]:
    """Codes of a mosaic of GeoTIFF layers. With `zero_counts`, a nodata tag of 0 is no nodata."""
    bounds = partial(geotiff.bounding_window, grid=grid)
    extents = [use_raster(storage, file, bounds) for file, _ in layers]

    def read(dataset: Any, layer: int, window: Window) -> np.ndarray:
        (height, width), (crs, transform) = window.shape, geotiff.true_place(dataset)
        with WarpedVRT(
            dataset,
            src_crs=crs,
            src_transform=transform,
            src_nodata=None if zero_counts and dataset.nodata == 0 else dataset.nodata,
            crs=CRS,
            transform=fine_transform(grid, window),
            height=height * CELLS,
            width=width * CELLS,
            dtype="int32",
            nodata=UNKNOWN,
        ) as warped:
            return warped.read(layer)

    def paint(window: Window) -> np.ndarray:
        codes = np.full(np.multiply(window.shape, CELLS), UNKNOWN, np.int32)
        for (file, layer), extent in zip(layers, extents, strict=True):
            if extent & window:
                part = use_raster(storage, file, partial(read, layer=layer, window=window))
                if not overlay(codes, part, UNKNOWN):
                    raise InputError(
                        f"{file.url} overlaps another raster of the reference, and their codes "
                        "differ. Keep one kind of map in the folder."
                    )
        return codes

    return paint


@dataclass(frozen=True)
class Calendar:
    """Aligns a reference's years with the seasons."""

    season: Season
    years: Sequence[int]
    middle: tuple[int, int]  # month and day halfway through the reference's year
    last_year: int  # of the reference

    def seen_in(self, year: int) -> int:
        """The first season that would show most clearings of the reference's year."""
        return self.season.first_to_reach(date(year, *self.middle))

    def intact(self) -> np.ndarray:
        return np.where(np.array(self.years) <= self.seen_in(self.last_year), 0.0, np.nan)

    def cleared(self, year: int, or_earlier: bool = False) -> np.ndarray:
        after = np.array(self.years) >= self.seen_in(year)
        return self.intact() + np.where(after, 1, UNDATED if or_earlier else 0)

    def unknown(self) -> np.ndarray:
        return np.full(len(self.years), np.nan)
