"""How small a loss each pixel could show, found by adding losses to its own readings."""

import numpy as np

from cpd_core.model.adaptive.method import INDEX, VARIANCE
from cpd_core.model.adaptive.robust import median
from cpd_core.model.events import Events
from cpd_core.model.method import Method, Scores
from cpd_core.model.weights import Weights

# Less than the last drowns in MODIS's blur, whatever the model says.
_SIZES = (1, 0.75, 0.5, 0.4, 0.3, 0.2, 0.1)
_BASELINE_YEARS = 5


def smallest_losses(
    method: Method, scores: Scores, weights: Weights, start: int
) -> tuple[np.ndarray, np.ndarray]:
    """The least lasting loss in year `start` that would be reported, as a share; inf if none is.

    Also whether the readings have since fallen by half as much and beyond their noise, as by
    a fresh or a small loss.
    Each pixel is judged alone, without the help that a clearing gives its neighbours.
    """
    index = np.where(scores.values[..., VARIANCE] > 0, scores.values[..., INDEX], np.nan)
    past = method.decide(scores, weights).events
    before = _level_before(index, past, start)
    since = median(index[:, start:], axis=1)
    own = np.nan_to_num(median(index[:, start : start + 2], axis=1) - before).clip(0)
    smallest, seen = np.full(len(index), np.inf), np.ones(len(index), bool)
    for size in _SIZES:
        values = scores.values.copy()
        values[:, start:, INDEX] += (size - own)[:, None]  # in place of any loss of its own
        events = method.decide(Scores(values, scores.observed), weights).events
        then = ~events.regrowth & (events.first_year <= start + 1) & (events.last_year >= start)
        seen &= np.bincount(events.pixel[then], minlength=len(seen)) > 0
        smallest[seen] = size
    noise = median(np.abs(np.diff(index)), empty=0) / 0.954  # the sd of a year, from their steps
    fall = np.fmax(since - before, index[:, -1] - _level_before(index, past, index.shape[1] - 1))
    return smallest, ~(fall < np.maximum(smallest / 2, 2 * noise))


def _level_before(index: np.ndarray, events: Events, year: int) -> np.ndarray:
    """Over a few years, and since the last event."""
    first, earlier = np.full(len(index), year - _BASELINE_YEARS), events.year < year
    np.maximum.at(first, events.pixel[earlier], events.year[earlier])
    return median(np.where(np.arange(year) >= first[:, None], index[:, :year], np.nan))
