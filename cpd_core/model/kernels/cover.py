"""The cover index of every year of a pixel, with a pixel in each lane.

On date t of year j, x = mean + own + y_j · direction + e. `own` is the pixel's lasting departure
from the region's season, and e is a Student-t over the bands. A date enters only through rᵀPr, rᵀPd
and dᵀPd, for its residual r, the direction d and the precision P of the bands that were seen.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, lean
from cpd_core.model.kernels.lanes import (
    WIDTH,
    from_lanes,
    if_positive,
    load,
    maximum,
    splat,
    store,
    zero_lanes,
)

NU = 5.0  # degrees of freedom
REWEIGHTINGS = 3
OWN_PRIOR = 0.3  # in years; it holds `own` at 0 for a date that is never seen clear
_RR, _RD, _DD, _SEEN, _WEIGHT = range(5)


class Index(NamedTuple):
    """Arrays (pixel, year), all 0 where nothing was observed."""

    value: np.ndarray
    precision: np.ndarray
    misfit: np.ndarray  # mean rᵀPr of a cell, before `own` is taken out; about 1 on the line
    observed: np.ndarray  # number of cells


class _Tables(NamedTuple):
    mean: np.ndarray  # (band, date)
    direction: np.ndarray  # (band, date)
    precisions: np.ndarray  # (set of bands as bits, band, band), 0 for the bands not in the set


class _Scratch(NamedTuple):
    cells: np.ndarray  # (year, band, date, lane)
    own: np.ndarray  # (band, date, lane), with the mean added
    residual: np.ndarray  # (band, lane), 0 where missing
    sums: np.ndarray  # (year, date, 5, lane)


def band_precisions(noise: np.ndarray) -> np.ndarray:
    """The inverse of each set of bands' own part of `noise`."""
    seen = np.arange(2 ** len(noise))[:, None] >> np.arange(len(noise)) & 1
    both = seen[:, :, None] * seen[:, None, :]
    return np.linalg.inv(np.where(both, noise, np.eye(len(noise)))) * both


