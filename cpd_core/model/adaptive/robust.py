"""Medians and neighbours in arrays that have gaps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MAD = 1.4826  # a normal's standard deviation over its median absolute deviation


def median(values: np.ndarray, axis: int = -1, empty: float = np.nan) -> np.ndarray:
    """Ignoring NaN, and `empty` where there is nothing else."""
    values = np.moveaxis(values, axis, -1)
    if not values.shape[-1]:
        return np.full(values.shape[:-1], empty)
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, empty)[..., 0]


def running_median(series: np.ndarray, before: int, after: int) -> np.ndarray:
    """Of series (..., year), over each year and so many around it."""
    widths = [(0, 0)] * (series.ndim - 1) + [(before, after)]
    padded = np.pad(series, widths, constant_values=np.nan)
    return median(sliding_window_view(padded, before + after + 1, axis=-1))


def latest(marked: np.ndarray) -> np.ndarray:
    """For each year of (pixel, year), the last marked year up to it, or −1."""
    return np.maximum.accumulate(np.where(marked, np.arange(marked.shape[1]), -1), axis=1)


def earliest(marked: np.ndarray) -> np.ndarray:
    """For each year, the first marked year from it on, or the number of years."""
    return marked.shape[1] - 1 - latest(marked[:, ::-1])[:, ::-1]


def at_years(values: np.ndarray, years: np.ndarray, outside: float = 0) -> np.ndarray:
    """values[pixel, years[pixel, j]], where a year may lie outside the record."""
    count = values.shape[1]
    flat = years.clip(0, count - 1) + count * np.arange(len(values))[:, None]
    taken = np.ascontiguousarray(values).ravel()[flat]
    return np.where((years >= 0) & (years < count), taken, values.dtype.type(outside))


def shifted(values: np.ndarray, by: int, fill: float = 0) -> np.ndarray:
    """Each year gets the value from `by` years before it."""
    moved = np.full_like(values, fill)
    if by > 0:
        moved[:, by:] = values[:, :-by]
    else:
        moved[:, :by] = values[:, -by:]
    return moved
