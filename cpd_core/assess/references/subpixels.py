"""Turn a map of codes into shares of pixels, by cutting each pixel into equal cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
from affine import Affine
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds

from cpd_core.errors import InputError
from cpd_core.grid import sinusoidal
from cpd_core.grid.grid import Grid, apply
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.products.season import Season
from cpd_core.sources.formats.geotiff import open_dataset
from cpd_core.storage.store import Entry, Storage

CELLS = 16  # along a pixel's side; in a pixel of 500 m, a cell is about a Landsat pixel
NO_CODE = -1  # of a cell that is outside the map, or is its nodata
UNDATED = np.inf  # the land was cleared, but perhaps only after this year
_CHUNK = 100  # pixels along the side of the area that is read at once
_OUTSIDE = -(2**30)
_MISLABELLED = "The reference's sinusoidal CRS names WGS84, and was read as MODIS's sphere."


@dataclass(frozen=True)
class CodeMap:
    """A map of codes, with the state of the land that each code stands for.

    Attributes:
        read: Gives the codes of a window, as an array (rows × CELLS, columns × CELLS).
        states: Gives a code's state in each year: 0 for background, 1 for changed, NaN for no
            data, or UNDATED.
        check: Is given the codes that occur in each chunk, and may raise InputError.
    """

    read: Callable[[Window], np.ndarray]
    states: Callable[[int], np.ndarray]
    check: Callable[[set[int]], None] = lambda codes: None

    def __call__(self, pixels: Pixels) -> np.ndarray:
        """Compute the changed share (pixel, year) of the cells that have data."""
        shares = np.full((len(pixels), len(self.states(NO_CODE))), np.nan)
        chunk = (pixels.rows // _CHUNK) << 20 | pixels.cols // _CHUNK
        for members in (np.flatnonzero(chunk == each) for each in np.unique(chunk)):
            part = pixels[members]
            window = part.window
            squares = self.read(window).reshape(window.shape[0], CELLS, window.shape[1], CELLS)
            cells = squares[part.rows - window.top, :, part.cols - window.left]
            codes = np.unique(cells).tolist()
            self.check(set(codes))
            counts = np.stack([(cells == code).sum(axis=(1, 2)) for code in codes], axis=1)
            states = np.stack([self.states(code) for code in codes])
            valid = counts @ np.isfinite(states)
            known = (valid > 0) & (counts @ (states == UNDATED) == 0)
            shares[members] = np.where(known, counts @ (states == 1) / np.maximum(valid, 1), np.nan)
        return shares


def mosaic_reader(
    storage: Storage,
    layers: Sequence[tuple[Entry, int]],
    grid: Grid,
    warnings: list[str],
    zero_is_a_code: bool,
    nodata_code: int = NO_CODE,
) -> Callable[[Window], np.ndarray]:
    """Make the `read` function of a CodeMap for a mosaic of GeoTIFFs in any CRS.

    Args:
        layers: Each file, and the number of the layer to read from it, from 1.
        zero_is_a_code: Whether to ignore a nodata tag of 0.
        nodata_code: The code to give to cells that are nodata.
    """
    sources = [(file, layer, _grid_of(storage, file, warnings)) for file, layer in layers]

    def warp(file: Entry, layer: int, source: Grid, window: Window) -> np.ndarray:
        with open_dataset(storage, file) as dataset:
            nodata = None if zero_is_a_code and dataset.nodata == 0 else dataset.nodata
            is_float = dataset.dtypes[0].startswith("float")
            with WarpedVRT(
                dataset,
                src_crs=source.crs,
                src_transform=source.affine,
                src_nodata=None,  # so that nodata can be told from what lies outside the raster
                crs=grid.sheet(window).crs,
                transform=grid.sheet(window).transform(window) @ Affine.scale(1 / CELLS),
                height=window.shape[0] * CELLS,
                width=window.shape[1] * CELLS,
                nodata=_OUTSIDE,
                dtype="float64" if is_float else "int32",
            ) as warped:
                codes = warped.read(layer)
        blank = (codes == nodata) | ((codes != _OUTSIDE) & ~((codes >= 0) & (codes < 65535)))
        if is_float and (codes != np.round(codes))[~blank].any():
            raise InputError(
                f"{file.url} has codes that are not whole numbers. Resample a map of classes "
                "by nearest neighbour."
            )
        return np.where(blank, nodata_code, np.maximum(codes, NO_CODE)).astype(np.int32)

    def read(window: Window) -> np.ndarray:
        mosaic = np.full(np.multiply(window.shape, CELLS), NO_CODE, np.int32)
        for file, layer, source in sources:
            if _may_overlap(source, grid.sheet(window), window):
                codes, filled = warp(file, layer, source, window), mosaic != NO_CODE
                both = filled & (codes != NO_CODE)
                # Two cuts of one map may differ in a few cells, if each was resampled on its own.
                if (mosaic != codes)[both].sum() > both.sum() / 2:
                    raise InputError(
                        f"{file.url} overlaps another raster of the reference, and their codes "
                        "differ. Keep one kind of map in the folder."
                    )
                np.copyto(mosaic, codes, where=~filled)
        return mosaic

    return read


def _grid_of(storage: Storage, file: Entry, warnings: list[str]) -> Grid:
    with open_dataset(storage, file) as dataset:
        crs, transform, shape = dataset.crs.to_wkt(), dataset.transform, dataset.shape
    if not sinusoidal.is_modis(crs, transform, shape):
        return Grid(crs, transform, shape)
    if sinusoidal.is_mislabelled(crs) and _MISLABELLED not in warnings:
        warnings.append(_MISLABELLED)
    return Grid(sinusoidal.CRS, sinusoidal.snapped(transform, shape) or transform, shape)


def _may_overlap(source: Grid, grid: Grid, window: Window) -> bool:
    """Compare bounds in the raster's CRS, because a world map has none in a CRS such as UTM."""
    west, south, east, north = _bounds_in(source.crs, grid, window)
    left, bottom, right, top = _bounds(source, source.extent)
    crosses_180 = west > east
    return south <= top and bottom <= north and (crosses_180 or (west <= right and left <= east))


