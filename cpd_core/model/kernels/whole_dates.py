"""The likelihood kernel for pixel-years that lack only whole dates, with a block in each lane.

Each present date is predicted from those before it, which is Σ_oo = L D Lᵀ. The first k columns of
L depend only on which dates are the first k present. So the rows are sorted by their dates, and
each keeps the columns that it shares with the row before. The few that are left are the shortest.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.blocks import Tables, four_from, four_residuals, rotate_bands, summed
from cpd_core.model.kernels.elementary import log
from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, lean, prefetch
from cpd_core.model.kernels.lanes import load, splat, store
from cpd_core.model.kernels.packing import zero_lanes

# With more, rows whose gaps are at random share too little, and a determinant could overflow.
_MOST_DATES = 24
_SLOTS = 32  # rows for each visit to a group, whose factor then stays in the first cache
_AHEAD = 4  # rows; in their sorted order, the processor cannot guess which to fetch


class _Factor(NamedTuple):
    """Of the last row. Column k is that of its k-th present date."""

    left: np.ndarray  # (group, k, date, date, lane): the covariance given k dates, upper half
    determinant: np.ndarray  # (group, k, lane): of those k
    lower: np.ndarray  # (group, date, k, lane): L
    inverse: np.ndarray  # (group, k, lane): 1 / D


class _Slots(NamedTuple):
    present: np.ndarray  # (slot, ·): dates
    counts: np.ndarray  # (slot, 2): of those, and of the first ones that the row before has too
    rotated: np.ndarray  # (slot, present date, component): Pᵀx, padded
    rotated_lanes: np.ndarray  # the same, with the components in lanes
    errors: np.ndarray  # (present date, lane): of the predictions, for one slot at a time
    terms: np.ndarray  # (slot, 2, group, lane): the quadratic and the log determinant


def measure_whole_dates(
    x: np.ndarray, tables: Tables, found: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """Fills in `found` (2, row, set, lane) and `observed`. Returns the rows that it left out."""
    n_groups, n_dates, _ = tables.means.shape
    if n_dates > _MOST_DATES:
        return np.arange(len(x))
    _list_dates(x, dates := np.empty(len(x), np.int64))
    order = np.sort((dates << 32 | np.arange(len(x)))[dates >= 0])
    room = n_dates + 4  # loops take four dates at a time, and may run over
    shapes = [(n_dates + 1, n_dates, n_dates), (n_dates + 1,), (n_dates, room), (n_dates,)]
    factor = _Factor(*(zero_lanes((n_groups, *shape), x.dtype) for shape in shapes))
    factor.left[:, 0], factor.determinant[:, 0] = tables.covariance, 1
    shapes = [(_SLOTS, room, len(tables.rotation)), (room,), (_SLOTS, 2, n_groups + 1)]
    lanes, errors, terms = (zero_lanes(shape, x.dtype) for shape in shapes)
    present, counts = np.zeros((_SLOTS, room), np.uint32), np.zeros((_SLOTS, 2), np.int64)
    slots = _Slots(present, counts, lanes.reshape(_SLOTS, room, -1), lanes, errors, terms)
    _measure(x, order & 0xFFFFFFFF, order >> 32, tables, factor, slots, found, observed)
    return np.flatnonzero(dates < 0)


@lean
def _list_dates(x: np.ndarray, dates: np.ndarray) -> None:
    """A bit for each present date, with the first date highest; −1 if the row has a hole."""
    n_dates = x.shape[2]
    for row in range(len(x)):
        cells, bits, holed = x[row].flat, 0, False
        for t in range(n_dates):
            bits += bits + (not np.isnan(cells[t]))
        for at in range(x[row].size - n_dates):
            holed |= np.isnan(cells[at]) != np.isnan(cells[at + n_dates])
        dates[row] = -1 if holed else bits


@lean
def _measure(
    x: np.ndarray,
    rows: np.ndarray,
    dates: np.ndarray,
    tables: Tables,
    factor: _Factor,
    slots: _Slots,
    found: np.ndarray,
    observed: np.ndarray,
) -> None:
    keep_loops_rolled()
    for start in range(0, len(rows), _SLOTS):
        some = rows[start : start + _SLOTS]
        for slot in range(len(some)):
            _fill_slot(x, rows, dates, start + slot, tables, slots, slot)
        for group in range(len(tables.means)):
            for slot in range(len(some)):
                count, shared = slots.counts[slot]
                for k in range(shared, count):
                    _add_column(factor, group, k, slots.present[slot, np.uint64(k)])
                store(slots.terms, (slot, 1, group), log(load(factor.determinant, (group, count))))
                quadratic = _quadratic(tables, factor, group, slots, slot)
                store(slots.terms, (slot, 0, group), quadratic * load(tables.weight, group))
        for slot, row in enumerate(some):
            terms, count = slots.terms[slot], slots.counts[slot, 0]
            observed[row] = count * x.shape[1]
            for of_set in range(len(tables.log_scale)):
                scales = load(tables.log_scale, of_set) * count
                store(found, (0, row, of_set), summed(terms, 0, tables, of_set))
                store(found, (1, row, of_set), summed(terms, 1, tables, of_set) + scales)


@inlined
def _fill_slot(
    x: np.ndarray,
    rows: np.ndarray,
    dates: np.ndarray,
    at: int,
    tables: Tables,
    slots: _Slots,
    slot: int,
) -> None:
    keep_loops_rolled()
    for line in range(0, x.strides[0] + 63, 64):
        prefetch(x, rows[min(at + _AHEAD, len(rows) - 1)] * x.strides[0] + line)
    present, bits, count, shared = slots.present[slot], dates[at], 0, 0
    differing = bits ^ dates[at - 1] if at else -1
    for t in range(x.shape[2]):
        later = x.shape[2] - 1 - t
        present[np.uint64(count)] = t
        count += bits >> later & 1
        shared = shared if differing >> later else count
    slots.counts[slot, 0], slots.counts[slot, 1] = count, shared
    rotate_bands(x[rows[at]], present, count, tables, slots.rotated_lanes[slot])


@inlined
def _add_column(factor: _Factor, group: int, k: int, t: int) -> None:
    """For all dates after t, present or not, since the next rows will have others."""
    keep_loops_rolled()
    before, after, lower = factor.left[group, k], factor.left[group, k + 1], factor.lower[group]
    pivot = load(before, (t, t))
    inverse = 1 / pivot
    store(factor.inverse, (group, k), inverse)
    store(factor.determinant, (group, k + 1), load(factor.determinant, (group, k)) * pivot)
    for s in range(t + 1, len(lower)):
        link = load(before, (t, s)) * inverse
        store(lower, (s, k), link)
        for u in range(s, len(lower)):
            store(after, (s, u), load(before, (s, u)) - link * load(before, (t, u)))


@inlined
def _quadratic(tables: Tables, factor: _Factor, group: int, slots: _Slots, slot: int) -> Any:
    """By forward substitution, four dates at a time. A short lot is cheapest at the start."""
    keep_loops_rolled()
    present, errors, count = slots.present[slot], slots.errors, slots.counts[slot, 0]
    lower, inverse, total = factor.lower[group], factor.inverse[group], splat(0, errors)
    i, stop = 0, (count - 1 & 3) + 1
    while i < count:
        s, t, u, v = four_from(present, i)
        a, b, c, d = four_residuals(slots.rotated[slot], present, i, tables, group)
        for j in range(i):
            e = load(errors, j)
            a, b = a - load(lower, (s, j)) * e, b - load(lower, (t, j)) * e
            c, d = c - load(lower, (u, j)) * e, d - load(lower, (v, j)) * e
        b -= load(lower, (t, i)) * a
        c = c - load(lower, (u, i)) * a - load(lower, (u, i + 1)) * b
        d = d - load(lower, (v, i)) * a - load(lower, (v, i + 1)) * b - load(lower, (v, i + 2)) * c
        for n, e in enumerate((a, b, c, d)):
            store(errors, i + n, e)
        for j in range(i, stop):
            total += load(errors, j) * load(errors, j) * load(inverse, j)
        i, stop = stop, stop + 4
    return total
