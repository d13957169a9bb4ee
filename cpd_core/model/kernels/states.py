"""The states of a pixel's hidden level, and its steps between them, with a pixel in each lane.

The state is a level, on the pixel's own grid, and whether the land is steady or recovering from a
loss. From one year to the next it settles, and then the level does one of three things:

    a loss      up by at least `smallest`: a partial one, or about a whole clearing
    a gain      down by a mixture of two exponentials
    drift       either way, by a two-sided geometric step

Exponential steps are running sums, so only the loss is a convolution. Levels are in units of the
yearly noise. docs/adaptive.md says where the inputs come from.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.elementary import exp
from cpd_core.model.kernels.jit import inlined
from cpd_core.model.kernels.lanes import (
    if_positive,
    inverse_sqrt,
    load,
    maximum,
    splat,
    store,
)

LEVELS = 32
MARGIN = 2.0  # of the grid, beyond the pixel's lowest and highest year
SETTLES = 0.1  # chance in a year that recovering land becomes steady, and that it starts recovering
SMALL_GAIN, WIDE_GAINS = 4.0, 0.2  # mean of most gains; the share that are as wide as a clearing
STUDENT_PEAK = 0.3796  # of the density with five degrees of freedom
FLOOR = 1e-14  # keeps products clear of slow denormal numbers
STEADY, RECOVERING = range(2)
ANY, WHOLE = range(2)


class Yearly(NamedTuple):
    """Arrays (pixel, year). The last four describe the step into the year."""

    reading: np.ndarray
    noise: np.ndarray  # variance of the reading; 0 if the year was not seen
    well_seen: np.ndarray  # 1 if it has more than one date, so that it is no lone cloud
    odd_rate: np.ndarray  # chance that the year lies anywhere up to `oddest` above the level
    oddest: np.ndarray
    moves: np.ndarray  # 1 between the first and the last year seen, else 0
    drift: np.ndarray  # variance
    smallest: np.ndarray
    loss_rate: np.ndarray


class Fixed(NamedTuple):
    """Arrays (pixel,)."""

    start: np.ndarray  # centre of the Student-t from which land that is intact starts
    start_spread: np.ndarray
    old_share: np.ndarray  # of land that starts cleared: anywhere within `clearing` above `reach`
    intact: np.ndarray  # the level of the background
    reach: np.ndarray  # the rise that takes intact land off the background
    clearing: np.ndarray  # the rise of a whole clearing
    cleared_noise: np.ndarray  # factor on the variance; it sets in over the upper half of `reach`
    loss_scale: np.ndarray
    whole_share: np.ndarray  # of losses
    ceiling: np.ndarray  # a loss counts only from below this level
    gain_rate: np.ndarray  # chance of a gain in a year, on steady land
    recovery_rate: np.ndarray


class Scratch(NamedTuple):
    emission: np.ndarray  # (year, level, 2, lane): all of it, then the odd year's part
    forward: np.ndarray  # (year, regime, level, lane)
    losses: np.ndarray  # (year, any or whole, rise, lane): probabilities
    state: np.ndarray  # (regime, level, lane)
    moved: np.ndarray  # (regime, level, lane)
    gained: np.ndarray  # (regime, level, lane)
    risen: np.ndarray  # (level, lane)
    at_risk: np.ndarray  # (level + 3, lane)


class Grid(NamedTuple):
    lowest: Any
    step: Any


@inlined
def lay_grid(yearly: Yearly, group: int) -> Grid:
    below = above = splat(-1e9, yearly.reading)
    for year in range(yearly.reading.shape[1]):
        z, noise = load(yearly.reading, (group, year)), load(yearly.noise, (group, year))
        below = maximum(below, if_positive(noise, 0 - z, below))
        above = maximum(above, if_positive(noise, z, above))
    extent = maximum(above + below, 0) + 2 * MARGIN
    return Grid(if_positive(below + 1e8, 0 - below, 0) - MARGIN, extent * (1 / (LEVELS - 1)))


@inlined
def _student(square: Any) -> Any:
    x = 1 + square * 0.2
    return STUDENT_PEAK / (x * x * x)


@inlined
def tabulate_densities(
    yearly: Yearly, fixed: Fixed, grid: Grid, scratch: Scratch, at: tuple[int, int]
) -> None:
    group, year = at
    noise, odd_rate = load(yearly.noise, at), load(yearly.odd_rate, at)
    steep, unrest = 2 / load(fixed.reach, group), load(fixed.cleared_noise, group) - 1
    for k in range(LEVELS):
        level = grid.lowest + grid.step * k
        above = load(yearly.reading, at) - level
        bare = maximum((level - load(fixed.intact, group)) * steep - 1, 0)
        variance = noise * (1 + unrest * if_positive(bare - 1, 1, bare)) + grid.step * grid.step / 8
        sharpness = inverse_sqrt(variance)
        usual = (1 - odd_rate) * sharpness * _student(above * above * sharpness * sharpness)
        # Noise does not make a well-seen year look cleared, so the upper tail ends there.
        narrow = 1 / maximum(load(yearly.oddest, at), 4 * variance * sharpness)
        far = _fourth(maximum(above, 0) * narrow)
        taper = if_positive(30 - far, 1 / (1 + _fourth(far)), 1e-6)
        odd = if_positive(above, odd_rate * narrow * taper * taper, 0)
        usual *= if_positive(load(yearly.well_seen, at), taper, 1)
        store(scratch.emission, (year, k, 0), if_positive(noise, usual + odd + FLOOR, 1))
        store(scratch.emission, (year, k, 1), if_positive(noise, odd, 0))


@inlined
def _fourth(x: Any) -> Any:
    return (x * x) * (x * x)


@inlined
def _more_than(rise: Any, smallest: Any, fixed: Fixed, group: int) -> tuple[Any, Any]:
    """In proportion to the chance of a larger rise: in a partial loss, and in a whole one."""
    near = 1 + (rise - smallest) * (1 / load(fixed.loss_scale, group))
    share = rise * (1 / load(fixed.clearing, group))
    return 1 / (near * near * (1 + 16 * _fourth(share))), 1 / (1 + _fourth(share) * share)


@inlined
def tabulate_losses(
    yearly: Yearly, fixed: Fixed, grid: Grid, scratch: Scratch, at: tuple[int, int]
) -> None:
    group, year = at
    smallest, whole_share = load(yearly.smallest, at), load(fixed.whole_share, group)
    partial, whole = _more_than(smallest, smallest, fixed, group)
    of_partial, of_whole = (1 - whole_share) / partial, whole_share / whole
    for k in range(1, LEVELS):
        left = _more_than(maximum(grid.step * (k + 0.5), smallest), smallest, fixed, group)
        part = of_whole * (whole - left[1])
        store(scratch.losses, (year, ANY, k), part + of_partial * (partial - left[0]))
        store(scratch.losses, (year, WHOLE, k), part)
        partial, whole = left


@inlined
def start_prior(fixed: Fixed, grid: Grid, group: int, k: int) -> tuple[Any, Any]:
    """The first year's prior at one level: of intact land, and of land cleared before."""
    level, old_share = grid.lowest + grid.step * k, load(fixed.old_share, group)
    sharpness = 1 / maximum(load(fixed.start_spread, group), grid.step * 0.5)
    offset = level - load(fixed.start, group)
    intact = (1 - old_share) * sharpness * _student(offset * offset * sharpness * sharpness)
    off = level - load(fixed.intact, group) - load(fixed.reach, group)
    old = if_positive(off, old_share / load(fixed.clearing, group), 0)
    return intact * grid.step + FLOOR, old * grid.step


