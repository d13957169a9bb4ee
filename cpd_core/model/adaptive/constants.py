"""The model's few fixed numbers. Fractions are shares of a pixel."""

from typing import NamedTuple

HALF = 0.5  # from here on, a pixel has left the background
LARGEST_MIX = 0.75  # beyond this, the new class alone describes a pixel
MIXED_UP_TO = 0.4  # the largest baseline; green pasture starts not far above it
ROUGHNESS = 0.02  # extra yearly spread of the cover index in a rough pixel
ROUGH, LOOSE, MIXED = 0.2, 0.05, 0.02  # shares of background pixels; see `histories`


class Ingredients(NamedTuple):
    """What the ablation switches off."""

    nu: float = 5.0  # degrees of freedom of every Student-t
    switch: float = 0.25  # chance that the new class is drawn afresh in a year
    own_baseline: bool = True
    partial: bool = True
    calibrate: bool = True
    year_effects: bool = True
