"""Each product is a row of data: its grid, calendar, bands and quality rule."""

from dataclasses import dataclass, replace

from cpd_core.errors import BadFileError
from cpd_core.files.table import plain
from cpd_core.modis.grid import Grid


@dataclass(frozen=True)
class Layer:
    """`names` start with NASA's own; the rest are what mirrors and exports call it."""

    names: tuple[str, ...]

    def matches(self, name: str) -> bool:
        return plain(name) in map(plain, self.names)


@dataclass(frozen=True)
class Band(Layer):
    fill: int
    valid: tuple[int, int]  # × 10000


@dataclass(frozen=True)
class Check:
    """A field of a quality layer, and the values of it that pass unless the job says otherwise."""

    name: str
    layer: str
    accept: tuple[int, ...] | None  # None: all do
    first_bit: int = 0
    bits: int = 8
    band: str | None = None  # None: it speaks for all bands


@dataclass(frozen=True, eq=False)
class Product:
    name: str
    grid: Grid
    step: int  # days between files
    first_day: int  # of its calendar in each year
    bands: dict[str, Band]
    quality_layers: dict[str, Layer]
    checks: tuple[Check, ...]
    any_quality_will_do: bool = False  # its quality layers tell the same story

    def layer_called(self, name: str) -> str | None:
        """Our key for the band or quality layer that a file or column calls this."""
        layers = {**self.bands, **self.quality_layers}
        return next((key for key, layer in layers.items() if layer.matches(name)), None)

    def layer(self, key: str) -> Layer:
        return self.bands.get(key) or self.quality_layers[key]

    def mistaken_for(self, other: str, source: str) -> BadFileError:
        return BadFileError(
            f"{source} is {other}, and not {self.name}. Move the file, or change `product`."
        )

    def refuse_foreign(self, layer: str, source: str) -> None:
        """Bands share their names between products, but quality layers give a product away."""
        if self.layer_called(layer) or plain(layer) in ("qa", "qc"):
            return
        for other in PRODUCTS.values():
            if other.layer_called(layer) in other.quality_layers:
                raise BadFileError(
                    f"{source} has '{layer}', a quality layer of {other.name}, but the job's "
                    f"product is {self.name}. Change `product`, or remove that layer."
                )


_MODIS_BANDS = dict(enumerate(["red", "nir", "blue", "green", "swir12", "swir16", "mir"], start=1))


def _short(n: int) -> tuple[str, ...]:
    return f"B0{n}", f"B{n}", f"band{n}"


def _numbered(n: int) -> tuple[str, ...]:
    return f"sur_refl_b0{n}", *_short(n)


def _nbar(name: str, side: int, codes: dict[str, str]) -> Product:
    bands, layers = {}, {}
    for band, code in codes.items():
        modis = code.startswith("Band")
        short = _short(int(code[4:])) if modis else (code,)
        bands[band] = Band((f"Nadir_Reflectance_{code}", band, *short), 32767, (0, 32766))
        aliases = [f"{alias}qa" for alias in (band, *short)]
        layers[f"{band}_quality"] = Layer(
            (f"BRDF_Albedo_Band_Mandatory_Quality_{code}", f"{band}_quality", *aliases)
        )
    checks = tuple(Check("inversion", f"{band}_quality", (0, 1), band=band) for band in bands)
    return Product(name, Grid(side), 1, 1, bands, layers, checks)


_MOD09A1 = Product(
    "MOD09A1",
    Grid(2400),
    step=8,
    first_day=1,
    bands={b: Band((*_numbered(n), b), -28672, (-100, 16000)) for n, b in _MODIS_BANDS.items()},
    quality_layers={
        "qc": Layer(("sur_refl_qc_500m", "QA", "qc")),
        "state": Layer(("sur_refl_state_500m", "StateQA")),
    },
    checks=(
        Check("overall", "qc", (0, 1), 0, 2),
        *(Check("band_quality", "qc", (0,), 4 * n - 2, 4, b) for n, b in _MODIS_BANDS.items()),
        Check("cloud", "state", (0, 3), 0, 2),
        Check("shadow", "state", (0,), 2, 1),
        Check("aerosol", "state", (0, 1, 2), 6, 2),
        Check("cirrus", "state", (0, 1, 2), 8, 2),
        Check("internal_cloud", "state", (0,), 10, 1),
        Check("snow", "state", (0,), 12, 1),
        Check("next_to_cloud", "state", None, 13, 1),
    ),
)

_VI = "250m 16 days"
_MOD13Q1 = Product(
    "MOD13Q1",
    Grid(4800),
    step=16,
    first_day=1,
    bands={
        **{
            band: Band((f"{_VI} {name} reflectance", band, *_numbered(n)), -1000, (0, 10000))
            for band, name, n in [
                ("red", "red", 1),
                ("nir", "NIR", 2),
                ("blue", "blue", 3),
                ("mir", "MIR", 7),
            ]
        },
        **{b: Band((f"{_VI} {b.upper()}", b), -3000, (-2000, 10000)) for b in ("ndvi", "evi")},
    },
    quality_layers={
        "reliability": Layer(
            (f"{_VI} pixel reliability", "reliability", "pixel_reliability", "SummaryQA")
        ),
        "vi_quality": Layer((f"{_VI} VI Quality", "vi_quality", "DetailedQA")),
    },
    checks=(
        Check("reliability", "reliability", (0, 1)),
        Check("overall", "vi_quality", (0, 1), 0, 2),
        Check("usefulness", "vi_quality", None, 2, 4),
        Check("aerosol", "vi_quality", None, 6, 2),
        Check("shadow", "vi_quality", None, 15, 1),
    ),
    any_quality_will_do=True,
)

_VIIRS_1KM = {
    "red": "M5",
    "nir": "M7",
    "blue": "M3",
    "green": "M4",
    "swir12": "M8",
    "swir16": "M10",
    "mir": "M11",
    "violet": "M1",
    "deep_blue": "M2",
}

PRODUCTS = {
    product.name: product
    for product in [
        _nbar("MCD43A4", 2400, {band: f"Band{n}" for n, band in _MODIS_BANDS.items()}),
        _MOD09A1,
        replace(_MOD09A1, name="MYD09A1"),
        _MOD13Q1,
        replace(_MOD13Q1, name="MYD13Q1", first_day=9),
        _nbar("VNP43IA4", 2400, {"red": "I1", "nir": "I2", "swir16": "I3"}),
        _nbar("VNP43MA4", 1200, _VIIRS_1KM),
    ]
}
