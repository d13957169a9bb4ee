"""Reading a granule's bands, cleaned, whatever holds them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpd_core.errors import BadFileError
from cpd_core.files.rasters import use_raster
from cpd_core.files.storage import Entry, Storage
from cpd_core.modis import geotiff
from cpd_core.modis.catalogue import Granule
from cpd_core.modis.grid import Window
from cpd_core.modis.hdf import open_hdf
from cpd_core.modis.selection import Selection


class Patch(NamedTuple):
    window: Window
    bands: dict[str, np.ndarray]  # (row, col) of int16
    absent_quality: Sequence[str] = ()


def read_granule(
    storage: Storage, granule: Granule, selection: Selection, wanted: Window, whole: bool = True
) -> Patch:
    """The part of a granule inside `wanted`. Unless `whole`, it may lack some bands."""
    name = granule.files[0].url
    read = _read_hdf if granule.hdf else _read_tiffs
    window, layers = read(storage, granule, selection, wanted)
    if not window:
        return Patch(window, {})
    absent = [band for band in selection.bands if band not in layers]
    if absent and (whole or len(absent) == len(selection.bands)):
        raise BadFileError(
            f"{name} comes with no layer '{selection.product.bands[absent[0]].names[0]}' for "
            f"{granule.date}. Fetch that layer, or take '{absent[0]}' out of `bands`."
        )
    return Patch(window, selection.clean(layers, name), selection.absent_quality(layers))


def header(storage: Storage, file: Entry, selection: Selection) -> tuple[Window, Sequence[str]]:
    """A GeoTIFF's place on the grid, and what it calls each layer."""

    def read(tiff: Any) -> tuple[Window, Sequence[str]]:
        window = geotiff.footprint(tiff, selection.product.grid, file.url)
        return window, [name or "" for name in tiff.descriptions]

    return use_raster(storage, file, read)


def _require_in_tile(footprint: Window, granule: Granule, selection: Selection) -> None:
    if granule.tile and not footprint & selection.product.grid.window(granule.tile):
        raise BadFileError(
            f"{granule.files[0].url} lies outside {granule.tile}, the tile in its name. "
            "Restore its true name."
        )


def _read_hdf(
    storage: Storage, granule: Granule, selection: Selection, wanted: Window
) -> tuple[Window, Mapping[str, np.ndarray]]:
    product = selection.product
    with open_hdf(storage, granule.files[0].url) as hdf:
        hdf.require_product(product.name)
        footprint = hdf.footprint(product.grid)
        _require_in_tile(footprint, granule, selection)
        window = footprint & wanted
        names = {product.layer_called(name): name for name in hdf.layers}
        keys = [key for key in selection.layers if key in names and window]
        return window, {key: hdf.read(names[key], *window.within(footprint)) for key in keys}


def _read_tiffs(
    storage: Storage, granule: Granule, selection: Selection, wanted: Window
) -> tuple[Window, Mapping[str, np.ndarray]]:
    grid = selection.product.grid
    windows, layers = [], {}
    for key in filter(granule.tiffs.__contains__, selection.layers):
        file, index = granule.tiffs[key]
        name = file.url

        def read(tiff: Any, key: str = key, index: int = index, name: str = name) -> None:
            footprint = geotiff.footprint(tiff, grid, name)
            _require_in_tile(footprint, granule, selection)
            windows.append(footprint & wanted)
            if windows[-1] != windows[0]:
                raise BadFileError(f"{name} covers another area than the other layers of its date.")
            if not windows[-1]:
                return
            values = geotiff.read_window(tiff, grid, windows[-1], [index], name)[0]
            # A tag of 0 on a quality layer is an export's default, and would hide the best data.
            band = selection.product.bands.get(key)
            if band and tiff.nodata not in (None, band.fill):
                values = np.where(values == tiff.nodata, np.array(band.fill, np.int32), values)
                values = values.astype(np.result_type(tiff.dtypes[0], values), copy=False)
            layers[key] = values

        use_raster(storage, file, read)
    return (windows[0] if windows else wanted), layers
