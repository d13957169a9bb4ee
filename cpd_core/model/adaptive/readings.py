"""From a cell's seasons to one reading for each pixel and year."""

import numpy as np

from cpd_core.model.adaptive.dynamics import Readings
from cpd_core.model.adaptive.monitor import Monitor
from cpd_core.model.adaptive.robust import earliest, median
from cpd_core.model.kernels.constants import TRUST

_AROUND_HANDOVER = 3  # years on either side, that are compared if two sensors share none


def readings_of(monitor: Monitor, hidden: np.ndarray, averaged: bool) -> Readings:
    """The yearly index, on the scale of the cell's first sensor.

    Args:
        monitor: It has read all seasons.
        hidden: (pixel, year): clearly of a class that the index cannot see, such as water.
        averaged: Average the sensors that saw a year. Otherwise a later one only fills gaps.
    """
    seasons = monitor.seasons
    means = monitor.by_pixel(seasons.means).transpose(1, 2, 3, 0)  # (sensor, 2, pixel, year)
    arrival = earliest(np.asarray(means[:, 1].any(axis=1)))[:, 0]
    (y, w), *later = (means[sensor].copy() for sensor in np.argsort(arrival, kind="stable"))
    for new_y, new_w in later:
        if new_w.any():
            new_y -= _offset(y, w, new_y, new_w)
            new_w *= averaged | (new_w > 4 * w)
            y, w = (y * w + new_y * new_w) / np.maximum(w + new_w, 1e-30), w + new_w
    counts = seasons.looks, seasons.values, seasons.misfit, seasons.enough
    looks, values, misfit, enough = (monitor.by_pixel(array).T for array in counts)
    y[hidden], w[hidden] = np.maximum(y[hidden], 1), w[hidden] * np.maximum(misfit[hidden], 1)
    # No later season can correct the last. Until enough of it is seen, the filter speaks for it.
    # In three bands, snow and smoke lie off the line and get a large variance, so two looks do.
    plain = (looks[:, -1] > 1) & (values[:, -1] >= 3 * looks[:, -1]) & enough[:, -1].any()
    w[(enough[:, -1] == 0) & ~plain & w[:, :-1].any(axis=1), -1] = 0
    # Nor can an earlier one correct the first, in which cloud would pass for an old clearing.
    w[(enough[:, 0] == 0) & (enough[:, 1] > 0) & (y[:, 0] > y[:, 1]), 0] = 0
    return Readings(np.where(w > 0, y, np.nan), 1 / np.where(w > 0, w, np.nan), looks > 1)


def _offset(y: np.ndarray, w: np.ndarray, new_y: np.ndarray, new_w: np.ndarray) -> np.ndarray:
    """How much higher a new sensor reads each pixel (pixel, 1). All arrays are (pixel, year)."""
    old, new = np.where(w > 0, y, np.nan), np.where(new_w > 0, new_y, np.nan)
    own, years = median(new - old), np.isfinite(new - old).sum(axis=1)
    if not years.any():
        start = new_w.any(axis=0).argmax()
        steps = median(new[:, start:][:, :_AROUND_HANDOVER])
        steps -= median(old[:, :start][:, -_AROUND_HANDOVER:])
        count = np.isfinite(steps).sum()
        return median(steps, empty=0) * np.float32(count / (count + TRUST))
    # A pixel has an offset of its own only where that stands out, as at the edge of a field.
    shared = median(own)
    noise = median(1 / np.where(np.isnan(new - old), np.nan, w * new_w / (w + new_w + 1e-30)))
    square = years * (own - shared) ** 2
    return (shared + np.nan_to_num((own - shared) * square / (square + TRUST * noise)))[:, None]
