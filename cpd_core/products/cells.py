"""The lake's values in memory: int16, with one number for what is missing.

These are kernels because ingest visits every cell of a tile, and NumPy would need several passes.
"""

import numpy as np

from cpd_core.model.kernels import stored
from cpd_core.model.kernels.jit import kernel

MISSING = stored.MISSING  # the lake stores nulls


def within(
    values: np.ndarray, valid: tuple[int, int], fill: int, factor: float = 1, offset: float = 0
) -> tuple[np.ndarray, bool]:
    """Round `values × factor + offset` to int16, with MISSING for `fill` and outside `valid`.

    Returns:
        The cells, and whether any value other than `fill` was above the valid range.
    """
    kind = values.dtype.name if values.dtype.name in ("int16", "uint16") else "float64"
    flat, cells = np.require(values, kind, ["C", "W"]).ravel(), np.empty(values.shape, np.int16)
    if (kind, factor, offset) == ("int16", 1, 0):
        low, high, filler = np.array([*valid, fill], np.int16)
        return cells, _within(flat, low, high, filler, cells.ravel())
    numbers = np.array([*valid, fill, factor, offset], float)
    return cells, _scaled(flat, numbers, cells.ravel())


def blank(cells: np.ndarray, where: np.ndarray) -> None:
    """Set `cells` to MISSING in place, where a mask of the same shape is true."""
    contiguous = np.ascontiguousarray(cells)
    _blank(contiguous.ravel(), np.require(where, bool, ["C", "W"]).reshape(cells.size))
    if contiguous is not cells:
        cells[...] = contiguous


def count_valid(cells: np.ndarray) -> int:
    """Count the cells that are not MISSING."""
    return _count_valid(cells.ravel())


@kernel
def _within(values: np.ndarray, low: int, high: int, fill: int, cells: np.ndarray) -> bool:
    """Do the work of `within` on flat arrays, and write the result to `cells`."""
    above = False
    for at in range(len(values)):
        value = values[at]
        cells[at] = value if (value >= low) & (value <= high) & (value != fill) else MISSING
        above |= (value > high) & (value != fill)
    return above


@kernel
def _scaled(values: np.ndarray, numbers: np.ndarray, cells: np.ndarray) -> bool:
    """As `_within`, for values that must be scaled or rounded."""
    low, high, fill, factor, offset = numbers
    above = False
    for at in range(len(values)):
        value, is_data = np.rint(values[at] * factor + offset), values[at] != fill
        cells[at] = np.int16(value) if (value >= low) & (value <= high) & is_data else MISSING
        above |= (value > high) & (value != fill) & is_data
    return above


@kernel
def _blank(cells: np.ndarray, where: np.ndarray) -> None:
    """Do the work of `blank` on flat arrays, with no branch: 32767 + 1 wraps round to MISSING."""
    for at in range(len(cells)):
        cells[at] = min(cells[at], np.int16(32767 + where[at]))


@kernel
def _count_valid(cells: np.ndarray) -> int:
    """Do the work of `count_valid` on a flat array."""
    count = 0
    for at in range(len(cells)):
        count += cells[at] != MISSING
    return count
