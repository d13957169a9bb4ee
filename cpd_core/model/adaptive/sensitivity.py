"""Whether a pixel with no reported loss was seen well enough to say that it had none."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cpd_core.model.adaptive.alerts import Alerts
from cpd_core.model.adaptive.method import ALERTS, ENOUGH, NOISE, P_OPEN, WEATHER, path_of
from cpd_core.model.adaptive.robust import earliest, latest, median, running_median, shifted
from cpd_core.model.adaptive.weather import LARGE_STEP
from cpd_core.model.events import Events
from cpd_core.model.method import Scores

_PLAIN = 4  # standard errors, from which a lasting step is reported
_BY_CHANCE = 0.05  # how often noise alone passes a test for a fall
_SUSPECT = 0.01  # the filter's chance of a loss: ten times its prior for one look in 16 days
_BASELINE_YEARS = 5
_LONG_GAP = 3  # seasons, in which land can be cleared and grow green again


class Sensitivity(NamedTuple):
    """Arrays (pixel,), for the years that were asked about."""

    smallest: np.ndarray  # lasting loss that would be reported, as a share
    gap: np.ndarray  # it was not seen before those years, or not for a long run of them
    barely_seen: np.ndarray  # too little of its last season was seen
    weather: np.ndarray  # it fell in some year by as much as a loss, and no loss was reported
    late_fall: np.ndarray  # the filter suspects a loss on the latest dates
    dip: np.ndarray  # it lies lower than it did, or had a confirmed alert that was withdrawn


def sensitivity(scores: Scores, events: Events, start: int, by_area: bool) -> Sensitivity:
    """What could hide a loss in the years from the index `start` on.

    Args:
        scores: Of the pixels, over all years.
        events: Theirs.
        start: The first year that counts.
        by_area: The index is the share of a pixel that is cleared, and not its greenness.
    """
    path, last = path_of(scores), scores.values[:, -1]
    seen, index, weather = path.seen, path.reading, scores.values[..., WEATHER]
    noise = median(np.where(seen, scores.values[..., NOISE], np.nan), empty=np.inf)
    least = median(path.smallest[:, start - 1 : start + 1])
    smallest = np.maximum(least, _PLAIN * _error(noise, seen, start))

    # A clearing that is green again by the next season leaves only its alert.
    alerts = Alerts(*np.moveaxis(scores.values[:, start:, ALERTS], -1, 0))
    dip = alerts.confirmed.max(axis=1) > 0
    for year in start, index.shape[1] - 1:
        lower = median(index[:, year:]) - _level_before(index, events, year)
        # A clearing too small to be reported is a clearing still. But greenness alone also falls
        # in the patches that a dry year hits, so there the fall must be near the size of a loss.
        limit = -ndtri(_BY_CHANCE) * _error(noise, seen, year) if by_area else smallest / 2
        dip |= ~(lower < limit)
    if by_area:  # nor need it last, since a small clearing is soon overgrown
        asked = index[:, start:]
        limit = -ndtri(_BY_CHANCE / asked.shape[1]) * _error(noise, seen[:, : start + 1], start)
        dip |= (asked > (_level_before(index, events, start) + limit)[:, None]).any(axis=1)

    raw, shared = index + weather, np.diff(weather)[:, start - 1 :]
    falls = (raw - shifted(running_median(raw, 2, 0), 1, np.nan))[:, start:]
    set_aside = falls >= smallest[:, None]
    set_aside[:, -1] &= shared[:, -1] > falls[:, -1] / 2  # else it is a dip that may yet last
    set_aside |= shared > LARGE_STEP  # as the run warns, that may be a wide fire
    set_aside &= ~_near_a_loss(events, index.shape)[:, start:]

    unseen_for = (earliest(seen) - latest(seen) - 1)[:, start:]
    return Sensitivity(
        smallest,
        gap=~seen[:, :start].any(axis=1) | (unseen_for >= _LONG_GAP).any(axis=1),
        barely_seen=last[:, ENOUGH] == 0,
        weather=set_aside.any(axis=1),
        late_fall=last[:, P_OPEN] > _SUSPECT,
        dip=dip,
    )


def _error(noise: np.ndarray, seen: np.ndarray, year: int) -> np.ndarray:
    """The standard error of a lasting step in this year."""
    # Beyond three years on a side, drift takes back what the further years would add.
    years = (side.sum(axis=1).clip(1, 3) for side in (seen[:, :year], seen[:, year:]))
    return noise * np.sqrt(sum(1 / count for count in years))


def _near_a_loss(events: Events, shape: tuple[int, ...]) -> np.ndarray:
    """(pixel, year): the year of a loss and the next, whose falls that loss accounts for."""
    lost = np.zeros(shape, bool)
    lost[events.pixel, events.year] = ~events.regrowth
    return lost | shifted(lost, 1)


def _level_before(index: np.ndarray, events: Events, year: int) -> np.ndarray:
    """Over a few years, and since the last event."""
    first, earlier = np.full(len(index), year - _BASELINE_YEARS), events.year < year
    np.maximum.at(first, events.pixel[earlier], events.year[earlier])
    return median(np.where(np.arange(year) >= first[:, None], index[:, :year], np.nan))
