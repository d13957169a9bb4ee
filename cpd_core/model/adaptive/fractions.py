"""How much of a pixel changed, given that the cover index of each class is its own."""

import numpy as np
from scipy.special import ndtr

from cpd_core.model.adaptive.calibration import Calibration
from cpd_core.model.adaptive.constants import HALF
from cpd_core.model.adaptive.histories import INDEX, PRECISION
from cpd_core.model.classes import ClassModel


def class_levels(model: ClassModel, region: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each class's cover index."""
    gauge = np.linalg.solve(region.noise, region.direction)
    gauge /= max(np.vdot(gauge, region.direction), 1e-9)
    levels = np.einsum("gbt,bt->g", model.means - region.mean, gauge)
    return levels, np.einsum("gst,st->g", model.temporal, gauge.T @ model.spectral @ gauge)


def mixed_fractions(
    model: ClassModel, region: Calibration, alpha: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of the share, from E f and E f² (pixel, 2).

    f is the share if the cleared part has an index of 1, and the sd allows that it may not.
    """
    levels, spreads = class_levels(model, region)
    doubt = alpha @ ((levels - 1) ** 2 + spreads)[1:]
    mean, square = moments.T
    return mean, np.sqrt(np.maximum(square - mean**2, 0) + square * doubt)


def converted_fractions(
    model: ClassModel, region: Calibration, values: np.ndarray, sequences: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of the share: all of the pixel or, as likely beforehand, any part over a half.

    The step in the cover index is held against the step that the new classes would give in full.
    """
    levels, spreads = class_levels(model, region)

    def mean(of: np.ndarray, years: np.ndarray) -> np.ndarray:
        years = years & (values[..., PRECISION] > 0)
        return (of * years).sum(axis=1) / np.maximum(years.sum(axis=1), 1)

    during = sequences > 0
    baseline = mean(values[..., INDEX], ~during)
    full = mean(levels[sequences], during) - baseline
    full = np.where(np.abs(full) < 1e-3, 1e-3, full)
    sd = np.sqrt(mean(spreads[sequences], during) + region.usual_variance) / np.abs(full)
    seen = np.clip((mean(values[..., INDEX], during) - baseline) / full, HALF - sd, 1 + sd)
    edges = np.linspace(HALF, 1, 11)
    slab = np.diff(ndtr((edges - seen[:, None]) / sd[:, None])) / (1 - HALF)
    spike = np.exp(-0.5 * ((1 - seen) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
    weight, share = np.column_stack([slab, spike]), np.append((edges[1:] + edges[:-1]) / 2, 1)
    weight /= weight.sum(axis=1, keepdims=True)
    return weight @ share, np.sqrt(np.maximum(weight @ share**2 - (weight @ share) ** 2, 0))
