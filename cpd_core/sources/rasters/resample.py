"""Put a raster in any CRS on the job's grid, by nearest neighbour.

Each pixel's centre is projected exactly. GDAL's warper interpolates them, so it would give some
pixels a neighbour's values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from cpd_core.errors import BadFileError
from cpd_core.grid.choice import bounds_of
from cpd_core.grid.grid import Grid, apply, project, same_crs
from cpd_core.grid.sinusoidal import CRS, is_mislabelled, is_modis
from cpd_core.grid.window import Window
from cpd_core.sources.formats.raster import Raster

_COARSE, _TOO_COARSE = 1.5, 8  # times the product's pixel
_READ_WHOLE = 4  # cells across a pixel; a finer raster is read in strips
_CELLS_AT_ONCE = 2**25


@dataclass(frozen=True)
class Placement:
    """Where a raster lies on the product's grid."""

    footprint: Window
    on_grid: bool  # its pixels are the grid's, so it needs no resampling
    metres: float  # the size of its own pixels
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def place(raster: Raster, grid: Grid, expected: bool = False) -> Placement:
    """Raises BadFileError if the raster's pixel size cannot be that of this product.

    Args:
        grid: In one CRS.
        expected: Its maker stores it in other pixels than the grid's, so that needs no remark.
    """
    own = grid_of(raster)
    notes = [_MISLABELLED] if own.crs == CRS and is_mislabelled(raster.crs) else []
    if in_one_crs := same_crs(own.crs, grid.crs):
        try:
            window = grid.snap(raster.transform, raster.shape)
            return Placement(window, True, grid.pixel_metres, (*notes,))
        except ValueError as error:
            if (
                raster.is_granule
                and not expected
                and abs(raster.transform.a / grid.pixel_metres - 1) > 0.01
            ):
                raise BadFileError(f"{raster.url} {error}. Check the product.") from None
    metres = require_fitting(raster, grid.pixel_metres)
    window = bounding_window(own, grid, centres=in_one_crs)
    if expected:
        return Placement(window, False, metres, (*notes,))
    notes.append(
        "The imagery is not on the product's grid, and was sampled at its pixels' centres."
    )
    coarse = (
        f"The imagery has pixels of about {metres:.0f} m, and the product's are "
        f"{grid.pixel_metres:.0f} m, so neighbours repeat one value. Check `product`."
    )
    warnings = (coarse,) if metres > _COARSE * grid.pixel_metres else ()
    return Placement(window, False, metres, (*notes,), warnings)


def require_fitting(raster: Raster, usual: float) -> float:
    """The size of a raster's pixels in metres. Raises BadFileError if it is far above `usual`."""
    metres = _ground_metres(grid_of(raster))
    if not 0.1 < metres < _TOO_COARSE * usual:
        size = f"{metres:.0f} m pixels" if metres > 0.1 else "coordinates that do not fit its CRS"
        raise BadFileError(
            f"{raster.url} has {size}, where the product's are {usual:.0f} m. Check the product "
            "and the CRS, and export it at its own scale."
        )
    return metres


_MISLABELLED = "The imagery's sinusoidal CRS names WGS84, and was taken for MODIS's sphere."


def grid_of(raster: Raster) -> Grid:
    """The raster's own grid."""
    crs = CRS if is_modis(raster.crs, raster.transform, raster.shape) else raster.crs
    return Grid(crs, raster.transform, raster.shape)


