"""The cover index: how far a pixel-year has moved from the background toward cleared land.

On each date, x = mean + y · direction + e, with e a Student-t over the bands. So y is 0 for the
region's background and 1 for cleared land, and a date under haze or cloud gets little weight.
"""

from typing import Any

import numpy as np

from cpd_core.model.kernels.jit import inlined, keep_loops_rolled, lean
from cpd_core.model.kernels.lanes import WIDTH, if_positive, load, maximum, splat, store, zero_lanes

_REWEIGHTINGS = 3
_RR, _RD, _DD, _SEEN = range(4)  # rᵀr, rᵀd, dᵀd, and the number of bands


def cover_index(
    x: np.ndarray, mean: np.ndarray, direction: np.ndarray, noise: np.ndarray, nu: float
) -> tuple[np.ndarray, np.ndarray]:
    """y and its precision, for x (..., band, date). Both are 0 where nothing was observed.

    `mean` and `direction` are (band, date), and `noise` is the scale (band, band) of e.
    """
    rows = np.require(x.reshape(-1, *x.shape[-2:]), np.float32, ["C", "W"])
    fitted = zero_lanes((2, -(-len(rows) // WIDTH)))
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    tables = tuple(np.array(a, np.float32) for a in (mean, whitening, whitening @ direction))
    scratch = zero_lanes(mean.shape), zero_lanes((len(mean),)), zero_lanes((mean.shape[1], 4))
    _fit_rows(rows, tables, nu, scratch, np.empty_like(whitening), fitted)
    index, precision = fitted.reshape(2, -1)[:, : len(rows)].reshape(2, *x.shape[:-2])
    return index, precision


@lean
def _fit_rows(
    x: np.ndarray,
    tables: tuple[np.ndarray, ...],
    nu: float,
    scratch: tuple[np.ndarray, ...],
    basis: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """A row to each lane. A date's whitened residual r and direction d enter through four sums."""
    keep_loops_rolled()
    mean, whitening, toward = tables
    cells, white, sums = scratch
    n_rows, n_bands, n_dates = x.shape
    for group in range(fitted.shape[1]):
        for lane in range(min(WIDTH, n_rows - group * WIDTH)):
            row = x[group * WIDTH + lane]
            for band in range(n_bands):
                for t in range(n_dates):
                    cells[band, t, lane] = row[band, t]
        for t in range(n_dates):
            rr = rd = dd = seen = splat(0, cells)
            for band in range(n_bands):
                seen += if_positive(_is_number(load(cells, (band, t))), 1, 0)
                r = splat(0, cells)
                for other in range(band + 1):
                    value = load(cells, (other, t)) - mean[other, t]
                    r += whitening[band, other] * if_positive(_is_number(value), value, 0)
                store(white, band, r)
                rr, rd, dd = rr + r * r, rd + r * toward[band, t], dd + toward[band, t] ** 2
            for column, total in enumerate((rr, rd, dd, seen)):
                store(sums, (t, column), total)
            for lane in range(WIDTH):
                if (sums[t, _SEEN, lane] > 0) & (sums[t, _SEEN, lane] < n_bands):
                    _project_out_holes(tables, scratch, basis, t, lane)
        y, precision = _reweight(sums, nu)
        store(fitted, (0, group), y)
        store(fitted, (1, group), precision)


@inlined
def _is_number(value: Any) -> Any:
    """Positive, unless the value is NaN."""
    return value * value + 1


@inlined
def _reweight(sums: np.ndarray, nu: float) -> tuple[Any, Any]:
    y = total = splat(0, sums)
    for step in range(_REWEIGHTINGS + 1):
        total = moment = splat(0, sums)
        for t in range(len(sums)):
            rr, rd, dd = load(sums, (t, _RR)), load(sums, (t, _RD)), load(sums, (t, _DD))
            # At first each date is judged at its own best y, so a real step is no outlier.
            at = y if step else rd / (dd + 1e-12)
            misfit, seen = maximum(rr - at * (rd + rd - at * dd), 0), load(sums, (t, _SEEN))
            weight = if_positive(seen, (nu + seen) / (nu + misfit), 0)
            total += weight * dd
            moment += weight * rd
        y = if_positive(total - 1e-9, moment / total, 0)
    return y, if_positive(total - 1e-9, total, 0)


@inlined
def _project_out_holes(
    tables: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, ...],
    basis: np.ndarray,
    t: int,
    lane: int,
) -> None:
    """A missing band could have any value, so its whitened axis is removed, by Gram–Schmidt."""
    _, whitening, toward = tables
    cells, white, sums = scratch
    n_bands, found = len(whitening), 0
    for band in range(n_bands):
        if not np.isnan(cells[band, t, lane]):
            continue
        for i in range(n_bands):
            basis[found, i] = whitening[i, band]
        for earlier in range(found):
            overlap = 0.0
            for i in range(n_bands):
                overlap += basis[found, i] * basis[earlier, i]
            for i in range(n_bands):
                basis[found, i] -= overlap * basis[earlier, i]
        length = r = d = 0.0
        for i in range(n_bands):
            length += basis[found, i] ** 2
        for i in range(n_bands):
            basis[found, i] /= np.sqrt(length)
            r += basis[found, i] * white[i, lane]
            d += basis[found, i] * toward[i, t]
        sums[t, _RR, lane] -= r * r
        sums[t, _RD, lane] -= r * d
        sums[t, _DD, lane] = max(sums[t, _DD, lane] - d * d, 0.0)
        found += 1
