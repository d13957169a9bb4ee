"""A pixel's level and chance of loss in every year, seen or not."""

import numpy as np
from scipy.special import ndtr

from cpd_core.model.adaptive.dynamics import OFF, Dynamics
from cpd_core.model.adaptive.robust import at_years, earliest, latest, shifted
from cpd_core.model.adaptive.spells import Trajectory
from cpd_core.model.kernels.constants import SMALLEST
from cpd_core.model.kernels.smoother import smooth
from cpd_core.model.kernels.states import Fixed, Yearly


def trajectory_of(
    reading: np.ndarray, dynamics: Dynamics, yearly: Yearly, fixed: Fixed
) -> tuple[Trajectory, np.ndarray]:
    """Also the chance (pixel,) of any loss."""
    smoothed, noise, seen = smooth(yearly, fixed, p_no_loss=True), dynamics.noise, yearly.noise > 0
    z, spread = smoothed.level, np.sqrt(smoothed.variance)
    level = noise.restore(z)
    slope = noise.slope(level)

    # Nothing bears on the years after the last one seen, so they keep their prior.
    after = (earliest(seen) == seen.shape[1]) & seen.any(axis=1, keepdims=True)
    unseen = after * yearly.loss_rate * ndtr((fixed.ceiling - z[:, -1]) / spread[:, -1])[:, None]
    # Land that is cleared when first seen was cleared before the record, or in the years between.
    between = (latest(seen) < 0) | (seen & ~yearly.moves)
    prior = between * (np.arange(seen.shape[1]) > 0) * yearly.loss_rate
    odds = prior / (prior.sum(axis=1, keepdims=True) + fixed.old_share[:, None] + 1e-30)
    early = odds * ndtr((level[:, :1] - OFF) / (spread * slope)[:, :1])

    spared = smoothed.p_no_loss * (1 - unseen).prod(axis=1) * (1 - early.sum(axis=1))
    small = _too_small(noise.restore(yearly.reading), seen)
    p_loss = (smoothed.p_loss * ~small + unseen + early).astype(np.float32)
    path = Trajectory(
        seen, reading, level, spread * slope, yearly.smallest * slope, p_loss, smoothed.p_gain
    )
    p_change = np.clip(1 - spared, p_loss.max(axis=1), p_loss.sum(axis=1))
    return path, p_change.clip(0, 1).astype(np.float32)


def _too_small(reading: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The years across which the two readings on either side never rise by the smallest loss.

    The smoother has no smaller step, so on quiet land it would take one for a loss.
    """
    before = at_years(reading, shifted(latest(seen), 1, -1), np.nan)
    after = at_years(reading, earliest(seen), np.nan)
    lowest = np.fmin(before, at_years(before, shifted(latest(seen), 1, -1), np.nan))
    highest = np.fmax(after, at_years(after, earliest(seen) + 1, np.nan))
    return highest - lowest < SMALLEST
