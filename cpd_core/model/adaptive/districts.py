"""Dynamics for each square of the map that has pixels enough, and for the region as a whole."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.adaptive.calibration import fit_dynamics
from cpd_core.model.adaptive.dynamics import Dynamics, Readings, Rules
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

    def fit(self, rules: Rules) -> dict[str, Any]:
        return fit_dynamics(self.readings, rules).as_record()

    def take(self, chosen: np.ndarray | slice) -> "Sample":
        return Sample(*(array[chosen] for array in self))

    def ordered(self) -> "Sample":
        return self.take(np.argsort(hash_ranks(place_keys(self.rows, self.cols)), kind="stable"))

    def joined(self, other: "Sample") -> "Sample":
        both = Sample(*map(np.concatenate, zip(self, other, strict=True)))
        return both.ordered().take(slice(_SIZE))


def sample_block(pixels: Sample) -> Sample:
    """All that any square's sample could need of these pixels."""
    pixels = pixels.take(np.isfinite(pixels.value).any(axis=1)).ordered()
    names, which = square_names((pixels.rows, pixels.cols), SQUARES[0])
    order = np.argsort(which, kind="stable")
    rank = (
        np.arange(len(order)) - np.searchsorted(which[order], np.arange(len(names)))[which[order]]
    )
    return pixels.take(np.sort(order[rank < _SIZE]))


def fit_districts(samples: Sequence[Sample], rules: Rules) -> tuple[dict[str, Any], Sample]:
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
        if counts[side, name] >= _FEWEST[side]:
            here = region.take(slice(0))
            for sample in map(samples.__getitem__, numbers):
                names, which = square_names((sample.rows, sample.cols), side)
                here = here.joined(sample.take(which == names.index(name)))
            same = np.array_equal(here[:2], region[:2])
            records[name] = records[REGION] if same else here.fit(rules)
    return records, region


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
