"""GeoTIFFs, read where they lie."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from cpd_core.errors import BadFileError
from cpd_core.files.ranges import ranges_of
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.urls import protocol_of
from cpd_core.files.web import NoRangesError

Result = TypeVar("Result")

SUFFIXES = (".tif", ".tiff")
_RANGES_FROM_BYTES = 2**20  # below this, one request for the whole file is cheaper

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # we say it better


def use_raster(storage: Storage, file: Entry, use: Callable[[Any], Result]) -> Result:
    """Call `use` on the open dataset. Of a large remote file, only the ranges read are fetched."""
    if protocol_of(file.url) != "file" and file.size > _RANGES_FROM_BYTES:
        with suppress(NoRangesError), ranges_of(storage, file) as open_ranges:

            def opener(path: str, mode: str = "rb") -> Any:
                if path != file.name:
                    raise FileNotFoundError(path)
                return open_ranges()

            return _open(file.name, file, use, opener=opener)
    with storage.local_copy(file.url) as path:
        return _open(path, file, use)


def _open(path: str, file: Entry, use: Callable[[Any], Result], **options: Any) -> Result:
    try:
        with rasterio.open(path, driver="GTiff", **options) as dataset:
            if dataset.crs is None:
                raise BadFileError(f"{file.url} has no CRS. Export it with one.")
            return use(dataset)
    except RasterioError:
        raise BadFileError(
            f"{file.url} is truncated or is not a GeoTIFF. Download it again."
        ) from None


def overlay(mosaic: np.ndarray, part: np.ndarray, blank: Any) -> bool:
    """Fill the mosaic's blanks, and say whether the two mostly agree where both have values.

    Cuts of one image may differ here and there, if each was resampled on its own.
    """
    taken = mosaic != blank
    if not taken.any():
        mosaic[...] = part
        return True
    both = taken & (part != blank)
    np.copyto(mosaic, part, where=~taken)
    return bool((mosaic != part)[both].sum() <= both.sum() / 2)
