"""The likelihood kernel: one bordered Cholesky for each pixel-year, a block in each lane.

A date is *absent* if all its bands are missing, and *holed* if only some are. For a block Σ with
precision Ω and residual r, the present dates o and the absent dates m give

    r_oᵀ Σ_oo⁻¹ r_o = r_oᵀ Ω_oo r_o − uᵀ Ω_mm⁻¹ u,    u = Ω_mo r_o
    log|Σ_oo| = log|Σ| + log|Ω_mm|

so the kernel may factor either Ω_mm or Σ_oo, and takes the cheaper. Below the factored rows sit
one row for each holed date and one for r. What elimination leaves in those rows is K = Σ_oo⁻¹ at
the holed dates, K r, and rᵀ K r. `_integrate_holes` then removes the single missing cells.
"""

from typing import NamedTuple

import numpy as np

from cpd_core.model.jit import inlined, kernel
from cpd_core.model.lanes import WIDTH, load, splat, sqrt, store


class Tables(NamedTuple):
    """Each lane is one rotated band of one Gaussian, its block scaled to determinant 1."""

    rotation: np.ndarray  # (band, lane): P, the same in every group of lanes
    means: np.ndarray  # (group, date, lane)
    covariance: np.ndarray  # (group, date, date, lane)
    precision: np.ndarray  # (group, date, date, lane)
    weight: np.ndarray  # (group, lane): 1 / the block's scale
    log_scale: np.ndarray  # (gaussian,): summed over its blocks


@kernel
def measure_rows(
    x: np.ndarray, tables: Tables, quadratic: np.ndarray, log_det: np.ndarray, observed: np.ndarray
) -> None:
    """Fill quadratic and log_det (row, gaussian) and observed (row,) for x (row, band, date)."""
    rotation, means, covariance, precision, weight, log_scale = tables
    _, n_bands, n_dates = x.shape
    n_groups, count, per_group = len(means), len(log_scale), WIDTH // n_bands
    size = 2 * n_dates + 1
    matrix = np.empty((n_groups, size, size, WIDTH), means.dtype)
    rotated = np.empty((n_dates, WIDTH), means.dtype)
    residual = np.empty((n_dates, WIDTH), means.dtype)
    scratch = np.empty((1, WIDTH), means.dtype)
    present, absent = np.empty(n_dates, np.uint32), np.empty(n_dates, np.uint32)
    pivots = np.empty(size, np.uint32)  # the factored dates, then the holed ones
    holes = np.empty((n_bands * n_dates, 2), np.uint32)  # place among the holed dates, and band
    factored_log_det = np.empty(count)
    small = np.empty((0, 0, count))

    bands_seen, order = _sort_by_gaps(x)
    last_row = -1
    for row in order:
        n_present = n_absent = n_seen = 0
        same_gaps = last_row >= 0
        for t in range(n_dates):
            seen = bands_seen[row, t]
            present[n_present] = absent[n_absent] = t
            n_present += seen > 0
            n_absent += seen == 0
            n_seen += seen
            same_gaps &= (seen > 0) == (bands_seen[last_row, t] > 0)
        observed[row] = n_seen
        last_row = row
        if n_seen == 0:
            quadratic[row] = log_det[row] = 0.0
            continue

        direct = _direct_is_cheaper(n_present, n_absent)
        n = n_present if direct else n_absent
        for i in range(n):
            pivots[i] = present[i] if direct else absent[i]
        n_holed = n_holes = 0
        for i in range(n_present):
            t = present[i]
            z = splat(0, means)
            for band in range(n_bands):
                value = x[row, band, t]
                if np.isnan(value):
                    holes[n_holes, 0], holes[n_holes, 1] = n_holed, band
                    n_holes += 1
                    value = _plausible(tables, band, t)
                z += splat(value, means) * load(rotation, band)
            store(rotated, i, z)
            pivots[n + n_holed] = t
            n_holed += bands_seen[row, t] < n_bands
        last = n + n_holed
        first = n if same_gaps else 0  # rows before `first` still hold their factor

        for group in range(n_groups):
            for i in range(n_present):
                store(residual, i, load(rotated, i) - load(means, (group, present[i])))
            if direct:
                _border_covariance(matrix, group, covariance, pivots, residual, first, n, last)
            else:
                _border_precision(
                    matrix, group, precision, pivots, present, n_present, residual, first, last
                )
            pivot_product = _eliminate(matrix, group, first, n, last, -1 if direct else 1)
            gaussians = range(group * per_group, min(count, (group + 1) * per_group))
            if not same_gaps:
                store(scratch, 0, pivot_product)
                for place, g in enumerate(gaussians):
                    product = 1.0
                    for band in range(n_bands):
                        product *= scratch[0, place * n_bands + band]
                    factored_log_det[g] = 2 * np.log(product) + n_present * log_scale[g]
            store(scratch, 0, load(matrix, (group, last, last)) * load(weight, group))
            for place, g in enumerate(gaussians):
                total = 0.0
                for band in range(n_bands):
                    total += scratch[0, place * n_bands + band]
                quadratic[row, g], log_det[row, g] = total, factored_log_det[g]

        if n_holes:
            if len(small) <= n_holes:
                small = np.empty((n_holes + 1, n_holes + 1, count))
            _gather_holes(small, matrix, tables, holes, n_holes, n, last, scratch)
            _integrate_holes(small, n_holes, quadratic, log_det, row)


