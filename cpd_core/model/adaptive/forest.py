"""Whether a pixel was forest at a cut-off, as far as its own record can tell."""

from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.dynamics import SPENT
from cpd_core.model.adaptive.method import INDEX, Adaptive, path_of
from cpd_core.model.method import Scores
from cpd_core.model.results import Detection

STANDING_YEARS = 5  # land that was bare more recently may be a crop or a fallow


class Cover(NamedTuple):
    """Arrays (pixel,) of bool."""

    is_known: np.ndarray  # it was seen before the cut-off
    is_forest: np.ndarray
    may_be_forest: np.ndarray  # it is forest, or open woodland, young regrowth or partly cleared
    has_cycles: np.ndarray  # it has turned bare and green again more than once, as crops do


def cover_before(method: Adaptive, scores: Scores, found: Detection, end: np.ndarray) -> Cover:
    """Judge each pixel by its seasons before the year index `end` (pixel,)."""
    path, years = path_of(scores), np.arange(found.cleared.shape[1])
    pixel, before = np.arange(len(end)), years < end[:, None]
    level, index = path.level[pixel, end - 1], scores.values[pixel, end - 1, INDEX]
    was_bare = (found.cleared & before & (years >= end[:, None] - STANDING_YEARS)).any(axis=1)
    # With no labels, a cell takes its greenest land for intact, and that may be pasture.
    # Shortwave infrared tells a canopy from grass, which greenness alone does not.
    sees_canopy = not method.rules.by_class and bool({"swir16", "mir"} & {*method.bands})
    is_known = (path.seen & before).sum(axis=1) > 0
    is_forest = is_known & ~was_bare & ~(sees_canopy & (index > SPENT))
    events = found.events
    counts = (
        np.bincount(events.pixel, kind, len(end)) for kind in (events.regrowth, ~events.regrowth)
    )
    has_cycles = np.minimum(*counts) > 1
    # Woodland that was never seen closed may be as open as cleared land elsewhere.
    was_closed = (before & ~found.cleared).any(axis=1)
    is_open = level < np.where(was_closed | method.rules.classes_apart, SPENT, 1)
    return Cover(is_known, is_forest, is_forest | (is_open & ~has_cycles), has_cycles)
