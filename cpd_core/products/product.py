"""What cpd needs to know about an imagery product. The facts themselves are in `PRODUCTS`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

from cpd_core.errors import BadFileError, InputError
from cpd_core.files.table import plain
from cpd_core.grid.choice import DEGREES
from cpd_core.grid.grid import Grid
from cpd_core.storage.digest import digest


@dataclass(frozen=True)
class Band:
    """A layer of reflectance, or of a vegetation index.

    Attributes:
        names: What files and columns call it. The maker's own name comes first.
        fill: The stored value that means no data.
        valid: The lowest and highest valid value, as reflectance × 10000.
        scale: Reflectance is the stored value × `scale` + `offset`.
    """

    names: tuple[str, ...]
    fill: int
    valid: tuple[int, int]
    scale: float = 1e-4
    offset: float = 0.0


@dataclass(frozen=True)
class QualityLayer:
    """A layer of quality codes or bit flags.

    Attributes:
        names: What files and columns call it. The maker's own name comes first.
        largest: Its largest code other than fill.
        in_rasters: More names for raster files, which would be too vague for a table's column.
        optional: Imagery without it needs no warning.
    """

    names: tuple[str, ...]
    largest: int
    in_rasters: tuple[str, ...] = ()
    optional: bool = False


@dataclass(frozen=True)
class Check:
    """A test on some bits of a quality layer. A value that fails it becomes missing.

    Attributes:
        name: Its key in a job's `source.quality`.
        layer: The key of the quality layer.
        accept: The values of those bits that pass by default. None lets all pass.
        first_bit: The lowest of the bits, counted from 0.
        bits: How many bits there are, at most 8.
        band: The one band that it applies to. None means all bands.
    """

    name: str
    layer: str
    accept: tuple[int, ...] | None
    first_bit: int = 0
    bits: int = 8
    band: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Product:
    """The facts about one product.

    Attributes:
        name: The value of `product` in a job.
        sensor: The instrument, such as "MODIS".
        grid: The one grid of its files. Left out, results lie on the grid that the imagery has.
        pixel_size: In metres, if it has no `grid`.
        edge: With no `grid`, the edges of its pixels lie at this many metres plus whole pixels.
        bands: By common name: blue, green, red, nir, swir16, mir, ndvi, evi and so on.
        step: Days between images. None means the first of each month, and 0 any dates at all.
        first_day: Day of the year of each year's first image.
        first_year: The first whole year of imagery.
        quality_layers: By a key that `checks` refer to.
        checks: The default quality rule.
        any_quality_will_do: The quality layers overlap, so one of them is enough.
        twins: Names of the same product from other satellites.
        instruments: If its instruments number their bands differently, the same facts for each,
            with its own `sensor`, names and checks.
        successor: The product that carries its record on.
        takes_all: Unless a job says otherwise, it uses the whole year and the bands it finds.
        collection: The current version in NASA's catalogue, such as "061".
        short_names: Its names there, if they are not `name`.
        stac_collections: Its ids in Planetary Computer and Earth Search.
    """

    name: str
    sensor: str
    grid: Grid = DEGREES
    pixel_size: float = 0
    edge: float = 0
    bands: dict[str, Band]
    step: int | None
    first_day: int = 1
    first_year: int = 2001
    quality_layers: dict[str, QualityLayer] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    any_quality_will_do: bool = False
    twins: tuple[str, ...] = ()
    instruments: tuple["Product", ...] = ()
    successor: str | None = None
    takes_all: bool = False
    collection: str | None = None
    short_names: tuple[str, ...] = ()
    stac_collections: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.has_own_grid == (not self.pixel_size):
            raise ValueError(f"{self.name} needs either a `grid` or a `pixel_size`")
        for check in self.checks:
            if check.layer not in self.quality_layers or check.band not in (None, *self.bands):
                raise ValueError(
                    f"{self.name}'s check '{check.name}' must name a key of `quality_layers`, and "
                    "a key of `bands` or no band"
                )

    @property
    def has_own_grid(self) -> bool:
        """Whether the imagery decides the grid."""
        return self.grid == DEGREES

    @property
    def is_irregular(self) -> bool:
        """Whether its images are single acquisitions, on dates that do not recur."""
        return self.step == 0

    @property
    def metres(self) -> float:
        """The usual size of a pixel."""
        return self.pixel_size or self.grid.pixel_metres

    @property
    def label(self) -> str:
        """What tells its images from others in one record, such as "OLI" or "VJ113A1"."""
        return self.sensor if self.is_irregular else self.name

    @cached_property
    def keys(self) -> dict[str, str]:
        """The key of each band and quality layer, by the plain form of each of its names."""
        keys = [*self.bands, *self.quality_layers]
        named = {plain(name): key for key in keys for name in self.layer(key).names}
        return {plain(band): band for band in self.bands} | named

    @property
    def digest(self) -> str:
        """Changes with the facts that affect stored values, so a corrected fact reaches lakes."""
        grid = self.grid.crs, self.grid.affine[:6], self.grid.shape, self.grid.tile_size
        bands = {key: (b.fill, b.valid, b.scale, b.offset) for key, b in self.bands.items()}
        others = [each.digest for each in self.instruments]
        return digest(grid, self.step, self.first_day, bands, self.checks, *others)

    def layer(self, key: str) -> Band | QualityLayer:
        return self.bands.get(key) or self.quality_layers[key]

    def layer_called(self, name: str) -> str | None:
        """The key of the band or quality layer that has this name, if there is one."""
        return self.keys.get(plain(name))

    def rank_of(self, name: str, key: str, own_names: dict[str, str]) -> int:
        """The place of a name among those of a layer. Where a source has several, the first counts.

        `own_names` is the job's `columns`, which comes before all others.
        """
        names = [own_names.get(key, ""), *self.layer(key).names]
        return [*map(plain, names), plain(name)].index(plain(name))

    def has_date(self, when: date) -> bool:
        """Whether the product has an image on this date."""
        if self.step is None:
            return when.day == 1
        return not self.step or (when.timetuple().tm_yday - self.first_day) % self.step == 0

    def off_calendar(self, when: date, source: str) -> BadFileError:
        comes = f"every {self.step} days from day {self.first_day}"
        return BadFileError(
            f"{source} has the date {when}, but {self.name} comes "
            f"{comes if self.step else 'on the first of each month'}. Check `product`, and give "
            "each composite's first day. For composites of your own, set `dates`."
        )


def mixed_collections(source: str, collections: Iterable[str]) -> InputError:
    return InputError(
        f"{source} mixes the collections {' and '.join(sorted(collections))}, whose calibrations "
        "differ. Choose one with source.collection."
    )
