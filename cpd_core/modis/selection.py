"""What a job takes from a product, and how stored numbers become the lake's values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from cpd_core.errors import InputError
from cpd_core.model.classes import FILLS
from cpd_core.modis.products import PRODUCTS, Band, Check, Product
from cpd_core.modis.season import Season

UNITS = "reflectance x 10000"
MISSING = np.int16(-32768)  # in memory; the lake stores nulls

_COMMON_FILLS = (*FILLS, -3000, -1000)


@dataclass(frozen=True)
class Selection:
    product_name: str
    bands: tuple[str, ...]
    season: Season
    quality: Mapping[str, list[int] | str] = field(default_factory=dict)  # the job's own rule
    units: str | None = None
    insist: bool = True  # that the layers which the job's own rule names are there

    @property
    def product(self) -> Product:
        return PRODUCTS[self.product_name]

    @property
    def checks(self) -> list[tuple[Check, tuple[int, ...]]]:
        """The checks in force, each with the values that pass."""
        rule = []
        for check in self.product.checks:
            accept = self.quality.get(check.name, check.accept)
            if isinstance(accept, list | tuple) and check.band in (None, *self.bands):
                rule.append((check, tuple(accept)))
        return rule

    @property
    def layers(self) -> list[str]:
        """Keys of the bands, then of the quality layers that are consulted."""
        return [*self.bands, *dict.fromkeys(check.layer for check, _ in self.checks)]

    def absent_quality(self, layers: Collection[str]) -> list[str]:
        """NASA's names for the quality layers that these layers should have come with."""
        needed = {check.layer for check, _ in self.checks if check.band in (None, *layers)}
        if self.product.any_quality_will_do and needed & {*layers}:
            return []
        return sorted(self.product.layer(key).names[0] for key in needed - {*layers})

    def clean(self, layers: Mapping[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
        """The bands among `layers`, as int16 × 10000, with MISSING for fill and bad quality."""
        failed: dict[str | None, np.ndarray] = {}
        for check, accept in self.checks:
            if check.layer in layers:
                fails = _fails(layers[check.layer], check, accept)
                failed[check.band] = failed[check.band] | fails if check.band in failed else fails
            elif self.insist and check.name in self.quality and check.band in (None, *layers):
                raise InputError(
                    f"{source} has no layer '{self.product.layer(check.layer).names[0]}', which "
                    f"source.quality.{check.name} needs. Add the layer or drop the setting."
                )
        bands = {}
        for key in filter(layers.__contains__, self.bands):
            values, bad = self._rescale(layers[key], self.product.bands[key], f"{source}, {key}")
            for scope in {key, None} & failed.keys():
                bad |= failed[scope]
            bands[key] = np.where(bad, MISSING, values)
        return bands

    def _rescale(self, raw: np.ndarray, band: Band, source: str) -> tuple[np.ndarray, np.ndarray]:
        """Scale attributes are not trusted: some products multiply by them and some divide."""
        if raw.dtype.itemsize == 1:
            raise InputError(f"{source} holds bytes, as a picture does. Export NASA's own values.")
        if raw.dtype.kind == "f":
            raw = np.rint(np.clip(raw.astype(np.float64), -1e6, 1e6) * self._factor(raw, source))
        # Every fill lies outside the valid range, whether it was scaled or left as it was.
        bad = ~((raw >= band.valid[0]) & (raw <= band.valid[1]))
        if raw.dtype != np.int16:
            raw = np.where(bad, 0, raw).astype(np.int16)
        return raw, bad

    def _factor(self, raw: np.ndarray, source: str) -> int:
        size = np.abs(raw[np.isfinite(raw) & ~np.isin(raw, _COMMON_FILLS) & (raw != 0)])
        size = size[size < 1e15]  # the largest floats are fill too
        if not size.size:
            return 10000
        told, span = _units_of(size), f"values between {size.min():g} and {size.max():g}"
        if told and self.units and told != self.units:
            raise InputError(
                f'{source} has {span}, so `units` cannot be "{self.units}". Remove it.'
            )
        if not (told or self.units):
            raise InputError(
                f"{source}: the units cannot be told from {span}. Put all rows in one unit, and "
                'set `units` to "0-1" or "x10000".'
            )
        return 10000 if (told or self.units) == "0-1" else 1


def _units_of(size: np.ndarray) -> str | None:
    fractional = size != np.round(size)
    if size.max() <= 3.2768 and fractional.any():
        return "0-1"
    mixed = (fractional & (size < 11)).mean() >= 0.002
    per_cent = size.max() <= 100 and (size.max() <= 3 or size.size >= 20 or fractional.any())
    return None if mixed or per_cent or size.min() > 1e5 else "x10000"


def _fails(layer: np.ndarray, check: Check, accept: tuple[int, ...]) -> np.ndarray:
    if layer.dtype.kind == "f":  # a blank flag vouches for nothing
        return ~np.isfinite(layer) | _fails(np.nan_to_num(layer).astype(np.int64), check, accept)
    value = (layer >> check.first_bit if check.first_bit else layer).astype(np.uint8, copy=False)
    value = value & np.uint8(2**check.bits - 1)
    fails = np.ones(value.shape, bool)
    for passing in accept:
        fails &= value != passing
    return fails
