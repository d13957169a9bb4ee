"""The filter on real dates: what was known of each pixel of a cell after each image.

docs/adaptive.md has the equations, with these names.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.constants import MOST_A_DATE, NU, RIVALS, SMALLEST, TRUST, YEAR, Priors
from cpd_core.model.kernels.jit import inlined, lean
from cpd_core.model.kernels.lanes import (
    any_positive,
    if_number,
    if_positive,
    inverse_sqrt,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from cpd_core.model.kernels.packing import zero_lanes

LEVEL, ANOMALY, COS, SIN = range(4)  # of the state
FIRST_SEEN, LAST_INTACT, SIZE, VARIANCE, ODDS, BEFORE, SEASON = range(7)  # of a rival
CHANCE, CONFIRMED, STAGE = range(4, 7)  # an alert has the first four of those, and these
DROPPED, OPEN, ACCEPTED = range(3)  # its stages
SUM, COUNT = range(2)
_HALVINGS = 10  # in the search for a median
_DECILE = 1.2816  # of a normal, in standard deviations
_TINY, _HUGE = 1e-12, 1e12


class State(NamedTuple):
    """All that the filter keeps of a cell's images. Days count from 1970, and 0 means never."""

    day: np.ndarray  # (1,): of the last image
    anomaly: np.ndarray  # (1,): its variance
    course: np.ndarray  # (slot, 2): SUM and COUNT of the date effects
    slot_noise: np.ndarray  # (slot, 2): SUM and COUNT of squared residuals over v
    own_noise: np.ndarray  # (group, 2, lane): the same for each pixel, over its slot's
    mean: np.ndarray  # (group, 4, lane): m
    covariance: np.ndarray  # (group, 4, 4, lane): P
    offsets: np.ndarray  # (group, sensor, 2, lane): the mean and the variance of o
    rivals: np.ndarray  # (group, rival, 7, lane)
    first_look: np.ndarray  # (group, lane), as are the rest
    last_look: np.ndarray
    last_score: np.ndarray  # the last innovation, standardised and weighted
    unrest: np.ndarray  # u: the extra standard deviation of land that was lately cleared
    chance: np.ndarray  # of a loss that is not yet accepted

    @classmethod
    def prior(cls, groups: int, slots: int, sensors: int, priors: Priors) -> "State":
        cell = (np.zeros(shape, np.float32) for shape in (1, 1, (slots, 2), (slots, 2)))
        shapes = (2,), (4,), (4, 4), (sensors, 2), (RIVALS, 7), (), (), (), (), ()
        state = cls(*cell, *(zero_lanes((groups, *shape)) for shape in shapes))
        spreads = np.array([1, priors.anomaly, priors.unknown, priors.unknown])
        state.anomaly[:] = priors.anomaly**2
        state.covariance[:] = np.diag(spreads**2)[..., None]
        state.offsets[:, :, 1] = priors.unknown**2
        return state


class Times(NamedTuple):
    """Arrays (image,) of int64, for the images of one season in order of date."""

    days: np.ndarray  # since 1970
    slots: np.ndarray  # the place in the season
    sensors: np.ndarray


class _Date(NamedTuple):
    """What the pixels of one image share."""

    day: float
    season: int
    sensor: int
    cos: float
    sin: float
    effect: float  # c
    noise: float  # the slot's factor on v
    spread: float  # of the pixels about c


def advance(
    state: State, z: np.ndarray, v: np.ndarray, times: Times, alerts: np.ndarray, priors: Priors
) -> None:
    """Take in one season's images. `state` and `alerts` are changed in place.

    Args:
        z: (image, group, lane), the index. NaN where nothing was seen.
        v: Its variance.
        alerts: (season, group, 7, lane), by the season in which the loss was first seen, up to
            this one. A season keeps its first accepted alert, or else its latest.
    """
    _advance(state, z, v, times, alerts, priors, zero_lanes(state.chance.shape[:1]))


