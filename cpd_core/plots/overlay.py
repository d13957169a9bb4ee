"""Parcels laid over the pixels, and sums over each parcel's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cpd_core.model.places import groups_of, touching
from cpd_core.plots.evidence import Evidence


class Parcels(NamedTuple):
    """Arrays (parcel,). A parcel is one polygon, point or line of a plot."""

    plot: np.ndarray  # its plot's index
    area: np.ndarray  # in pixels; 0 for a point or a line
    extent: np.ndarray  # the same, but a point or a line has all of its pixels
    hectares: np.ndarray  # of one pixel there


@dataclass(frozen=True)
class Overlay:
    """It has an entry for each pixel of each parcel. Its methods take arrays (entry,).

    Attributes:
        parcels: All of them, with or without pixels.
        parcel: (entry,): its parcel's index.
        share: (entry,): how much of the pixel is in the parcel; 1 for a point. At the border
            of a UTM zone it may be more, since the pixel also stands for land beside it.
        pixels: Arrays (entry,).
    """

    parcels: Parcels
    parcel: np.ndarray
    share: np.ndarray
    pixels: Evidence

    @classmethod
    def empty(cls, parcels: Parcels) -> Self:
        none = np.empty(0, int)
        return cls(parcels, none, none, Evidence(*[none] * len(Evidence._fields)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        arrays = zip(*((each.parcel, each.share, *each.pixels) for each in parts), strict=True)
        parcel, share, *pixels = map(np.concatenate, arrays)
        return cls(parts[0].parcels, parcel, share, Evidence(*pixels))

    def take(self, entries: np.ndarray) -> "Overlay":
        pixels = Evidence(*(column[entries] for column in self.pixels))
        return Overlay(self.parcels, self.parcel[entries], self.share[entries], pixels)

    def only(self, chosen: np.ndarray) -> "Overlay":
        """With the parcels that a mask (parcel,) chooses, numbered afresh."""
        kept, parcels = self.take(chosen[self.parcel]), Parcels(*(a[chosen] for a in self.parcels))
        return Overlay(parcels, (chosen.cumsum() - 1)[kept.parcel], kept.share, kept.pixels)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(parcel,)."""
        return np.bincount(self.parcel, values, len(self.parcels.plot))

    def area(self, amount: np.ndarray | float) -> np.ndarray:
        """(parcel,): in pixels, if `amount` is spread evenly over each pixel."""
        return self.sum(np.nan_to_num(amount * self.share))

    def inside(self, amount: np.ndarray) -> np.ndarray:
        """(entry,): the part of an amount that has no room outside the parcel."""
        return (amount - (1 - self.share).clip(0)).clip(0)

    def extreme(
        self, pick: np.ufunc, values: np.ndarray, among: np.ndarray | bool = True
    ) -> np.ndarray:
        """(parcel,): `np.fmin` or `np.fmax`, which is NaN where no entry is chosen."""
        each = np.full(len(self.parcels.plot), np.nan)
        pick.at(each, self.parcel, np.where(among, values, np.nan))
        return each

    def median(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """(parcel,)."""
        medians = pd.Series(values[among]).groupby(self.parcel[among]).median()
        return medians.reindex(range(len(self.parcels.plot))).to_numpy()

    def neighbours(self, among: np.ndarray) -> np.ndarray:
        """The pairs (pair, 2) of chosen entries that touch within one parcel."""
        at = np.flatnonzero(among)
        return at[touching(self.pixels.rows[at], self.pixels.cols[at], self.parcel[at])]

    def is_surrounded(self, among: np.ndarray) -> np.ndarray:
        """(entry,): it and all eight of its neighbours are chosen."""
        return np.bincount(self.neighbours(among).ravel(), minlength=len(among)) >= 8

    def patch(self, amount: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """(entry,): the sum of `values`, or of `amount`, over touching pixels that have some."""
        group = groups_of(self.neighbours(amount > 0), len(amount))
        return np.bincount(group, amount if values is None else values)[group]
