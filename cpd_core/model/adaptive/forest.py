"""Whether a pixel was forest at a cut-off, as far as its own record can tell."""

from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.dynamics import SPENT
from cpd_core.model.adaptive.method import INDEX, Adaptive, path_of
from cpd_core.model.adaptive.robust import shifted
from cpd_core.model.method import Scores
from cpd_core.model.results import Detection

STANDING_YEARS = 5  # land that was bare more recently may be a crop or a fallow


class Cover(NamedTuple):
    """Arrays (pixel,) of bool."""

    is_known: np.ndarray  # it was seen before the cut-off
    is_forest: np.ndarray
    may_be_forest: np.ndarray  # it is forest, or open woodland, young regrowth or partly cleared


def cover_before(method: Adaptive, scores: Scores, found: Detection, end: np.ndarray) -> Cover:
    """Judge each pixel by its seasons before the year index `end` (pixel,)."""
    path, cleared, years = path_of(scores), found.cleared, np.arange(found.cleared.shape[1])
    before, last = years < end[:, None], (np.arange(len(end)), end - 1)
    lately, is_known = (
        before & (years >= end[:, None] - STANDING_YEARS),
        (path.seen & before).sum(axis=1) > 0,
    )
    # Crops turn bare again and again: for a whole season, or for long enough to raise an alert.
    spells, alerts = (cleared & ~shifted(cleared, 1) & lately).sum(axis=1), found.alerts
    passed = alerts.withdrawn & ~np.isnat(alerts.confirmed) & lately[alerts.pixel, alerts.year]
    harvests = np.bincount(alerts.pixel[passed], minlength=len(end))
    is_cropped = (spells > 1) | (harvests > 2)  # two alerts may be snow or smoke
    # With no labels, a cell takes its greenest land for intact, and that may be pasture.
    # Shortwave infrared tells a canopy from grass, which greenness alone does not.
    sees_canopy = not method.rules.by_class and bool({"swir16", "mir"} & {*method.bands})
    is_grass = sees_canopy & (scores.values[..., INDEX][last] > SPENT)
    is_forest = is_known & ~(cleared & lately).any(axis=1) & (harvests < 2) & ~is_grass
    # Woodland that was never seen closed may be as open as cleared land elsewhere.
    was_closed = (before & ~cleared).any(axis=1) | method.rules.classes_apart
    is_open = ~cleared[last] | (path.level[last] < np.where(was_closed, SPENT, 1))
    return Cover(is_known, is_forest, is_open & ~is_cropped)
