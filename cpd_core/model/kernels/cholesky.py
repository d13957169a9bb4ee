"""The likelihood kernel: one bordered Cholesky for each pixel-year, a block in each lane.

A date is *absent* if all its bands are missing, and *holed* if only some are. For a block Σ with
precision Ω and residual r, the present dates o and the absent dates m give

    r_oᵀ Σ_oo⁻¹ r_o = r_oᵀ Ω_oo r_o − uᵀ Ω_mm⁻¹ u,    u = Ω_mo r_o
    log|Σ_oo| = log|Σ| + log|Ω_mm|

so the kernel may factor either Ω_mm or Σ_oo, and takes the cheaper. Below the factored rows sit
one row for each holed date and one for r. What elimination leaves in those rows is K = Σ_oo⁻¹ at
the holed dates, K r, and rᵀ K r. `_integrate_holes` then removes the single missing cells.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, lean
from cpd_core.model.kernels.lanes import (
    WIDTH,
    inverse_sqrt,
    load,
    load_shifted,
    splat,
    store,
    zero_lanes,
)
from cpd_core.model.kernels.rows import (
    Slots,
    Sorted,
    direct_is_cheaper,
    empty_slots,
    fill_slot,
    sort_rows,
)


class Tables(NamedTuple):
    """Each lane is one rotated band of one Gaussian, its block scaled to determinant 1.

    The Gaussians' bands run on from one group of lanes to the next, with no gaps.
    """

    rotation: np.ndarray  # (band, copy, lane): P's rows, repeated until any group's lanes are in it
    stand_in: np.ndarray  # (band, date), for holes: any value is exact, but a near one rounds less
    means: np.ndarray  # (group, date, lane)
    covariance: np.ndarray  # (group, date, date, lane)
    precision: np.ndarray  # (group, date, date, lane)
    weight: np.ndarray  # (group, lane): 1 / the block's scale
    log_scale: np.ndarray  # (gaussian,): summed over its blocks


class Scratch(NamedTuple):
    matrix: np.ndarray  # (group, row, column, lane): the bordered matrix, lower half
    residual: np.ndarray  # (present date, lane)
    terms: np.ndarray  # (slot, term, group, lane): pivots' product, quadratic, then those of holes
    small: np.ndarray  # (hole + 1, hole + 1)


_SLOTS = 48  # rows for each visit to a group, whose tables then stay in the first cache
_PRODUCT, _QUADRATIC, _HOLES = range(3)


def measure_rows(x: np.ndarray, tables: Tables) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadratic and log_det (row, gaussian), and observed cells (row,), of x (row, band, date)."""
    n_rows, _, n_dates = x.shape
    rows, observed, most_holes = sort_rows(x)
    n_groups, n_terms = len(tables.means), _HOLES + most_holes * (most_holes + 3) // 2
    n_slots = _SLOTS if n_terms < 300 else 1  # many holes would take much memory
    slots = empty_slots(x, n_slots, tables.rotation.shape[1], most_holes)
    size = 2 * n_dates + 3
    shapes = [(n_groups, size, size), (n_dates,), (n_slots, n_terms, n_groups)]
    matrix, residual, terms = (zero_lanes(shape, x.dtype.type) for shape in shapes)
    scratch = Scratch(matrix, residual, terms, np.empty((most_holes + 1, most_holes + 1)))
    quadratic, determinant, log_det = np.empty((3, n_rows, len(tables.log_scale)))
    flat = terms.reshape(n_slots, n_terms, -1)
    _measure(rows, tables, slots, scratch, flat, (quadratic, determinant, log_det))
    log_det += np.log(determinant, out=determinant)  # quicker for all rows at once
    return quadratic, log_det, observed


