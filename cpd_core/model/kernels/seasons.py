"""Sum up one season of a cell's index, for the yearly smoother."""

from typing import Any

import numpy as np

from cpd_core.model.kernels.constants import NU
from cpd_core.model.kernels.jit import inlined, lean
from cpd_core.model.kernels.lanes import if_number, if_positive, load, splat, store
from cpd_core.model.kernels.packing import zero_lanes

_PASSES = 5


def student_mean(z: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The mean and its precision (2, group, lane), of z with variances v (image, group, lane).

    Outliers get the weights of a Student-t. Both results are 0 where z is always NaN.
    """
    _student_mean(z, v, found := zero_lanes((2, z.shape[1])))
    return found


@lean
def _student_mean(z: np.ndarray, v: np.ndarray, found: np.ndarray) -> None:
    for group in range(z.shape[1]):
        mean = precision = splat(0, z)
        for repeat in range(_PASSES):
            moment = precision = splat(0, z)
            for image in range(len(z)):
                r = load(z, (image, group)) - mean
                weight = (NU + 1) / (NU * load(v, (image, group)) + r * r * min(repeat, 1))
                moment += if_number(r, weight * r, 0)
                precision += if_number(r, weight, 0)
            mean += if_positive(precision, moment / precision, 0)
        store(found, (0, group), mean)
        store(found, (1, group), precision)


def step_dates(r: np.ndarray, v: np.ndarray, days: np.ndarray, last_look: np.ndarray) -> np.ndarray:
    """If the level took a step by this season's end, the days (2, group, lane) on either side.

    Args:
        r: (image, group, lane), the index less its level before the season.
        v: Its variance.
        days: (image,), in order.
        last_look: (group, lane), the last day seen before the season.

    Returns:
        The first day that shows the step, and the last day before that. Both are 0 if unseen.
    """
    _step_dates(r, v, days, last_look, found := zero_lanes((2, r.shape[1])))
    return found


@lean
def _step_dates(
    r: np.ndarray, v: np.ndarray, days: np.ndarray, last_look: np.ndarray, found: np.ndarray
) -> None:
    for group in range(r.shape[1]):
        moment = precision = first_seen = last_intact = splat(0, r)
        best = splat(-1, r)
        for image in range(len(r) - 1, -1, -1):
            rise = load(r, (image, group))
            weight = if_number(rise, 1 / load(v, (image, group)), 0)
            moment, precision = moment + if_number(rise, weight * rise, 0), precision + weight
            fit = if_number(rise, moment * moment / precision, -1)
            last_intact = _day_before(first_seen, last_intact, if_number(rise, days[image], 0))
            last_intact = if_positive(fit - best, 0, last_intact)
            first_seen = if_positive(fit - best, days[image], first_seen)
            best = if_positive(fit - best, fit, best)
        store(found, (0, group), first_seen)
        store(found, (1, group), _day_before(first_seen, last_intact, load(last_look, group)))


@inlined
def _day_before(first_seen: Any, last_intact: Any, day: Any) -> Any:
    """`day`, if it is before `first_seen` and no later one is known."""
    return if_positive(last_intact, last_intact, if_positive(first_seen - day, day, 0))
