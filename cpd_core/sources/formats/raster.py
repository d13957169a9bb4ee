"""The common form in which every format is opened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
from affine import Affine

from cpd_core.products.scaling import Encoding


@dataclass(frozen=True)
class Layer:
    """One plane of a raster, with its metadata. `about` has texts that may name its sensor."""

    name: str
    date: "date | None" = None
    encoding: Encoding = field(default_factory=Encoding)
    about: tuple[str, ...] = ()


@dataclass(frozen=True)
class Raster:
    """An open raster file.

    Attributes:
        shape: Rows and columns.
        read: Takes layer indexes, rows and columns. Returns the stored values of each layer, as
            (row, col). They are masked arrays if the file has a mask.
        product: The product that its metadata name.
        is_granule: It is NASA's own file, so its pixels must have the product's size.
        sensor: A sensor other than MODIS or VIIRS that its metadata name.
    """

    url: str
    crs: str
    transform: Affine
    shape: tuple[int, int]
    layers: Sequence[Layer]
    read: Callable[[Sequence[int], slice, slice], Sequence[np.ndarray]]
    product: str | None = None
    is_granule: bool = False
    sensor: str | None = None