@lean
def _advance(
    state: State,
    every_z: np.ndarray,
    every_v: np.ndarray,
    times: Times,
    alerts: np.ndarray,
    priors: Priors,
    shifts: np.ndarray,
) -> None:
    season = len(alerts) - 1
    for image in range(len(times.days)):
        day, slot, sensor = times.days[image], times.slots[image], times.sensors[image]
        z, seen = every_z[image], splat(0, shifts)
        for group in range(len(z)):
            seen += if_number(load(z, group), 1, 0)
        if not any_positive(seen):
            continue
        angle, gap = 2 * math.pi * day / 365.25, day - state.day[0]
        date = _Date(float(day), season, sensor, math.cos(angle), math.sin(angle), 0.0, 1.0, 0.0)
        _predict(state, gap if state.day[0] else 0, priors, z, date, shifts)
        state.day[0] = day
        effect, spread = _date_effect(shifts, state.course, slot, priors)
        noise = state.slot_noise
        usual = (noise[:, SUM].sum() + TRUST) / (noise[:, COUNT].sum() + TRUST)
        factor = (noise[slot, SUM] + TRUST * usual) / (noise[slot, COUNT] + TRUST)
        date = _Date(date.day, season, sensor, date.cos, date.sin, effect, factor, spread)
        squares = products = count = splat(0, shifts)
        for group in range(len(z)):
            if any_positive(if_number(load(z, group), 1, 0)):
                v = load(every_v, (image, group))
                earlier = load(state.chance, group)
                square, product, weight = _update(state, group, load(z, group), v, date, priors)
                squares, products, count = squares + square, products + product, count + weight
                if any_positive(maximum(earlier, load(state.chance, group)) - 0.5):
                    _raise_alerts(state, group, date.day, alerts, priors)
        share = min(1, MOST_A_DATE / total(count))
        noise[slot, SUM] += share * factor * total(squares)
        noise[slot, COUNT] += share * total(count)
        # Innovations that keep their sign show that the anomalies are larger than was assumed.
        growth = math.exp(priors.learning * total(products) / (total(count) + TRUST))
        state.anomaly[0] = max(state.anomaly[0] * growth, priors.anomaly**2)


@inlined
def _times_h(rows: np.ndarray, date: _Date) -> Any:
    """hᵀ rows, for rows (4, lane) and h = (1, 1, cos, sin)."""
    season = load(rows, COS) * date.cos + load(rows, SIN) * date.sin
    return load(rows, LEVEL) + load(rows, ANOMALY) + season


@inlined
def _predict(
    state: State, gap: float, priors: Priors, z: np.ndarray, date: _Date, shifts: np.ndarray
) -> None:
    """Move the state on by `gap` days. `shifts` gets the innovations of undisturbed pixels."""
    rho, fade = math.exp(-gap / priors.anomaly_days), math.exp(-gap / YEAR)
    for group in range(len(z)):
        mean, covariance = state.mean[group], state.covariance[group]
        unrest = load(state.unrest, group) * fade
        store(state.unrest, group, unrest)
        store(mean, ANOMALY, load(mean, ANOMALY) * rho)
        for part in range(4):
            store(covariance, (ANOMALY, part), load(covariance, (ANOMALY, part)) * rho)
            store(covariance, (part, ANOMALY), load(covariance, (part, ANOMALY)) * rho)
            if part == ANOMALY:
                added = (1 - rho * rho) * (state.anomaly[0] + unrest * unrest)
            else:
                added = gap / YEAR * (priors.drift**2 + unrest * unrest * int(part == LEVEL))
            store(covariance, (part, part), load(covariance, (part, part)) + added)
        shift = load(z, group) - _times_h(mean, date) - load(state.offsets, (group, date.sensor, 0))
        shift = if_positive(load(state.last_look, group), shift, np.nan)
        shift = if_positive(load(state.chance, group) - 0.5, np.nan, shift)
        store(shifts, group, if_positive(unrest - SMALLEST, np.nan, shift))


@inlined
def _date_effect(shifts: np.ndarray, course: np.ndarray, slot: int, priors: Priors) -> Any:
    """c, the median shift within a bound of the slot's usual one; and s, the spread about it."""
    usual = course[slot, SUM] / (course[slot, COUNT] + _TINY)
    count = _count_below(shifts, np.inf)
    if not count:
        return usual, 0.0
    share, median = count / (count + TRUST), _quantile(shifts, count / 2)
    # Snow and smoke scatter the pixels both ways, but losses raise only the upper half.
    spread = share * (median - _quantile(shifts, count / 10)) / _DECILE
    departure = min(max(share * (median - usual), -priors.unknown), priors.unknown)
    course[slot, SUM] += share * (usual + departure)
    course[slot, COUNT] += share
    return usual + departure, spread


@inlined
def _quantile(values: np.ndarray, rank: float) -> float:
    """The value that has `rank` others below it, within ±2."""
    found, step = 0.0, 2.0
    for _ in range(_HALVINGS):
        step /= 2
        found += step if _count_below(values, found) < rank else -step
    return found


@inlined
def _count_below(values: np.ndarray, limit: float) -> float:
    count = splat(0, values)
    for group in range(len(values)):
        count += if_positive(limit - load(values, group), 1, 0)
    return total(count)


@inlined
def _student(residual: Any, variance: Any) -> tuple[Any, Any]:
    """The density, up to a constant, and the weight that EM gives the residual."""
    sharpness = inverse_sqrt(variance)
    score = residual * sharpness
    weight = (NU + 1) / (NU + score * score)
    return sharpness * weight * weight * weight, weight  # the power is (NU + 1) / 2


