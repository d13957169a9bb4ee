"""How stored numbers become the lake's values, which are int16 of reflectance × 10000."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cpd_core.errors import InputError
from cpd_core.products import cells
from cpd_core.products.product import Band

Mask = np.ndarray | np.bool_  # a single False means that nothing is masked

UNITS = "reflectance x 10000"


class BadValueError(InputError):
    """A layer's values cannot be used. `index` locates an example in the flattened layer."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Encoding:
    """The nodata values, scale and offset that a file states for a layer."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Scaling:
    """A job's `scale`, `units` and `nodata`."""

    scale: Mapping[str, float] = field(default_factory=dict)  # by band
    units: str | None = None
    nodata: tuple[float, ...] | None = None


def to_cells(
    raw: np.ndarray, masked: Mask, band: Band, factor: float, offset: float
) -> tuple[np.ndarray, bool]:
    """Compute `raw × factor + offset` as int16, with MISSING where masked or not valid.

    Every usual fill value is outside the valid range, whether or not it was scaled with the data.

    Returns:
        The cells, and whether any value other than fill was above the valid range.
    """
    result, some_high = cells.within(raw, band.valid, band.fill, factor, offset)
    if isinstance(masked, np.ndarray):
        cells.blank(result, masked)
    return result, some_high
