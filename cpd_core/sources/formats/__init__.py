"""Opening rasters. A new format is a module here, and a line in `READERS`."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from cpd_core.sources.formats import geotiff, hdf, netcdf, zarr
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.guess.names import GRANULE_SUFFIXES
from cpd_core.storage.store import Entry, Storage

Reader = Callable[[Storage, Entry], AbstractContextManager[Raster]]

READERS: dict[tuple[str, ...], Reader] = {
    GRANULE_SUFFIXES: hdf.open_raster,
    (*geotiff.SUFFIXES, ".jp2"): geotiff.open_raster,
    (".nc", ".nc4", ".cdf"): netcdf.open_raster,
    (".zarr",): zarr.open_raster,
}


def reader_of(file: Entry) -> Reader | None:
    """Choose a file's reader by its suffix. Returns None if it is no raster."""
    name = ".zarr" if file.is_folder else file.name.lower()
    return next((read for suffixes, read in READERS.items() if name.endswith(suffixes)), None)


def open_raster(storage: Storage, file: Entry) -> AbstractContextManager[Raster]:
    """Open a raster of any format, for use in a `with` block."""
    reader = reader_of(file)
    assert reader, "only files that have a reader are catalogued"
    return reader(storage, file)