@inlined
def _update(state: State, group: int, z: Any, v: Any, date: _Date, priors: Priors) -> Any:
    """Take in one look. Returns its squared score, its product with the last, and their weight."""
    mean, covariance = state.mean[group], state.covariance[group]
    offset, own_noise = state.offsets[group, date.sensor], state.own_noise[group]
    seen = if_number(z, 1, 0)
    z, v = if_number(z, z - date.effect, 0), if_number(z, v, 1)
    # A pixel's first look sets its level, and its sensor is the one that others are matched to.
    first = if_positive(load(state.last_look, group), 0, seen)
    store(state.first_look, group, load(state.first_look, group) + first * date.day)
    store(mean, LEVEL, load(mean, LEVEL) + first * z)
    unmatched, unrest = load(offset, 1) * (1 - first), load(state.unrest, group)

    own = (load(own_noise, SUM) + TRUST) / (load(own_noise, COUNT) + TRUST)
    noise = v * date.noise * own
    ph = (
        _times_h(covariance[LEVEL], date),
        _times_h(covariance[ANOMALY], date),
        _times_h(covariance[COS], date),
        _times_h(covariance[SIN], date),
    )
    unsure = ph[LEVEL] + ph[ANOMALY] + ph[COS] * date.cos + ph[SIN] * date.sin + unmatched
    r, variance = z - _times_h(mean, date) - load(offset, 0), unsure + noise + unrest * unrest
    variance = maximum(variance, date.spread**2)
    density, weight = _student(r, variance)
    chance = _update_rivals(state, group, seen, r, variance, density, date, priors)

    gain = seen / (unsure + (variance - unsure) / minimum(weight, 1))
    for part in range(4):
        store(mean, part, load(mean, part) + ph[part] * gain * r)
        for other in range(4):
            entry = load(covariance, (part, other)) - ph[part] * ph[other] * gain
            store(covariance, (part, other), entry)
    store(offset, 0, load(offset, 0) + unmatched * gain * r)
    store(offset, 1, unmatched * (1 - unmatched * gain))
    store(state.last_look, group, if_positive(seen, date.day, load(state.last_look, group)))

    telling = seen * (1 - chance) * noise / variance
    square = telling * own * weight * r * r / variance
    store(own_noise, SUM, load(own_noise, SUM) + square)
    store(own_noise, COUNT, load(own_noise, COUNT) + telling)
    score, last_score = weight * r * inverse_sqrt(variance), load(state.last_score, group)
    store(state.last_score, group, if_positive(seen, score, last_score))
    return square / own, telling * score * last_score, telling


@inlined
def _update_rivals(
    state: State,
    group: int,
    seen: Any,
    r: Any,
    variance: Any,
    density: Any,
    date: _Date,
    priors: Priors,
) -> Any:
    """Start a rival in place of the weakest, and update them all. Returns the chance of a loss."""
    day, rivals, last_look = date.day, state.rivals[group], load(state.last_look, group)
    level, anomaly = load(state.mean, (group, LEVEL)), load(state.mean, (group, ANOMALY))
    years, weakest = (day - last_look) * (1 / YEAR), splat(_HUGE, rivals)
    # A gap must not end an open alert before a look has been weighed against it.
    until = if_positive(load(state.chance, group) - 0.5, last_look, day)
    for k in range(RIVALS):
        age = if_positive(seen, until - load(rivals, (k, FIRST_SEEN)), 0)
        store(rivals, (k, ODDS), if_positive(age - YEAR, 0, load(rivals, (k, ODDS))))
        weakest = minimum(weakest, load(rivals, (k, ODDS)))
    # The first year shows the pixel's usual season, so it can show no loss.
    due = if_positive(load(state.first_look, group) + YEAR - day, 0, if_positive(years, seen, 0))
    losses, every, per_density = splat(0, rivals), splat(1, rivals), 1 / (density + _TINY)
    for k in range(RIVALS):
        rival = rivals[k]
        new = if_positive(load(rival, ODDS) - weakest, 0, due)
        due -= new
        odds = if_positive(new, priors.rate * years, load(rival, ODDS))
        before = if_positive(new, level, load(rival, BEFORE))
        size = if_positive(new, priors.jump, load(rival, SIZE))
        unrest = priors.unrest * maximum(size, 0)
        doubt = load(rival, VARIANCE) + if_positive(seen, years * unrest * unrest, 0)
        doubt = if_positive(new, priors.unknown**2, doubt)

        own_r, noise = r + level + anomaly - before - size, variance + unrest * unrest
        own_density, weight = _student(own_r, doubt + noise)
        gain = seen * doubt / (doubt + noise / minimum(weight, 1))
        size, doubt = size + gain * own_r, doubt * (1 - gain)
        odds = minimum(odds * if_positive(seen, own_density * per_density, 1), _HUGE)
        store(rival, ODDS, if_positive(odds - _TINY, odds, 0))
        store(rival, SIZE, size)
        store(rival, VARIANCE, doubt)
        store(rival, BEFORE, before)
        store(rival, FIRST_SEEN, if_positive(new, day, load(rival, FIRST_SEEN)))
        store(rival, LAST_INTACT, if_positive(new, last_look, load(rival, LAST_INTACT)))
        store(rival, SEASON, if_positive(new, date.season, load(rival, SEASON)))
        losses, every = losses + odds * _is_loss(size, doubt), every + odds
    store(state.chance, group, losses / every)
    return losses / every


