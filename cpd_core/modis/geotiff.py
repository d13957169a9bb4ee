"""GeoTIFF layers, placed on the MODIS grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds

from cpd_core.errors import BadFileError
from cpd_core.modis.grid import CRS, RADIUS, Grid, Window


def is_sinusoidal(dataset: Any) -> bool:
    terms = dataset.crs.to_dict()
    on_sphere = abs(terms.get("R", terms.get("a", 0)) - RADIUS) < 1
    return terms.get("proj") == "sinu" and on_sphere and not terms.get("lon_0")


def footprint(dataset: Any, grid: Grid, name: str) -> Window:
    if dataset.crs.to_dict().get("proj") != "sinu":
        return bounding_window(dataset, grid)
    # Tools often label the MODIS sphere as WGS84. If the corners fit the grid, it is the grid.
    try:
        return grid.snap(dataset.transform, dataset.shape)
    except ValueError as error:
        raise BadFileError(
            f"{name} {error}. Check the product, and export it again without resampling."
        ) from None


def bounding_window(dataset: Any, grid: Grid) -> Window:
    west, south, east, north = transform_bounds(dataset.crs, CRS, *dataset.bounds, densify_pts=99)
    to_pixels = ~grid.transform(grid.globe)
    (left, top), (right, bottom) = to_pixels @ (west, north), to_pixels @ (east, south)
    return Window(int(top), int(left), int(bottom) + 1, int(right) + 1) & grid.globe


def read_window(
    dataset: Any, grid: Grid, window: Window, indexes: Sequence[int], name: str
) -> np.ndarray:
    """(layer, row, col). Another projection is sampled at the pixels' centres; NaN is outside."""
    if dataset.crs.to_dict().get("proj") == "sinu":
        rows, cols = window.within(footprint(dataset, grid, name))
        values = dataset.read(indexes, window=((rows.start, rows.stop), (cols.start, cols.stop)))
    else:
        height, width = window.shape
        target = {"crs": CRS, "transform": grid.transform(window), "height": height, "width": width}
        with WarpedVRT(
            dataset, **target, dtype="float64", src_nodata=None, nodata=np.nan, tolerance=1e-4
        ) as warped:
            values = warped.read(indexes)
    return values
