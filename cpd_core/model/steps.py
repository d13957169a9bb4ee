"""The step between the sensors of one record: learnt from the data, and taken out.

Two sensors differ in their bands, which one gain and offset for each band correct. They also
differ in where a pixel lies and how large it is, so each pixel gets an offset of its own as well.
docs/sensors.md gives the method and its scores.
"""

from collections.abc import Iterable, Mapping, Sequence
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
_STANDARD_ERRORS = 2  # beyond which a pixel's own offset is believed, whatever the prior
_NEVER = 1e6  # as `prior_pairs` and `noise`: no pixel gets an offset of its own


class Step(NamedTuple):
    """Turns one sensor's values into those of the sensors before it. Lists are by band.

    Attributes:
        gain: The matched value is `gain` × the sensor's value + `offset`.
        prior_pairs: A usual pixel's own offset counts half when it rests on this many pairs.
        noise: The standard error of a pixel's own offset, times the root of its number of pairs.
        pairs: How many pairs of one date and pixel it was learnt from. 0 means that the sensors
            do not overlap, and that the seasons on either side of the handover were compared.
    """

    sensor: str
    gain: Sequence[float]
    offset: Sequence[float]
    prior_pairs: Sequence[float]
    noise: Sequence[float]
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
    """A pixel's own offset comes from its nearest years with pairs, since its land may change."""
    terms = [step.gain, step.offset, step.prior_pairs, step.noise]
    gain, offset, prior, noise = np.array(terms, np.float32)[..., None, None]
    sums, counts = {}, {}
    for year in own.keys() & pool.keys():
        gaps = _with_nan(pool[year]) - (gain * _with_nan(own[year]) + offset)
        if (count := np.isfinite(gaps).sum(axis=1, keepdims=True, dtype=np.float32)).any():
            sums[year], counts[year] = median(gaps, axis=1, empty=0)[:, None] * count, count
    matched = {}
    for year, cells in own.items():
        total, pairs, years = np.zeros((3, *cells[:, :1].shape), np.float32)
        for near in _nearest_first(counts, year):
            if not (wanted := years < _NEAR_YEARS).any():
                break
            total += wanted * sums[near]
            pairs += wanted * counts[near]
            years += counts[near] > 0
        local = _own_offset(total, pairs, prior, noise)
        values = np.rint(gain * cells + (offset + local)).clip(-32767, 32767)
        matched[year] = np.where(cells == MISSING, MISSING, values.astype(np.int16))
    return matched


