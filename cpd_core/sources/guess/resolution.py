"""Does a raster with much finer pixels than the product's have real detail?

The product itself, exported at 30 m, loses nothing when it is sampled on its grid. Imagery with
detail at 30 m would lose nearly all of its pixels, so it is refused.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cpd_core.errors import BadFileError
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.sources.formats import open_raster
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.units import FILLS
from cpd_core.sources.scene import Asset
from cpd_core.storage.store import Storage
from cpd_core.storage.urls import folder_of, name_of

_FINER = 2.6  # a raster is examined if more of its cells than this span a pixel of the product
_ASSETS = 6  # that are sampled, for each grid
_WINDOWS, _WINDOWS_TRIED = 4, 200  # for each asset
_LARGEST_WINDOW = 600  # cells along its side


def too_fine(storage: Storage, product: Product, assets: Sequence[Asset]) -> dict[str, str]:
    """Return a message for each file that has too much detail, by its address.

    Files on the same grid are judged together, because some of them may be all cloud.
    """
    by_grid, bad = defaultdict(list), {}
    for asset in assets:
        if asset.metres and _is_finer(asset.metres, product):
            by_grid[asset.footprint, round(asset.metres, 1)].append(asset)
    for (_, metres), group in by_grid.items():
        bands = [asset for asset in group if asset.layer in product.bands]
        ratio = product.metres / metres
        side = min(int(12 * ratio), _LARGEST_WINDOW)
        windows: list[np.ndarray] = []
        for asset in bands[:: len(bands) // _ASSETS + 1]:
            try:
                with open_raster(storage, asset.file) as raster:
                    windows += itertools.islice(_windows(raster, asset.index, side), _WINDOWS)
            except BadFileError as error:
                bad[asset.file.url] = str(error)
        if not _is_enlarged(windows, ratio, sensors.names_composites(group[0].file.name)):
            bad |= {asset.file.url: _message(product, asset.file.url, metres) for asset in group}
    return bad


def _is_finer(metres: float, product: Product) -> bool:
    return metres * _FINER < product.metres


def _message(product: Product, url: str, metres: float) -> str:
    size = f"{url} has {round(metres, 1 if metres < 5 else 0):g} m pixels"
    lost = (
        f"Sampled on {product.name}'s {product.metres:.0f} m grid, only one in "
        f"{(product.metres / metres) ** 2:,.0f} would be kept."
    )
    sensor = sensors.of_word(name_of(url), name_of(folder_of(url)))
    if not sensor and not _is_finer(metres, PRODUCTS["MOD13Q1"]):
        return f"{size}. {lost} Set `product` to one whose pixels fit."
    if sensor and sensor not in PRODUCTS:
        return f"{sensors.refusal(url, sensor)} {lost}"
    return f"{size}. {lost} Set `product` to {sensor or 'Landsat, Sentinel-2 or HLS'}."


def _windows(raster: Raster, index: int, side: int) -> Iterator[np.ndarray]:
    """Yield random windows of a layer that have some values, with NaN for fill."""
    height, width = raster.shape
    corners = [*itertools.product(range(0, height, side), range(0, width, side))]
    fills = [0, *FILLS, *raster.layers[index].encoding.nodata]
    for top, left in np.random.default_rng(0).permutation(corners)[:_WINDOWS_TRIED].tolist():
        rows, cols = slice(top, min(top + side, height)), slice(left, min(left + side, width))
        values = np.ma.filled(raster.read([index], rows, cols)[0].astype(float), np.nan)
        valid = (np.abs(values) < 1e15) & ~np.isin(values, fills)
        if valid.any():
            yield np.where(valid, values, np.nan)


def _is_enlarged(windows: list[np.ndarray], ratio: float, names_the_product: bool) -> bool:
    """Whether values only repeat, or run smoothly, over the `ratio` cells of each product pixel."""

    def differences(lag: int, order: int, axis: int) -> np.ndarray:
        found = [np.empty(0)]
        for values in windows:
            values = values.swapaxes(0, axis)
            for _ in range(order):
                values = values[lag:] - values[:-lag]
            found.append(np.abs(values[np.isfinite(values)]))
        return np.concatenate(found)

    # For each axis, the share of neighbouring cells that differ.
    edges = [np.mean(steps > 0) for axis in (0, 1) if len(steps := differences(1, 1, axis))]
    if not edges:  # all is fill, so nothing can be lost
        return True
    # Enlarged by nearest neighbour. A projection shears the pixels, which adds edges on one axis.
    if min(edges) < min(2.5 / ratio, 0.7):
        too_small_to_tell = max(np.isfinite(each).sum() for each in windows) < (3 * ratio) ** 2
        return bool(names_the_product or too_small_to_tell or max(edges) > 0.1 / ratio)
    # Interpolated. In real detail, curvature over one cell is nearly as large as over one pixel.
    near, far = (differences(lag, 2, 1) for lag in (1, round(ratio)))
    return bool(len(far) and np.median(near) < np.median(far) * max(0.6 / ratio, 0.03))
