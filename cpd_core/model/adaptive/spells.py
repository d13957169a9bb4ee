"""From a pixel's smoothed level to the years in which things happened. Arrays are (pixel, year)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cpd_core.model.adaptive.dynamics import HALF, OFF
from cpd_core.model.adaptive.robust import at_years, earliest, latest, shifted
from cpd_core.model.events import Events, year_range

_LIKELY, _POSSIBLE = 0.5, 0.1
_HELD = 5  # years
_UNDONE = 0.5  # a partial loss has regrown when no more than this share of it is left


class Trajectory(NamedTuple):
    seen: np.ndarray
    reading: np.ndarray  # the year's own level, NaN if it was not seen
    level: np.ndarray  # 0 is intact and 1 cleared
    sd: np.ndarray
    smallest: np.ndarray  # the least rise of the level that is a loss
    p_loss: np.ndarray
    p_gain: np.ndarray


class Spells(NamedTuple):
    cleared: np.ndarray  # off the background as a whole
    thinned: np.ndarray  # under a partial loss
    events: Events


def find_spells(path: Trajectory, by_year: bool, regrows: bool) -> Spells:
    """With `by_year`, each year is cleared or not by its own level, and events follow from that."""
    # No event comes of less than this, and on most land nothing happens.
    eventful = ((path.level > OFF) | (path.p_gain > _LIKELY)).any(axis=1)
    some = np.flatnonzero(eventful | (path.p_loss.sum(axis=1) > 0.99 * _LIKELY))
    found = _spells_of(Trajectory(*(array[some] for array in path)), by_year, regrows)
    cleared, thinned = np.zeros((2, *path.seen.shape), bool)
    cleared[some], thinned[some] = found.cleared, found.thinned
    return Spells(cleared, thinned, found.events._replace(pixel=some[found.events.pixel]))


def _spells_of(path: Trajectory, by_year: bool, regrows: bool) -> Spells:
    seen, years = path.seen, np.arange(path.seen.shape[1])
    previous, following = shifted(latest(seen), 1, -1), shifted(earliest(seen), -1, len(years))
    # A loss in a gap is dated to the year in which it was first seen.
    running = path.p_loss.cumsum(axis=1)
    due = np.where(seen & (previous >= 0), running - at_years(running, previous), 0)
    loss = _when_seen(path, _peaks(due, previous, following), due, previous, following)
    cleared, loss = _cleared_years(path, loss, due, by_year, regrows)
    onset = cleared & ~shifted(cleared, 1, True)
    losses = _losses(path, loss, onset, previous, following)
    thinned, regrowth, goal = _regrowth(path, cleared, loss, previous, regrows)
    ends = ~cleared & shifted(cleared, 1)
    regrowths = _regrowths(path, regrowth, ends, goal, loss)
    return Spells(cleared, thinned, Events.join([losses, regrowths]))


def _peaks(due: np.ndarray, previous: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Years in which a loss is likely: alone, or as the likelier of two seen in a row."""
    weak = np.where(due > _LIKELY, 0, due)
    before, after = at_years(weak, previous), at_years(weak, following)
    pair = (weak > before) & (weak >= after) & (weak + np.maximum(before, after) > _LIKELY)
    # Two such years must not both lean on the one between them.
    shared = at_years(pair, at_years(previous, previous, -1)) & (weak + after <= _LIKELY)
    return (due > _LIKELY) | (pair & ~shared)


def _when_seen(
    path: Trajectory, loss: np.ndarray, due: np.ndarray, previous: np.ndarray, following: np.ndarray
) -> np.ndarray:
    """A loss of which its year shows less than half goes to the next, if it may lie there."""
    halfway = (at_years(path.level, previous) + at_years(path.level, following)) / 2
    may_wait = at_years(~loss & (due > _POSSIBLE), following)
    late = loss & may_wait & (path.reading < halfway)
    return (loss & ~late) | (path.seen & at_years(late, previous))