def _own_offset(
    total: np.ndarray, pairs: np.ndarray, prior: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Shrink each pixel's mean gap, which is `total` / `pairs`, toward 0.

    Noise that is left in it is a lasting step, so a usual pixel is shrunk as the prior says. A
    mixed pixel is far outside that prior, and keeps what is beyond doubt: Breiman's garrote.
    """
    pairs = np.maximum(pairs, 1)
    gap = total / pairs
    doubt = (_STANDARD_ERRORS * noise) ** 2 / pairs
    weight = np.maximum(pairs / (pairs + prior), 1 - doubt / np.maximum(gap**2, 1))
    return gap * np.minimum(weight, pairs**2 / (pairs**2 + 1))  # one or two pairs may be cloud


def _learn_step(sensor: str, pool: Seasons, own: Seasons) -> Step:
    n_bands = len(next(iter(own.values())))
    never = (_NEVER,) * n_bands
    unchanged = Step(sensor, (1.0,) * n_bands, (0.0,) * n_bands, never, never, 0)
    pool, own = _years_with_values(pool), _years_with_values(own)
    if not (pool and own):
        return unchanged
    ours, theirs = (_stacked(each, sorted(own.keys() & pool.keys()), own) for each in (own, pool))
    pairs = int(np.isfinite(ours + theirs).any(axis=0).sum())
    if pairs < _FEWEST_PAIRS:
        pairs, handover = 0, min(sorted(own), key=lambda year: min(abs(year - y) for y in pool))
        ours, theirs = (_usual_season(each, handover) for each in (own, pool))
        if np.isfinite(ours + theirs).any(axis=(0, 1)).sum() < _FEWEST_PIXELS:
            return unchanged
    gain, offset, prior, noise = zip(*map(_fit_band, ours, theirs), strict=True)
    return Step(sensor, gain, offset, prior, noise, pairs)


def _fit_band(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, float, float]:
    """The terms of a `Step` for one band, from two arrays (date, pixel)."""
    paired = np.isfinite(ours + theirs)
    if not paired.any():
        return 1.0, 0.0, _NEVER, _NEVER
    ours, theirs = (np.where(paired, e, np.nan)[:, paired.any(axis=0)] for e in (ours, theirs))
    alike = _see_the_same_land(ours, theirs)
    gain = round(_gain(ours[:, alike], theirs[:, alike]), 3)
    gaps = theirs - gain * ours
    offset = round(float(median(gaps[:, alike].ravel())), 0)
    return gain, offset, *_scatter(gaps - offset)


def _see_the_same_land(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The pixels whose gap between the sensors is explained by noise and a likely gain.

    The others are mixed, or were cleared in between. They would fill the darkest or the brightest
    third, and the gain would then take their loss out.
    """
    gap, level = (each - median(each) for each in (median(theirs - ours, 0), median(theirs, 0)))
    return np.abs(gap) <= 3 * np.hypot(MAD * median(np.abs(gap)), _GAIN_SD * level)


def _gain(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Compare the darkest and the brightest third of the pixels, as Bartlett's line does.

    Both sensors are noisy, so a regression would find too low a gain.
    """
    levels, gaps = median(ours + theirs, axis=0), theirs - ours
    low, high = np.quantile(levels, [1 / 3, 2 / 3])
    contrast, rise = (
        float(median(each[:, levels >= high].ravel()) - median(each[:, levels <= low].ravel()))
        for each in (ours, gaps)
    )
    of_pixel = median(gaps, axis=0)
    spread = MAD * float(median(np.abs(of_pixel - median(of_pixel))))
    error = spread * (3 * np.pi / len(levels)) ** 0.5  # of `rise`, a difference of two medians
    return 1 + rise * contrast / (contrast**2 + _LEAST_CONTRAST**2 + (error / _GAIN_SD) ** 2)


def _scatter(residuals: np.ndarray) -> tuple[float, float]:
    """`prior_pairs` and `noise`, from residuals (date, pixel)."""
    # From successive pairs, since a pixel with few pairs lies too close to its own median.
    packed = np.take_along_axis(residuals, np.argsort(np.isnan(residuals), 0, kind="stable"), 0)
    sd = MAD * float(median(np.abs(np.diff(packed, axis=0)).ravel())) / 2**0.5
    if np.isnan(sd):
        return _NEVER, _NEVER
    within = np.pi / 2 * sd**2  # a median's variance is π/2 that of a mean
    counts = np.isfinite(residuals).sum(axis=0)
    between = (MAD * median(np.abs(median(residuals, 0)))) ** 2 - within / median(counts)
    return round(min(within / max(float(between), 1), _NEVER), 2), round(within**0.5, 0)


def _years_with_values(seasons: Seasons) -> Seasons:
    """A record has the dates of its first product in every year, even after that has ended."""
    return {year: cells for year, cells in seasons.items() if (cells != MISSING).any()}


def _stacked(seasons: Seasons, years: Sequence[int], like: Seasons) -> np.ndarray:
    """(band, year × date, pixel) of float32."""
    none = next(iter(like.values()))[:, :0]
    return _with_nan(np.concatenate([none, *(seasons[year] for year in years)], axis=1))


def _usual_season(seasons: Seasons, year: int) -> np.ndarray:
    """The median (band, date, pixel) of the seasons nearest to a year."""
    near = _nearest_first(seasons, year)[:_NEAR_YEARS]
    return median(np.stack([_with_nan(seasons[y]) for y in near]), axis=0)


def _nearest_first(years: Iterable[int], year: int) -> list[int]:
    return sorted(years, key=lambda other: (abs(other - year), other))


def _with_nan(cells: np.ndarray) -> np.ndarray:
    return np.where(cells == MISSING, np.float32(np.nan), cells)