@lru_cache(16)  # the files of a mosaic usually share a CRS
def _bounds_in(crs: str, grid: Grid, window: Window) -> tuple[float, float, float, float]:
    return transform_bounds(grid.crs, crs, *_bounds(grid, window))


def _bounds(grid: Grid, window: Window) -> tuple[float, float, float, float]:
    height, width = window.shape
    x, y = apply(grid.transform(window), np.array([0, 0, width, width]), np.array([0, height] * 2))
    return x.min(), y.min(), x.max(), y.max()


@dataclass(frozen=True)
class Calendar:
    """Aligns a reference's years with the job's seasons, to give the `states` of a CodeMap."""

    season: Season
    years: Sequence[int]  # of the job
    middle: tuple[int, int]  # month and day halfway through the reference's year
    last_year: int  # of the reference

    def intact(self) -> np.ndarray:
        """States of land that was never cleared. It has no data after the reference ends."""
        return np.where(np.array(self.years) <= self._season_of(self.last_year), 0.0, np.nan)

    def cleared(self, year: int, or_earlier: bool = False) -> np.ndarray:
        """States of land that was cleared in this year of the reference, or at an unknown time."""
        after = np.array(self.years) >= self._season_of(year)
        return self.intact() + np.where(after, 1, UNDATED if or_earlier else 0)

    def unknown(self) -> np.ndarray:
        """States of land that the reference does not map."""
        return np.full(len(self.years), np.nan)

    def _season_of(self, year: int) -> int:
        """The first season that would show most clearings of the reference's year."""
        return self.season.first_to_reach(date(year, *self.middle))
