"""A table of losses and regrowths, and the area that each one counts for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

KINDS = ("loss", "regrowth")
DATES = ("first_seen", "last_intact", "confirmed")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(["regrowth", "whole", "withdrawn"], bool),
    **dict.fromkeys(DATES, "M8[D]"),
    **dict.fromkeys(["probability", "size", "size_sd"], np.float32),
    **dict.fromkeys(["to_class", "settled_class"], np.int16),
}


class Events(NamedTuple):
    """Arrays (event,), sorted by pixel and year.

    Pixels, years and classes are indices, and −1 means "does not apply".

    Attributes:
        pixel: Where it happened.
        year: The year in which it was first seen.
        regrowth: True for a regrowth, and False for a loss.
        whole: True if it takes the whole pixel out of the background, or back into it.
        first_year: The earliest year in which it may have happened.
        last_year: The latest such year.
        probability: The probability that it happened.
        size: The share of the pixel that changed, from 0 to 1.
        size_sd: The standard deviation of `size`. NaN if the method does not estimate it.
        to_class: The most probable class in the first year after a loss.
        settled_class: The most probable class in the last years of the clearing.
        first_seen: The date of the first image that shows it. NaT in methods `exact` and `paper`.
        last_intact: The date of the last image that does not.
        confirmed: The date on which the imagery up to then confirmed the loss, or NaT.
        withdrawn: True for an alert that later imagery did not bear out.
    """

    pixel: np.ndarray
    year: np.ndarray
    regrowth: np.ndarray
    whole: np.ndarray
    first_year: np.ndarray
    last_year: np.ndarray
    probability: np.ndarray
    size: np.ndarray
    size_sd: np.ndarray
    to_class: np.ndarray
    settled_class: np.ndarray
    first_seen: np.ndarray
    last_intact: np.ndarray
    confirmed: np.ndarray
    withdrawn: np.ndarray

    @classmethod
    def of(cls, pixel: np.ndarray, year: np.ndarray, **columns: Any) -> "Events":
        """Build a table from columns. A single value is repeated in every row."""
        unknown = {"to_class": -1, "settled_class": -1, "withdrawn": False}
        undated = dict.fromkeys(DATES, np.datetime64("NaT", "D"))
        columns = {"pixel": pixel, "year": year, **unknown, **undated, **columns}
        return cls(
            *(
                np.broadcast_to(columns[name], len(pixel)).astype(_TYPES.get(name, np.int64))
                for name in cls._fields
            )
        )

    @classmethod
    def join(cls, parts: Sequence["Events"]) -> "Events":
        """Concatenate tables, and sort the rows by pixel and year."""
        every = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return every.take(np.lexsort((every.year, every.pixel)))

    @property
    def kind(self) -> np.ndarray:
        """ "loss" or "regrowth" for each event."""
        return np.array(KINDS)[self.regrowth.astype(int)]

    @property
    def undone_in(self) -> np.ndarray:
        """For each loss, the year of the pixel's next regrowth, or −1."""
        count = len(self.pixel)
        later = np.where(self.regrowth, np.arange(count), count)
        later = np.minimum.accumulate(later[::-1])[::-1]
        same = np.append(self.pixel, -1)[later] == self.pixel
        return np.where(same & ~self.regrowth, np.append(self.year, -1)[later], -1)

    def main(self, cleared: np.ndarray) -> np.ndarray:
        """Mark each pixel's main loss: its latest whole loss, or else its largest partial one.

        `cleared` is `Detection.cleared`. A loss on land that was already cleared is never main.
        """
        priority = np.where(self.whole, 2 + self.year, self.size)
        eligible = ~self.regrowth & (self.whole | ~cleared[self.pixel, self.year])
        order = np.lexsort((np.where(eligible, priority, -1), self.pixel))
        best = np.zeros(len(order), bool)
        best[order] = np.diff(self.pixel[order], append=-1) != 0
        return best & eligible

    def losses_by_pixel(self, n_pixels: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's number of losses, and the year of its first loss or −1."""
        losses, first_year = self.take(~self.regrowth), np.full(n_pixels, -1)
        pixel, first = np.unique(losses.pixel, return_index=True)
        first_year[pixel] = losses.year[first]
        return np.bincount(losses.pixel, minlength=n_pixels), first_year

    def further(self, cleared: np.ndarray) -> np.ndarray:
        """Mark the losses on land that was already cleared. `cleared` is `Detection.cleared`."""
        return ~self.regrowth & ~self.whole & cleared[self.pixel, self.year]

    def areas(self, cleared: np.ndarray, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Apply `areas_of`. If the run is `labelled`, losses on cleared land count as 0."""
        uncounted = self.further(cleared) & labelled
        return areas_of(self.pixel, self.regrowth, self.size, self.whole, uncounted)

    def take(self, rows: np.ndarray) -> "Events":
        """Select rows by index or mask."""
        return Events(*(column[rows] for column in self))


def areas_of(
    pixel: np.ndarray,
    regrowth: np.ndarray,
    size: np.ndarray,
    whole: np.ndarray,
    uncounted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the area of each event, so that land is not lost again until it has regrown.

    Every figure of hectares lost comes from here. All arrays are (event,).

    Args:
        pixel: Each event's pixel. A pixel's events must be adjacent, and sorted by year.
        regrowth: True for a regrowth, and False for a loss.
        size: The share of the pixel that changed.
        whole: True if it counts as the whole pixel, less any part that is already lost.
        uncounted: True if it counts as 0.

    Returns:
        The share of its pixel that each event lost or regained, and the total share of that pixel
        that is lost after the event.
    """
    size = np.where(whole, 1, size * ~uncounted)
    area, lost = np.zeros((2, len(pixel)))
    order = np.arange(len(pixel))
    rank = order - np.maximum.accumulate(order * (np.diff(pixel, prepend=-1) != 0))
    for n in range(rank.max(initial=-1) + 1):  # the n-th event of every pixel at once
        at = np.flatnonzero(rank == n)
        before = lost[at - 1] if n else 0
        area[at] = np.where(regrowth[at], size[at], np.minimum(size[at], 1 - before))
        lost[at] = np.maximum(before + np.where(regrowth[at], -area[at], area[at]), 0)
    return area, lost


def year_range(
    chance: np.ndarray, year: np.ndarray, unseen_from: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the first and last year (event,) in which each event may have happened.

    The range covers the central 90% of the probability, the event's year and any gap before it.

    Args:
        chance: (event, year), the probability that it happened in each year.
        year: The year in which it was first seen.
        unseen_from: The first year of the gap before `year`, or `year` if there is no gap.
    """
    running = chance.cumsum(axis=1)
    total = running[:, -1:]
    first, last = ((running >= share * total).argmax(axis=1) for share in (0.05, 0.95))
    first = np.where(total[:, 0] > 0, first, year)
    return np.minimum(first, unseen_from), np.maximum(last, year)
