"""Dynamics for each square of the map that has pixels enough, and for the region as a whole."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.adaptive.calibration import fit_dynamics
from cpd_core.model.adaptive.dynamics import Dynamics, Readings, Rules
from cpd_core.model.method import Lazily
from cpd_core.model.places import REGION, SQUARES, Places, hash_ranks, place_keys, square_names

_SIZE = 4000  # of a sample; with fewer, the rates of noisy land vary from one sample to the next
# A small square must be well filled, or one large fire could pass for its weather.
_FEWEST = dict(zip(SQUARES, (300, 20), strict=True))


class Sample(NamedTuple):
    """Pixels in the order of their hashes, so that it is the same however the region is cut up."""

    rows: np.ndarray
    cols: np.ndarray
    value: np.ndarray  # this and the rest are their `Readings`
    variance: np.ndarray
    well_seen: np.ndarray

    @property
    def readings(self) -> Readings:
        return Readings(*self[2:])

    @property
    def ranks(self) -> np.ndarray:
        return hash_ranks(place_keys(self.rows, self.cols))

    def fit(self, rules: Rules) -> dict[str, Any]:
        return fit_dynamics(self.readings, rules).as_record()

    def take(self, chosen: np.ndarray | slice) -> "Sample":
        return Sample(*(array[chosen] for array in self))

    def ordered(self) -> "Sample":
        return self.take(np.argsort(self.ranks, kind="stable"))

    def joined(self, other: "Sample") -> "Sample":
        if len(self.rows) == _SIZE:  # most of the other's pixels cannot get in
            other = other.take(other.ranks <= self.ranks[-1])
        both = Sample(*map(np.concatenate, zip(self, other, strict=True)))
        return both.ordered().take(slice(_SIZE))


def sample_block(pixels: Sample) -> Sample:
    """All that any square's sample could need of these pixels."""
    seen = np.flatnonzero(np.isfinite(pixels.value).any(axis=1))
    seen = seen[np.argsort(pixels.ranks[seen], kind="stable")]
    names, which = square_names((pixels.rows[seen], pixels.cols[seen]), SQUARES[0])
    order = np.argsort(which, kind="stable")
    first = np.searchsorted(which[order], np.arange(len(names)))[which[order]]
    return pixels.take(seen[np.sort(order[np.arange(len(order)) - first < _SIZE])])


def fit_district(samples: Sequence[Sample], rules: Rules, name: str) -> dict[str, Any]:
    """One small square's record by its name, if it has pixels enough."""
    here = _within(samples, SQUARES[0], name)
    return {name: here.fit(rules)} if len(here.rows) >= _FEWEST[SQUARES[0]] else {}


def fit_districts(
    samples: Sequence[Sample], rules: Rules, fitted: Mapping[str, Any]
) -> tuple[dict[str, Any], Sample]:
    """Records by their square's name, and the region's sample. Few samples are held at once."""
    holders: dict[tuple[int, str], list[int]] = defaultdict(list)
    counts: dict[tuple[int, str], int] = defaultdict(int)
    region = samples[0].take(slice(0))
    for number, sample in enumerate(samples):
        region = region.joined(sample)
        for side in SQUARES:
            names, which = square_names((sample.rows, sample.cols), side)
            for name, count in zip(names, np.bincount(which).tolist(), strict=True):
                holders[side, name].append(number)
                counts[side, name] += count

    records = {REGION: region.fit(rules)}
    for (side, name), numbers in holders.items():
        if name in fitted:
            records[name] = fitted[name]
        elif counts[side, name] >= _FEWEST[side]:
            here = _within(Lazily(samples.__getitem__, numbers), side, name)
            same = np.array_equal(here[:2], region[:2])
            records[name] = records[REGION] if same else here.fit(rules)
    return records, region


def _within(samples: Sequence[Sample], side: int, name: str) -> Sample:
    here = samples[0].take(slice(0))
    for sample in samples:
        names, which = square_names((sample.rows, sample.cols), side)
        if name in names:
            here = here.joined(sample.take(which == names.index(name)))
    return here


def dynamics_at(records: Mapping[str, Any], places: Places | None, count: int) -> Dynamics:
    """Each pixel gets those of the smallest square that has its own."""
    chosen, which = [records[REGION]], np.zeros(count, int)
    for side in reversed(SQUARES) if places else ():
        assert places
        names, square = square_names(places, side)
        fitted = np.array([name in records for name in names], bool)
        which = np.where(fitted[square], len(chosen) + fitted.cumsum()[square] - 1, which)
        chosen += [records[name] for name in names if name in records]
    return Dynamics.of_records(chosen, which)
