"""What a job takes from a product: its bands, its season and its quality rule."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from cpd_core.errors import InputError
from cpd_core.grid.grid import Grid
from cpd_core.model.steps import Step
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Check, Product
from cpd_core.products.scaling import Mask, Scaling
from cpd_core.products.season import Season


@dataclass(frozen=True)
class Selection:
    """The part of a product that a job uses.

    Attributes:
        bands: Common band names, in the order in which the lake stores them.
        quality: The job's `source.quality`, which replaces the product's default checks.
        require_quality: Refuse imagery that lacks a layer which `quality` needs.
        others: More products in the same record. Their images join those of the first.
        sensor: The `label` of the instrument or product that `product` describes.
        own_grid: The grid of the imagery, once it is known and if it is not the product's.
        steps: How the record's sensors differ, once that has been learnt.
    """

    product_name: str
    bands: tuple[str, ...]
    season: Season
    quality: Mapping[str, list[int] | str] = field(default_factory=dict)
    scaling: Scaling = field(default_factory=Scaling)
    require_quality: bool = True
    others: tuple[str, ...] = ()
    sensor: str | None = None
    own_grid: Grid | None = None
    steps: tuple[Step, ...] = ()

    @property
    def products(self) -> list[Product]:
        return (
            _as_twins((self.product_name, *self.others))
            if self.others
            else [PRODUCTS[self.product_name]]
        )

    @property
    def has_any_images(self) -> bool:
        """Whether its images are not simply one for each date of the season."""
        return bool(self.others) or self.product.is_irregular

    @property
    def title(self) -> str:
        return " and ".join([self.product_name, *self.others])

    @property
    def sensors(self) -> dict[str, Product]:
        """The facts of each kind of image that the record may hold, by their `label`."""
        return {each.label: each for p in self.products for each in (p, *p.instruments)}

    @property
    def product(self) -> Product:
        """The facts by which files are read: the first product's, unless `of` chose others."""
        return self.sensors[self.sensor] if self.sensor else self.products[0]

    def of(self, product: Product) -> "Selection":
        """The same selection, for reading one of its `sensors`."""
        return replace(self, sensor=product.label)

    @property
    def grid(self) -> Grid:
        """The grid of the results."""
        return self.own_grid or PRODUCTS[self.product_name].grid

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
        """The keys of the bands, then those of the quality layers that the checks need."""
        return [*self.bands, *dict.fromkeys(check.layer for check, _ in self.checks)]

    def absent_quality(self, layers: Collection[str], source: str) -> list[str]:
        """Name the quality layers that the checks need, and that are not among `layers`.

        Args:
            layers: The keys of the bands and quality layers that a file or table has.
            source: Its name, for the error if the job itself asks for such a check.
        """
        checks = [check for check, _ in self.checks if check.band in (None, *layers)]
        for check in checks:
            if self.require_quality and check.name in self.quality and check.layer not in layers:
                raise InputError(
                    f"{source} has no layer '{self.product.layer(check.layer).names[0]}', which "
                    f"source.quality.{check.name} needs. Add the layer or drop the setting."
                )
        known = self.product.quality_layers
        needed = {check.layer for check in checks if not known[check.layer].optional}
        if self.product.any_quality_will_do and needed & {*layers}:
            return []
        return sorted(known[key].names[0] for key in needed - {*layers})

    def quality_masks(self, codes: np.ndarray, masked: Mask, key: str) -> dict[str, np.ndarray]:
        """Apply the checks of the quality layer `key`.

        Args:
            codes: The layer's integers, in any shape.
            masked: Where it has no code. Those cells fail.

        Returns:
            For each band that the layer applies to, where a check fails, in the shape of `codes`.
        """
        failed: dict[str | None, np.ndarray] = {}
        flags: dict[str | None, int] = defaultdict(int)  # bits that must be 0 are tested at once
        for check, accept in self.checks:
            if check.layer == key and accept == (0,):
                flags[check.band] |= 2**check.bits - 1 << check.first_bit
            elif check.layer == key:
                so_far, fails = failed.get(check.band, masked), _fails(codes, check, accept)
                failed[check.band] = fails if so_far is np.ma.nomask else so_far | fails
        for band, bits in flags.items():
            so_far, fails = (
                failed.get(band, masked),
                codes & np.array(bits).astype(codes.dtype) != 0,
            )
            failed[band] = fails if so_far is np.ma.nomask else so_far | fails
        if None not in failed:
            return {str(band): fails for band, fails in failed.items()}
        return {b: failed[None] | failed[b] if b in failed else failed[None] for b in self.bands}


@cache
def _as_twins(names: tuple[str, ...]) -> list[Product]:
    """Each product passes over the others' files, rows and layers, as it does a twin's."""
    return [
        replace(PRODUCTS[name], twins=(*PRODUCTS[name].twins, *(n for n in names if n != name)))
        for name in names
    ]


def _fails(codes: np.ndarray, check: Check, accept: tuple[int, ...]) -> np.ndarray:
    value = (codes >> check.first_bit if check.first_bit else codes).astype(np.uint8, copy=False)
    if check.bits < 8:
        value = value & np.uint8(2**check.bits - 1)
    if accept == tuple(range(len(accept))):  # the usual case takes one pass
        return value >= len(accept)
    fails = np.ones(value.shape, bool)
    for passing in accept:
        fails &= value != passing
    return fails
