"""The density of a pixel's cover index, with its own baseline b integrated out.

Background years have y ~ N(b, 1/w), or a wider variance if the pixel is one of the rough ones.
Mixed years have y ~ N(b + f, 1/w). All of it follows from four running sums. Densities here leave
out the factor √(w / 2π) of each year.
"""

import math
from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.constants import HALF, MIXED, ROUGH
from cpd_core.model.jit import inlined, kernel


class Noise(NamedTuple):
    between_pixels: float  # variance of b
    rough: float  # factor on the variance of a rough pixel


class Years(NamedTuple):
    """Sums over some years: their count, and Σw, Σwy and Σwy²."""

    n: float
    w: float
    wy: float
    wyy: float


@inlined
def between(running: np.ndarray, start: int, stop: int) -> Years:
    return Years(
        running[stop, 0] - running[start, 0],
        running[stop, 1] - running[start, 1],
        running[stop, 2] - running[start, 2],
        running[stop, 3] - running[start, 3],
    )


@inlined
def without(every: Years, some: Years) -> Years:
    return Years(every.n - some.n, every.w - some.w, every.wy - some.wy, every.wyy - some.wyy)


@kernel
def level(years: Years, noise: Noise) -> float:
    """log p(y) for years that share one baseline."""
    spread, _ = _spread(_scatter(years), years.n - 1, noise)
    return spread + np.log(_baseline_density(years, noise) * np.sqrt(2 * np.pi / years.w))


@kernel
def step(
    before: Years, after: Years, low: float, high: float, noise: Noise
) -> tuple[float, float, float]:
    """log p(y) when `after` lies f above the baseline, for f uniform; then E f and E f²."""
    rise = after.wy / after.w - before.wy / before.w
    variance = 1 / before.w + 1 / after.w
    if max(low - rise, rise - high, 0.0) ** 2 > 50 * variance * noise.rough:
        return -np.inf, 0.0, 0.0
    spread, widening = _spread(_scatter(before) + _scatter(after), before.n + after.n - 2, noise)
    variance *= widening
    inside = _mass(rise, variance, low, high)
    if inside < 1e-15:
        return -np.inf, 0.0, 0.0
    density = _baseline_density(before, noise) * inside / (high - low)
    fit = spread + np.log(density * 2 * np.pi / np.sqrt(before.w * after.w))
    # The moments of a truncated normal.
    scale = np.sqrt(variance / (2 * np.pi)) / inside
    at_low = scale * _bell((low - rise) ** 2 / variance)
    at_high = scale * _bell((high - rise) ** 2 / variance)
    square = rise * rise + variance + (low + rise) * at_low - (high + rise) * at_high
    return fit, rise + at_low - at_high, square


@inlined
def _scatter(years: Years) -> float:
    return max(years.wyy - years.wy * years.wy / years.w, 0.0)


@inlined
def _spread(scatter: float, free: float, noise: Noise) -> tuple[float, float]:
    """The log density of the residuals, and the expected factor on their variance."""
    smooth = np.log(1 - ROUGH) - 0.5 * scatter
    rough = np.log(ROUGH) - 0.5 * (scatter / noise.rough + free * np.log(noise.rough))
    odds = np.exp(-abs(smooth - rough))
    share_rough = (odds if smooth > rough else 1.0) / (1 + odds)
    return max(smooth, rough) + np.log(1 + odds), 1 + share_rough * (noise.rough - 1)


@inlined
def _baseline_density(years: Years, noise: Noise) -> float:
    """Of these years' mean. It is near 0, but a few pixels were part cleared from the start."""
    mean, variance = years.wy / years.w, noise.between_pixels + 1 / years.w
    pure = _bell(mean * mean / variance) / np.sqrt(2 * np.pi * variance)
    mixed = _mass(mean, variance, -HALF, HALF) / (2 * HALF)
    return (1 - MIXED) * pure + MIXED * mixed + 1e-200


@inlined
def _bell(squared: float) -> float:
    return np.exp(-0.5 * squared) if squared < 200 else 0.0


@inlined
def _mass(mean: float, variance: float, low: float, high: float) -> float:
    """The probability of an interval under a normal, accurate far into either tail."""
    scale = 1 / np.sqrt(2 * variance)
    near = (abs(mean - (low + high) / 2) - (high - low) / 2) * scale
    far = near + (high - low) * scale
    if near < -3.5:
        return 1.0
    return 0.5 * (math.erfc(near) - (math.erfc(far) if far < max(near, 0) + 4 else 0.0))
