"""The cover index: how far a pixel-year has moved from the background toward cleared land.

On each date, x = mean + y · direction + e, with e a Student-t over the bands. So y is 0 for the
region's background and 1 for cleared land, and a date under haze or cloud gets little weight.
"""

import numpy as np

from cpd_core.model.jit import inlined, kernel

_REWEIGHTINGS = 3


def cover_index(
    x: np.ndarray, mean: np.ndarray, direction: np.ndarray, noise: np.ndarray, nu: float
) -> tuple[np.ndarray, np.ndarray]:
    """y and its precision, for x (..., band, date). Both are 0 where nothing was observed.

    `mean` and `direction` are (band, date), and `noise` is the scale (band, band) of e.
    """
    rows = np.require(x.reshape(-1, *x.shape[-2:]), np.float32, ["C", "W"])
    index, precision = np.zeros((2, len(rows)), np.float32)
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    tables = (np.array(a, np.float32) for a in (mean, whitening, whitening @ direction))
    _fit_rows(rows, *tables, np.float32(nu), index, precision)
    return index.reshape(x.shape[:-2]), precision.reshape(x.shape[:-2])


@kernel
def _fit_rows(
    x: np.ndarray,
    mean: np.ndarray,
    whitening: np.ndarray,
    toward: np.ndarray,
    nu: float,
    index: np.ndarray,
    precision: np.ndarray,
) -> None:
    """A date's whitened residual r and direction d enter only through rᵀr, rᵀd and dᵀd."""
    n_rows, n_bands, n_dates = x.shape
    white = np.empty((n_bands, n_dates), np.float32)
    residual = np.empty((n_bands, n_dates), np.float32)
    rr, rd, dd, seen = np.empty((4, n_dates), np.float32)
    basis = np.empty((n_bands, n_bands), np.float32)
    zero, one = np.float32(0), np.float32(1)
    for row in range(n_rows):
        for t in range(n_dates):
            rr[t] = rd[t] = dd[t] = seen[t] = zero
        for band in range(n_bands):
            for t in range(n_dates):
                value = x[row, band, t] - mean[band, t]
                residual[band, t] = zero if np.isnan(value) else value
                seen[t] += zero if np.isnan(value) else one
                white[band, t] = zero
            for other in range(band + 1):
                for t in range(n_dates):
                    white[band, t] += whitening[band, other] * residual[other, t]
            for t in range(n_dates):
                rr[t] += white[band, t] * white[band, t]
                rd[t] += white[band, t] * toward[band, t]
                dd[t] += toward[band, t] * toward[band, t]
        for t in range(n_dates):
            if 0 < seen[t] < n_bands:
                _project_out_holes(x, row, t, whitening, white, toward, basis, rr, rd, dd)

        y = total = zero
        for step in range(_REWEIGHTINGS + 1):
            total = moment = zero
            for t in range(n_dates):
                # At first each date is judged at its own best y, so a real step is no outlier.
                misfit = rr[t] - y * (rd[t] + rd[t] - y * dd[t])
                if step == 0:
                    misfit = rr[t] - rd[t] * rd[t] / (dd[t] + np.float32(1e-12))
                weight = min(seen[t], one) * (nu + seen[t]) / (nu + max(misfit, zero))
                total += weight * dd[t]
                moment += weight * rd[t]
            y = moment / total if total > 1e-9 else zero
        index[row], precision[row] = y, total if total > 1e-9 else zero


@inlined
def _project_out_holes(
    x: np.ndarray,
    row: int,
    t: int,
    whitening: np.ndarray,
    white: np.ndarray,
    toward: np.ndarray,
    basis: np.ndarray,
    rr: np.ndarray,
    rd: np.ndarray,
    dd: np.ndarray,
) -> None:
    """A missing band could have any value, so its whitened axis is removed, by Gram–Schmidt."""
    n_bands, found = len(whitening), 0
    for band in range(n_bands):
        if not np.isnan(x[row, band, t]):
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
            r += basis[found, i] * white[i, t]
            d += basis[found, i] * toward[i, t]
        rr[t] -= r * r
        rd[t] -= r * d
        dd[t] = max(dd[t] - d * d, 0.0)
        found += 1
