"""What the background looks like in this region, learnt from a sample of it without labels."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cpd_core.model.adaptive.constants import HALF, Ingredients
from cpd_core.model.adaptive.cover import cover_index
from cpd_core.model.adaptive.student import log_student
from cpd_core.model.classes import ClassModel
from cpd_core.model.likelihood import Gaussians

_TRUST = 10  # the trained model counts as this many of the region's pixels
_MAD = 1.4826  # a normal's standard deviation over its median absolute deviation
_LARGEST_DRIFT = 0.1  # from one year to the next
_MAX_DATES = 8000  # enough for a covariance over the bands


class Calibration(NamedTuple):
    mean: np.ndarray  # (band, date): the region's background
    direction: np.ndarray  # (band, date): from there to cleared land
    noise: np.ndarray  # (band, band): of one date within one pixel
    year_effect: np.ndarray  # (year,): what weather did to the cover index of all pixels
    year_variance: np.ndarray  # (year,): of the index, beyond what its dates' noise explains
    variances: np.ndarray  # (2,): of the index, between background pixels and in a usual year

    @property
    def between_pixels(self) -> float:
        return float(self.variances[0])

    @property
    def usual_variance(self) -> float:
        return float(self.variances[1])

    @property
    def smallest_fraction(self) -> float:
        """A step under twice the yearly noise is taken for drift, however long it lasts."""
        return float(np.clip(2 * self.usual_variance**0.5, 0.02, 0.15))


def calibrate(
    model: ClassModel, gaussians: Gaussians, kappa: float, x: np.ndarray, using: Ingredients
) -> Calibration:
    """From x (pixel, year, band, date). With little background, the trained model prevails."""
    fit = gaussians.measure(x)
    nearest = log_student(*fit, using.nu).argmax(axis=-1)
    intact = (nearest == 0) & (fit.observed > 0)
    # A pixel that looks like background in a lone year is more likely something else.
    padded = np.pad(intact, ((0, 0), (1, 1)))
    intact &= (padded[:, :-2] | padded[:, 2:]) & using.calibrate

    share = intact.any(axis=1).sum() / (intact.any(axis=1).sum() + _TRUST)
    mean = model.means[0] + share * _median(x[intact] - model.means[0].astype(np.float32))
    direction = np.median(model.means[1:], axis=0) - mean
    trained = np.kron(model.spectral, model.temporal[0]) + kappa * np.eye(mean.size)
    noise = np.einsum("atbt->ab", trained.reshape(mean.shape * 2)) / model.n_dates
    pairs = intact[:, 1:] & intact[:, :-1]
    noise = _date_noise((x[:, 1:][pairs] - x[:, :-1][pairs]) / np.sqrt(2), noise, using.nu)

    index, precision = cover_index(x, mean, direction, noise, using.nu)
    index = np.where(precision > 0, index, np.nan)
    variance = 1 / np.where(precision > 0, precision, np.nan)
    baseline = _median(np.where(intact, index, np.nan).T)
    effect = np.zeros(x.shape[1])
    if using.year_effects:
        years_seen = (precision > 0).sum(axis=1)
        effect = _year_effects(index[intact.sum(axis=1) > np.maximum(years_seen / 2, 1)])
    steps = np.diff(index - effect)[pairs]
    step_variance = (variance[:, 1:] + variance[:, :-1])[pairs]

    weights = (np.linalg.solve(noise, direction)).ravel()
    trained_variance = weights @ trained @ weights / max(weights @ direction.ravel(), 1e-9) ** 2
    wander = _blend(_excess_variance(steps, step_variance), trained_variance, share)
    spread = (_MAD * _median(np.abs(baseline[intact.any(axis=1), None]))) ** 2
    # Pixels do not all answer a drought alike.
    year_variance = wander + (effect / 3) ** 2
    between_pixels = _blend(spread[0], trained_variance, share)
    usual = wander + _median(variance[intact if intact.any() else precision > 0][:, None])[0]
    return Calibration(
        mean, direction, noise, effect, year_variance, np.array([between_pixels, usual])
    )


def _blend(regional: float, trained: float, share: float) -> float:
    """Geometrically, since the two may differ by orders of magnitude."""
    return max(regional, 1e-5) ** share * max(trained, 1e-5) ** (1 - share)


def _median(values: np.ndarray) -> np.ndarray:
    """Over the first axis, ignoring NaN, and 0 where there is nothing else."""
    if not len(values):
        return np.zeros(values.shape[1:])
    ordered, count = np.sort(np.moveaxis(values, 0, -1)), np.isfinite(values).sum(axis=0)[..., None]
    middle = [np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2)]
    return np.nan_to_num(middle[0] + middle[1])[..., 0] / 2


def _date_noise(differences: np.ndarray, trained: np.ndarray, nu: float) -> np.ndarray:
    """EM for the scale of a Student-t. Year-to-year differences cancel each pixel's own look."""
    dates = np.moveaxis(differences, 1, 2).reshape(-1, len(trained))
    dates = dates[np.isfinite(dates).all(axis=1)]
    dates = dates[:: len(dates) // _MAX_DATES + 1].astype(np.float64)
    noise = trained
    for _ in range(8):
        distance = np.einsum("na,na->n", dates @ np.linalg.inv(noise), dates)
        weight = (nu + len(noise)) / (nu + distance)
        noise = ((dates.T * weight) @ dates + _TRUST * trained) / (weight.sum() + _TRUST)
    return noise


def _year_effects(index: np.ndarray) -> np.ndarray:
    """The shift that intact pixels share in each year, from weather or an ageing sensor.

    Most of the pixels (pixel, year) may have changed, but each in its own way. So the shift is
    read off the steadiest tenth, and those nearly as steady.
    """
    effect = np.zeros(index.shape[1])
    if len(index) < _TRUST:
        return effect
    cleared = index - _median(index.T)[:, None] >= HALF
    standing = ~cleared.any(axis=1)
    index = index[standing] if standing.sum() >= _TRUST else np.where(cleared, np.nan, index)
    for _ in range(3):
        baseline = np.nanmean(index - effect, axis=1, keepdims=True)
        unrest = np.sqrt(np.nanmean((index - effect - baseline) ** 2, axis=1))
        steady = unrest <= 1.3 * np.sort(unrest)[max(len(unrest) // 10, _TRUST // 2)]
        effect = _median((index - baseline)[steady])
    effect -= np.median(effect)
    # Shifts that the steady pixels could show by chance are dropped. Picking them for their
    # steadiness hides some of their noise, hence the wide margin of three standard errors.
    chance = np.pi / 2 * np.median(unrest[steady]) ** 2 / steady.sum()
    if np.mean(effect**2) < 9 * chance:
        return 0 * effect
    effect -= _lasting_steps(effect)
    return effect - np.median(effect)


def _lasting_steps(effect: np.ndarray) -> np.ndarray:
    """Sudden shifts that hold for three years. They are no weather: every pixel has changed."""
    width = min(5, len(effect))
    level = np.median(sliding_window_view(effect, width), axis=1)
    jumps = np.diff(np.pad(level, (width // 2, (width - 1) // 2), "edge"), prepend=level[0])
    return np.cumsum(np.where(np.abs(jumps) > _LARGEST_DRIFT, jumps, 0))


def _excess_variance(steps: np.ndarray, explained: np.ndarray) -> float:
    """The variance to add to each year, so that the median step is as large as a normal's."""
    excess = (_MAD * steps) ** 2 - explained
    return float(_median(excess[:, None])[0] / 2)
