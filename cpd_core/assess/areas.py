"""How much land changed, by year and class."""

from collections.abc import Sequence

import numpy as np

from cpd_core.assess.scores import Tally
from cpd_core.model.results import STATUSES, Detection

MEASURES = ("cleared", "settled", "partial", "regrown", "partly_regrown", "expected")


def tally_areas(
    found: Detection, years: Sequence[int], provisional: np.ndarray, factors: np.ndarray | None
) -> Tally:
    """Sum one block's areas. `expected` sums probabilities, with no threshold.

    The MEASURES, `with_loss` and `area` are true areas, in units of the grid's nominal pixel.
    Each of the MEASURES also comes as a count of pixels, with "_pixels" after its name.

    Args:
        provisional: (pixel,) True where the pixel's result is provisional.
        factors: (pixel,) from `Grid.area_factors`. None for points, whose events are counted.
    """
    tally: Tally = {("provisional", None, None): float(provisional.sum())}
    for name, count in zip(STATUSES, np.bincount(found.status_code, minlength=6), strict=True):
        tally["status", None, name] = float(count)

    ones = np.ones(len(found.status_code))
    true = ones if factors is None else factors
    tally["area", None, None] = float(true.sum())
    tally["with_loss", None, None] = float(found.most_lost @ true)
    events, names = found.events, (None, *found.classes)
    for measure, chosen, classes, size in event_measures(found, factors is None):
        keys = (events.year * len(names) + classes + 1)[chosen]
        for ending, weights in ("", true), ("_pixels", ones):
            sums = np.bincount(keys, (size * weights[events.pixel])[chosen])
            for key in np.flatnonzero(sums).tolist():
                year, index = divmod(key, len(names))
                tally[measure + ending, years[year], names[index]] = float(sums[key])

    by_year = {
        "expected": true @ found.expected_loss,
        "expected_pixels": ones @ found.expected_loss,
        "observed_cells": found.observed.sum(axis=0, dtype=np.int64),
        "last_observed": np.bincount(found.last_observed_year + 1, minlength=len(years) + 1)[1:],
    }
    for measure, sums in by_year.items():
        tally |= {(measure, year, None): float(n) for year, n in zip(years, sums, strict=True)}
    return tally


def event_measures(
    found: Detection, points: bool
) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Assign the events to the measures of area.

    Returns:
        For each measure, its name and three arrays (event,): whether the event counts towards it,
        the event's class (−1 for none), and its area in pixels.
    """
    events = found.events
    loss, whole, area = ~events.regrowth, events.whole, found.event_areas
    if points:  # they have no area, so their events are counted
        area = 1.0 * ~events.further(found.cleared)
    return [
        ("cleared", loss & whole, events.to_class, area),
        ("settled", loss & whole, events.settled_class, area),
        ("partial", loss & ~whole, events.to_class, area),
        ("regrown", ~loss & whole, _regrown_from(found), area),
        ("partly_regrown", ~loss & ~whole, events.to_class, area),
    ]


def _regrown_from(found: Detection) -> np.ndarray:
    """For each event, the first class of the cleared segment that ended in the year before it."""
    pixel, year, years = found.events.pixel, found.events.year, np.arange(found.cleared.shape[1])
    start = np.where(~found.cleared[pixel] & (years < year[:, None]), years + 1, 0).max(axis=1)
    return np.where(found.to_class[pixel] < 0, -1, found.class_by_year[pixel, start])
