"""Forward–backward over the hidden level that `states` describes."""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.elementary import exp, log
from cpd_core.model.kernels.jit import inlined, lean
from cpd_core.model.kernels.lanes import (
    across_lanes,
    from_lanes,
    if_positive,
    load,
    maximum,
    splat,
    store,
    zero_lanes,
)
from cpd_core.model.kernels.states import (
    ANY,
    FLOOR,
    LEVELS,
    RECOVERING,
    SETTLES,
    STEADY,
    WHOLE,
    Fixed,
    Grid,
    Scratch,
    Yearly,
    lay_grid,
    move,
    rise_by_losses,
    start_prior,
    tabulate_densities,
    tabulate_losses,
)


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


def smooth(yearly: Yearly, fixed: Fixed, fitting: bool = False) -> Smoothed:
    n_pixels, n_years = yearly.reading.shape
    inputs = Yearly(*map(across_lanes, yearly)), Fixed(*map(across_lanes, fixed))
    groups = len(inputs[0].reading)
    shapes = [(groups, n_years)] * 9 + [(groups,)] * 3
    found = Smoothed(*map(zero_lanes, shapes))
    work: list[tuple[int, ...]] = [(n_years, LEVELS, 2), (n_years, 2, LEVELS), (n_years, 2, LEVELS)]
    work += [(2, LEVELS)] * 3 + [(LEVELS,), (LEVELS + 3,)]
    _smooth_groups(*inputs, fitting, found, Scratch(*map(zero_lanes, work)))
    return Smoothed(*(from_lanes(array, n_pixels) for array in found))


@lean
def _smooth_groups(
    yearly: Yearly, fixed: Fixed, fitting: bool, found: Smoothed, scratch: Scratch
) -> None:
    for group in range(len(yearly.reading)):
        grid = lay_grid(yearly, group)
        for year in range(yearly.reading.shape[1]):
            tabulate_densities(yearly, fixed, grid, scratch, (group, year))
            tabulate_losses(yearly, fixed, grid, scratch, (group, year))
        without = splat(0, scratch.state)
        for every_loss in range(int(fitting), 2):
            total = _forward(yearly, fixed, grid, scratch, group, every_loss)
            if every_loss:
                store(found.log_likelihood, group, total)
                store(found.p_no_loss, group, exp(0 - maximum(total - without, 0)))
            without = total
        _backward(yearly, fixed, grid, scratch, group, fitting, found)


@inlined
def _forward(
    yearly: Yearly, fixed: Fixed, grid: Grid, scratch: Scratch, group: int, every_loss: int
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
                steady = load(forward, (year - 1, STEADY, k))
                recovering = load(forward, (year - 1, RECOVERING, k))
                store(state, (STEADY, k), steady + settles * recovering)
                store(state, (RECOVERING, k), (1 - settles) * recovering)
                both = steady + recovering
                spent = if_positive(ceiling - grid.step * k, 0, both)
                store(scratch.at_risk, k + 3, both if every_loss else spent)
            for regime in range(2):
                move(yearly, fixed, grid, scratch, at, regime, False)
            rise_by_losses(scratch, year, ANY)
        mass = splat(0, state)
        for k in range(LEVELS):
            if year:
                steady = (1 - rate) * load(moved, (STEADY, k))
                recovering = (1 - rate) * load(moved, (RECOVERING, k))
                recovering += rate * load(scratch.risen, k)
            else:
                intact, old = start_prior(fixed, grid, group, k)
                steady, recovering = (1 - SETTLES) * (intact + old), SETTLES * (intact + old)
            density = load(scratch.emission, (year, k, 0))
            store(state, (STEADY, k), steady * density)
            store(state, (RECOVERING, k), recovering * density)
            mass += (steady + recovering) * density
        total += log(mass)
        share = 1 / mass
        for regime in range(2):
            for k in range(LEVELS):
                store(forward, (year, regime, k), load(state, (regime, k)) * share + FLOOR)
    return total


@inlined
def _backward(
    yearly: Yearly,
    fixed: Fixed,
    grid: Grid,
    scratch: Scratch,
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
            store(scratch.at_risk, LEVELS + 2 - k, load(state, (RECOVERING, k)))  # upside down
        wholes = splat(0, state)
        for kind in range(WHOLE if fitting else ANY, -1, -1):
            rise_by_losses(scratch, year, kind)
            for k in range(LEVELS * kind):
                both = load(forward, (year - 1, STEADY, k)) + load(
                    forward, (year - 1, RECOVERING, k)
                )
                wholes += both * load(scratch.risen, LEVELS - 1 - k)
        for regime in range(2):
            move(yearly, fixed, grid, scratch, at, regime, True)
        rate = load(yearly.loss_rate, at) * load(yearly.moves, at)
        settles = SETTLES * load(yearly.moves, at)
        mass = rises = losses = gains = recoveries = splat(0, state)
        for k in range(LEVELS):
            steady = load(forward, (year - 1, STEADY, k))
            recovering = load(forward, (year - 1, RECOVERING, k))
            risen = rate * load(scratch.risen, LEVELS - 1 - k)
            if_steady = risen + (1 - rate) * load(moved, (STEADY, k))
            if_recovering = risen + (1 - rate) * load(moved, (RECOVERING, k))
            if_recovering += settles * (if_steady - if_recovering)
            store(state, (STEADY, k), if_steady)
            store(state, (RECOVERING, k), if_recovering)
            mass += steady * if_steady + recovering * if_recovering
            risen *= steady + recovering
            rises, losses = rises + risen, losses + if_positive(ceiling - grid.step * k, risen, 0)
            gains += (steady + settles * recovering) * load(scratch.gained, (STEADY, k))
            recoveries += (1 - settles) * recovering * load(scratch.gained, (RECOVERING, k))
        share = 1 / mass
        store(found.p_rise, at, rises * share)
        store(found.p_whole, at, wholes * rate * share)
        store(found.p_loss, at, losses * share)
        store(found.p_gain, at, gains * (1 - rate) * share)
        store(found.p_recovery, at, recoveries * (1 - rate) * share)
        for regime in range(2):
            for k in range(LEVELS):
                store(state, (regime, k), load(state, (regime, k)) * share + FLOOR)


@inlined
def _describe(
    fixed: Fixed, grid: Grid, scratch: Scratch, group: int, year: int, found: Smoothed
) -> None:
    state, forward, at = scratch.state, scratch.forward, (group, year)
    mass = first = second = steady = odd = old = splat(0, state)
    for k in range(LEVELS):
        p = load(forward, (year, STEADY, k)) * load(state, (STEADY, k))
        steady += p
        p += load(forward, (year, RECOVERING, k)) * load(state, (RECOVERING, k))
        mass, first, second = mass + p, first + p * k, second + p * (k * k)
        odd += p * load(scratch.emission, (year, k, 1)) / load(scratch.emission, (year, k, 0))
        if not year:
            intact, before = start_prior(fixed, grid, group, k)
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
