"""The sum over every history of a pixel: stable, mixed, converted, or never background.

A pixel's background years hold to its own baseline, or else the pixel is *loose*, and they vary
as freely as the background class does. Likelihoods are relative to each year's remainder R.
Each SIMD lane is a pixel, so the kernel has no branches.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.adaptive.baseline import Noise, baseline_of, level, split, step
from cpd_core.model.adaptive.constants import HALF, LARGEST_MIX, LOOSE
from cpd_core.model.kernels.elementary import NEVER_HAPPENS, exp, log, log_add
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
from cpd_core.model.segments import FIRST_CHANGE, NEVER, STABLE

# A year's scores: one for each change class, and then these.
BACKGROUND, INDEX, PRECISION = -3, -2, -1
_LOOSE = 4  # the column of the running sums after 1, w, wy and wy²


class Prior(NamedTuple):
    whole: np.ndarray  # (configuration,): log prior; STABLE and NEVER are among these
    mixed: np.ndarray  # (configuration,)
    blip: float  # log prior of a stable pixel with one given odd year
    alpha: np.ndarray  # (change class,): of the first changed year
    later: np.ndarray  # (change class,): of a class drawn afresh, and of old clearings
    switch: float
    smallest: float  # fraction
    noise: Noise


class Sums(NamedTuple):
    """Posterior probabilities. `whole`, `mixed` and `blip` together sum to 1 for each pixel."""

    whole: np.ndarray  # (pixel, configuration)
    mixed: np.ndarray  # (pixel, configuration)
    blip: np.ndarray  # (pixel,)
    first_class: np.ndarray  # (pixel, lasting or recovered or never, change class)
    fraction: np.ndarray  # (pixel, 2): Σ p·f and Σ p·f² over the mixed histories


class _Scratch(NamedTuple):
    running: np.ndarray  # (year + 1, 5, lane)
    likelihood: np.ndarray  # (year, change class + 1, lane): over the best class; then its log
    opening: np.ndarray  # (configuration, change class, lane): posterior of the first class
    onward: np.ndarray  # (change class, lane)
    moments: np.ndarray  # (configuration, 2, lane)


def sum_histories(values: np.ndarray, bounds: np.ndarray, prior: Prior, nudge: np.ndarray) -> Sums:
    """`nudge` (pixel, start) is added to the log prior of each history with that start."""
    n_pixels, n_years, _ = values.shape
    count, n_classes, scores = len(bounds), len(prior.alpha), across_lanes(values)
    shapes = [(count,), (count,), (), (3, n_classes), (2,)]
    sums = Sums(*(zero_lanes((len(scores), *shape)) for shape in shapes))
    shapes = [
        (n_years + 1, 5),
        (n_years, n_classes + 1),
        (count, n_classes),
        (n_classes,),
        (count, 2),
    ]
    place = np.zeros((n_years, n_years + 1), np.int64)  # of each (start, stop) in `bounds`
    place[*bounds[NEVER:].T] = np.arange(NEVER, count)
    _sum_groups(scores, across_lanes(nudge), place, prior, sums, _Scratch(*map(zero_lanes, shapes)))
    return Sums(*(from_lanes(array, n_pixels) for array in sums))


@lean
def _sum_groups(
    scores: np.ndarray,
    nudge: np.ndarray,
    place: np.ndarray,
    prior: Prior,
    sums: Sums,
    scratch: _Scratch,
) -> None:
    for group in range(len(scores)):
        whole, mixed = sums.whole[group], sums.mixed[group]
        _accumulate(scores[group], scratch)
        _sum_sequences(place, prior, scratch, whole)
        blip = _add_background(nudge[group], place, prior, scratch, whole, mixed)
        _normalise(place, scratch, sums, group, blip)


@inlined
def _accumulate(scores: np.ndarray, scratch: _Scratch) -> None:
    running, likelihood = scratch.running, scratch.likelihood
    width = scores.shape[1]
    n_classes = width + BACKGROUND
    for year in range(len(scores)):
        y, w = load(scores, (year, width + INDEX)), load(scores, (year, width + PRECISION))
        # `baseline` leaves this factor out of its densities, so the others are divided by it.
        factor = if_positive(w, 0.5 * log(w * (0.5 / math.pi)), 0)
        loose = load(scores, (year, width + BACKGROUND)) - factor
        for column, term in enumerate((if_positive(w, 1, 0), w, w * y, w * y * y, loose)):
            store(running, (year + 1, column), load(running, (year, column)) + term)
        best = load(scores, (year, 0))
        for g in range(1, n_classes):
            best = maximum(best, load(scores, (year, g)))
        for g in range(n_classes):
            store(likelihood, (year, g), exp(load(scores, (year, g)) - best))
        store(likelihood, (year, n_classes), best - factor)


@inlined
def _sum_sequences(place: np.ndarray, prior: Prior, scratch: _Scratch, whole: np.ndarray) -> None:
    """The log likelihood of each span's converted years, summed over sequences of classes.

    The class stays, or with chance `switch` is drawn afresh. Going back from each stop, `onward`
    is the likelihood of the years ahead given the class that they open with, over its mean.
    """
    _, likelihood, opening, onward, _ = scratch
    n_classes = len(onward)
    for stop in range(1, len(likelihood) + 1):
        log_scale = splat(0, whole)
        for g in range(n_classes):
            store(onward, g, splat(1, whole))
        for start in range(stop - 1, -1 if stop == len(likelihood) else 0, -1):
            k = place[start, stop]
            weights = prior.later if k == NEVER else prior.alpha
            mean = total = splat(0, whole)
            for g in range(n_classes):
                ahead = load(likelihood, (start, g)) * load(onward, g)
                store(onward, g, ahead)
                mean += prior.later[g] * ahead
                total += weights[g] * ahead
            kept, share = (1 - prior.switch) / mean, 1 / maximum(total, 1e-30)
            for g in range(n_classes):
                store(opening, (k, g), weights[g] * load(onward, g) * share)
                store(onward, g, kept * load(onward, g) + prior.switch)
            log_scale += load(likelihood, (start, n_classes))
            store(whole, k, log_scale + log(total))
            log_scale += log(mean)


@inlined
def _add_background(
    nudge: np.ndarray,
    place: np.ndarray,
    prior: Prior,
    scratch: _Scratch,
    whole: np.ndarray,
    mixed: np.ndarray,
) -> Any:
    """Complete each history's log posterior with its background years. Returns that of a blip."""
    running, noise, n_years = scratch.running, prior.noise, len(place)
    held, loose = math.log(1 - LOOSE), math.log(LOOSE) + load(running, (n_years, _LOOSE))
    every, _ = split(running, 0, 0)
    stable = log_add(held + level(every, baseline_of(every, noise), noise), loose)
    store(
        whole, STABLE, prior.whole[STABLE] + load(nudge, n_years) + if_positive(every.n, stable, 0)
    )
    store(whole, NEVER, prior.whole[NEVER] + load(nudge, 0) + load(whole, NEVER))
    blip = splat(NEVER_HAPPENS, whole)
    for start in range(n_years):
        for stop in range(start + 1, n_years + 1 if start else 2):
            outside, inside = split(running, start, stop)
            baseline = baseline_of(outside, noise)
            if stop == start + 1:
                fit, _, _ = step(outside, inside, baseline, -HALF, HALF, noise)
                blip = log_add(blip, if_positive(inside.n * outside.n, fit, NEVER_HAPPENS))
            if start:
                k = place[start, stop]
                # A change must be seen, both before and after.
                seen = load(running, (start, 0)) * inside.n
                shift = if_positive(seen, load(nudge, start), NEVER_HAPPENS)
                fit, mean, square = step(
                    outside, inside, baseline, prior.smallest, LARGEST_MIX, noise
                )
                store(mixed, k, prior.mixed[k] + shift + held + fit)
                store(scratch.moments, (k, 0), mean)
                store(scratch.moments, (k, 1), square)
                rest = loose - load(running, (stop, _LOOSE)) + load(running, (start, _LOOSE))
                rest = log_add(held + level(outside, baseline, noise), rest)
                store(whole, k, prior.whole[k] + shift + load(whole, k) + rest)
    return prior.blip + load(nudge, n_years) + held + blip


