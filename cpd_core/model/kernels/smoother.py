"""Forward–backward over a pixel's hidden level, with a pixel in each lane.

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

from cpd_core.model.kernels.elementary import exp, log
from cpd_core.model.kernels.jit import inlined, lean
from cpd_core.model.kernels.lanes import (
    across_lanes,
    from_lanes,
    if_positive,
    inverse_sqrt,
    load,
    maximum,
    splat,
    store,
    zero_lanes,
)

LEVELS = 32
MARGIN = 2.0  # of the grid, beyond the pixel's lowest and highest year
SETTLES = 0.1  # chance in a year that recovering land becomes steady, and that it starts recovering
SMALL_GAIN, WIDE_GAINS = 4.0, 0.2  # mean of most gains; the share that are as wide as a clearing
STUDENT_PEAK = 0.3796  # of the density with five degrees of freedom
_FLOOR = 1e-14  # keeps products clear of slow denormal numbers
_STEADY, _RECOVERING = range(2)
_ANY, _WHOLE = range(2)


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


class Smoothed(NamedTuple):
    """Posteriors (pixel, year), then (pixel,)."""

    level: np.ndarray
    variance: np.ndarray
    p_loss: np.ndarray  # that counts
    p_rise: np.ndarray  # any loss
    p_whole: np.ndarray  # a whole one; only if fitting
    p_gain: np.ndarray  # on steady land
    p_recovery: np.ndarray  # a gain on recovering land
    p_steady: np.ndarray
    p_odd: np.ndarray
    p_old: np.ndarray
    p_no_loss: np.ndarray  # only if not fitting
    log_likelihood: np.ndarray


class _Scratch(NamedTuple):
    emission: np.ndarray  # (year, level, 2, lane): all of it, then the odd year's part
    forward: np.ndarray  # (year, regime, level, lane)
    losses: np.ndarray  # (year, any or whole, rise, lane): probabilities
    state: np.ndarray  # (regime, level, lane)
    moved: np.ndarray  # (regime, level, lane)
    gained: np.ndarray  # (regime, level, lane)
    risen: np.ndarray  # (level, lane)
    at_risk: np.ndarray  # (level + 3, lane)


class _Grid(NamedTuple):
    lowest: Any
    step: Any


def smooth(yearly: Yearly, fixed: Fixed, fitting: bool = False) -> Smoothed:
    n_pixels, n_years = yearly.reading.shape
    inputs = Yearly(*map(across_lanes, yearly)), Fixed(*map(across_lanes, fixed))
    groups = len(inputs[0].reading)
    shapes = [(groups, n_years)] * 9 + [(groups,)] * 3
    found = Smoothed(*map(zero_lanes, shapes))
    work: list[tuple[int, ...]] = [(n_years, LEVELS, 2), (n_years, 2, LEVELS), (n_years, 2, LEVELS)]
    work += [(2, LEVELS)] * 3 + [(LEVELS,), (LEVELS + 3,)]
    _smooth_groups(*inputs, fitting, found, _Scratch(*map(zero_lanes, work)))
    return Smoothed(*(from_lanes(array, n_pixels) for array in found))


@lean
def _smooth_groups(
    yearly: Yearly, fixed: Fixed, fitting: bool, found: Smoothed, scratch: _Scratch
) -> None:
    for group in range(len(yearly.reading)):
        grid = _lay_grid(yearly, group)
        for year in range(yearly.reading.shape[1]):
            _tabulate_densities(yearly, fixed, grid, scratch, (group, year))
            _tabulate_losses(yearly, fixed, grid, scratch, (group, year))
        without = splat(0, scratch.state)
        for every_loss in range(int(fitting), 2):
            total = _forward(yearly, fixed, grid, scratch, group, every_loss)
            if every_loss:
                store(found.log_likelihood, group, total)
                store(found.p_no_loss, group, exp(0 - maximum(total - without, 0)))
            without = total
        _backward(yearly, fixed, grid, scratch, group, fitting, found)


@inlined
def _lay_grid(yearly: Yearly, group: int) -> _Grid:
    below = above = splat(-1e9, yearly.reading)
    for year in range(yearly.reading.shape[1]):
        z, noise = load(yearly.reading, (group, year)), load(yearly.noise, (group, year))
        below = maximum(below, if_positive(noise, 0 - z, below))
        above = maximum(above, if_positive(noise, z, above))
    extent = maximum(above + below, 0) + 2 * MARGIN
    return _Grid(if_positive(below + 1e8, 0 - below, 0) - MARGIN, extent * (1 / (LEVELS - 1)))


@inlined
def _student(square: Any) -> Any:
    x = 1 + square * 0.2
    return STUDENT_PEAK / (x * x * x)


@inlined
def _tabulate_densities(
    yearly: Yearly, fixed: Fixed, grid: _Grid, scratch: _Scratch, at: tuple[int, int]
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
        store(scratch.emission, (year, k, 0), if_positive(noise, usual + odd + _FLOOR, 1))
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
def _tabulate_losses(
    yearly: Yearly, fixed: Fixed, grid: _Grid, scratch: _Scratch, at: tuple[int, int]
) -> None:
    group, year = at
    smallest, whole_share = load(yearly.smallest, at), load(fixed.whole_share, group)
    partial, whole = _more_than(smallest, smallest, fixed, group)
    of_partial, of_whole = (1 - whole_share) / partial, whole_share / whole
    for k in range(1, LEVELS):
        left = _more_than(maximum(grid.step * (k + 0.5), smallest), smallest, fixed, group)
        part = of_whole * (whole - left[1])
        store(scratch.losses, (year, _ANY, k), part + of_partial * (partial - left[0]))
        store(scratch.losses, (year, _WHOLE, k), part)
        partial, whole = left


@inlined
def _start(fixed: Fixed, grid: _Grid, group: int, k: int) -> tuple[Any, Any]:
    """The first year's prior at one level: of intact land, and of land cleared before."""
    level, old_share = grid.lowest + grid.step * k, load(fixed.old_share, group)
    sharpness = 1 / maximum(load(fixed.start_spread, group), grid.step * 0.5)
    offset = level - load(fixed.start, group)
    intact = (1 - old_share) * sharpness * _student(offset * offset * sharpness * sharpness)
    off = level - load(fixed.intact, group) - load(fixed.reach, group)
    old = if_positive(off, old_share / load(fixed.clearing, group), 0)
    return intact * grid.step + _FLOOR, old * grid.step


