"""The line from intact to cleared land, along which the index is read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpd_core.errors import InputError, did_you_mean
from cpd_core.model.classes import ClassModel
from cpd_core.model.kernels.constants import RIDGE

# Typical values of a closed canopy and of bare ground, × 10000.
CANOPY_AND_GROUND = {
    "violet": (130, 550),
    "deep_blue": (140, 650),
    "blue": (160, 750),
    "green": (420, 1200),
    "red": (250, 1700),
    "nir": (3200, 2600),
    "swir12": (3100, 3500),
    "swir16": (1450, 3700),
    "mir": (520, 2600),
    "ndvi": (8500, 1500),
    "evi": (5000, 1000),
    "evi2": (5000, 1000),
}
TO_BARE = 2.0  # cleared land keeps grass and slash, so bare ground lies this far along the line
INTACT = 0.3  # the highest index of land that shows what the background is like
APART = 5.0  # background standard deviations; with less, "half cleared" is ordinary background


class Line(NamedTuple):
    """It is the same everywhere. Each cell then finds where its own intact land lies on it."""

    origin: np.ndarray  # (band, slot): μ, where the index is 0
    direction: np.ndarray  # (band, slot): d, from there to where it is 1

    @classmethod
    def of_classes(cls, model: ClassModel) -> "Line":
        return cls(model.means[0], class_direction(model))

    @classmethod
    def of_vegetation(cls, bands: Sequence[str], n_slots: int) -> "Line":
        ends = np.array([CANOPY_AND_GROUND[band] for band in bands], float)
        canopy, ground = ends.T[..., None].repeat(n_slots, axis=2)
        return cls(canopy, (ground - canopy) / TO_BARE)

    @property
    def noise(self) -> np.ndarray:
        """(band,): a first guess at the standard deviation of one look."""
        return np.clip(np.abs(self.origin).mean(axis=1) / 10, 50, 300)

    def levels(self, model: ClassModel) -> np.ndarray:
        """The mean index of each class."""
        return np.tensordot(model.means - self.origin, self._weights(model))

    def spreads(self, model: ClassModel) -> np.ndarray:
        """Its variance."""
        weights = self._weights(model)
        return np.tensordot(model.temporal, weights.T @ model.spectral @ weights)

    def _weights(self, model: ClassModel) -> np.ndarray:
        """(band, slot): of each value in a year's index, if the noise is as in the model."""
        noise = model.spectral + RIDGE * np.diag(model.spectral.diagonal())
        weights = np.linalg.lstsq(noise, self.direction)[0]
        return weights / max(np.vdot(weights, self.direction), 1e-9)


def class_direction(model: ClassModel) -> np.ndarray:
    """Toward the median change class, and alike on all dates unless that loses most of it.

    Classes differ most at the season's edges, but so does one forest from year to year.
    """
    direction = np.median(model.means[1:], axis=0) - model.means[0]
    flat = np.broadcast_to(direction.mean(axis=1, keepdims=True), direction.shape)
    return flat if 3 * np.vdot(flat, flat) > np.vdot(direction, direction) else direction


def separation(model: ClassModel) -> float:
    """How many of the background's standard deviations lie between it and cleared land."""
    direction = class_direction(model).ravel()
    background = np.kron(model.spectral, model.temporal[0])
    spread = background + np.trace(background) / len(background) * np.eye(len(background))
    weights = np.linalg.lstsq(spread, direction)[0]
    return float(weights @ direction / np.sqrt(max(weights @ background @ weights, 1e-30)))


def require_known(bands: Sequence[str]) -> None:
    for band in bands:
        if band not in CANOPY_AND_GROUND:
            raise InputError(f"There is no band '{band}'. {did_you_mean(band, CANOPY_AND_GROUND)}")