@lean
def _measure(
    rows: Sorted,
    tables: Tables,
    slots: Slots,
    scratch: Scratch,
    flat_terms: np.ndarray,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Of the results, `determinant` gets that of the scaled blocks, and `log_det` the rest."""
    keep_loops_rolled()
    quadratic, determinant, log_det = results
    order, n_bands = rows.order, rows.x.shape[1]
    for start in range(0, len(order), len(slots.counts)):
        n_slots = min(len(slots.counts), len(order) - start)
        for slot in range(n_slots):
            fill_slot(rows, start + slot, tables.rotation, tables.stand_in, slots, slot)
        for group in range(len(tables.means)):
            shift = group * WIDTH % n_bands
            for slot in range(n_slots):
                _factor(tables, slots, scratch, slot, group, shift)
        for slot in range(n_slots):
            row, counts, terms = order[start + slot], slots.counts[slot], flat_terms[slot]
            for g in range(len(tables.log_scale)):
                total, product = 0.0, 1.0
                for lane in range(g * n_bands, (g + 1) * n_bands):
                    total += terms[_QUADRATIC, np.uint64(lane)]
                    product *= terms[_PRODUCT, np.uint64(lane)]
                less = more = 0.0
                if counts[3]:
                    less, more = _integrate_holes(terms, g, n_bands, counts[3], scratch.small)
                quadratic[row, g] = total - less
                log_det[row, g] = counts[0] * tables.log_scale[g] + more
                determinant[row, g] = (
                    determinant[order[start + slot - 1], g] if counts[4] else product
                )


@inlined
def _factor(
    tables: Tables, slots: Slots, scratch: Scratch, slot: int, group: int, shift: int
) -> None:
    """One row's terms in one group of lanes, the first of which is the rotated band `shift`."""
    keep_loops_rolled()
    matrix, residual, terms, _ = scratch
    present, pivots, counts = slots.present[slot], slots.pivots[slot], slots.counts[slot]
    n_present, n, last, first = counts[0], counts[1], counts[1] + counts[2], counts[4]
    for i in range(n_present):
        rotated = load_shifted(slots.rotated, (slot, i, 0), shift)
        store(residual, i, rotated - load(tables.means, (group, present[i])))
    direct = direct_is_cheaper(n_present, len(residual) - n_present)
    if direct:
        _border_covariance(matrix, group, tables.covariance, pivots, residual, first, n, last)
    else:
        _border_precision(
            matrix, group, tables.precision, pivots, present, n_present, residual, first, last
        )
    product = _eliminate(matrix, group, first, n, last, -1 if direct else 1)
    weight = load(tables.weight, group)
    store(terms, (slot, _PRODUCT, group), product)
    store(terms, (slot, _QUADRATIC, group), load(matrix, (group, last, last)) * weight)
    # Rotating K and K r back to the missing cells gives M, and below it the row v.
    holes, n_holes, term = slots.holes[slot], counts[3], _HOLES
    for j in range(n_holes):
        column = n + holes[j, 0]
        axis = load_shifted(tables.rotation, (holes[j, 1], 0), shift) * weight
        for i in range(j, n_holes):
            axes = axis * load_shifted(tables.rotation, (holes[i, 1], 0), shift)
            store(terms, (slot, term, group), load(matrix, (group, n + holes[i, 0], column)) * axes)
            term += 1
        store(terms, (slot, term, group), load(matrix, (group, last, column)) * axis)
        term += 1


@inlined
def _border_precision(
    matrix: np.ndarray,
    group: int,
    precision: np.ndarray,
    pivots: np.ndarray,
    present: np.ndarray,
    n_present: int,
    residual: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Rows of Ω at the absent and holed dates, then the row (Ω r, rᵀ Ω r)."""
    keep_loops_rolled()
    for i in range(first, last):
        for j in range(i + 1):
            store(matrix, (group, i, j), load(precision, (group, pivots[i], pivots[j])))
    # Rows of Ω taken together share each load of r.
    for j in range(0, last, 4):
        a = b = c = d = splat(0, matrix)
        for i in range(n_present):
            r, t = load(residual, i), present[i]
            a += load(precision, (group, pivots[j], t)) * r
            b += load(precision, (group, pivots[j + 1], t)) * r
            c += load(precision, (group, pivots[j + 2], t)) * r
            d += load(precision, (group, pivots[j + 3], t)) * r
        for k, u in enumerate((a, b, c, d)):
            store(matrix, (group, last, j + k), u)
    half = splat(0, matrix)
    if n_present % 2:
        r = load(residual, 0)
        half = load(precision, (group, present[0], present[0])) * r * 0.5 * r
    for i in range(n_present % 2, n_present, 2):
        s, t, r_s, r_t = present[i], present[i + 1], load(residual, i), load(residual, i + 1)
        u = load(precision, (group, s, s)) * r_s * 0.5
        v = load(precision, (group, t, t)) * r_t * 0.5 + load(precision, (group, t, s)) * r_s
        for j in range(i):
            r = load(residual, j)
            u += load(precision, (group, s, present[j])) * r
            v += load(precision, (group, t, present[j])) * r
        half += u * r_s + v * r_t
    store(matrix, (group, last, last), half + half)


@inlined
def _border_covariance(
    matrix: np.ndarray,
    group: int,
    covariance: np.ndarray,
    pivots: np.ndarray,
    residual: np.ndarray,
    first: int,
    n: int,
    last: int,
) -> None:
    """Rows of Σ at the present dates, a unit row for each holed date, then the row r."""
    keep_loops_rolled()
    for i in range(first, n):
        for j in range(i + 1):
            store(matrix, (group, i, j), load(covariance, (group, pivots[i], pivots[j])))
    for i in range(n, last):
        for j in range(i + 1):
            store(matrix, (group, i, j), splat(j < n and pivots[j] == pivots[i], matrix))
    for j in range(last + 1):
        store(matrix, (group, last, j), load(residual, j) if j < n else splat(0, matrix))


@inlined
def _eliminate(matrix: np.ndarray, group: int, first: int, n: int, last: int, sign: int) -> Any:
    """Cholesky of the leading n columns, and `sign` times the Schur complement after them.

    The diagonal keeps reciprocals. Returns the product of the new pivots.
    """
    keep_loops_rolled()
    product = splat(1, matrix)
    for j in range(n):
        if j >= first:
            pivot = _reduced(matrix, group, j, j, j)
            product *= pivot
            store(matrix, (group, j, j), inverse_sqrt(pivot))
        reciprocal = load(matrix, (group, j, j))
        # Two rows at a time. If they are odd in number, the spare row after `last` gets zeros.
        for i in range(max(j + 1, first), last + 1, 2):
            u, v = load(matrix, (group, i, j)), load(matrix, (group, i + 1, j))
            for k in range(j):
                above = load(matrix, (group, j, k))
                u -= load(matrix, (group, i, k)) * above
                v -= load(matrix, (group, i + 1, k)) * above
            store(matrix, (group, i, j), u * reciprocal)
            store(matrix, (group, i + 1, j), v * reciprocal if i < last else splat(0, matrix))
    for i in range(n, last + 1):
        for j in range(n, i + 1):
            store(matrix, (group, i, j), _reduced(matrix, group, i, j, n) * sign)
    return product


@inlined
def _reduced(matrix: np.ndarray, group: int, i: int, j: int, columns: int) -> Any:
    keep_loops_rolled()
    entry = load(matrix, (group, i, j))
    for k in range(columns):
        entry -= load(matrix, (group, i, k)) * load(matrix, (group, j, k))
    return entry


@inlined
def _integrate_holes(
    terms: np.ndarray, g: int, n_bands: int, n_holes: int, small: np.ndarray
) -> tuple[float, float]:
    """Integrating the missing cells out takes vᵀ M⁻¹ v from the quadratic, and adds log|M|."""
    keep_loops_rolled()
    term = _HOLES
    for j in range(n_holes):
        for i in range(j, n_holes + 1):
            total = 0.0
            for lane in range(g * n_bands, (g + 1) * n_bands):
                total += terms[term, np.uint64(lane)]
            small[i, j] = total
            term += 1
    explained, log_det, product = 0.0, 0.0, 1.0
    for j in range(n_holes):
        pivot = small[j, j]
        product *= pivot
        if not 1e-200 < product < 1e200:
            log_det, product = log_det + np.log(product), 1.0
        explained += small[n_holes, j] ** 2 / pivot
        for k in range(j + 1, n_holes):
            ratio = small[k, j] / pivot
            for i in range(k, n_holes + 1):
                small[i, k] -= ratio * small[i, j]
    return explained, log_det + np.log(product)
