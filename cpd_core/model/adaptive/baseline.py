"""The density of a pixel's cover index, with its own baseline b integrated out.

Background years have y ~ N(b, 1/w), or a wider variance if the pixel is one of the rough ones.
Mixed years have y ~ N(b + f, 1/w). All of it follows from four running sums. Densities here leave
out the factor √(w / 2π) of each year. Each lane is a pixel.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.adaptive.constants import MIXED, MIXED_UP_TO, ROUGH
from cpd_core.model.kernels.elementary import exp, log, normal_tail
from cpd_core.model.kernels.jit import inlined
from cpd_core.model.kernels.lanes import absolute, if_positive, inverse_sqrt, load, maximum

_TWO_PI = 2 * math.pi


class Noise(NamedTuple):
    between_pixels: float  # variance of b
    rough: float  # factor on the variance of a rough pixel
    log_rough: float


class Years(NamedTuple):
    """Of some years: their count, and the weight, mean and scatter of their index."""

    n: Any
    weight: Any
    mean: Any
    scatter: Any


class Baseline(NamedTuple):
    density: Any  # of the background years' mean
    trust: Any  # the posterior mean of b is this share of that mean


@inlined
def split(running: np.ndarray, start: int, stop: int) -> tuple[Years, Years]:
    """The years outside and inside a span, from running sums of 1, w, wy and wy²."""
    n, rest_n = _parts(running, 0, start, stop)
    w, rest_w = _parts(running, 1, start, stop)
    wy, rest_wy = _parts(running, 2, start, stop)
    wyy, rest_wyy = _parts(running, 3, start, stop)
    return _years(rest_n, rest_w, rest_wy, rest_wyy), _years(n, w, wy, wyy)


@inlined
def _parts(running: np.ndarray, column: int, start: int, stop: int) -> tuple[Any, Any]:
    before, until = load(running, (start, column)), load(running, (stop, column))
    return until - before, before + (load(running, (len(running) - 1, column)) - until)


@inlined
def _years(n: Any, w: Any, wy: Any, wyy: Any) -> Years:
    weight = maximum(w, 1e-9)
    mean = wy / weight
    return Years(n, weight, mean, maximum(wyy - wy * mean, 0))


@inlined
def baseline_of(years: Years, noise: Noise) -> Baseline:
    """b is near 0, but a few pixels were part cleared from the start."""
    variance = noise.between_pixels + 1 / years.weight
    scale = inverse_sqrt(variance)
    offset = absolute(years.mean) * scale
    pure = (1 - MIXED) * exp(-0.5 * offset * offset) * scale * _TWO_PI**-0.5
    mixed = (
        normal_tail(offset - MIXED_UP_TO * scale)[0] - normal_tail(offset + MIXED_UP_TO * scale)[0]
    )
    density = pure + MIXED / (2 * MIXED_UP_TO) * mixed
    return Baseline(density, 1 - pure / maximum(density * variance * years.weight, 1e-30))


@inlined
def level(years: Years, baseline: Baseline, noise: Noise) -> Any:
    """log p(y) for years that share one baseline."""
    top, factor, _ = _spread(years.scatter, years.n - 1, noise)
    return top + log(factor * baseline.density * _TWO_PI**0.5 * inverse_sqrt(years.weight))


@inlined
def step(
    before: Years, after: Years, baseline: Baseline, low: float, high: float, noise: Noise
) -> tuple[Any, Any, Any]:
    """log p(y) when `after` lies f above the baseline, for f uniform; then E f and E f².

    Before it is cut to its range, f has a mixture of normals for posterior, taken here as one.
    """
    density, trust = baseline
    rise = after.mean - trust * before.mean
    top, factor, widening = _spread(before.scatter + after.scatter, before.n + after.n - 2, noise)
    variance = (trust / before.weight + 1 / after.weight) * widening
    scale = inverse_sqrt(variance)
    # Mirrored about the interval's middle, so that both tails are small and keep their digits.
    side = rise - (low + high) / 2
    near, near_density = normal_tail((absolute(side) - (high - low) / 2) * scale)
    far, far_density = normal_tail((absolute(side) + (high - low) / 2) * scale)
    inside = near - far
    volume = _TWO_PI / (high - low) * inverse_sqrt(before.weight * after.weight)
    fit = top + log(factor * density * inside * volume)

    # The moments of a truncated normal.
    pull = variance * scale / maximum(inside, 1e-30)
    at_low = pull * if_positive(side, far_density, near_density)
    at_high = pull * if_positive(side, near_density, far_density)
    square = rise * rise + variance + (low + rise) * at_low - (high + rise) * at_high
    return fit, rise + at_low - at_high, square


@inlined
def _spread(scatter: Any, free: Any, noise: Noise) -> tuple[Any, Any, Any]:
    """The residuals' density, as exp(top) · factor, and the expected factor on their variance."""
    smooth = math.log(1 - ROUGH) - 0.5 * scatter
    rough = math.log(ROUGH) - 0.5 * (scatter * (1 / noise.rough) + free * noise.log_rough)
    odds = exp(0 - absolute(smooth - rough))
    share_rough = if_positive(smooth - rough, odds, 1) / (1 + odds)
    return maximum(smooth, rough), 1 + odds, 1 + share_rough * (noise.rough - 1)