@lru_cache(64)
def _ground_metres(own: Grid) -> float:
    """The height of the middle pixel on the ground. NaN if it is nowhere on Earth."""
    try:
        lon, lat = own.centres(np.array([0, 1]) + own.shape[0] // 2, np.full(2, own.shape[1] // 2))
    except pyproj.exceptions.ProjError:  # a local or unknown CRS
        return np.nan
    if not (np.abs(lat) <= 90).all() or not (np.abs(lon) <= 360).all():
        return np.nan
    if own.crs == CRS:  # its columns lean, far from the central meridian
        return abs(own.affine.e)
    return float(pyproj.Geod(ellps="sphere").line_length(lon, lat))


def bounding_window(own: Grid, grid: Grid, centres: bool = False) -> Window:
    """The pixels that a raster touches or, with `centres`, whose centres it may hold."""
    west, south, east, north = bounds_of(own, grid.crs)
    to_pixels = ~grid.affine
    (left, top), (right, bottom) = to_pixels @ (west, north), to_pixels @ (east, south)
    if centres:
        return Window(*map(round, (top, left, bottom, right))) & grid.extent
    return Window(int(top), int(left), int(bottom) + 1, int(right) + 1) & grid.extent


def sample(
    raster: Raster, placement: Placement, grid: Grid, window: Window, indexes: Sequence[int]
) -> Sequence[np.ndarray]:
    """The stored values (row, col) of some layers, masked where the raster has no cell.

    `window` must lie within the placement's footprint. `indexes` are positions in `raster.layers`.
    """
    if placement.on_grid:
        return raster.read(indexes, *window.within(placement.footprint))
    own = grid_of(raster)
    to_own = ~own.affine @ grid.affine
    is_upright = not (to_own.b or to_own.d) and to_own.a > 0 < to_own.e
    if same_crs(own.crs, grid.crs) and is_upright and to_own.a < _READ_WHOLE:
        return _rows_and_columns(raster, to_own, window, indexes)
    rows, cols = _cells_under(own, grid, window)
    layers = [np.ma.masked_all(window.shape, np.int16) for _ in indexes]
    for strip, cells in _strips(rows, cols, 0, len(rows), _CELLS_AT_ONCE // len(indexes)):
        inside = rows[strip] >= 0
        at = rows[strip][inside] - cells.top, cols[strip][inside] - cells.left
        read = raster.read(indexes, slice(cells.top, cells.bottom), slice(cells.left, cells.right))
        for number, values in enumerate(read):
            if layers[number].dtype != values.dtype:
                layers[number] = np.ma.array(np.zeros(window.shape, values.dtype), mask=True)
            layers[number][strip][inside] = values[at]
    return layers


def _rows_and_columns(
    raster: Raster, to_own: Affine, window: Window, indexes: Sequence[int]
) -> list[np.ndarray]:
    """Sample a raster whose rows and columns run as the grid's do."""
    down = to_own.e * (np.arange(window.top, window.bottom) + 0.5) + to_own.f
    across = to_own.a * (np.arange(window.left, window.right) + 0.5) + to_own.c
    rows, cols = (
        _cell_at(at).clip(0, size - 1)
        for at, size in zip((down, across), raster.shape, strict=True)
    )
    read = raster.read(indexes, *(slice(int(at[0]), int(at[-1]) + 1) for at in (rows, cols)))
    return [layer.take(cols - cols[0], axis=1).take(rows - rows[0], axis=0) for layer in read]


def _cell_at(position: np.ndarray) -> np.ndarray:
    """A centre on the edge between two cells gets the same cell on every machine."""
    return np.floor(position + 1e-6).astype(np.int32)


@lru_cache(2)  # the files of a source mostly share one grid
def _cells_under(own: Grid, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of `own` under each pixel's centre. Outside it, the row is −1."""
    found = np.empty((2, *window.shape), np.int32)
    for top in range(window.top, window.bottom, 200):
        strip = Window(top, window.left, top + 200, window.right) & window
        if same_crs(own.crs, grid.crs):
            rows, cols = strip.pixels()
            cols, rows = apply(~own.affine @ grid.affine, cols + 0.5, rows + 0.5)
        else:
            rows, cols = own.place_at(*_centres_in(own.crs, grid, strip))
        cells = np.where(own.extent.holds(rows, cols), [rows, cols], -1)
        found[:, *strip.within(window)] = cells.reshape(2, *strip.shape)
    return found[0], found[1]


@lru_cache(24)  # each Landsat scene has other bounds, but those of a zone share their CRS
def _centres_in(crs: str, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray]:
    return project(crs, *grid.centres(*window.pixels()))


def _strips(
    rows: np.ndarray, cols: np.ndarray, start: int, stop: int, most: int
) -> Iterator[tuple[slice, Window]]:
    """Split the rows so that each part needs a window of at most about `most` raster cells."""
    inside = rows[start:stop] >= 0
    if inside.any():
        cells = Window.around(rows[start:stop][inside], cols[start:stop][inside])
        if np.prod(cells.shape) <= most or stop - start == 1:
            yield slice(start, stop), cells
        else:
            yield from _strips(rows, cols, start, (start + stop) // 2, most)
            yield from _strips(rows, cols, (start + stop) // 2, stop, most)


def overlay(mosaic: np.ndarray, part: np.ndarray, blank: Any, leeway: float = 0.5) -> bool:
    """Fill the mosaic's blanks, and say whether the two mostly agree where both have values.

    Cuts of one image may differ here and there, if each was resampled on its own.
    """
    taken = mosaic != blank
    if not taken.any():
        mosaic[...] = part
        return True
    both = taken & (part != blank)
    np.copyto(mosaic, part, where=~taken)
    return bool((mosaic != part)[both].sum() <= both.sum() * leeway)
