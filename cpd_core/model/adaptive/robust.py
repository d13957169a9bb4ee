"""Medians and neighbours in arrays that have gaps."""

import numpy as np

from cpd_core.model.kernels.jit import kernel

MAD = 1.4826  # a normal's standard deviation over its median absolute deviation


def median(values: np.ndarray, axis: int = -1, empty: float = np.nan) -> np.ndarray:
    """Ignoring NaN, and `empty` where there is nothing else."""
    ordered = np.array(np.moveaxis(values, axis, -1), order="C")
    ordered.sort()
    middles = np.full(ordered.shape[:-1], empty, np.result_type(ordered, np.float32))
    _middles(ordered.reshape(middles.size, ordered.shape[-1]), middles.reshape(-1))
    return middles


@kernel
def _middles(ordered: np.ndarray, middles: np.ndarray) -> None:
    for row in range(len(ordered)):
        count = ordered.shape[1]
        while count and not ordered[row, count - 1] < np.inf:
            count -= 1
        if count:
            middles[row] = (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2


def running_median(series: np.ndarray, before: int, after: int) -> np.ndarray:
    """Of series (pixel, year), over each year and so many around it."""
    padded = np.pad(series, [(0, 0), (before, after)], constant_values=np.nan)
    window = [padded[:, at : at + series.shape[1]].copy() for at in range(before + after + 1)]
    count = sum(np.isfinite(each).view(np.int8) for each in window)
    for end in range(len(window) - 1, 0, -1):  # a bubble sort of whole arrays, with NaN last
        for at in range(end):
            a, b = window[at : at + 2]
            window[at : at + 2] = np.fmin(a, b), np.maximum(a, b)
    low = high = window[0]
    for at, each in enumerate(window[1 : len(window) // 2 + 1], start=1):
        low, high = np.where(count > 2 * at, each, low), np.where(count >= 2 * at, each, high)
    return (low + high) / 2


def latest(marked: np.ndarray) -> np.ndarray:
    """For each year of (pixel, year), the last marked year up to it, or −1."""
    return _nearest(np.require(marked, bool, ["C", "W"]), False)


def earliest(marked: np.ndarray) -> np.ndarray:
    """For each year, the first marked year from it on, or the number of years."""
    return _nearest(np.require(marked, bool, ["C", "W"]), True)


@kernel
def _nearest(marked: np.ndarray, ahead: bool) -> np.ndarray:
    found, count = np.empty(marked.shape, np.int16), marked.shape[1]
    for pixel in range(len(marked)):
        nearest = count if ahead else -1
        for step in range(count):
            year = count - 1 - step if ahead else step
            nearest = year if marked[pixel, np.uint64(year)] else nearest
            found[pixel, np.uint64(year)] = nearest
    return found


def at_years(values: np.ndarray, years: np.ndarray, outside: float = 0) -> np.ndarray:
    """values[pixel, years[pixel, j]], where a year may lie outside the record."""
    values, years = np.require(values, None, ["C", "W"]), np.require(years, np.int16, ["C", "W"])
    return _at_years(values, years, values.dtype.type(outside))


@kernel
def _at_years(values: np.ndarray, years: np.ndarray, outside: float) -> np.ndarray:
    taken = np.empty(years.shape, values.dtype)
    for pixel in range(len(years)):
        for j in range(years.shape[1]):
            year = np.uint16(years[pixel, j])
            taken[pixel, j] = values[pixel, year] if year < values.shape[1] else outside
    return taken


def shifted(values: np.ndarray, by: int, fill: float = 0) -> np.ndarray:
    """Each year gets the value from `by` years before it."""
    moved = np.full_like(values, fill)
    if by > 0:
        moved[:, by:] = values[:, :-by]
    else:
        moved[:, :by] = values[:, -by:]
    return moved
