"""HDF-EOS grids, whole or subset: HDF4 for MODIS and HDF5 for VIIRS."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from affine import Affine

from cpd_core.errors import BadFileError, InputError
from cpd_core.files.storage import Storage
from cpd_core.modis.grid import Grid, Window

HDF4_LOCK = threading.RLock()  # the C library is not thread-safe


@dataclass(frozen=True)
class HdfGrid:
    name: str
    structure: str  # the text of StructMetadata.0
    core: str  # the text of CoreMetadata.0, if there is one
    layers: list[str]
    read: Callable[[str, slice, slice], np.ndarray]

    def footprint(self, grid: Grid) -> Window:
        def numbers(key: str) -> list[float]:
            found = re.search(rf"\b{key}=\(?([-+\d.eE, ]+)", self.structure)
            if not found or "SNSOID" not in self.structure:
                raise BadFileError(f"{self.name} has no sinusoidal grid. Use NASA's own granule.")
            return [float(number) for number in found[1].split(",")]

        (width,), (height,) = numbers("XDim"), numbers("YDim")
        (west, north), (east, south) = numbers("UpperLeftPointMtrs"), numbers("LowerRightMtrs")
        transform = Affine((east - west) / width, 0, west, 0, (south - north) / height, north)
        try:
            return grid.snap(transform, (int(height), int(width)))
        except ValueError as error:
            raise BadFileError(
                f"{self.name} {error}. Check that it is the right product."
            ) from None

    def require_product(self, product: str) -> None:
        found = re.search(r'=\s*SHORTNAME\b.*?VALUE\s*=\s*"(\w+)"', self.core, re.DOTALL)
        if found and found[1] != product:
            raise BadFileError(f"{self.name} holds {found[1]}, not {product}. Remove it.")


def hdf4_library() -> Any:
    try:
        from pyhdf import SD
    except ImportError:
        raise InputError(
            "HDF4 files need pyhdf, which has no wheel for ARM Linux. Install gcc, libhdf4-dev and "
            "then cpd's [hdf4] extra, or use cpd's image."
        ) from None
    return SD


@contextmanager
def open_hdf(storage: Storage, url: str) -> Iterator[HdfGrid]:
    name = url
    with storage.local_copy(url) as path:
        try:
            with (_hdf5 if h5py.is_hdf5(path) else _hdf4)(path, name) as opened:
                yield opened
        except InputError:
            raise
        except (OSError, KeyError, ValueError):
            raise BadFileError(
                f"{name} is truncated or is not an HDF-EOS granule. Download it again."
            ) from None


@contextmanager
def _hdf4(path: str, name: str) -> Iterator[HdfGrid]:
    def read(layer: str, rows: slice, cols: slice) -> np.ndarray:
        dataset = file.select(layer)
        try:
            # With no stride given, the library reads rows at a time and not value by value.
            start, count = (
                (rows.start, cols.start),
                (rows.stop - rows.start, cols.stop - cols.start),
            )
            return dataset.get(start, count)
        finally:
            dataset.endaccess()

    library = hdf4_library()
    with HDF4_LOCK, ExitStack() as stack:
        try:
            file = library.SD(path)
            stack.callback(file.end)
            texts = {}
            for index in range(file.info()[1]):
                key = file.attr(index).info()[0]
                if key in ("StructMetadata.0", "CoreMetadata.0"):
                    texts[key] = file.attr(index).get()
            core = texts.get("CoreMetadata.0", "")
            yield HdfGrid(name, texts["StructMetadata.0"], core, list(file.datasets()), read)
        except library.HDF4Error as error:
            raise OSError(error) from None


@contextmanager
def _hdf5(path: str, name: str) -> Iterator[HdfGrid]:
    with h5py.File(path) as file:
        structure = bytes(file["HDFEOS INFORMATION/StructMetadata.0"][()]).decode()
        fields = {
            layer: dataset
            for grid in file["HDFEOS/GRIDS"].values()
            for layer, dataset in grid["Data Fields"].items()
        }
        yield HdfGrid(name, structure, "", list(fields), lambda key, *at: fields[key][at])
