"""Pixel-years made ready for `densities`: ordered by their gaps, and listed by date and cell.

A date is *absent* if all its bands are missing, and *holed* if only some are. A row is *sparse* if
its present dates have more holes than values.
"""

from typing import NamedTuple

import numpy as np

from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, kernel
from cpd_core.model.kernels.lanes import (
    TOGETHER,
    WIDTH,
    if_number,
    if_positive,
    load_shifted,
    splat,
    store,
    total,
)
from cpd_core.model.kernels.packing import zero_lanes

PRESENT, HOLED, LISTED, OBSERVED = range(4)  # a row's counts: of dates, dates, cells and cells


class Rows(NamedTuple):
    x: np.ndarray  # (row, band, date), a copy
    bands_seen: np.ndarray  # (row, date), padded with zeros
    counts: np.ndarray  # (row, 4)
    origin: np.ndarray  # (row,): where it was copied from


class Slots(NamedTuple):
    """The lists of a few rows, made once for all groups of lanes."""

    present: np.ndarray  # (slot, ·): dates
    pivots: np.ndarray  # (slot, ·): the factored dates, then the holed ones
    cells: np.ndarray  # (slot, ·, 3) of the holes: place among the holed dates, band and date
    rotated: np.ndarray  # (slot, present date, component): Pᵀx, padded
    rotated_lanes: np.ndarray  # the same, with the components in lanes


def empty_slots(count: int, n_bands: int, n_dates: int, dtype: np.dtype) -> Slots:
    room = n_dates + 4  # loops take up to four dates at a time, and may run over
    shapes = [(count, room), (count, 2 * room), (count, n_bands * n_dates + 1, 3)]
    present, pivots, cells = (np.zeros(shape, np.uint32) for shape in shapes)
    lanes = zero_lanes((count, room, -(-n_bands // WIDTH)), dtype)
    return Slots(present, pivots, cells, lanes.reshape(count, room, -1), lanes)


@inlined
def is_sparse(counts: np.ndarray) -> bool:
    """If so, its values are listed in place of its holes, and their place is their date."""
    return 0 < counts[LISTED] == counts[OBSERVED]


@inlined
def direct_is_cheaper(present: int, absent: int) -> bool:
    """Compare six times the multiply-adds of factoring Σ_oo and of factoring Ω_mm."""
    return present**3 + 3 * present**2 < absent**3 + 3 * (present + absent) ** 2


@inlined
def pair_of(late: int, early: int) -> int:
    """The place of an entry in a lower triangle."""
    return late * (late + 1) // 2 + early


@kernel
def order_by_gaps(rows: Rows, flat: np.ndarray, seen_lanes: np.ndarray) -> np.ndarray:
    """Fills in the counts, and returns (batch, TOGETHER) rows that have as many dates of each kind.

    A batch that falls short repeats a row. `flat` and `seen_lanes` are x and `bands_seen` as lanes.
    """
    n_rows, n_bands, n_dates = rows.x.shape
    remaining = np.arange(n_dates, n_dates - seen_lanes[0].size, -1).astype(flat.dtype)
    kinds = np.empty(n_rows, np.int64)
    for row in range(n_rows):
        present = holed = observed = splat(0, flat)
        for part in range(seen_lanes.shape[1]):
            seen = splat(0, flat)
            for band in range(n_bands):
                at = (row * n_bands + band) * n_dates + part * WIDTH
                seen = if_number(load_shifted(flat, 0, at), seen + 1, seen)
            seen = if_positive(load_shifted(remaining, (), part * WIDTH), seen, 0)
            store(seen_lanes, (row, part), seen)
            present, observed = present + if_positive(seen, 1, 0), observed + seen
            holed += if_positive(seen * (n_bands - seen), 1, 0)
        counts = rows.counts[row]
        counts[PRESENT], counts[HOLED] = total(present), total(holed)
        counts[OBSERVED] = total(observed)
        counts[LISTED] = min(counts[PRESENT] * n_bands - counts[OBSERVED], counts[OBSERVED])
        kinds[row] = 0 if is_sparse(counts) else 1 + pair_of(counts[PRESENT], counts[HOLED])
    by_cells = _counting_sort(np.arange(n_rows), rows.counts[:, LISTED].astype(np.int64), 1)
    return _counting_sort(by_cells, kinds, TOGETHER).reshape(-1, TOGETHER)


@kernel
def _counting_sort(rows: np.ndarray, keys: np.ndarray, multiple: int) -> np.ndarray:
    """Stable. The last row of each key is repeated until their number is a multiple."""
    sizes = np.zeros(keys.max() + 1, np.int64)
    for key in keys:
        sizes[key] += 1
    place, end = np.empty_like(sizes), 0
    for key, size in enumerate(sizes):
        place[key], end = end, end + size + -size % multiple
    ordered = np.empty(end, np.int64)
    for row in rows:
        ordered[place[keys[row]]] = row
        place[keys[row]] += 1
    for key, size in enumerate(sizes):
        for spare in range(-size % multiple):
            ordered[place[key] + spare] = ordered[place[key] - 1]
    return ordered


@inlined
def fill_slot(rows: Rows, row: int, slots: Slots, slot: int) -> None:
    keep_loops_rolled()
    _, n_bands, n_dates = rows.x.shape
    present, pivots, counts = slots.present[slot], slots.pivots[slot], rows.counts[row]
    n_present = n = 0
    direct = direct_is_cheaper(counts[PRESENT], n_dates - counts[PRESENT])
    for t in range(n_dates):
        seen = rows.bands_seen[row, t] > 0
        present[np.uint64(n_present)] = pivots[np.uint64(n)] = t
        n_present += seen
        n += seen == direct
    cells, sparse, n_holed, listed = slots.cells[slot], is_sparse(counts), 0, 0
    for i in range(n_present if counts[HOLED] else 0):
        t = present[i]
        if sparse or rows.bands_seen[row, t] < n_bands:
            for band in range(n_bands):
                cell = cells[np.uint64(listed)]
                cell[0], cell[1], cell[2] = t if sparse else n_holed, band, t
                listed += np.isnan(rows.x[row, band, t]) != sparse
            pivots[n + n_holed] = t
            n_holed += 1


@inlined
def fill_holes(rows: Rows, row: int, slots: Slots, slot: int, stand_in: np.ndarray) -> None:
    for i in range(rows.counts[row, LISTED]):
        band, t = slots.cells[slot, i, 1], slots.cells[slot, i, 2]
        rows.x[row, band, t] = stand_in[band, t]