@inlined
def _is_loss(size: Any, variance: Any) -> Any:
    """The probability that a step is over the smallest loss, by a t with 2 degrees of freedom."""
    excess = size - SMALLEST
    return 0.5 + 0.5 * excess * inverse_sqrt(2 * variance + excess * excess)


@inlined
def _raise_alerts(state: State, group: int, day: float, alerts: np.ndarray, priors: Priors) -> None:
    """Open, confirm or drop each pixel's alert. One that outlasts its trial takes over."""
    chance, rivals = load(state.chance, group), state.rivals[group]
    seen = if_positive(day - load(state.last_look, group), 0, 1)
    likely = if_positive(chance - 0.5, seen, 0)
    best = first_seen = last_intact = size = variance = before = home = splat(0, rivals)
    for k in range(RIVALS):
        rival = rivals[k]
        odds = load(rival, ODDS) * _is_loss(load(rival, SIZE), load(rival, VARIANCE))
        first_seen = if_positive(odds - best, load(rival, FIRST_SEEN), first_seen)
        last_intact = if_positive(odds - best, load(rival, LAST_INTACT), last_intact)
        size = if_positive(odds - best, load(rival, SIZE), size)
        variance = if_positive(odds - best, load(rival, VARIANCE), variance)
        before = if_positive(odds - best, load(rival, BEFORE), before)
        home = if_positive(odds - best, load(rival, SEASON), home)
        best = maximum(best, odds)
    # The first looks after a winter may all be snow, so such a loss must outlast it.
    wait = if_positive(first_seen - last_intact - YEAR / 2, priors.snow_days, 0)
    sure = if_positive(day - first_seen - wait, if_positive(chance - priors.threshold, day, 0), 0)
    sure = if_positive(load(state.last_score, group), sure, 0)  # this look must show it too
    for season in range(len(alerts)):  # a confirmed alert stays in its season, as its dates do
        stage = load(alerts, (season, group, STAGE))
        confirmed = load(alerts, (season, group, CONFIRMED))
        home = if_positive(confirmed * stage * (ACCEPTED - stage), season, home)
    accepted = splat(0, rivals)
    for season in range(len(alerts)):
        alert, stage = alerts[season, group], load(alerts, (season, group, STAGE))
        ours = if_positive((home - season) * (home - season), 0, likely)
        is_open = stage * (ACCEPTED - stage)
        if not any_positive(ours + is_open):
            continue
        earlier = load(alert, CONFIRMED) * is_open  # its dates are then settled
        confirmed = if_positive(earlier, earlier, sure)
        ends = if_positive(priors.trial_days + first_seen - day, 0, if_positive(confirmed, ours, 0))
        accepted += ends
        ours = if_positive(stage - OPEN, 0, ours)
        fields = first_seen, last_intact, size, variance, chance, confirmed, OPEN + ends
        store(alert, STAGE, stage - is_open * seen)
        for field in range(7):
            changes = if_positive(earlier, 0, ours) if field <= LAST_INTACT else ours
            store(alert, field, if_positive(changes, fields[field], load(alert, field)))

    mean, covariance = state.mean[group], state.covariance[group]
    store(mean, LEVEL, if_positive(accepted, before + size, load(mean, LEVEL)))
    store(mean, ANOMALY, load(mean, ANOMALY) * (1 - accepted))
    for part in LEVEL, COS, SIN:  # the new cover has a level and a season of its own
        entry = load(covariance, (part, part)) + accepted * priors.unknown**2
        store(covariance, (part, part), entry)
    store(state.unrest, group, if_positive(accepted, priors.unrest, load(state.unrest, group)))
    store(state.chance, group, chance * (1 - accepted))
    for k in range(RIVALS):
        store(rivals, (k, ODDS), load(rivals, (k, ODDS)) * (1 - accepted))
