"""Forward–backward over the hidden level that `states` describes."""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.elementary import exp, log
from cpd_core.model.kernels.jit import inlined, lean, prefetch
from cpd_core.model.kernels.lanes import WIDTH, if_positive, load, maximum, splat, store
from cpd_core.model.kernels.packing import deal_group, transpose, zero_lanes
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
    p_whole: np.ndarray  # a whole one; only if asked for
    p_gain: np.ndarray  # on steady land
    p_recovery: np.ndarray  # a gain on recovering land
    p_steady: np.ndarray
    p_odd: np.ndarray
    p_old: np.ndarray
    p_no_loss: np.ndarray  # only if asked for
    log_likelihood: np.ndarray


def smooth(
    yearly: Yearly, fixed: Fixed, p_whole: bool = False, p_no_loss: bool = False
) -> Smoothed:
    n_pixels, n_years = yearly.reading.shape
    columns = (*yearly, *(array[:, None] for array in fixed))
    rows = tuple(np.require(array, np.float32, ["C", "W"]) for array in columns)
    lanes = tuple(zero_lanes(array.shape[1:]) for array in rows)
    inputs = Yearly(*lanes[: len(yearly)]), Fixed(*lanes[len(yearly) :])
    lengths = [n_years] * 9 + [1] * 3
    found = Smoothed(*(zero_lanes((length,)) for length in lengths))
    results = tuple(np.empty((-(-n_pixels // WIDTH), WIDTH, n), np.float32) for n in lengths)
    work: list[tuple[int, ...]] = [(n_years, LEVELS, 2), (n_years, 2, LEVELS), (n_years, 2, LEVELS)]
    work += [(2, LEVELS)] * 3 + [(LEVELS,), (LEVELS + 3,)]
    scratch = Scratch(*map(zero_lanes, work))
    _smooth_groups(rows, lanes, *inputs, p_whole, p_no_loss, scratch, found, results)
    flat = [array.reshape(-1, array.shape[2])[:n_pixels] for array in results]
    return Smoothed(*flat[:9], *(array[:, 0] for array in flat[9:]))


@lean
def _smooth_groups(
    rows: tuple[np.ndarray, ...],
    lanes: tuple[np.ndarray, ...],
    yearly: Yearly,
    fixed: Fixed,
    p_whole: bool,
    p_no_loss: bool,
    scratch: Scratch,
    found: Smoothed,
    results: tuple[np.ndarray, ...],
) -> None:
    """`yearly` and `fixed` name the `lanes`, which hold one group of the `rows` at a time."""
    for group in range(len(results[0])):
        for field in range(len(rows)):
            deal_group(rows[field], group, lanes[field])
        grid = lay_grid(yearly, fixed)
        for year in range(len(yearly.reading)):
            tabulate_densities(yearly, fixed, grid, scratch, year)
            if grid.varies or not year:
                tabulate_losses(yearly, fixed, grid, scratch, year)
            line = (group * len(yearly.reading) + year) * 4 * WIDTH  # in bytes
            for field in range(len(yearly)):
                prefetch(rows[field], line + yearly.reading.nbytes)
                prefetch(results[field], line)
        without = splat(0, scratch.state)
        for every_loss in range(int(not p_no_loss), 2):
            total = _forward(yearly, fixed, grid, scratch, every_loss)
            if every_loss:
                store(found.log_likelihood, 0, total)
                store(found.p_no_loss, 0, exp(0 - maximum(total - without, 0)))
            without = total
        _backward(yearly, fixed, grid, scratch, p_whole, found)
        for field in range(len(results)):
            transpose(found[field], results[field][group])


@inlined
def _forward(yearly: Yearly, fixed: Fixed, grid: Grid, scratch: Scratch, every_loss: int) -> Any:
    """The log likelihood. Without `every_loss`, that of the paths with no loss that counts."""
    state, moved, forward = scratch.state, scratch.moved, scratch.forward
    total, ceiling = splat(0, state), load(fixed.ceiling, 0) - grid.lowest
    for year in range(len(forward)):
        rate = load(yearly.loss_rate, year) * load(yearly.moves, year)
        if year:
            move(yearly, fixed, grid, scratch, year, False)
            rise_by_losses(grid, scratch, year, ANY)
        mass = splat(0, state)
        for k in range(LEVELS):
            if year:
                steady = (1 - rate) * load(moved, (STEADY, k))
                recovering = (1 - rate) * load(moved, (RECOVERING, k))
                recovering += rate * load(scratch.risen, k)
            else:
                intact, old = start_prior(fixed, grid, k)
                steady, recovering = (1 - SETTLES) * (intact + old), SETTLES * (intact + old)
            density = load(scratch.emission, (year, k, 0))
            store(state, (STEADY, k), steady * density)
            store(state, (RECOVERING, k), recovering * density)
            mass += (steady + recovering) * density
        total += log(mass)
        share, settles = 1 / mass, SETTLES * load(yearly.moves, min(year + 1, len(forward) - 1))
        for k in range(LEVELS):
            steady = load(state, (STEADY, k)) * share + FLOOR
            recovering = load(state, (RECOVERING, k)) * share + FLOOR
            if every_loss:
                store(forward, (year, STEADY, k), steady)
                store(forward, (year, RECOVERING, k), recovering)
            # The next year's step starts from here.
            store(state, (STEADY, k), steady + settles * recovering)
            store(state, (RECOVERING, k), (1 - settles) * recovering)
            both = steady + recovering
            spent = if_positive(ceiling - grid.step * k, 0, both)
            store(scratch.at_risk, k + 3, both if every_loss else spent)
    return total


@inlined
def _backward(
    yearly: Yearly,
    fixed: Fixed,
    grid: Grid,
    scratch: Scratch,
    p_whole: bool,
    found: Smoothed,
) -> None:
    """`state` holds the likelihood of the years ahead."""
    state, moved, forward = scratch.state, scratch.moved, scratch.forward
    ceiling = load(fixed.ceiling, 0) - grid.lowest
    for regime in range(2):
        for k in range(LEVELS):
            store(state, (regime, k), splat(1, state))
    for year in range(len(forward) - 1, -1, -1):
        _describe(fixed, grid, scratch, year, found)
        if not year:
            break
        for k in range(LEVELS):
            density = load(scratch.emission, (year, k, 0))
            for regime in range(2):
                store(state, (regime, k), load(state, (regime, k)) * density)
            store(scratch.at_risk, LEVELS + 2 - k, load(state, (RECOVERING, k)))  # upside down
        wholes = splat(0, state)
        for kind in range(WHOLE if p_whole else ANY, -1, -1):
            rise_by_losses(grid, scratch, year, kind)
            for k in range(LEVELS * kind):
                both = load(forward, (year - 1, STEADY, k)) + load(
                    forward, (year - 1, RECOVERING, k)
                )
                wholes += both * load(scratch.risen, LEVELS - 1 - k)
        move(yearly, fixed, grid, scratch, year, True)
        rate = load(yearly.loss_rate, year) * load(yearly.moves, year)
        settles = SETTLES * load(yearly.moves, year)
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
        store(found.p_rise, year, rises * share)
        store(found.p_whole, year, wholes * rate * share)
        store(found.p_loss, year, losses * share)
        store(found.p_gain, year, gains * (1 - rate) * share)
        store(found.p_recovery, year, recoveries * (1 - rate) * share)
        for regime in range(2):
            for k in range(LEVELS):
                store(state, (regime, k), load(state, (regime, k)) * share + FLOOR)


@inlined
def _describe(fixed: Fixed, grid: Grid, scratch: Scratch, year: int, found: Smoothed) -> None:
    state, forward = scratch.state, scratch.forward
    mass = first = second = steady = odd = old = splat(0, state)
    for k in range(LEVELS):
        p = load(forward, (year, STEADY, k)) * load(state, (STEADY, k))
        steady += p
        p += load(forward, (year, RECOVERING, k)) * load(state, (RECOVERING, k))
        mass, first, second = mass + p, first + p * k, second + p * (k * k)
        odd += p * load(scratch.emission, (year, k, 1)) / load(scratch.emission, (year, k, 0))
        if not year:
            intact, before = start_prior(fixed, grid, k)
            old += p * before / (intact + before)
    share = 1 / mass
    first *= share
    store(found.level, year, grid.lowest + grid.step * first)
    store(
        found.variance,
        year,
        (maximum(second * share - first * first, 0) + 1 / 12) * grid.step * grid.step,
    )
    store(found.p_steady, year, steady * share)
    store(found.p_odd, year, odd * share)
    store(found.p_old, 0, old * share)
