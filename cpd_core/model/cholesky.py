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

from cpd_core.model.jit import inlined, keep_loops_rolled, kernel, lean
from cpd_core.model.lanes import WIDTH, inverse_sqrt, load, splat, store, zero_lanes


class Tables(NamedTuple):
    """Each lane is one rotated band of one Gaussian, its block scaled to determinant 1."""

    rotation: np.ndarray  # (band, lane): P, the same in every group of lanes
    means: np.ndarray  # (group, date, lane)
    covariance: np.ndarray  # (group, date, date, lane)
    precision: np.ndarray  # (group, date, date, lane)
    weight: np.ndarray  # (group, lane): 1 / the block's scale
    log_scale: np.ndarray  # (gaussian,): summed over its blocks


class Rows(NamedTuple):
    """A few rows, made ready once for all groups of lanes."""

    rotated: np.ndarray  # (slot, present date, lane)
    present: np.ndarray  # (slot, ·): dates
    pivots: np.ndarray  # (slot, ·): the factored dates, then the holed ones
    holes: np.ndarray  # (slot, hole, 2): place among the holed dates, and band
    counts: np.ndarray  # (slot, 5): present, factored and holed dates, holes, rows already factored


class Scratch(NamedTuple):
    matrix: np.ndarray  # (group, row, column, lane): the bordered matrix, lower half
    residual: np.ndarray  # (present date, lane)
    lanes: np.ndarray  # (2, lane): where vectors are put down to be summed
    small: np.ndarray  # (place in the group, hole + 1, hole + 1)


_SLOTS = 16  # rows for each visit to a group, whose tables then stay in the first cache


def measure_rows(x: np.ndarray, tables: Tables) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadratic and log_det (row, gaussian), and observed cells (row,), of x (row, band, date)."""
    n_rows, n_bands, n_dates = x.shape
    bands_seen, order, n_present, observed = _sort_by_gaps((x == x).view(np.uint8))
    size, most_holes = 2 * n_dates + 3, (n_present * n_bands - observed).max(initial=0)
    rows = Rows(
        zero_lanes((_SLOTS, n_dates), x.dtype.type),
        np.zeros((_SLOTS, size), np.uint32),
        np.zeros((_SLOTS, size), np.uint32),
        np.empty((_SLOTS, most_holes, 2), np.uint32),
        np.empty((_SLOTS, 5), np.int64),
    )
    shapes = [(len(tables.means), size, size), (n_dates,), (2,)]
    small = np.empty((WIDTH // n_bands, most_holes + 1, most_holes + 1))
    matrix, residual, lanes = (zero_lanes(shape, x.dtype.type) for shape in shapes)
    scratch = Scratch(matrix, residual, lanes, small)
    quadratic, determinant, log_det = np.empty((3, n_rows, len(tables.log_scale)))
    _measure(x, bands_seen, order, tables, rows, scratch, (quadratic, determinant, log_det))
    log_det += np.log(determinant, out=determinant)  # quicker for all rows at once
    return quadratic, log_det, observed


@lean
def _measure(
    x: np.ndarray,
    bands_seen: np.ndarray,
    order: np.ndarray,
    tables: Tables,
    rows: Rows,
    scratch: Scratch,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Of the results, `determinant` gets that of the scaled blocks, and `log_det` the rest."""
    keep_loops_rolled()
    _, means, covariance, precision, weight, log_scale = tables
    matrix, residual, lanes, small = scratch
    quadratic, determinant, log_det = results
    _, n_bands, n_dates = x.shape
    per_group = WIDTH // n_bands
    for start in range(0, len(order), _SLOTS):
        n_slots = min(_SLOTS, len(order) - start)
        for slot in range(n_slots):
            previous = order[start + slot - 1] if start + slot else -1
            _prepare(x, bands_seen, order[start + slot], previous, tables, rows, slot)
        for group in range(len(means)):
            base = group * per_group
            n_places = min(per_group, len(log_scale) - base)
            for slot in range(n_slots):
                row, present, pivots = order[start + slot], rows.present[slot], rows.pivots[slot]
                counts = rows.counts[slot]
                n_present, n, last, n_holes, first = (
                    counts[0],
                    counts[1],
                    counts[1] + counts[2],
                    counts[3],
                    counts[4],
                )
                for i in range(n_present):
                    store(
                        residual,
                        i,
                        load(rows.rotated, (slot, i)) - load(means, (group, present[i])),
                    )
                direct = _direct_is_cheaper(n_present, n_dates - n_present)
                if direct:
                    _border_covariance(matrix, group, covariance, pivots, residual, first, n, last)
                else:
                    _border_precision(
                        matrix, group, precision, pivots, present, n_present, residual, first, last
                    )
                store(lanes, 1, _eliminate(matrix, group, first, n, last, -1 if direct else 1))
                store(lanes, 0, load(matrix, (group, last, last)) * load(weight, group))
                for place in range(n_places):
                    g, total, product = np.uint64(base + place), 0.0, 1.0
                    for band in range(n_bands):
                        total += lanes[0, np.uint64(place * n_bands + band)]
                        product *= lanes[1, np.uint64(place * n_bands + band)]
                    quadratic[row, g], log_det[row, g] = total, n_present * log_scale[g]
                    determinant[row, g] = (
                        determinant[order[start + slot - 1], g] if first else product
                    )
                if n_holes:
                    _gather_holes(
                        scratch, tables, group, n_places, rows.holes[slot], n_holes, n, last
                    )
                    for place in range(n_places):
                        less, more = _integrate_holes(small[place], n_holes)
                        quadratic[row, base + place] -= less
                        log_det[row, base + place] += more


