"""Whether a pixel with no reported loss was seen well enough to say that it had none."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from cpd_core.model.adaptive.method import NOISE, P_OPEN, WEATHER, path_of
from cpd_core.model.adaptive.robust import earliest, latest, median, running_median, shifted
from cpd_core.model.adaptive.weather import LARGE_STEP
from cpd_core.model.events import Events
from cpd_core.model.kernels.constants import NU, Priors
from cpd_core.model.method import Scores

_PLAIN = 4  # standard errors, from which a lasting step is reported
BY_CHANCE = 0.05  # how often noise alone passes a test for a fall
_SUSPECT = 0.01  # the filter's chance of a loss: ten times its prior for one look in 16 days
_BASELINE_YEARS = 5
_LONG_GAP = 3  # seasons, in which land can be cleared and grow green again


class Sensitivity(NamedTuple):
    """Arrays (pixel,), for the years that were asked about. A fall of 1 is just suspect."""

    smallest: np.ndarray  # lasting loss that would be reported, as a share
    gap: np.ndarray  # it was not seen for a long run of those years
    fall: np.ndarray  # how far it lies below its earlier level, against the size of a loss
    slight_fall: np.ndarray  # the same against its noise, if the index is a share of the pixel
    weather: np.ndarray  # a fall that was put down to the year effect or an outlier
    late_fall: np.ndarray  # the share that the filter suspects to be lost on the latest dates


def sensitivity(scores: Scores, events: Events, start: int, by_area: bool) -> Sensitivity:
    """What could hide a loss in the years from the index `start` on.

    Args:
        scores: Of the pixels, over all years.
        events: Theirs.
        start: The first year that counts.
        by_area: The index is the share of a pixel that is cleared, and not its greenness.
    """
    path, p_open = path_of(scores), scores.values[:, -1, P_OPEN]
    seen, index, weather = path.seen, path.reading, scores.values[..., WEATHER]
    noise = median(np.where(seen, scores.values[..., NOISE], np.nan), empty=np.inf)
    least = median(path.smallest[:, start - 1 : start + 1])
    smallest = np.maximum(least, _PLAIN * noise * _error(seen, start))

    # Greenness also falls in the patches that a dry year hits. So a fall must be near the size of
    # a loss, and beyond the dips that the pixel had before.
    steps = (index - shifted(running_median(index, 2, 0), 1, np.nan))[:, :start]
    is_loss = _near_a_loss(events, index.shape)
    dips = np.fmax.reduce(steps * ~is_loss[:, :start], axis=1, initial=0)
    falls, slight = [], [np.zeros(len(index))]
    for year in start, index.shape[1] - 1:
        lower = median(index[:, year:]) - _level_before(index, events, year)
        falls.append(lower / np.clip(dips, smallest / 2, smallest))
        slight.append(lower / (-ndtri(BY_CHANCE) * noise * _error(seen, year)))
    # A small clearing need not last, since it is soon overgrown.
    asked = index[:, start:]
    limit = -ndtri(BY_CHANCE / asked.shape[1]) * noise * _error(seen[:, : start + 1], start)
    slight.append((np.fmax.reduce(asked, axis=1) - _level_before(index, events, start)) / limit)

    raw, shared = index + weather, np.diff(weather)[:, start - 1 :]
    steps = (raw - shifted(running_median(raw, 2, 0), 1, np.nan))[:, start:]
    set_aside = steps / smallest[:, None]
    set_aside[:, -1] *= shared[:, -1] > steps[:, -1] / 2  # else it is a dip that may yet last
    set_aside[shared > LARGE_STEP] = np.inf  # as the run warns, that may be a wide fire
    set_aside[is_loss[:, start:]] = 0

    unseen_for = (earliest(seen) - latest(seen) - 1)[:, start:]
    return Sensitivity(
        smallest,
        gap=(unseen_for >= _LONG_GAP).any(axis=1),
        fall=np.fmax.reduce(falls, initial=0),
        slight_fall=np.fmax.reduce(slight) * by_area,
        weather=np.fmax.reduce(set_aside, axis=1, initial=0),
        late_fall=p_open * (p_open > _SUSPECT) * Priors().jump,
    )


def p_value(fall: np.ndarray) -> np.ndarray:
    """How often noise alone gives such a fall: BY_CHANCE for 1, and with the noise's heavy tail."""
    return stdtr(NU, stdtrit(NU, BY_CHANCE) * fall)


def _error(seen: np.ndarray, year: int) -> np.ndarray:
    """The standard error of a lasting step in this year, in units of the noise."""
    # Beyond three years on a side, drift takes back what the further years would add.
    years = (side.sum(axis=1).clip(1, 3) for side in (seen[:, :year], seen[:, year:]))
    return np.sqrt(sum(1 / count for count in years))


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
