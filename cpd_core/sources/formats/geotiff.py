"""GeoTIFFs and Sentinel-2's JPEG 2000 files, local or remote."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from cpd_core.errors import BadFileError
from cpd_core.files.kinds import misnamed
from cpd_core.products.scaling import Encoding
from cpd_core.sources.formats.gdal_mount import mounted
from cpd_core.sources.formats.raster import Layer, Raster
from cpd_core.sources.guess.names import parse_name
from cpd_core.sources.guess.scene_names import layer_name, scene_of
from cpd_core.sources.guess.sensors import of_metadata
from cpd_core.storage.ranges import readable
from cpd_core.storage.store import Entry, Storage

SUFFIXES = (".tif", ".tiff")

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # `open_dataset` raises


def is_jp2(file: Entry) -> bool:
    """Whether a file is named as JPEG 2000."""
    return file.name.lower().endswith(".jp2")


@contextmanager
def open_dataset(storage: Storage, file: Entry) -> Iterator[Any]:
    """Open a GeoTIFF with rasterio. Of a large remote file, only what is read is fetched."""
    with ExitStack() as stack:
        may_be_stack = not (parse_name(file.name) or (scene_of(file) and layer_name(file)[0]))
        driver, kind = ("JP2OpenJPEG", "JPEG 2000") if is_jp2(file) else ("GTiff", "a TIFF")
        path, reopen = stack.enter_context(readable(storage, file, cache=may_be_stack))
        path = path or stack.enter_context(mounted(reopen))
        if not may_be_stack:  # GDAL would list the folder, which may hold thousands, for sidecars
            stack.enter_context(rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
        try:
            with rasterio.open(path, driver=driver) as dataset:
                if dataset.crs is None or dataset.transform.is_identity:
                    raise BadFileError(f"{file.url} has no CRS or no place. Export it with both.")
                yield dataset
        except RasterioError:
            with reopen() as stream:
                raise BadFileError(misnamed(file.url, stream.read(512), kind)) from None


@contextmanager
def open_raster(storage: Storage, file: Entry) -> Iterator[Raster]:
    """Open a GeoTIFF as a `Raster`."""
    with open_dataset(storage, file) as tiff:
        has_mask = MaskFlags.per_dataset in tiff.mask_flag_enums[0]

        def read(indexes: Sequence[int], rows: slice, cols: slice) -> list[np.ndarray]:
            window = (rows.start, rows.stop), (cols.start, cols.stop)
            layers = tiff.read([index + 1 for index in indexes], window=window)
            if not has_mask:
                return list(layers)
            masked = tiff.read_masks(1, window=window) == 0
            return [np.ma.array(layer, mask=masked) for layer in layers]

        nodata = () if tiff.nodata is None else (tiff.nodata,)
        layers = [
            Layer(name or "", encoding=Encoding(nodata, scale, offset))
            for name, scale, offset in zip(
                tiff.descriptions, tiff.scales, tiff.offsets, strict=True
            )
        ]
        crs, sensor = tiff.crs.to_wkt(), of_metadata(tiff.tags())
        yield Raster(file.url, crs, tiff.transform, tiff.shape, layers, read, sensor=sensor)
