"""What a year does to many pixels at once: weather, or an ageing sensor."""

import numpy as np

from cpd_core.model.adaptive.dynamics import ALWAYS_A_LOSS, HALF
from cpd_core.model.adaptive.robust import MAD, median, running_median, shifted

FEWEST = 8  # pixels that must be seen for a shift to be called shared
_HEAVIEST = 5  # pixels that share the top weight, so that no one of them decides
LARGE_STEP = 0.2  # of a clearing; a shared step this large may be a wide fire
_NEVER_WEATHER = 0.8  # of a clearing


def year_effects(index: np.ndarray) -> np.ndarray:
    """The shift (year,) that pixels share, from an index (pixel, year) with NaN in its gaps.

    Most pixels may change in one year, so each step is read off those that hold their level across
    it. If they all change, that step is left in.
    """
    effect = _without_changes(*_shared_steps(index, _steadiness(index)))
    # If greening were taken out, land that merely keeps its cover would seem to lose it.
    early, late = np.triu_indices(len(effect), 1)
    trend = np.median((effect[late] - effect[early]) / (late - early))
    effect -= min(trend, 0) * np.arange(len(effect))
    return effect - np.median(effect)


def _without_changes(steps: np.ndarray, noise: float) -> np.ndarray:
    """The sum of the steps, less those that take the land too far from its past for too long."""
    effect, left_in = np.zeros(len(steps)), 0.0
    for year, step in enumerate(steps[1:], start=1):
        others = np.abs(np.delete(steps, [0, year]))
        usual = np.hypot(MAD * median(others, empty=0) * len(others) / (len(others) + 1), noise)
        ahead = effect[year - 1] + np.cumsum(steps[year : year + 3]) - np.median(effect[:year])
        now, lasting, known = ahead[0], ahead.min(), len(ahead) == 3
        large = float(np.clip(4 * usual, HALF, _NEVER_WEATHER))
        if step > 0:
            # One year is too little of a past to call a moderate step from it sudden.
            sudden = max(3 * usual, ALWAYS_A_LOSS) if known and year > 1 else large
            change = (lasting > min(sudden, large) or now > _NEVER_WEATHER) and 3 * step > now
        else:
            change = (left_in > 0 and now < -3 * usual) or (known and ahead.max() < -large)
        effect[year], left_in = effect[year - 1] + step * (not change), left_in + step * change
    return effect


def _steadiness(index: np.ndarray) -> np.ndarray:
    """Weights (pixel, step): high for quiet, green pixels whose level is alike on both sides.

    The step's own two years have no say, or the weights would pick pixels for their noise.
    """
    own = MAD**2 * median(np.diff(index) ** 2, empty=0)[:, None]
    variance = own + (np.quantile(own[own > 0], 0.25) if own.any() else 1)
    before = shifted(running_median(index, 2, 0), 2, np.nan)[:, 1:]
    after = shifted(running_median(index, 0, 2), -1, np.nan)[:, 1:]
    level = np.where(np.isnan(before), median(index, empty=0)[:, None], before)
    bare = np.maximum(level - np.quantile(level, 0.1), 0) if len(level) else level
    moved = np.nan_to_num(after - before)
    return variance / ((variance + 2 * moved**2) * (1 + bare**2 / 2)) ** 2


def _core(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Centre and spread. Events make one tail the heavier, and its excess is left out."""
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    below = np.cumsum(weights) - weights / 2
    share = 0.5
    for _ in range(3):
        low, centre, high = np.interp([share - 0.25, share, share + 0.25], below, values)
        spread = MAD * min(centre - low, high - centre)
        under, over = np.interp([centre - 1.5 * spread, centre + 1.5 * spread], values, below)
        share = np.clip((under + over) / 2, 0.3, 0.7)
    return centre, spread


def _shared_steps(index: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Each year's step, shrunk by its standard error, and the usual spread of pixels about it."""
    n_years = index.shape[1]
    steps, spreads, errors = np.zeros(n_years), [], np.full(n_years, np.inf)
    known = index[:, 0]  # each pixel's last index, less the shift so far
    for year in range(1, n_years):
        rise = index[:, year] - known - steps.sum()
        seen = np.isfinite(rise)
        if seen.sum() >= FEWEST:
            rise, weight = rise[seen], weights[seen, year - 1]
            weight = np.minimum(weight, np.sort(weight)[-_HEAVIEST])
            steps[year], spread = _core(rise, weight)
            spreads.append(spread)
            errors[year] = np.pi / 2 * (weight @ weight) / weight.sum() ** 2
        known = np.where(np.isnan(index[:, year]), known, index[:, year] - steps.sum())
    if not spreads:
        return steps, 0.0
    noise, read = float(np.median(spreads)), np.isfinite(errors)
    errors[read] *= noise**2
    # A lone drought among quiet years is as real as its own size says.
    signal = np.maximum(np.median((MAD * steps[read]) ** 2), steps**2 / 4)
    # Errors add up along the years, so steps that chance or small losses could give are dropped.
    signal = np.maximum(signal - 4 * np.median(errors[read]) - (noise / 6) ** 2, 0)
    return steps * signal / (signal + errors + 1e-30), noise
