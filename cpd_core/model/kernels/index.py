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


class Index(NamedTuple):
    """Arrays (image, group, lane)."""

    z: np.ndarray  # 0 on intact land and 1 on cleared land; NaN where nothing was seen
    shift: np.ndarray  # wᵀb: the part of z that comes of changes in the bands' weights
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
    index, bands = Index(*(zero_lanes(x.shape[:2]) for _ in Index._fields)), x.shape[2]
    _project(x, origin, direction, learnt, index, zero_lanes((bands + 2, bands)), zero_lanes((1,)))
    return index


@lean
def _project(
    x: np.ndarray,
    origin: np.ndarray,
    direction: np.ndarray,
    learnt: Spectra,
    index: Index,
    work: np.ndarray,
    weights: np.ndarray,
) -> None:
    n_bands = x.shape[2]
    for image in range(len(x)):
        _learn_noise(x[image], learnt, work)
        # Lane b gets the weight of band b, as the index of a look that is 1 in that band alone.
        for band in range(n_bands):
            work[n_bands + 1, band] = 0
            work[n_bands + 1, band, band] = 1
        precision, moment, _ = _eliminate(learnt, direction[image], work)
        store(weights, 0, moment / precision)
        for group in range(x.shape[1]):
            seen = along = splat(0, x)
            for band in range(n_bands):
                usual = load(learnt.baseline, (group, band))
                along += weights[0, band] * usual
                look = load(x, (image, group, band)) - origin[image, band]
                seen += if_number(look, 1, 0)
                store(work, (n_bands + 1, band), look - usual)
            if not any_positive(seen):
                store(index.z, (image, group), splat(np.nan, x))
                continue
            precision, moment, square = _eliminate(learnt, direction[image], work)
            z, looks = moment / precision, load(learnt.looks, group)
            misfit = (NU + maximum(square - moment * z, 0)) / (NU + seen - 1)
            misfit = if_positive(looks, misfit, 1)
            store(index.z, (image, group), if_positive(precision, z + along, np.nan))
            store(index.shift, (image, group), along)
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
def _eliminate(learnt: Spectra, direction: np.ndarray, work: np.ndarray) -> tuple[Any, Any, Any]:
    """dᵀE⁻¹d, dᵀE⁻¹r and rᵀE⁻¹r, over the bands in which r is a number.

    The last row of `work` holds r. The others are filled with E's lower triangle and with d.
    """
    n_bands, per_pair = work.shape[1], 1 / learnt.pairs[0]
    for band in range(n_bands):
        store(work, (n_bands, band), splat(direction[band], work))
        for other in range(band + 1):
            scale = learnt.scatter[band, other] * (1 + RIDGE * (other == band))
            store(work, (band, other), splat(scale * per_pair, work))
    precision = moment = square = splat(0, work)
    for band in range(n_bands):
        d, r = load(work, (n_bands, band)), load(work, (n_bands + 1, band))
        pivot, r = if_number(r, 1 / load(work, (band, band)), 0), if_number(r, r, 0)
        precision += d * d * pivot
        moment += d * r * pivot
        square += r * r * pivot
        for later in range(band + 1, n_bands):
            slope = load(work, (later, band)) * pivot
            store(work, (n_bands, later), load(work, (n_bands, later)) - slope * d)
            store(work, (n_bands + 1, later), load(work, (n_bands + 1, later)) - slope * r)
            for row in range(later, n_bands):
                entry = load(work, (row, later)) - slope * load(work, (row, band))
                store(work, (row, later), entry)
    return precision, moment, square


@inlined
def _learn_noise(x: np.ndarray, learnt: Spectra, work: np.ndarray) -> None:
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
            store(work, (n_bands + 1, band), if_number(step, step, 0))
        weight = if_number(square, (NU + n_bands) / (NU + square), 0)
        pairs += weight
        for band in range(n_bands):
            step = weight * load(work, (n_bands + 1, band))
            for other in range(band + 1):
                entry = load(work, (band, other)) + step * load(work, (n_bands + 1, other))
                store(work, (band, other), entry)
    share = min(1, MOST_A_DATE / total(pairs))
    learnt.pairs[0] += share * total(pairs)
    for band in range(n_bands):
        for other in range(band + 1):
            learnt.scatter[band, other] += share * total(load(work, (band, other)))
