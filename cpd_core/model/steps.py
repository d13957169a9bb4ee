"""The step between the sensors of one record: learnt from the data, and taken out.

Two sensors differ in their bands, which one gain and offset for each band correct. They also
differ in where a pixel lies and how large it is, so each pixel gets an offset of its own as well.
docs/sensors.md gives the method and its scores.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.robust import MAD, median
from cpd_core.model.kernels.stored import MISSING

Seasons = Mapping[int, np.ndarray]  # by year: one sensor's composites (band, date, pixel) of int16

_FEWEST_PAIRS = 10  # of composites of one date and pixel; with fewer, the sensors do not overlap
_FEWEST_PIXELS = 8  # with no overlap; with fewer, a real loss could pass for the step
_LEAST_CONTRAST = 300  # between dark and bright pixels, at which half of a measured gain counts
_GAIN_SD = 0.1  # of the prior; like bands of two sensors differ by a few per cent
_NEAR_YEARS = 3


class Step(NamedTuple):
    """Turns one sensor's values into those of the sensors before it. Lists are by band.

    Attributes:
        gain: The matched value is `gain` × the sensor's value + `offset`.
        prior_pairs: A pixel's own offset counts half when it rests on this many pairs.
        pairs: How many pairs of one date and pixel it was learnt from. 0 means that the sensors
            do not overlap, and that the seasons on either side of the handover were compared.
    """

    sensor: str
    gain: Sequence[float]
    offset: Sequence[float]
    prior_pairs: Sequence[float]
    pairs: int


def learn_steps(sample: Mapping[str, Seasons], averaged: bool) -> tuple[Step, ...]:
    """Match each sensor to those before it.

    Args:
        sample: By sensor, composites of the same pixels. The first sensor keeps its values. Of
            the others, the one with the largest overlap is matched next.
        averaged: As for `join_sensors`.

    Returns:
        A step for each sensor but the first, in the order in which they must be applied.
    """
    first, *waiting = sample
    steps: list[Step] = []
    while waiting:
        matched = {name: sample[name] for name in (first, *(step.sensor for step in steps))}
        pool = join_sensors(matched, steps, averaged)
        candidates = (_learn_step(name, pool, sample[name]) for name in waiting)
        steps.append(max(candidates, key=lambda step: step.pairs))
        waiting.remove(steps[-1].sensor)
    return tuple(steps)


def join_sensors(sensors: Mapping[str, Seasons], steps: Sequence[Step], averaged: bool) -> Seasons:
    """One record from several sensors. Those with no step are taken as they are.

    Args:
        averaged: Where two sensors saw a date, take their mean. Otherwise the earlier one counts.
    """
    by_sensor = {step.sensor: step for step in steps}
    order = [name for name in sensors if name not in by_sensor] + [*by_sensor]
    pool: dict[int, np.ndarray] = {}
    for name in filter(sensors.__contains__, order):
        own = _matched(sensors[name], by_sensor[name], pool) if name in by_sensor else sensors[name]
        for year, cells in own.items():
            if (before := pool.get(year)) is not None:
                both = averaged & (before != MISSING) & (cells != MISSING)
                mean = (before >> 1) + (cells >> 1) + (before & cells & 1)
                cells = np.where(both, mean, np.where(before == MISSING, cells, before))
            pool[year] = cells
    return pool


def _matched(own: Seasons, step: Step, pool: Seasons) -> Seasons:
    """A pixel's own offset comes from the nearest shared years, since its land may change."""
    gain, offset, prior = np.array(step[1:4], np.float32)[..., None, None]
    shared, sums, counts = sorted(own.keys() & pool.keys()), {}, {}
    for year in shared:
        gaps = _with_nan(pool[year]) - (gain * _with_nan(own[year]) + offset)
        counts[year] = np.isfinite(gaps).sum(axis=1, keepdims=True, dtype=np.float32)
        sums[year] = median(gaps, axis=1, empty=0)[:, None] * counts[year]
    matched = {}
    for year, cells in own.items():
        near = _nearest(shared, year)
        local = sum(sums[y] for y in near) / (sum(counts[y] for y in near) + prior)
        values = np.rint(gain * cells + (offset + local)).clip(-32767, 32767)
        matched[year] = np.where(cells == MISSING, MISSING, values.astype(np.int16))
    return matched


