"""GeoTIFF layers, placed on the MODIS grid."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from affine import Affine
from rasterio.enums import MaskFlags
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform, transform_bounds

from cpd_core.errors import BadFileError
from cpd_core.modis.grid import CRS, Grid, Window


def _is_sinusoidal(dataset: Any) -> bool:
    """Tools often label the MODIS sphere as WGS84, so the datum is not asked for."""
    terms = dataset.crs.to_dict()
    return terms.get("proj") == "sinu" and not terms.get("lon_0")


def true_place(dataset: Any) -> tuple[Any, Affine]:
    """CRS and transform. A raster whose corners fit a MODIS grid is on that grid."""
    for grid in map(Grid, (1200, 2400, 4800) if _is_sinusoidal(dataset) else ()):
        with suppress(ValueError):
            return CRS, grid.transform(grid.snap(dataset.transform, dataset.shape))
    return dataset.crs, dataset.transform


def footprint(dataset: Any, grid: Grid, name: str) -> Window:
    if not _is_sinusoidal(dataset):
        middle = dataset.height // 2
        _, (upper, lower) = transform(
            dataset.crs, CRS, *dataset.xy([middle, middle + 1], [dataset.width // 2] * 2)
        )
        if abs(upper - lower) > 1.5 * grid.pixel_metres:
            raise BadFileError(
                f"{name} has {abs(upper - lower):.0f} m pixels, where the product's are "
                f"{grid.pixel_metres:.0f} m. Check the product, and export it at its own scale."
            )
        return bounding_window(dataset, grid)
    try:
        return grid.snap(dataset.transform, dataset.shape)
    except ValueError as error:
        raise BadFileError(
            f"{name} {error}. Check the product, and export it again without resampling."
        ) from None


def bounding_window(dataset: Any, grid: Grid) -> Window:
    west, south, east, north = transform_bounds(
        true_place(dataset)[0], CRS, *dataset.bounds, densify_pts=99
    )
    to_pixels = ~grid.transform(grid.globe)
    (left, top), (right, bottom) = to_pixels @ (west, north), to_pixels @ (east, south)
    return Window(int(top), int(left), int(bottom) + 1, int(right) + 1) & grid.globe


def read_window(
    dataset: Any, grid: Grid, window: Window, indexes: Sequence[int], name: str
) -> np.ndarray:
    """(layer, row, col). Another projection is sampled at the pixels' centres; NaN is outside."""
    if _is_sinusoidal(dataset):
        rows, cols = window.within(footprint(dataset, grid, name))
        part = (rows.start, rows.stop), (cols.start, cols.stop)
        values = dataset.read(indexes, window=part)
        if MaskFlags.per_dataset in dataset.mask_flag_enums[0]:
            values = np.where(dataset.read_masks(indexes, window=part), values, np.nan)
    else:
        height, width = window.shape
        target = {"crs": CRS, "transform": grid.transform(window), "height": height, "width": width}
        with WarpedVRT(
            dataset, **target, dtype="float64", src_nodata=None, nodata=np.nan, tolerance=1e-4
        ) as warped:
            values = warped.read(indexes)
    return values
