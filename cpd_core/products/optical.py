"""The band names that Landsat, Sentinel-2 and HLS share, in catalogues and among their users."""

from collections.abc import Mapping
from dataclasses import replace

from cpd_core.products.product import Band

_ALIASES = {
    "blue": (),
    "green": (),
    "red": (),
    "nir": ("nir08", "nir_narrow"),
    "swir16": ("swir1",),
    "mir": ("swir22", "swir2"),
}
_VALID = -1000, 16000  # dark land comes out a little below 0, and saturation is above this
INDICES = "ndvi", "evi"  # the makers' files lack these, but users' own often have them


def common_bands(fill: int, scale: float = 1e-4, offset: float = 0.0) -> dict[str, Band]:
    """The six bands of reflectance under their common names, and the indices."""
    bands = {b: Band((b, *more), fill, _VALID, scale, offset) for b, more in _ALIASES.items()}
    return bands | {index: Band((index,), -9999, (-9998, 10000)) for index in INDICES}


def numbered(bands: Mapping[str, Band], names: list[tuple[str, ...]]) -> dict[str, Band]:
    """Put one instrument's names first. `names` has them in the order of the common names."""
    own = dict(zip(_ALIASES, names, strict=True))
    return {key: replace(b, names=(*own.get(key, ()), *b.names)) for key, b in bands.items()}


def codes(*numbers: int | str) -> list[tuple[str, ...]]:
    """The names of numbered bands, with and without a leading zero: B04 and B4."""
    return [(*dict.fromkeys([f"B{number:0>2}", f"B{number}"]),) for number in numbers]
