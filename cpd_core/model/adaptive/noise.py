"""How much the cover index varies from year to year with no event behind it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from cpd_core.model.adaptive.robust import MAD, median
from cpd_core.model.kernels.jit import kernel

_NU = 3  # degrees of freedom of a step from one year to the next
_OWN_TRUST = 20  # the region's noise counts as this many of a pixel's own years


class Noise(NamedTuple):
    """A year's variance is floor² + (growth · how far its level is above the knee)² + share · v.

    v is the variance that the scatter of its dates gives.
    """

    floor: Any
    growth: Any
    knee: Any
    share: Any
    usual: Any  # the standard deviation of intact land in a year with the usual dates
    cleared: Any = 1.0  # a further factor on the variance of cleared land, as crops come and go

    def standardise(self, level: Any) -> Any:
        """Onto the scale on which the usual noise is 1 at every level."""
        above = (level - self.knee) / self.usual
        return np.arcsinh(self.growth * np.maximum(above, 0)) / self.growth + np.minimum(above, 0)

    def restore(self, z: Any) -> Any:
        above = np.sinh(np.clip(self.growth * z, 0, 20)) / self.growth + np.minimum(z, 0)
        return self.knee + self.usual * above

    def slope(self, level: np.ndarray) -> np.ndarray:
        """The usual noise at each level."""
        return np.sqrt(self.usual**2 + (self.growth * np.maximum(level - self.knee, 0)) ** 2)

    def variance(self, level: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """Of years on that scale."""
        grown = (self.growth * np.maximum(level - self.knee, 0)) ** 2
        return (self.floor**2 + grown + self.share * dates) / (self.usual**2 + grown)

    def at_least(self, usual: float) -> "Noise":
        more = max(usual**2 - self.usual**2, 0)
        return self._replace(
            floor=(self.floor**2 + more) ** 0.5, usual=(self.usual**2 + more) ** 0.5
        )

    def with_cleared(self, level: np.ndarray, dates: np.ndarray, cleared: np.ndarray) -> "Noise":
        squares = step_squares(self.standardise(level), self.variance(level, dates))
        squares = squares[cleared[:, 1:] & cleared[:, :-1] & np.isfinite(squares)]
        excess = max(MAD**2 * float(median(squares, empty=0)) - 1, 0)
        return self._replace(cleared=1 + excess * len(squares) / (len(squares) + _OWN_TRUST))


def fit_noise(
    index: np.ndarray, level: np.ndarray, dates: np.ndarray, event: np.ndarray, most_growth: float
) -> Noise:
    """By the likelihood of the steps in `index` that are not plainly an `event`.

    `level` is the index smoothed over some years, and `dates` is v.
    """
    seen = np.isfinite(index)
    knee = min(float(np.quantile(level[seen], 0.25)), 0) if seen.any() else 0.0
    quiet = seen & (level <= 0)
    typical = float(median(dates[quiet if quiet.any() else seen], empty=1e-3))
    used = seen[:, 1:] & seen[:, :-1] & ~event
    squares = np.diff(index)[used] ** 2 / (2 * _NU)
    height = np.maximum(np.minimum(level[:, 1:], level[:, :-1])[used] - knee, 0)
    terms = np.array([np.ones(len(squares)), height**2, (dates[:, 1:] + dates[:, :-1])[used] / 2])
    vague = np.log([typical, 0.05**2, 1])

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        misfit, slope = student_misfit(np.exp(logs), terms, squares)
        prior, count = logs - vague, len(squares) + 1
        return (misfit + prior @ prior / 2) / count, (np.exp(logs) * slope + prior) / count

    bounds = [(low - 12, low + 12) for low in vague]
    floor, growth, share = np.exp(
        minimize(cost, vague, jac=True, bounds=bounds, tol=1e-9).x
    ).tolist()
    usual = max((floor + share * typical) ** 0.5, 1e-3)
    return Noise(floor**0.5, float(np.clip(growth**0.5, 1e-3, most_growth)), knee, share, usual)


@kernel
def student_misfit(
    weights: np.ndarray, terms: np.ndarray, squares: np.ndarray
) -> tuple[float, np.ndarray]:
    """Σ (ν + 1) log(v + square) − ν log v, for v = weights @ terms (3, step); and its gradient."""
    a, b, c = weights
    misfit, product, by_a, by_b, by_c = 0.0, 1.0, 0.0, 0.0, 0.0
    for n in range(len(squares)):
        variance = a * terms[0, n] + b * terms[1, n] + c * terms[2, n]
        wider, precision = variance + squares[n], 1 / variance
        product *= wider * (wider * precision) ** _NU
        if not 1e-100 < product < 1e100:  # one logarithm serves many steps
            misfit, product = misfit + np.log(product), 1.0
        slope = (_NU + 1) / wider - _NU * precision
        by_a += slope * terms[0, n]
        by_b += slope * terms[1, n]
        by_c += slope * terms[2, n]
    return misfit + np.log(product), np.array([by_a, by_b, by_c])


def step_squares(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.diff(z) ** 2 / (variance[:, 1:] + variance[:, :-1])


def own_variance(squares: np.ndarray, event: np.ndarray) -> np.ndarray:
    """The factor (pixel, 1) by which each pixel is noisier than the region, by Student-t EM."""
    used = np.isfinite(squares) & ~event
    count = used.sum(axis=1, dtype=np.float32)
    squares, factor = np.where(used, squares, 0).T.copy(), np.ones_like(count)  # quicker by year
    for _ in range(4):
        weighted = (_NU + 1) * factor * sum(squares / (_NU * factor + squares))
        # With 1.15, normal noise of the region's size gets a factor of about 1.
        factor = (1.15 * weighted + _OWN_TRUST) / (count + _OWN_TRUST)
    return factor[:, None]
