"""The sum over every history of a pixel: stable, mixed, converted, or never background.

A pixel's background years hold to its own baseline, or else the pixel is *loose*, and they vary
as freely as the background class does. Likelihoods are relative to each year's remainder R.
"""

from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.baseline import Noise, between, level, step, without
from cpd_core.model.adaptive.constants import HALF, LARGEST_MIX, LOOSE
from cpd_core.model.adaptive.sequences import chain_classes
from cpd_core.model.jit import inlined, kernel
from cpd_core.model.segments import FIRST_CHANGE, NEVER, STABLE

# A year's scores: one for each change class, and then these.
BACKGROUND, INDEX, PRECISION = -3, -2, -1
_BEST, _LOOSE = 4, 5  # columns of the running sums, after the four of `Years`
_NEGLIGIBLE = 30.0  # nats; no rate is small enough for such a term to matter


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


def sum_histories(values: np.ndarray, bounds: np.ndarray, prior: Prior, nudge: np.ndarray) -> Sums:
    """`nudge` (pixel, start) is added to the log prior of each history with that start."""
    n_pixels, n_classes = len(values), len(prior.alpha)
    shapes = [(len(bounds),), (len(bounds),), (), (3, n_classes), (2,)]
    sums = Sums(*(np.zeros((n_pixels, *shape), np.float32) for shape in shapes))
    _sum_pixels(values, bounds, prior, nudge, sums)
    return sums


@kernel
def _sum_pixels(
    values: np.ndarray, bounds: np.ndarray, prior: Prior, nudge: np.ndarray, sums: Sums
) -> None:
    whole_prior, mixed_prior, blip_prior, alpha, later, switch, smallest, noise = prior
    p_whole, p_mixed, p_blip, p_class, fraction = sums
    n_pixels, n_years, _ = values.shape
    n_classes, n_configurations = len(alpha), len(bounds)
    running = np.zeros((n_years + 1, 6))
    likelihood, chain = np.empty((n_years, n_classes)), np.empty((n_years + 1, n_years, n_classes))
    whole, mixed = np.empty(n_configurations), np.full(n_configurations, -np.inf)
    moments, blips = np.empty((n_configurations, 2)), np.empty(n_years)
    classes = np.empty((3, n_classes))
    held, loosened = np.log(1 - LOOSE), np.log(LOOSE)

    for pixel in range(n_pixels):
        _accumulate(values, pixel, running)
        every = between(running, 0, n_years)
        if every.n == 0:
            p_whole[pixel, STABLE] = 1
            continue
        loose = loosened + running[n_years, _LOOSE]
        stable = np.logaddexp(held + level(every, noise), loose)
        top = whole[STABLE] = whole_prior[STABLE] + nudge[pixel, n_years] + stable
        whole[NEVER] = whole_prior[NEVER] + nudge[pixel, 0] + running[n_years, _BEST]
        for year in range(n_years):
            inside = between(running, year, year + 1)
            blips[year] = -np.inf
            if 0 < inside.n < every.n:
                fit, _, _ = step(without(every, inside), inside, -HALF, HALF, noise)
                blips[year] = blip_prior + nudge[pixel, n_years] + held + fit
                top = max(top, blips[year])

        for k in range(FIRST_CHANGE, n_configurations):
            start, stop = bounds[k, 0], bounds[k, 1]
            inside = between(running, start, stop)
            outside = without(every, inside)
            whole[k] = mixed[k] = -np.inf
            if inside.n == 0 or running[start, 0] == 0:  # a change must be seen, before and after
                continue
            if mixed_prior[k] > -np.inf:
                fit, moments[k, 0], moments[k, 1] = step(
                    outside, inside, smallest, LARGEST_MIX, noise
                )
                mixed[k] = mixed_prior[k] + nudge[pixel, start] + held + fit
                top = max(top, mixed[k])
            converted = running[stop, _BEST] - running[start, _BEST]
            converted += whole_prior[k] + nudge[pixel, start]
            rest = loose - running[stop, _LOOSE] + running[start, _LOOSE]
            if converted + max(rest, 0.0) + 1 > top - _NEGLIGIBLE:  # `level` is at most 0
                whole[k] = converted + np.logaddexp(held + level(outside, noise), rest)

        # So far each converted year has its best class, which bounds the sum over sequences.
        ceiling = whole[NEVER]
        for k in range(FIRST_CHANGE, n_configurations):
            ceiling = max(ceiling, whole[k])
        if ceiling > top - _NEGLIGIBLE:
            chain_classes(values, pixel, later, switch, likelihood, chain)
        ceiling = max(ceiling, top)
        blip = mean = square = 0.0
        for year in range(n_years):
            blip += np.exp(blips[year] - ceiling)
        whole[STABLE] = np.exp(whole[STABLE] - ceiling)
        total = whole[STABLE] + blip
        classes[:] = 0.0
        for k in range(NEVER, n_configurations):
            share = np.exp(mixed[k] - ceiling) if mixed[k] > top - _NEGLIGIBLE else 0.0
            if share:
                mean += share * moments[k, 0]
                square += share * moments[k, 1]
            bound, whole[k], mixed[k] = whole[k], 0.0, share
            if bound > top - _NEGLIGIBLE:
                start, stop = bounds[k, 0], bounds[k, 1]
                scale, kind = np.exp(bound - ceiling), 2 if k == NEVER else int(stop < n_years)
                for g in range(n_classes):
                    term = scale * chain[stop, start, g] * (later[g] if k == NEVER else alpha[g])
                    classes[kind, g] += term
                    whole[k] += term
            total += whole[k] + share

        mixed[NEVER] = -np.inf
        for k in range(n_configurations):
            p_whole[pixel, k] = whole[k] / total
            p_mixed[pixel, k] = mixed[k] / total if k >= FIRST_CHANGE else 0.0
        for kind in range(3):
            for g in range(n_classes):
                p_class[pixel, kind, g] = classes[kind, g] / total
        p_blip[pixel] = blip / total
        fraction[pixel, 0], fraction[pixel, 1] = mean / total, square / total


@inlined
def _accumulate(values: np.ndarray, pixel: int, running: np.ndarray) -> None:
    width = values.shape[2]
    for year in range(values.shape[1]):
        y = np.float64(values[pixel, year, width + INDEX])
        w = np.float64(values[pixel, year, width + PRECISION])
        best = values[pixel, year, 0]
        for g in range(1, width + BACKGROUND):
            best = max(best, values[pixel, year, g])
        # `baseline` leaves this factor out of its densities, so the others are divided by it.
        factor = 0.5 * np.log(w / (2 * np.pi)) if w > 0 else 0.0
        loose = values[pixel, year, width + BACKGROUND] - factor
        for column, term in enumerate(
            (np.float64(w > 0), w, w * y, w * y * y, best - factor, loose)
        ):
            running[year + 1, column] = running[year, column] + term
