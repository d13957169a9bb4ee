"""The classes of cleared land: how well each fits a year, and how one follows another."""

from dataclasses import dataclass

import numpy as np

from cpd_core.model.adaptive.line import Line
from cpd_core.model.adaptive.robust import shifted
from cpd_core.model.adaptive.student import log_student
from cpd_core.model.classes import ClassModel
from cpd_core.model.kernels.constants import NU
from cpd_core.model.kernels.stored import Stored
from cpd_core.model.likelihood import Fit, Gaussians, class_blocks
from cpd_core.model.settings import DetectSettings

SWITCH = 0.25  # chance that the class is drawn afresh in a year
SETTLED_YEARS = 5  # the last of a spell, which say what the land settled into
_WORTH_SCORING = 0.2  # index below which a year that lies on the line is plain background
_LEAST = -40.0  # of a score; no one year rules a class out
_OFF_LINE = 5.0  # standard deviations from the line, and nats in a year's favour


@dataclass(frozen=True)
class Classifier:
    classes: Gaussians  # of change
    line: Gaussians  # three mixes of the background and the median class
    hidden: np.ndarray  # (change class,): low on the index, yet unlike any such mix

    @classmethod
    def of(cls, model: ClassModel, along: Line, settings: DetectSettings) -> "Classifier":
        kappas = settings.kappa_0, settings.kappa_c
        axes, means, blocks = class_blocks(model, *kappas, settings.components)
        toward = np.median(model.means[1:], axis=0) - along.origin
        mixes = axes.T @ np.array([along.origin + share * toward for share in (-1, 0, 1)])
        if settings.components:
            mixes[:, settings.components :] = means[0, settings.components :]
        classes = Gaussians.of_blocks(axes, means[1:], blocks[1:], min(kappas))
        line = Gaussians.of_blocks(axes, mixes, blocks[[0, 0, 0]], min(kappas))
        apart = _nearest_mix(line.measure(model.means[1:])).quadratic[:, 0]
        return cls(classes, line, (along.levels(model)[1:] < 0.75) & (apart > _OFF_LINE**2))

    def worth_scoring(self, index: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """Mark the years (pixel, year) that may not be plain background."""
        # A pixel's baseline soon follows a class off the line, so the misfit shows only its start.
        off_line = np.logical_or.accumulate(misfit > 3, axis=1) & self.hidden.any()
        return (np.abs(index) > _WORTH_SCORING) | off_line

    def score(self, x: np.ndarray | Stored, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the `wanted` years: the classes' scores, and whether a hidden class wins.

        Scores (year, change class) are log likelihoods, less the best of them.
        """
        years = x.years(wanted) if isinstance(x, Stored) else x[wanted]
        density = log_student(*self.classes.measure(years), NU)
        likeliest = density.argmax(axis=1)
        best, wins = np.take_along_axis(density, likeliest[:, None], 1), self.hidden[likeliest]
        if wins.any():
            on_line = log_student(*_nearest_mix(self.line.measure(years[wins])), NU)
            wins[wins] = (best[wins] > on_line + _OFF_LINE)[:, 0]
        return np.maximum(density - best, _LEAST), wins


def _nearest_mix(fit: Fit) -> Fit:
    """The background's quadratic is a parabola in the mix. This has its lowest value."""
    below, at, above = fit.quadratic.T[..., None]
    slope, curvature = (above - below) / 2, np.maximum((above + below) / 2 - at, 1e-9)
    return Fit(np.maximum(at - slope**2 / (4 * curvature), 0), fit.log_det[:, :1], fit.observed)


def class_posteriors(
    scores: np.ndarray, spell: np.ndarray, alpha: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """(pixel, year, change class) in the years of each `spell`, by forward–backward.

    A spell that opens within the record draws its class from α. After that, and on land cleared
    before the record, the class stays or is drawn afresh from `later`.
    """
    likelihood = np.moveaxis(np.exp(np.maximum(scores, _LEAST)), 1, 0)
    goes_on = (spell & shifted(spell, 1)).T[..., None]
    alpha, later = alpha.astype(np.float32) + np.float32(1e-12), later.astype(np.float32)
    posterior, ones = np.empty(likelihood.shape, np.float32), np.ones((len(later), 1), np.float32)
    for year, fit in enumerate(likelihood):
        kept = (1 - SWITCH) * posterior[year - 1] + SWITCH * later if year else later
        joint = fit * np.where(goes_on[year], kept, alpha if year else later)
        posterior[year] = joint / (joint @ ones)
    ahead = np.ones_like(posterior[0])
    for year in range(len(likelihood) - 1, 0, -1):
        ahead = ahead * likelihood[year]
        ahead = (1 - SWITCH) * ahead / (ahead @ later[:, None]) + SWITCH
        ahead = np.where(goes_on[year], ahead, np.float32(1))
        joint = posterior[year - 1] * ahead
        posterior[year - 1] = joint / (joint @ ones)
    return np.moveaxis(posterior, 0, 1)


def settled_classes(
    posterior: np.ndarray, start: np.ndarray, stop: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The commonest class of the last years before `stop`, leaving out `start` if it can."""
    years = np.arange(posterior.shape[1])
    inside = (years >= start[:, None]) & (years < stop[:, None]) & seen
    from_end = inside[:, ::-1].cumsum(axis=1)[:, ::-1]
    weight = inside * (from_end <= SETTLED_YEARS) * np.where(years == start[:, None], 1e-3, 1)
    return np.einsum("ny,nyg->ng", weight.astype(np.float32), posterior).argmax(axis=1)