@inlined
def _prepare(
    x: np.ndarray,
    bands_seen: np.ndarray,
    row: int,
    previous: int,
    tables: Tables,
    rows: Rows,
    slot: int,
) -> None:
    """List a row's dates and holes, and rotate its bands."""
    keep_loops_rolled()
    _, n_bands, n_dates = x.shape
    present, pivots, holes = rows.present[slot], rows.pivots[slot], rows.holes[slot]
    n_present = n_absent = 0
    same_gaps = previous >= 0
    for t in range(n_dates):
        seen = bands_seen[row, t] > 0
        present[np.uint64(n_present)] = pivots[np.uint64(n_absent)] = t
        n_present += seen
        n_absent += not seen
        same_gaps &= seen == (bands_seen[previous, t] > 0)
    n = n_absent
    if _direct_is_cheaper(n_present, n_absent):
        n = n_present
        for i in range(n):
            pivots[i] = present[i]

    n_holed = n_holes = 0
    for i in range(n_present):
        t = present[i]
        z = splat(0, x)
        if bands_seen[row, t] == n_bands:
            for band in range(n_bands):
                z += x[row, band, t] * load(tables.rotation, band)
        else:
            for band in range(n_bands):
                value = x[row, band, t]
                if np.isnan(value):
                    holes[n_holes, 0], holes[n_holes, 1] = n_holed, band
                    n_holes += 1
                    value = _plausible(tables, band, t)
                z += value * load(tables.rotation, band)
            pivots[n + n_holed] = t
            n_holed += 1
        store(rows.rotated, (slot, i), z)
    counts = rows.counts[slot]
    counts[0], counts[1], counts[2], counts[3] = n_present, n, n_holed, n_holes
    counts[4] = n if same_gaps else 0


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


@inlined
def _direct_is_cheaper(present: int, absent: int) -> bool:
    """Compare six times the multiply-adds of factoring Σ_oo and of factoring Ω_mm."""
    return present**3 + 3 * present**2 < absent**3 + 3 * (present + absent) ** 2


@inlined
def _plausible(tables: Tables, band: int, t: int) -> float:
    """The first Gaussian's mean. Any stand-in for a hole is exact, but a near one rounds less."""
    keep_loops_rolled()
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
    keep_loops_rolled()
    for i in range(first, last):
        for j in range(i + 1):
            store(matrix, (group, i, j), load(precision, (group, pivots[i], pivots[j])))
    # Two rows of Ω at a time share each load of r, and keep eight sums in flight.
    for j in range(0, last, 2):
        u = v = splat(0, matrix)
        for i in range(n_present):
            r = load(residual, i)
            u += load(precision, (group, pivots[j], present[i])) * r
            v += load(precision, (group, pivots[j + 1], present[i])) * r
        store(matrix, (group, last, j), u)
        store(matrix, (group, last, j + 1), v)
    half = splat(0, matrix)
    if n_present % 2:
        half = (
            0.5
            * load(precision, (group, present[0], present[0]))
            * load(residual, 0)
            * load(residual, 0)
        )
    for i in range(n_present % 2, n_present, 2):
        s, t = present[i], present[i + 1]
        u = v = splat(0, matrix)
        for j in range(i):
            r = load(residual, j)
            u += load(precision, (group, s, present[j])) * r
            v += load(precision, (group, t, present[j])) * r
        r = load(residual, i)
        v += load(precision, (group, t, s)) * r
        half += (u + load(precision, (group, s, s)) * r * 0.5) * r
        r = load(residual, i + 1)
        half += (v + load(precision, (group, t, t)) * r * 0.5) * r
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
def _gather_holes(
    scratch: Scratch,
    tables: Tables,
    group: int,
    n_places: int,
    holes: np.ndarray,
    n_holes: int,
    n: int,
    last: int,
) -> None:
    """Rotate K and K r back to the missing cells: for each Gaussian, M and then the row v."""
    keep_loops_rolled()
    matrix, _, lanes, small = scratch
    n_bands = len(tables.rotation)
    for j in range(n_holes):
        for i in range(j, n_holes + 1):
            axes = load(tables.rotation, holes[j, 1]) * load(tables.weight, group)
            row = last
            if i < n_holes:
                axes *= load(tables.rotation, holes[i, 1])
                row = n + holes[i, 0]
            store(lanes, 0, load(matrix, (group, row, n + holes[j, 0])) * axes)
            for place in range(n_places):
                total = 0.0
                for band in range(n_bands):
                    total += lanes[0, np.uint64(place * n_bands + band)]
                small[place, i, j] = total


@inlined
def _integrate_holes(small: np.ndarray, n_holes: int) -> tuple[float, float]:
    """Integrating the missing cells out takes vᵀ M⁻¹ v from the quadratic, and adds log|M|."""
    keep_loops_rolled()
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
