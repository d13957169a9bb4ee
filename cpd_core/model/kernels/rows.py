"""Pixel-years made ready for the kernel in `cholesky`: ordered, listed by date, and rotated."""

from typing import NamedTuple

import numpy as np

from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, kernel, prefetch
from cpd_core.model.kernels.lanes import load, splat, store, zero_lanes

_AHEAD = 3  # rows; sorted rows lie all over memory, so they are asked for early


class Sorted(NamedTuple):
    x: np.ndarray  # (row, band, date)
    bands_seen: np.ndarray  # (row, date), and more columns that mean nothing
    order: np.ndarray  # (row,)


class Slots(NamedTuple):
    """A few rows, made ready once for all groups of lanes."""

    rotated: np.ndarray  # (slot, present date, copy, lane)
    present: np.ndarray  # (slot, ·): dates
    pivots: np.ndarray  # (slot, ·): the factored dates, then the holed ones
    holes: np.ndarray  # (slot, hole, 2): place among the holed dates, and band
    counts: np.ndarray  # (slot, 5): present, factored and holed dates, holes, rows already factored
    filled: np.ndarray  # (band, date): the row in hand, with stand-ins in its holes


def sort_rows(x: np.ndarray) -> tuple[Sorted, np.ndarray, int]:
    """Also each row's count of observed cells, and the most holes in any."""
    bands_seen, order, n_present, observed = _sort_by_gaps((x == x).view(np.uint8))
    most_holes = int((n_present * x.shape[1] - observed).max(initial=0))
    return Sorted(x, bands_seen, order), observed, most_holes


def empty_slots(x: np.ndarray, count: int, copies: int, most_holes: int) -> Slots:
    room = x.shape[2] + 3  # loops take up to four dates at a time, and may run over
    return Slots(
        zero_lanes((count, x.shape[2] + 1, copies), x.dtype.type),
        np.zeros((count, room), np.uint32),
        np.zeros((count, 2 * room), np.uint32),
        np.empty((count, most_holes, 2), np.uint32),
        np.empty((count, 5), np.int64),
        np.zeros(x.shape[1:], x.dtype),
    )


@inlined
def direct_is_cheaper(present: int, absent: int) -> bool:
    """Compare six times the multiply-adds of factoring Σ_oo and of factoring Ω_mm."""
    return present**3 + 3 * present**2 < absent**3 + 3 * (present + absent) ** 2


@inlined
def fill_slot(
    rows: Sorted, place: int, rotation: np.ndarray, stand_in: np.ndarray, slots: Slots, slot: int
) -> None:
    """With the row at this place in the order."""
    keep_loops_rolled()
    x, bands_seen, order = rows
    _, n_bands, n_dates = x.shape
    row, previous, ahead = order[place], order[place - 1], order[min(place + _AHEAD, len(x) - 1)]
    prefetch(x[ahead])
    prefetch(bands_seen[ahead, :n_dates])

    present, pivots, counts = slots.present[slot], slots.pivots[slot], slots.counts[slot]
    n_present = n_absent = 0
    same_gaps, holed = place > 0, False
    for t in range(n_dates):
        seen = bands_seen[row, t] > 0
        present[np.uint64(n_present)] = pivots[np.uint64(n_absent)] = t
        n_present += seen
        n_absent += not seen
        holed |= seen & (bands_seen[row, t] < n_bands)
        same_gaps &= seen == (bands_seen[previous, t] > 0)
    n = n_absent
    if direct_is_cheaper(n_present, n_absent):
        n = n_present
        for i in range(n):
            pivots[i] = present[i]
    counts[0], counts[1], counts[2], counts[3] = n_present, n, 0, 0
    counts[4] = n if same_gaps else 0
    if holed:
        _fill_holes(x[row], stand_in, slots, slot)
    _rotate(slots.filled if holed else x[row], rotation, slots, slot)


@inlined
def _fill_holes(cells: np.ndarray, stand_in: np.ndarray, slots: Slots, slot: int) -> None:
    keep_loops_rolled()
    holes, counts = slots.holes[slot], slots.counts[slot]
    n_holed = n_holes = 0
    for i in range(counts[0]):
        t, before = slots.present[slot, i], n_holes
        for band in range(len(cells)):
            value = cells[band, t]
            if np.isnan(value):
                holes[n_holes, 0], holes[n_holes, 1] = n_holed, band
                n_holes += 1
                value = stand_in[band, t]
            slots.filled[band, t] = value
        slots.pivots[slot, counts[1] + n_holed] = t
        n_holed += n_holes > before
    counts[2], counts[3] = n_holed, n_holes


@inlined
def _rotate(cells: np.ndarray, rotation: np.ndarray, slots: Slots, slot: int) -> None:
    """Two dates and two copies at a time."""
    keep_loops_rolled()
    for copy in range(0, rotation.shape[1], 2):
        for i in range(0, slots.counts[slot, 0], 2):
            s, t = slots.present[slot, i], slots.present[slot, i + 1]
            a = b = c = d = splat(0, cells)
            for band in range(len(cells)):
                u, v = load(rotation, (band, copy)), load(rotation, (band, copy + 1))
                a, b = a + cells[band, s] * u, b + cells[band, s] * v
                c, d = c + cells[band, t] * u, d + cells[band, t] * v
            store(slots.rotated, (slot, i, copy), a)
            store(slots.rotated, (slot, i, copy + 1), b)
            store(slots.rotated, (slot, i + 1, copy), c)
            store(slots.rotated, (slot, i + 1, copy + 1), d)


@kernel
def _sort_by_gaps(finite: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bands seen (row, date), an order of the rows, and each row's count of dates and of cells.

    The order puts like gaps together. Equal numbers of gaps make the short loops predictable, and
    equal gaps share a factor. Two counting sorts do it: by a hash of the gaps, then by number.
    """
    n_rows, n_bands, n_dates = finite.shape
    # One long vector sum. It also adds across the ends of rows, but those sums are never read.
    cells = finite.reshape(-1)
    sums = np.zeros(len(cells), np.uint8)
    for band in range(n_bands):
        shifted = cells[band * n_dates :]
        for i in range(len(shifted)):
            sums[i] += shifted[i]
    bands_seen = sums.reshape(n_rows, n_bands * n_dates)
    hashes, n_present = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    observed = np.empty(n_rows, np.int32)
    for row in range(n_rows):
        code = dates = total = 0
        for t in range(n_dates):
            seen = bands_seen[row, t]
            code, dates, total = 2 * code + (seen > 0), dates + (seen > 0), total + seen
        hashes[row], n_present[row], observed[row] = code % 4093, dates, total
    by_hash = _counting_sort(np.arange(n_rows), hashes, 4093)
    return bands_seen, _counting_sort(by_hash, n_present, n_dates + 1), n_present, observed


@kernel
def _counting_sort(rows: np.ndarray, keys: np.ndarray, n_keys: int) -> np.ndarray:
    place = np.zeros(n_keys + 1, np.int64)
    for key in keys:
        place[key + 1] += 1
    for key in range(n_keys):
        place[key + 1] += place[key]
    ordered = np.empty_like(rows)
    for row in rows:
        ordered[place[keys[row]]] = row
        place[keys[row]] += 1
    return ordered
