"""How much land changed, by year and class, counted in pixels."""

from collections.abc import Sequence

import numpy as np

from cpd_core.assess.scores import Tally
from cpd_core.model.results import STATUSES, Detection

MEASURES = ("cleared", "partial", "regrown", "expected")


def tally_areas(found: Detection, years: Sequence[int], provisional: np.ndarray) -> Tally:
    """`cleared` and `regrown` count whole pixels, and `partial` the cleared share of the others.

    `expected` sums probabilities in place of verdicts, so it owes nothing to a threshold.
    """
    tally: Tally = {("provisional", None, None): float(provisional.sum())}
    for name, count in zip(STATUSES, np.bincount(found.status_code, minlength=6), strict=True):
        tally["status", None, name] = float(count)

    partial, n_classes = found.has_status("partial"), len(found.classes)
    for measure, year, size in [
        ("cleared", found.change_year, ~partial * 1.0),
        ("partial", found.change_year, np.where(partial, found.fraction, 0)),
        ("in_part", found.change_year, partial * 1.0),
        ("regrown", found.recovery_year, ~partial * 1.0),
    ]:
        dated = year >= 0
        sums = np.bincount(year[dated] * n_classes + found.to_class[dated], size[dated])
        for place in np.flatnonzero(sums).tolist():
            key = measure, years[place // n_classes], found.classes[place % n_classes]
            tally[key] = float(sums[place])

    possible = found.p_change > 0
    share = np.divide(found.expected_fraction, found.p_change, where=possible, out=possible * 0.0)
    expected, observed = share @ found.p_change_year, found.observed.sum(axis=0, dtype=np.int64)
    for index, year_number in enumerate(years):
        tally["expected", year_number, None] = float(expected[index])
        tally["observed_cells", year_number, None] = float(observed[index])
    return tally
