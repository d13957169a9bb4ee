"""Imagery as a picture, in true colour if it has the bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from cpd_core.observations import MISSING

_WHITE = {"nir": 5000, "swir16": 4500, "mir": 3500}  # reflectance × 10000; else _BRIGHT
_BRIGHT, _GAMMA = 2200, 1.6
_GREENEST = {"ndvi": 9500, "evi": 7000, "evi2": 7000}
_MIXES = {
    ("red", "green", "blue"): "true colour",
    ("red", "green", "green"): "near true colour, with blue estimated from green",
    ("swir16", "nir", "red"): "false colour, in which vegetation is green and bare land is pink",
    ("mir", "nir", "red"): "false colour, in which vegetation is green and bare land is pink",
}


class Colours(NamedTuple):
    """One scale for all dates, so that two pictures can be compared."""

    bands: tuple[str, ...]  # for red, green and blue; or one band alone
    caption: str

    @classmethod
    def of(cls, bands: Sequence[str]) -> "Colours":
        for mix, caption in _MIXES.items():
            if {*mix} <= {*bands}:
                return cls(mix, caption)
        if band := next((band for band in bands if band in _GREENEST), None):
            return cls((band,), f"{band.upper()}, from brown for bare land to green")
        return cls((bands[0],) * 3, f"the band {bands[0]}, in grey")

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA (..., 4) from values (band, ...) of `bands`. What was not seen is transparent."""
        if len(self.bands) == 1:
            share = values[0] / _GREENEST[self.bands[0]]
            rgb = colormaps["BrBG"](0.1 + 0.85 * share.clip(0, 1) ** 1.5)[..., :3]
        else:
            white = np.array([_WHITE.get(band, _BRIGHT) for band in self.bands], np.float32)
            white[2] *= 1.5 if self.bands[1:] == ("green", "green") != self.bands[:2] else 1
            rgb = (np.moveaxis(values, 0, -1) / white).clip(0, 1) ** (1 / _GAMMA)
        is_seen = (values != MISSING).all(axis=0)
        return (255 * np.concatenate([rgb, is_seen[..., None]], axis=-1)).astype(np.uint8)