def _learn_step(sensor: str, pool: Seasons, own: Seasons) -> Step:
    n_bands = len(next(iter(own.values())))
    ours, theirs = (_stacked(each, sorted(own.keys() & pool.keys()), own) for each in (own, pool))
    pairs = int(np.isfinite(ours + theirs).any(axis=0).sum())
    if pairs < _FEWEST_PAIRS:
        pairs, handover = 0, min(own, key=lambda year: min(abs(year - y) for y in pool))
        ours, theirs = (_usual_season(each, handover) for each in (own, pool))
        if np.isfinite(ours + theirs).any(axis=(0, 1)).sum() < _FEWEST_PIXELS:
            return Step(sensor, (1.0,) * n_bands, (0.0,) * n_bands, (1e6,) * n_bands, 0)
    gain, offset, prior = zip(*map(_fit_band, ours, theirs), strict=True)
    return Step(sensor, gain, offset, prior, pairs)


def _fit_band(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, float]:
    """The gain, offset and `prior_pairs` of one band, from two arrays (date, pixel).

    Both sensors are noisy, so a regression would find too low a gain. This compares the darkest
    and the brightest third of the pixels instead, as Bartlett's line does.
    """
    paired = np.isfinite(ours + theirs)
    if not paired.any():
        return 1.0, 0.0, 1e6
    seen = paired.any(axis=0)
    ours, theirs = (np.where(paired, each, np.nan)[:, seen] for each in (ours, theirs))
    levels, gaps = median(ours + theirs, axis=0), theirs - ours
    low, high = np.quantile(levels, [1 / 3, 2 / 3])
    contrast, rise = (
        float(median(each[:, levels >= high].ravel()) - median(each[:, levels <= low].ravel()))
        for each in (ours, gaps)
    )
    of_pixel = median(gaps, axis=0)
    error = (
        MAD * float(median(np.abs(of_pixel - median(of_pixel)))) * (3 * np.pi / len(levels)) ** 0.5
    )
    gain = 1 + rise * contrast / (contrast**2 + _LEAST_CONTRAST**2 + (error / _GAIN_SD) ** 2)
    gaps = theirs - gain * ours
    offset, of_pixel = float(median(gaps.ravel())), median(gaps, axis=0)
    # A median's variance is π/2 that of a mean. Mixed pixels are rare, so a MAD would miss them.
    within = np.pi / 2 * (MAD * float(median(np.abs(gaps - of_pixel).ravel()))) ** 2
    between = np.mean((of_pixel - offset) ** 2 - within / np.isfinite(gaps).sum(axis=0))
    prior = np.clip(within / max(between, 1), 1, 1e6)
    return round(gain, 3), round(offset, 0), round(float(prior), 1)


def _stacked(seasons: Seasons, years: Sequence[int], like: Seasons) -> np.ndarray:
    """(band, year × date, pixel) of float32."""
    none = next(iter(like.values()))[:, :0]
    return _with_nan(np.concatenate([none, *(seasons[year] for year in years)], axis=1))


def _usual_season(seasons: Seasons, year: int) -> np.ndarray:
    """The median (band, date, pixel) of the seasons nearest to a year."""
    return median(np.stack([_with_nan(seasons[y]) for y in _nearest([*seasons], year)]), axis=0)


def _nearest(years: Sequence[int], year: int) -> list[int]:
    return sorted(years, key=lambda other: (abs(other - year), other))[:_NEAR_YEARS]


def _with_nan(cells: np.ndarray) -> np.ndarray:
    return np.where(cells == MISSING, np.float32(np.nan), cells)