@inlined
def _sort_by_gaps(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bands seen (row, date), and an order of the rows that puts like gaps together.

    Equal numbers of gaps make the short loops predictable, and equal gaps share a factor. Two
    counting sorts do it: by a hash of the gaps, then by their number.
    """
    n_rows, n_bands, n_dates = x.shape
    bands_seen = np.zeros((n_rows, n_dates), np.uint8)
    hashes, gaps = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    for row in range(n_rows):
        code = n_absent = 0
        for t in range(n_dates):
            seen = 0
            for band in range(n_bands):
                seen += not np.isnan(x[row, band, t])
            bands_seen[row, t] = seen
            code = 2 * code + (seen == 0)
            n_absent += seen == 0
        hashes[row], gaps[row] = code % 4093, n_absent
    by_hash = _counting_sort(np.arange(n_rows), hashes, 4093)
    return bands_seen, _counting_sort(by_hash, gaps, n_dates + 1)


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


@inlined
def _direct_is_cheaper(present: int, absent: int) -> bool:
    """Compare six times the multiply-adds of factoring Σ_oo and of factoring Ω_mm."""
    return present**3 + 3 * present**2 < absent**3 + 3 * (present + absent) ** 2


@inlined
def _plausible(tables: Tables, band: int, t: int) -> float:
    """The first Gaussian's mean. Any stand-in for a hole is exact, but a near one rounds less."""
    value = tables.rotation[band, 0] * tables.means[0, t, 0]
    for component in range(1, len(tables.rotation)):
        value += tables.rotation[band, component] * tables.means[0, t, component]
    return value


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
    for i in range(first, last):
        for j in range(i + 1):
            store(matrix, (group, i, j), load(precision, (group, pivots[i], pivots[j])))
    for j in range(last):
        u = splat(0, matrix)
        for i in range(n_present):
            u += load(precision, (group, pivots[j], present[i])) * load(residual, i)
        store(matrix, (group, last, j), u)
    total = splat(0, matrix)
    for i in range(n_present):
        t = present[i]
        below = splat(0, matrix)
        for j in range(i):
            below += load(precision, (group, t, present[j])) * load(residual, j)
        r = load(residual, i)
        total += r * (load(precision, (group, t, t)) * r + below + below)
    store(matrix, (group, last, last), total)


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
    for i in range(first, n):
        for j in range(i + 1):
            store(matrix, (group, i, j), load(covariance, (group, pivots[i], pivots[j])))
    for i in range(n, last):
        for j in range(i + 1):
            store(matrix, (group, i, j), splat(j < n and pivots[j] == pivots[i], matrix))
    for j in range(last + 1):
        store(matrix, (group, last, j), load(residual, j) if j < n else splat(0, matrix))


@inlined
def _eliminate(matrix: np.ndarray, group: int, first: int, n: int, last: int, sign: int) -> object:
    """Cholesky of the leading n columns, and `sign` times the Schur complement after them.

    The diagonal keeps reciprocals. Returns the product of the new pivots.
    """
    product = splat(1, matrix)
    for j in range(n):
        if j >= first:
            pivot = sqrt(_reduced(matrix, group, j, j, j))
            product *= pivot
            store(matrix, (group, j, j), splat(1, matrix) / pivot)
        reciprocal = load(matrix, (group, j, j))
        for i in range(max(j + 1, first), last + 1):
            store(matrix, (group, i, j), _reduced(matrix, group, i, j, j) * reciprocal)
    for i in range(n, last + 1):
        for j in range(n, i + 1):
            store(matrix, (group, i, j), _reduced(matrix, group, i, j, n) * splat(sign, matrix))
    return product


@inlined
def _reduced(matrix: np.ndarray, group: int, i: int, j: int, columns: int) -> object:
    entry = load(matrix, (group, i, j))
    for k in range(columns):
        entry -= load(matrix, (group, i, k)) * load(matrix, (group, j, k))
    return entry


@inlined
def _gather_holes(
    small: np.ndarray,
    matrix: np.ndarray,
    tables: Tables,
    holes: np.ndarray,
    n_holes: int,
    n: int,
    last: int,
    scratch: np.ndarray,
) -> None:
    """Rotate K and K r back to the missing cells: M (hole, hole, gaussian), then the row v."""
    n_bands, count = len(tables.rotation), small.shape[2]
    per_group = WIDTH // n_bands
    for j in range(n_holes):
        for i in range(j, n_holes + 1):
            axes = load(tables.rotation, holes[j, 1])
            row = last
            if i < n_holes:
                axes *= load(tables.rotation, holes[i, 1])
                row = n + holes[i, 0]
            for group in range(len(matrix)):
                entry = load(matrix, (group, row, n + holes[j, 0]))
                store(scratch, 0, entry * axes * load(tables.weight, group))
                for place in range(min(per_group, count - group * per_group)):
                    total = 0.0
                    for band in range(n_bands):
                        total += scratch[0, place * n_bands + band]
                    small[i, j, group * per_group + place] = total


@inlined
def _integrate_holes(
    small: np.ndarray, n_holes: int, quadratic: np.ndarray, log_det: np.ndarray, row: int
) -> None:
    """Integrate the missing cells out: quadratic −= vᵀ M⁻¹ v, and log_det += log|M|."""
    for g in range(small.shape[2]):
        product = 1.0
        for j in range(n_holes):
            pivot = small[j, j, g]
            product *= pivot
            if not 1e-200 < product < 1e200:
                log_det[row, g] += np.log(product)
                product = 1.0
            quadratic[row, g] -= small[n_holes, j, g] ** 2 / pivot
            for k in range(j + 1, n_holes):
                ratio = small[k, j, g] / pivot
                for i in range(k, n_holes + 1):
                    small[i, k, g] -= ratio * small[i, j, g]
        log_det[row, g] += np.log(product)