@inlined
def move(
    yearly: Yearly,
    fixed: Fixed,
    grid: Grid,
    scratch: Scratch,
    at: tuple[int, int],
    regime: int,
    backward: bool,
) -> None:
    """`moved` is `state` after drift or a gain, and `gained` the gain's part of that."""
    state, moved, gained = scratch.state[regime], scratch.moved[regime], scratch.gained[regime]
    moves, group = load(yearly.moves, at), at[0]
    gain = moves * load(fixed.recovery_rate if regime else fixed.gain_rate, group)
    # A two-sided geometric step of ratio ρ has variance 2ρ / (1 − ρ)².
    v = moves * load(yearly.drift, at) / (grid.step * grid.step)
    ratio = v / (1 + v + (1 + v + v) * inverse_sqrt(1 + v + v))
    drifts = (1 - gain) * (1 - ratio) / (1 + ratio)
    # Over half a step, each exponential keeps this share of its mass.
    near = exp(grid.step * (-0.5 / SMALL_GAIN))
    wide = exp(-0.5 * grid.step / maximum(load(fixed.clearing, group), 2 * SMALL_GAIN))
    near_share, wide_share = gain * (1 - WIDE_GAINS) * near, gain * WIDE_GAINS * wide
    stays = gain - near_share - wide_share
    near, wide = near * near, wide * wide
    near_share, wide_share = near_share * (1 - near), wide_share * (1 - wide)

    run = near_run = wide_run = splat(0, state)
    for i in range(LEVELS):
        k = i if backward else LEVELS - 1 - i
        here = load(state, k)
        part = near_share * near_run + wide_share * wide_run + stays * here
        run = run * ratio + here
        store(gained, k, part)
        store(moved, k, part + drifts * run)
        near_run, wide_run = near_run * near + here, wide_run * wide + here
    run = splat(0, state)
    for i in range(LEVELS):
        k = LEVELS - 1 - i if backward else i
        store(moved, k, load(moved, k) + drifts * run)
        run = (run + load(state, k)) * ratio


@inlined
def rise_by_losses(scratch: Scratch, year: int, kind: int) -> None:
    """risen[k] = Σ_d losses[d] · at_risk[k − d], four levels at a time.

    `at_risk` opens with three zeros, so that all four sums can run to the same end.
    """
    losses, at_risk = scratch.losses[year, kind], scratch.at_risk
    for k in range(0, LEVELS, 4):
        a = b = c = d = splat(0, losses)
        u, v, w = load(at_risk, k + 5), load(at_risk, k + 4), load(at_risk, k + 3)
        for rise in range(1, k + 4):
            p, t = load(losses, rise), load(at_risk, k + 3 - rise)
            a, b, c, d = a + p * t, b + p * w, c + p * v, d + p * u
            u, v, w = v, w, t
        for i, total in enumerate((a, b, c, d)):
            store(scratch.risen, k + i, total)
