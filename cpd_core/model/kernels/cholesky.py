"""One bordered Cholesky for each block of a pixel-year, with a block in each lane.

For a block Σ with precision Ω and residual r, the present dates o and the absent dates m give

    r_oᵀ Σ_oo⁻¹ r_o = r_oᵀ Ω_oo r_o − uᵀ Ω_mm⁻¹ u,    u = Ω_mo r_o
    log|Σ_oo| = log|Σ| + log|Ω_mm|

so the kernel may factor either Ω_mm or Σ_oo, and takes the cheaper. Below the factored rows sit
one row for each holed date and one for r. What elimination leaves in those rows is K = Σ_oo⁻¹ at
the holed dates, K r, and rᵀ K r. With the log determinant, these are the block's *terms*.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.elementary import log
from cpd_core.model.kernels.jit import inlined, keep_loops_rolled
from cpd_core.model.kernels.lanes import TOGETHER, inverse_sqrt, load, load_together, splat, store
from cpd_core.model.kernels.rows import HOLED, PRESENT, Rows, Slots, Tables, direct_is_cheaper


class Scratch(NamedTuple):
    matrix: np.ndarray  # (row, column, TOGETHER, lane): bordered matrices, lower half
    residual: np.ndarray  # (present date, lane)
    terms: np.ndarray  # (slot, term, group, lane): the lower triangle, then the log determinant


@inlined
def factor_blocks(
    rows: Rows,
    batch: np.ndarray,
    tables: Tables,
    group: int,
    slots: Slots,
    first: int,
    scratch: Scratch,
) -> None:
    """The terms of a batch of rows, whose slots start at `first`, in one group of lanes."""
    keep_loops_rolled()
    matrix, residual, terms = scratch
    n_present, n_dates = rows.counts[batch[0], PRESENT], rows.x.shape[2]
    direct = direct_is_cheaper(n_present, n_dates - n_present)
    n = n_present if direct else n_dates - n_present
    last = n + rows.counts[batch[0], HOLED]
    for k in range(TOGETHER):
        present, pivots = slots.present[first + k], slots.pivots[first + k]
        _rotate(rows.x[batch[k]], tables, group, present, n_present, residual)
        if direct:
            _border_covariance(scratch, k, tables.covariance[group], pivots, n, last)
        else:
            _border_precision(scratch, k, tables.precision[group], pivots, last, present, n_present)
    eliminate(matrix, n, last)
    weight = load(tables.weight, group) * (-1 if direct else 1)
    for k in range(TOGETHER):
        target, term = terms[first + k], 0
        for i in range(n, last + 1):
            source = matrix[i]
            for j in range(n, i + 1):
                store(target, (term, group), load(source, (j, k)) * weight)
                term += 1
        store(target, (term, group), log_determinant(matrix, n, k, 8))


@inlined
def _rotate(
    cells: np.ndarray, tables: Tables, group: int, present: np.ndarray, count: int, out: np.ndarray
) -> None:
    """The residual at the present dates, four at a time."""
    keep_loops_rolled()
    for i in range(0, count, 4):
        dates = present[i], present[i + 1], present[i + 2], present[i + 3]
        a = b = c = d = splat(0, cells)
        for band in range(len(cells)):
            axis, values = load(tables.rotation, (group, band)), cells[band]
            a, b = a + axis * values[dates[0]], b + axis * values[dates[1]]
            c, d = c + axis * values[dates[2]], d + axis * values[dates[3]]
        store(out, i, a - load(tables.means, (group, dates[0])))
        store(out, i + 1, b - load(tables.means, (group, dates[1])))
        store(out, i + 2, c - load(tables.means, (group, dates[2])))
        store(out, i + 3, d - load(tables.means, (group, dates[3])))


@inlined
def _border_precision(
    scratch: Scratch,
    k: int,
    precision: np.ndarray,
    pivots: np.ndarray,
    last: int,
    present: np.ndarray,
    n_present: int,
) -> None:
    """Rows of Ω at the absent and holed dates, then the row (Ω r, rᵀ Ω r)."""
    keep_loops_rolled()
    matrix, residual, _ = scratch
    for i in range(last):
        source, target = precision[pivots[i]], matrix[i]
        for j in range(i + 1):
            store(target, (j, k), load(source, pivots[j]))
    # Rows of Ω taken together share each load of r.
    for j in range(0, last, 4):
        one, two = precision[pivots[j]], precision[pivots[j + 1]]
        three, four = precision[pivots[j + 2]], precision[pivots[j + 3]]
        a = b = c = d = splat(0, matrix)
        for i in range(n_present):
            r, t = load(residual, i), present[i]
            a, b = a + load(one, t) * r, b + load(two, t) * r
            c, d = c + load(three, t) * r, d + load(four, t) * r
        store(matrix, (last, j, k), a)
        store(matrix, (last, j + 1, k), b)
        store(matrix, (last, j + 2, k), c)
        store(matrix, (last, j + 3, k), d)
    # Half of rᵀ Ω r, in squares of two dates by two. A zero makes their number even.
    half = splat(0, matrix)
    store(residual, n_present, half)
    for i in range(0, n_present, 2):
        s, t, r_s, r_t = present[i], present[i + 1], load(residual, i), load(residual, i + 1)
        one, two = precision[s], precision[t]
        a, b = load(one, s) * r_s * 0.5, splat(0, matrix)
        c, d = load(two, s) * r_s, load(two, t) * r_t * 0.5
        for j in range(0, i, 2):
            s, t, u, v = present[j], present[j + 1], load(residual, j), load(residual, j + 1)
            a, b = a + load(one, s) * u, b + load(one, t) * v
            c, d = c + load(two, s) * u, d + load(two, t) * v
        half += (a + b) * r_s + (c + d) * r_t
    store(matrix, (last, last, k), half + half)


@inlined
def _border_covariance(
    scratch: Scratch, k: int, covariance: np.ndarray, pivots: np.ndarray, n: int, last: int
) -> None:
    """Rows of Σ at the present dates, a unit row for each holed date, then the row r."""
    keep_loops_rolled()
    matrix, residual, _ = scratch
    for i in range(n):
        source, target = covariance[pivots[i]], matrix[i]
        for j in range(i + 1):
            store(target, (j, k), load(source, pivots[j]))
    for i in range(n, last):
        for j in range(i + 1):
            store(matrix, (i, j, k), splat(j < n and pivots[j] == pivots[i], matrix))
    for j in range(last + 1):
        store(matrix, (last, j, k), load(residual, j) if j < n else splat(0, matrix))


@inlined
def eliminate(matrix: np.ndarray, n: int, last: int) -> None:
    """Cholesky of n columns, whose diagonal keeps the pivots; then the Schur complement."""
    keep_loops_rolled()
    for j in range(n):
        pivot = _reduced(matrix, j, j, j)
        store(matrix, (j, j), pivot)
        reciprocal = inverse_sqrt(pivot)
        for i in range(j + 1, last + 1):
            store(matrix, (i, j), _reduced(matrix, i, j, j) * reciprocal)
    for i in range(n, last + 1):
        for j in range(n, i + 1):
            store(matrix, (i, j), _reduced(matrix, i, j, n))


@inlined
def log_determinant(matrix: np.ndarray, n: int, k: int, together: int) -> Any:
    """From n pivots. Only so many may be multiplied `together` and stay within range."""
    keep_loops_rolled()
    total = splat(0, matrix)
    for start in range(0, n, together):
        product = splat(1, matrix)
        for i in range(start, min(start + together, n)):
            product *= load(matrix, (i, i, k))
        total += log(product)
    return total


@inlined
def _reduced(matrix: np.ndarray, i: int, j: int, columns: int) -> Any:
    keep_loops_rolled()
    entry = load_together(matrix, (i, j))
    for k in range(columns):
        entry -= load_together(matrix, (i, k)) * load_together(matrix, (j, k))
    return entry