@inlined
def _move(
    yearly: Yearly,
    fixed: Fixed,
    grid: _Grid,
    scratch: _Scratch,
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
def _rise(scratch: _Scratch, year: int, kind: int) -> None:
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


@inlined
def _forward(
    yearly: Yearly, fixed: Fixed, grid: _Grid, scratch: _Scratch, group: int, every_loss: int
) -> Any:
    """The log likelihood. Without `every_loss`, that of the paths with no loss that counts."""
    state, moved, forward = scratch.state, scratch.moved, scratch.forward
    total, ceiling = splat(0, state), load(fixed.ceiling, group) - grid.lowest
    for year in range(len(forward)):
        at = group, year
        rate = load(yearly.loss_rate, at) * load(yearly.moves, at)
        if year:
            settles = SETTLES * load(yearly.moves, at)
            for k in range(LEVELS):
                steady = load(forward, (year - 1, _STEADY, k))
                recovering = load(forward, (year - 1, _RECOVERING, k))
                store(state, (_STEADY, k), steady + settles * recovering)
                store(state, (_RECOVERING, k), (1 - settles) * recovering)
                both = steady + recovering
                spent = if_positive(ceiling - grid.step * k, 0, both)
                store(scratch.at_risk, k + 3, both if every_loss else spent)
            for regime in range(2):
                _move(yearly, fixed, grid, scratch, at, regime, False)
            _rise(scratch, year, _ANY)
        mass = splat(0, state)
        for k in range(LEVELS):
            if year:
                steady = (1 - rate) * load(moved, (_STEADY, k))
                recovering = (1 - rate) * load(moved, (_RECOVERING, k))
                recovering += rate * load(scratch.risen, k)
            else:
                intact, old = _start(fixed, grid, group, k)
                steady, recovering = (1 - SETTLES) * (intact + old), SETTLES * (intact + old)
            density = load(scratch.emission, (year, k, 0))
            store(state, (_STEADY, k), steady * density)
            store(state, (_RECOVERING, k), recovering * density)
            mass += (steady + recovering) * density
        total += log(mass)
        share = 1 / mass
        for regime in range(2):
            for k in range(LEVELS):
                store(forward, (year, regime, k), load(state, (regime, k)) * share + _FLOOR)
    return total


@inlined
def _backward(
    yearly: Yearly,
    fixed: Fixed,
    grid: _Grid,
    scratch: _Scratch,
    group: int,
    fitting: bool,
    found: Smoothed,
) -> None:
    """`state` holds the likelihood of the years ahead."""
    state, moved, forward = scratch.state, scratch.moved, scratch.forward
    ceiling = load(fixed.ceiling, group) - grid.lowest
    for regime in range(2):
        for k in range(LEVELS):
            store(state, (regime, k), splat(1, state))
    for year in range(len(forward) - 1, -1, -1):
        at = group, year
        _describe(fixed, grid, scratch, group, year, found)
        if not year:
            break
        for k in range(LEVELS):
            density = load(scratch.emission, (year, k, 0))
            for regime in range(2):
                store(state, (regime, k), load(state, (regime, k)) * density)
            store(scratch.at_risk, LEVELS + 2 - k, load(state, (_RECOVERING, k)))  # upside down
        wholes = splat(0, state)
        for kind in range(_WHOLE if fitting else _ANY, -1, -1):
            _rise(scratch, year, kind)
            for k in range(LEVELS * kind):
                both = load(forward, (year - 1, _STEADY, k)) + load(
                    forward, (year - 1, _RECOVERING, k)
                )
                wholes += both * load(scratch.risen, LEVELS - 1 - k)
        for regime in range(2):
            _move(yearly, fixed, grid, scratch, at, regime, True)
        rate = load(yearly.loss_rate, at) * load(yearly.moves, at)
        settles = SETTLES * load(yearly.moves, at)
        mass = rises = losses = gains = recoveries = splat(0, state)
        for k in range(LEVELS):
            steady = load(forward, (year - 1, _STEADY, k))
            recovering = load(forward, (year - 1, _RECOVERING, k))
            risen = rate * load(scratch.risen, LEVELS - 1 - k)
            if_steady = risen + (1 - rate) * load(moved, (_STEADY, k))
            if_recovering = risen + (1 - rate) * load(moved, (_RECOVERING, k))
            if_recovering += settles * (if_steady - if_recovering)
            store(state, (_STEADY, k), if_steady)
            store(state, (_RECOVERING, k), if_recovering)
            mass += steady * if_steady + recovering * if_recovering
            risen *= steady + recovering
            rises, losses = rises + risen, losses + if_positive(ceiling - grid.step * k, risen, 0)
            gains += (steady + settles * recovering) * load(scratch.gained, (_STEADY, k))
            recoveries += (1 - settles) * recovering * load(scratch.gained, (_RECOVERING, k))
        share = 1 / mass
        store(found.p_rise, at, rises * share)
        store(found.p_whole, at, wholes * rate * share)
        store(found.p_loss, at, losses * share)
        store(found.p_gain, at, gains * (1 - rate) * share)
        store(found.p_recovery, at, recoveries * (1 - rate) * share)
        for regime in range(2):
            for k in range(LEVELS):
                store(state, (regime, k), load(state, (regime, k)) * share + _FLOOR)


@inlined
def _describe(
    fixed: Fixed, grid: _Grid, scratch: _Scratch, group: int, year: int, found: Smoothed
) -> None:
    state, forward, at = scratch.state, scratch.forward, (group, year)
    mass = first = second = steady = odd = old = splat(0, state)
    for k in range(LEVELS):
        p = load(forward, (year, _STEADY, k)) * load(state, (_STEADY, k))
        steady += p
        p += load(forward, (year, _RECOVERING, k)) * load(state, (_RECOVERING, k))
        mass, first, second = mass + p, first + p * k, second + p * (k * k)
        odd += p * load(scratch.emission, (year, k, 1)) / load(scratch.emission, (year, k, 0))
        if not year:
            intact, before = _start(fixed, grid, group, k)
            old += p * before / (intact + before)
    share = 1 / mass
    first *= share
    store(found.level, at, grid.lowest + grid.step * first)
    store(
        found.variance,
        at,
        (maximum(second * share - first * first, 0) + 1 / 12) * grid.step * grid.step,
    )
    store(found.p_steady, at, steady * share)
    store(found.p_odd, at, odd * share)
    store(found.p_old, group, old * share)