def _cleared_years(
    path: Trajectory, loss: np.ndarray, due: np.ndarray, by_year: bool, regrows: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Runs of years above OFF that reach HALF, each opened by a loss or by the record itself.

    Also the losses, with one more wherever a run's own is likely but too unsure of its year.
    """
    seen, n_years = path.seen, path.seen.shape[1]
    known = np.maximum(latest(seen), seen.argmax(axis=1)[:, None])  # a gap is as the year before
    above = at_years(path.level > OFF, known)
    deep = seen & above & (np.fmax(path.level, path.reading) >= HALF)
    stops = earliest(~above)
    crossing = above & ~shifted(above, 1) & (earliest(deep) < stops)

    # Land that stays partly cleared for years is cleared only by the loss that takes it further.
    later = crossing & at_years(loss, earliest(deep)) & (earliest(deep) > np.arange(n_years) + 2)
    later[:, 0] = False
    crossing[np.nonzero(later)[0], earliest(deep)[later]], crossing[later] = True, False

    cleared, loss, years = np.zeros_like(above), loss.copy(), np.arange(n_years)
    free = np.zeros(len(seen), int)  # the first year after the pixel's last spell
    for year in range(n_years):
        pixel = np.flatnonzero(crossing[:, year])
        stop, start = stops[pixel, year, None], np.full(len(pixel), year)
        if year:
            near = (years >= year - 2) & (years > free[pixel, None]) & (years < stop)
            distance = np.where(loss[pixel] & near, np.abs(years - year - 0.1), np.inf)
            dated = np.isfinite(distance).any(axis=1) & (not by_year)
            chance = (due[pixel] * near).sum(axis=1)
            added = ~dated & ((chance > _LIKELY) | by_year)
            loss[pixel[added], year] = True
            # With no loss behind it, the run is drift, or the last spell had not ended.
            undated = np.where(free[pixel] > 0, free[pixel], n_years)
            start = np.where(dated, distance.argmin(axis=1), np.where(added, year, undated))
        else:  # what held a level for years and then lost HALF more was sparse, and not cleared
            first = np.minimum(earliest(loss[pixel])[:, 0], n_years - 1)
            before, after = path.level[pixel, first - 1], path.level[pixel, first]
            held = (seen[pixel] & (years < first[:, None])).sum(axis=1) >= _HELD
            sparse = loss[pixel, first] & held & (before < 1) & (after - before >= HALF)
            start = np.where(sparse & (first < stop[:, 0]), first, 0)
        cleared[pixel] |= (years >= start[:, None]) & (years < stop)
        free[pixel] = np.where(start < n_years, stop[:, 0], 0)
    return (cleared if regrows else np.logical_or.accumulate(cleared, axis=1)), loss


def _losses(
    path: Trajectory,
    loss: np.ndarray,
    onset: np.ndarray,
    previous: np.ndarray,
    following: np.ndarray,
) -> Events:
    pixel, year = np.nonzero(loss)
    each, years = np.arange(len(pixel)), np.arange(loss.shape[1])
    before, after = previous[pixel, year], following[pixel, year]
    # Its possible years reach one seen year to each side, unless that has a loss of its own.
    opens = np.where(loss[pixel, before], before, np.maximum(previous[pixel, before], 0)) + 1
    alone = (after < len(years)) & ~loss[pixel, np.minimum(after, len(years) - 1)]
    closes = np.where(alone, after, year)
    chance = path.p_loss[pixel] * ((years >= opens[:, None]) & (years <= closes[:, None]))
    first, last = year_range(chance, year, before + 1)
    # A loss that began late in the season is whole only by the next.
    later = np.where(path.level[pixel, closes] > path.level[pixel, year], closes, year)
    level, sd = path.level[pixel], path.sd[pixel]
    start = np.where(level[each, opens - 1] < level[each, before], opens - 1, before)
    return Events.of(
        pixel,
        year,
        regrowth=False,
        whole=onset[pixel, year],
        first_year=first,
        last_year=last,
        probability=np.minimum(chance.sum(axis=1), 1),
        size=np.clip(level[each, later] - level[each, start], path.smallest[pixel, year], 1),
        size_sd=np.hypot(sd[each, later], sd[each, start]),
    )


def _regrowth(
    path: Trajectory, cleared: np.ndarray, loss: np.ndarray, previous: np.ndarray, regrows: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years under a partial loss, the years of regrowth, and the level that each got under."""
    level = path.level
    thinned, regrowth, goal = np.zeros_like(loss), np.zeros_like(loss), np.zeros_like(level)
    before = at_years(level, previous)
    under, (base, peak) = np.zeros(len(level), bool), np.zeros((2, len(level)), level.dtype)
    for year in range(1, level.shape[1]):
        now, lost, off = level[:, year], loss[:, year], cleared[:, year]
        base = np.where(under, base, before[:, year])
        peak = np.where(under, np.maximum(peak, now), now)
        target = base + _UNDONE * (peak - base)
        free = path.seen[:, year] & ~lost & ~off & regrows
        ends, undone = ~off & cleared[:, year - 1], free & under & (now < target)
        sudden = free & ~under & ~regrowth[:, year - 1] & (path.p_gain[:, year] > _LIKELY)
        sudden &= np.minimum(before[:, year] - now, before[:, year]) > path.smallest[:, year]
        regrowth[:, year] = ends | undone | sudden
        goal[:, year] = np.where(ends, OFF, np.where(undone, target, (before[:, year] + now) / 2))
        thinned[:, year] = under = (under | lost) & ~regrowth[:, year] & ~off
    return thinned, regrowth, goal


def _regrowths(
    path: Trajectory, regrowth: np.ndarray, ends: np.ndarray, goal: np.ndarray, loss: np.ndarray
) -> Events:
    pixel, year = np.nonzero(regrowth)
    each, years, marks = np.arange(len(pixel)), np.arange(loss.shape[1]), loss | regrowth
    since = np.maximum(shifted(latest(marks), 1, -1)[pixel, year], 0)[:, None]
    until = shifted(earliest(marks), -1, len(years))[pixel, year, None]
    level, sd = path.level[pixel], path.sd[pixel]
    ahead, behind = (
        (years >= year[:, None]) & (years < until),
        (years >= since) & (years < year[:, None]),
    )
    top, bottom = (
        np.where(behind, level, -np.inf).argmax(axis=1),
        np.where(ahead, level, np.inf).argmin(axis=1),
    )
    # The chance of being back by each year, from the highest level before to the lowest after.
    back = ndtr((goal[pixel, year, None] - level) / sd)
    inside = (years > top[:, None]) & (years <= bottom[:, None])
    chance = np.maximum(back - shifted(back, 1), 0) * inside
    first, last = year_range(chance, year, shifted(latest(path.seen), 1, -1)[pixel, year] + 1)
    return Events.of(
        pixel,
        year,
        regrowth=True,
        whole=ends[pixel, year],
        first_year=first,
        last_year=last,
        probability=(1 - back[each, top]) * back[each, bottom],
        size=np.clip(level[each, top] - level[each, year], 0, 1),
        size_sd=np.hypot(sd[each, top], sd[each, year]),
    )
