"""Project each observation on the line from intact to cleared land. See docs/adaptive.md.

Only earlier images and the present one are used, so a longer record changes no earlier value.
"""

from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.kernels.constants import BASELINE_LOOKS, MOST_A_DATE, NU, RIDGE
from cpd_core.model.kernels.jit import inlined, lean
from cpd_core.model.kernels.lanes import (
    WIDTH,
    any_positive,
    if_number,
    if_positive,
    inverse_sqrt,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from cpd_core.model.kernels.packing import zero_lanes
from cpd_core.model.kernels.stored import MISSING


class Spectra(NamedTuple):
    """What the projection has learnt of a cell. `project` updates it in place."""

    scatter: np.ndarray  # (band, band): weighted sum of the squared differences of two looks
    pairs: np.ndarray  # (1,): the sum of their weights
    baseline: np.ndarray  # (group, band, lane): b, the pixel's usual offset from the line
    previous: np.ndarray  # (group, band, lane): its last look that had every band, or NaN
    looks: np.ndarray  # (group, lane): how many are in the baseline

    @classmethod
    def prior(cls, groups: int, noise: np.ndarray) -> "Spectra":
        """Before any image. `noise` (band,) is a guess at one look's, which counts as one pair."""
        previous = zero_lanes((groups, len(noise))) + np.float32(np.nan)
        learnt = np.diag(noise**2).astype(np.float32), np.ones(1, np.float32)
        return cls(*learnt, zero_lanes((groups, len(noise))), previous, zero_lanes((groups,)))

    def weights(self, direction: np.ndarray) -> np.ndarray:
        """w (band, slot) over all bands, for d (band, slot)."""
        lower = np.tril(self.scatter).astype(float)
        noise = lower + lower.T - (1 - RIDGE) * np.diag(lower.diagonal())
        weights = np.linalg.solve(noise, direction)
        return weights / np.maximum((weights * direction).sum(axis=0), 1e-30)


class Index(NamedTuple):
    """Arrays (image, group, lane)."""

    z: np.ndarray  # wᵀr, so counted from the pixel's baseline; NaN where nothing was seen
    v: np.ndarray  # its variance
    misfit: np.ndarray  # the factor in v for lying off the line; about 1 on a clear day
    bands: np.ndarray  # how many were seen


def in_lanes(values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Some pixels of values (band, image, pixel) as (image, group, band, lane), NaN if missing."""
    x = np.empty((values.shape[1], -(-len(pixels) // WIDTH), len(values), WIDTH), np.float32)
    x[:, -1:] = np.nan
    _gather(values, pixels.astype(np.uint64), x)
    return x


@lean
def _gather(values: np.ndarray, pixels: np.ndarray, x: np.ndarray) -> None:
    for group in range(x.shape[1]):
        chosen = pixels[group * WIDTH : (group + 1) * WIDTH]
        for band in range(len(values)):
            for image in range(len(x)):
                for lane in range(len(chosen)):
                    value = values[band, image, chosen[lane]]
                    x[image, group, band, lane] = value if value != MISSING else np.nan


def project(x: np.ndarray, origin: np.ndarray, direction: np.ndarray, learnt: Spectra) -> Index:
    """Compute the index of one cell's images, by generalised least squares.

    Args:
        x: From `in_lanes`, in order of date.
        origin: (image, band), μ: intact land.
        direction: (image, band), d: from there to cleared land.
        learnt: From the earlier images.
    """
    index, bands = Index(*zero_lanes((len(Index._fields), *x.shape[:2]))), x.shape[2]
    work = zero_lanes((2, bands + 1, bands)), zero_lanes((bands,))
    _project(x, origin, direction, learnt, index, *work)
    return index


@lean
def _project(
    x: np.ndarray,
    origin: np.ndarray,
    direction: np.ndarray,
    learnt: Spectra,
    index: Index,
    factors: np.ndarray,
    r: np.ndarray,
) -> None:
    n_bands = x.shape[2]
    for image in range(len(x)):
        _learn_noise(x[image], learnt, factors[0], r)
        r[:] = 0  # as if every band had been seen
        _factorise(learnt, direction[image], r, factors[0])
        for group in range(x.shape[1]):
            seen = splat(0, x)
            for band in range(n_bands):
                look, usual = load(x, (image, group, band)), load(learnt.baseline, (group, band))
                seen += if_number(look, 1, 0)
                store(r, band, look - origin[image, band] - usual)
            in_part = any_positive(seen * (n_bands - seen))
            if in_part:
                _factorise(learnt, direction[image], r, factors[1])
            precision, moment, square = _solve(factors[int(in_part)], r)
            precision = if_positive(seen, precision, 0)
            z, looks = moment / precision, load(learnt.looks, group)
            misfit = (NU + maximum(square - moment * z, 0)) / (NU + seen - 1)
            misfit = if_positive(looks, misfit, 1)
            store(index.z, (image, group), if_positive(precision, z, np.nan))
            store(index.v, (image, group), misfit / precision)
            store(index.misfit, (image, group), if_positive(seen, misfit, 0))
            store(index.bands, (image, group), seen)

            looks = minimum(looks + if_positive(precision, 1, 0), BASELINE_LOOKS)
            store(learnt.looks, group, looks)
            gain = inverse_sqrt(maximum(misfit, 1)) / looks
            for band in range(n_bands):
                usual = load(learnt.baseline, (group, band))
                off = load(x, (image, group, band)) - origin[image, band] - usual
                step = gain * (off - z * direction[image, band])
                store(learnt.baseline, (group, band), usual + if_number(step, step, 0))


@inlined
def _factorise(learnt: Spectra, direction: np.ndarray, r: np.ndarray, factor: np.ndarray) -> None:
    """E = L D Lᵀ, over the bands in which r (band, lane) is a number.

    `factor` (band + 1, band, lane) gets L below its diagonal, 1 / D on it, and L⁻¹d as last row.
    """
    n_bands, per_pair = len(r), 1 / learnt.pairs[0]
    for band in range(n_bands):
        store(factor, (n_bands, band), splat(direction[band], r))
        for other in range(band + 1):
            scale = learnt.scatter[band, other] * (1 + RIDGE * (other == band))
            store(factor, (band, other), splat(scale * per_pair, r))
    for band in range(n_bands):
        pivot = if_number(load(r, band), 1 / load(factor, (band, band)), 0)
        store(factor, (band, band), pivot)
        for later in range(band + 1, n_bands):
            slope = load(factor, (later, band)) * pivot
            for row in range(later, n_bands + 1):
                entry = load(factor, (row, later)) - slope * load(factor, (row, band))
                store(factor, (row, later), entry)
            store(factor, (later, band), slope)


@inlined
def _solve(factor: np.ndarray, r: np.ndarray) -> tuple[Any, Any, Any]:
    """dᵀE⁻¹d, dᵀE⁻¹r and rᵀE⁻¹r. It overwrites r."""
    precision = moment = square = splat(0, r)
    for band in range(len(r)):
        own = if_number(load(r, band), load(r, band), 0)
        for earlier in range(band):
            own -= load(factor, (band, earlier)) * load(r, earlier)
        store(r, band, own)
        d, pivot = load(factor, (len(r), band)), load(factor, (band, band))
        precision += d * d * pivot
        moment += d * own * pivot
        square += own * own * pivot
    return precision, moment, square


@inlined
def _learn_noise(x: np.ndarray, learnt: Spectra, work: np.ndarray, steps: np.ndarray) -> None:
    """Add the differences between one image (group, band, lane) and each pixel's last look."""
    n_bands, pairs = x.shape[1], splat(0, x)
    work[:] = 0
    for band in range(n_bands):
        store(work, (n_bands, band), splat(learnt.pairs[0] / learnt.scatter[band, band], x))
    for group in range(len(x)):
        square = whole = splat(0, x)
        for band in range(n_bands):
            whole += load(x, (group, band))
        for band in range(n_bands):
            look, before = load(x, (group, band)), load(learnt.previous, (group, band))
            store(learnt.previous, (group, band), if_number(whole, look, before))
            step = (look - before) * 0.5**0.5
            square += step * step * load(work, (n_bands, band))
            store(steps, band, if_number(step, step, 0))
        weight = if_number(square, (NU + n_bands) / (NU + square), 0)
        pairs += weight
        for band in range(n_bands):
            step = weight * load(steps, band)
            for other in range(band + 1):
                entry = load(work, (band, other)) + step * load(steps, other)
                store(work, (band, other), entry)
    share = min(1, MOST_A_DATE / total(pairs))
    learnt.pairs[0] += share * total(pairs)
    for band in range(n_bands):
        for other in range(band + 1):
            learnt.scatter[band, other] += share * total(load(work, (band, other)))
