"""Do a Sentinel-2 image's values hold ESA's offset, where no name or catalogue says?

Green leaves reflect under 9% in their darkest band. With the offset, no value is that low.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from cpd_core.errors import InputError
from cpd_core.products.cells import MISSING
from cpd_core.products.optical import INDICES
from cpd_core.products.sentinel2 import OFFSET, OFFSET_SINCE

_GREEN = 2000  # NIR less red, which the offset does not change
_DARK, _NEVER_LEAVES = 900, 1800
_TAKEN_OUT_TWICE = -300  # as by a tool that trusts Earth Search's `raster:bands`
_ENOUGH_PIXELS, _ENOUGH_IMAGES = 20, 3
_AGREEING = 0.85  # share of the images


class Evidence(NamedTuple):
    """What one image's clear pixels show."""

    date: date
    clear: int
    green: int  # how many of them are vegetation
    offset: int | None  # that they suggest
    infrared: float  # their shortwave infrared, which the offset raises and haze does not


def evidence_of(when: date, cells: Mapping[str, np.ndarray]) -> Evidence:
    """Measure one image. `cells` has its values by band, as stored and after the quality checks."""
    bands = [band for band in cells if band not in INDICES]
    stack = np.stack([cells[band].ravel() for band in bands]).astype(int)
    values = dict(zip(bands, stack[:, (stack != MISSING).all(axis=0)], strict=True))
    darkest = np.min([*values.values()], axis=0)
    if not len(darkest):
        return Evidence(when, 0, 0, None, np.nan)
    green = values.get("nir", darkest) - values.get("red", np.inf) >= _GREEN
    low = np.quantile(darkest[green] if green.any() else darkest, 0.1)
    offset = -OFFSET if low < _TAKEN_OUT_TWICE else 0 if low < _DARK else None
    if green.any() and _DARK <= low < _NEVER_LEAVES:
        offset = OFFSET
    infrared = values.get("mir", values.get("swir16"))
    usual = np.nan if infrared is None or not green.any() else np.quantile(infrared[green], 0.1)
    return Evidence(when, len(darkest), int(green.sum()), offset, float(usual))


def stated_offset(setting: str, when: date) -> int:
    """The offset of an image by the job's `source.offset`."""
    return OFFSET * (setting == "all" or (setting == "since-2022" and when >= OFFSET_SINCE))


def offsets_of(images: Sequence[Evidence], source: str) -> list[int | None]:
    """Decide each image's offset. None if it had no clear pixel, and the others disagree.

    An image with much vegetation speaks for itself. The rest follow the others of their side of
    25 January 2022, if those agree. Raises InputError if an image with clear pixels is undecided.
    """
    decided: dict[int, int | None] = {}
    for is_late in False, True:
        era = {n: each for n, each in enumerate(images) if (each.date >= OFFSET_SINCE) == is_late}
        usual = _usual([*era.values()])
        plain = [e.infrared for e in era.values() if e.offset == 0 and np.isfinite(e.infrared)]
        for n, image in era.items():
            own = image.offset if image.green >= _ENOUGH_PIXELS else None
            if own == OFFSET and usual != OFFSET and plain:  # it may only be hazy
                own *= image.infrared - float(np.median(plain)) > 0.7 * OFFSET
            elif own == OFFSET and usual == 0:
                own = 0
            proof = 0 if image.offset == 0 else None  # even one dark pixel rules it out
            decided[n] = next((each for each in (own, usual, proof) if each is not None), None)
    for n, image in enumerate(images):
        if decided[n] is None and image.clear:
            raise InputError(
                f"{source}: it cannot be told whether the Sentinel-2 image of {image.date} holds "
                "ESA's offset of 1000, and a mistake would look like a loss. Keep the makers' "
                'folder names, or set source.offset to "none", "all" or "since-2022".'
            )
    return [decided[n] for n in range(len(images))]


def _usual(era: Sequence[Evidence]) -> int | None:
    votes = Counter(image.offset for image in era if image.offset is not None)
    for offset, count in votes.most_common(1):
        is_enough = count >= _ENOUGH_IMAGES or sum(each.green for each in era) >= _ENOUGH_PIXELS
        if count >= _AGREEING * votes.total() and (is_enough or not offset):
            return offset
    return None