@inlined
def _normalise(place: np.ndarray, scratch: _Scratch, sums: Sums, group: int, blip: Any) -> None:
    whole, mixed, first_class = sums.whole[group], sums.mixed[group], sums.first_class[group]
    n_years, top = len(place), blip
    for k in range(len(whole)):
        if k < FIRST_CHANGE:
            store(mixed, k, splat(NEVER_HAPPENS, whole))
        top = maximum(top, maximum(load(whole, k), load(mixed, k)))
    total = exp(blip - top)
    for k in range(len(whole)):
        store(whole, k, exp(load(whole, k) - top))
        store(mixed, k, exp(load(mixed, k) - top))
        total += load(whole, k) + load(mixed, k)
    share = 1 / total
    store(sums.blip, group, exp(blip - top) * share)
    store(whole, STABLE, load(whole, STABLE) * share)
    for start in range(n_years):
        for stop in range(start + 1 if start else n_years, n_years + 1):
            k = place[start, stop]
            p_whole, p_mixed = load(whole, k) * share, load(mixed, k) * share
            store(whole, k, p_whole)
            store(mixed, k, p_mixed)
            kind = 2 if k == NEVER else int(stop < n_years)
            for g in range(first_class.shape[1]):
                term = p_whole * load(scratch.opening, (k, g))
                store(first_class, (kind, g), load(first_class, (kind, g)) + term)
            for moment in range(2):
                term = if_positive(p_mixed, p_mixed * load(scratch.moments, (k, moment)), 0)
                store(sums.fraction, (group, moment), load(sums.fraction, (group, moment)) + term)
