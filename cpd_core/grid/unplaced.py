"""A stand-in grid for points that have ids and no coordinates."""

import zlib
from dataclasses import dataclass

import numpy as np
from affine import Affine

from cpd_core.grid.grid import FAR_AWAY, Grid

_SIDE = 4800  # so wide that points are seldom neighbours


@dataclass(frozen=True)
class Unplaced(Grid):
    """Its pixels are nowhere on Earth, and no place on Earth lies in it."""

    @classmethod
    def of(cls, metres: float) -> "Unplaced":
        """One tile with pixels of this size."""
        return cls("EPSG:6933", Affine.scale(metres, -metres), (_SIDE, _SIDE), _SIDE)

    @property
    def is_placed(self) -> bool:
        return False

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(np.shape(lon), FAR_AWAY), np.full(np.shape(lat), FAR_AWAY)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(np.shape(rows), np.nan), np.full(np.shape(cols), np.nan)

    def is_on_earth(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(rows), bool)


def pixels_of_ids(ids: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A row and a column for each id. A point keeps them when others are added."""
    return np.divmod(np.array([zlib.crc32(name.encode()) for name in ids]) % _SIDE**2, _SIDE)