def cover_index(
    x: np.ndarray, mean: np.ndarray, direction: np.ndarray, precisions: np.ndarray
) -> Index:
    """Of x (pixel, year, band, date)."""
    n_pixels, n_years, n_bands, n_dates = x.shape
    rows = np.require(x, np.float32, ["C", "W"]).reshape(n_pixels, n_years * n_bands * n_dates)
    tables = _Tables(*(np.array(a, np.float32, order="C") for a in (mean, direction, precisions)))
    shapes = [x.shape[1:], mean.shape, (n_bands,), (n_years, n_dates, 5)]
    scratch = _Scratch(*map(zero_lanes, shapes))
    fitted = zero_lanes((-(-n_pixels // WIDTH), 4, n_years))
    _fit_groups(rows, tables, scratch, scratch.cells.reshape(-1, WIDTH), fitted)
    value, precision, misfit, observed = np.moveaxis(from_lanes(fitted, n_pixels), 1, 0)
    return Index(value, precision, misfit, observed.astype(np.int32))


@lean
def _fit_groups(
    rows: np.ndarray, tables: _Tables, scratch: _Scratch, flat: np.ndarray, fitted: np.ndarray
) -> None:
    keep_loops_rolled()
    n_years, n_bands, n_dates, _ = scratch.cells.shape
    for group in range(len(fitted)):
        for start in range(0, len(flat), 64):  # a strip that stays in the first cache
            for lane in range(min(WIDTH, len(rows) - group * WIDTH)):
                row = rows[group * WIDTH + lane]
                for cell in range(start, min(start + 64, len(flat))):
                    flat[np.uint64(cell), lane] = row[np.uint64(cell)]
        for band in range(n_bands):
            for t in range(n_dates):
                store(scratch.own, (band, t), splat(tables.mean[band, t], flat))
        for again in range(2):
            for year in range(n_years):
                for t in range(n_dates):
                    _sum_date(tables, scratch, year, t)
                y, precision, misfit, seen = _reweight(scratch.sums[year])
                store(fitted, (group, 0, year), y)
                store(fitted, (group, 1, year), precision)
                if not again:
                    store(fitted, (group, 2, year), misfit)
                    store(fitted, (group, 3, year), seen)
            if not again:
                _fit_own(tables, scratch, fitted[group, 0])


@inlined
def _if_number(value: Any, then: Any) -> Any:
    """`then`, or 0 where the value is NaN."""
    return if_positive(value * value + 1, then, 0)


@inlined
def _sum_date(tables: _Tables, scratch: _Scratch, year: int, t: int) -> None:
    keep_loops_rolled()
    cells, own, residual, sums = scratch
    n_bands, full = len(residual), tables.precisions[-1]
    rr = rd = seen = splat(0, cells)
    dd = np.float32(0)
    for a in range(n_bands):
        r = load(cells, (year, a, t)) - load(own, (a, t))
        seen += _if_number(r, 1)
        r = _if_number(r, r)
        store(residual, a, r)
        half, toward = r * (full[a, a] * np.float32(0.5)), np.float32(0)
        for b in range(a):
            half += load(residual, b) * full[a, b]
        for b in range(n_bands):
            toward += full[a, b] * tables.direction[b, t]
        rr, rd, dd = rr + (r + r) * half, rd + r * toward, dd + toward * tables.direction[a, t]
    for column, total in enumerate((rr, rd, splat(dd, cells), seen)):
        store(sums, (year, t, column), total)
    for lane in range(WIDTH):
        if (sums[year, t, _SEEN, lane] > 0) & (sums[year, t, _SEEN, lane] < n_bands):
            _sum_holed_date(tables, scratch, year, t, lane)


@inlined
def _sum_holed_date(tables: _Tables, scratch: _Scratch, year: int, t: int, lane: int) -> None:
    keep_loops_rolled()
    cells, _, residual, sums = scratch
    bands = 0
    for a in range(len(residual)):
        bands |= int(not np.isnan(cells[year, a, t, lane])) << a
    precision = tables.precisions[bands]
    rr = rd = dd = np.float32(0)
    for a in range(len(residual)):
        r = d = np.float32(0)
        for b in range(len(residual)):
            r += precision[a, b] * residual[b, lane]
            d += precision[a, b] * tables.direction[b, t]
        rr, rd = rr + r * residual[a, lane], rd + d * residual[a, lane]
        dd += d * tables.direction[a, t]
    sums[year, t, _RR, lane], sums[year, t, _RD, lane], sums[year, t, _DD, lane] = rr, rd, dd


@inlined
def _reweight(sums: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """One year's y, precision, misfit and cells. Each date's weight is left in `sums`."""
    y = total = misfits = cells = splat(0, sums)
    for step in range(REWEIGHTINGS + 1):
        total = moment = misfits = cells = splat(0, sums)
        for t in range(len(sums)):
            rr, rd, dd = load(sums, (t, _RR)), load(sums, (t, _RD)), load(sums, (t, _DD))
            # At first each date is judged at its own best y, so a real step is no outlier.
            at = y if step else rd / (dd + 1e-12)
            seen = load(sums, (t, _SEEN))
            misfit = if_positive(seen, maximum(rr - at * (rd + rd - at * dd), 0), 0)
            weight = if_positive(seen, (NU + seen) / (NU + misfit), 0)
            store(sums, (t, _WEIGHT), weight)
            total, moment = total + weight * dd, moment + weight * rd
            misfits, cells = misfits + misfit, cells + seen
        y = if_positive(total - 1e-9, moment / total, 0)
    return y, if_positive(total - 1e-9, total, 0), misfits / maximum(cells, 1), cells


@inlined
def _fit_own(tables: _Tables, scratch: _Scratch, y: np.ndarray) -> None:
    """Add each cell's weighted mean residual over the years to `own`."""
    cells, own, _, sums = scratch
    for band in range(len(own)):
        for t in range(own.shape[1]):
            total, moment = splat(OWN_PRIOR, cells), splat(0, cells)
            for year in range(len(cells)):
                r = load(cells, (year, band, t)) - tables.mean[band, t]
                r -= load(y, year) * tables.direction[band, t]
                weight = load(sums, (year, t, _WEIGHT))
                total, moment = total + _if_number(r, weight), moment + _if_number(r, weight * r)
            store(own, (band, t), moment / total + tables.mean[band, t])
