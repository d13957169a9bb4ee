"""MODIS products, from NASA's user guides for collection 6.1."""

from collections.abc import Mapping
from dataclasses import replace

from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.products.product import Band, Check, Product, QualityLayer

_NUMBERS = {"red": 1, "nir": 2, "blue": 3, "green": 4, "swir12": 5, "swir16": 6, "mir": 7}
VI_QUALITY_CHECKS = (
    Check("overall", "vi_quality", (0, 1), 0, 2),
    Check("usefulness", "vi_quality", None, 2, 4),
    Check("aerosol", "vi_quality", None, 6, 2),
    Check("shadow", "vi_quality", None, 15, 1),
)


def _short_names(band: str) -> tuple[str, ...]:
    """The last is the one that MODIStsp writes."""
    n = _NUMBERS[band]
    return f"B0{n}", f"B{n}", f"band{n}", f"b{n}_{band if n < 5 else 'SWIR'}"


def _reflectance_names(band: str) -> tuple[str, ...]:
    return f"sur_refl_b0{_NUMBERS[band]}", *_short_names(band)


def nbar(name: str, tile_size: int, codes: Mapping[str, tuple[str, ...]], passing: int) -> Product:
    """Daily nadir reflectance. `codes` has NASA's code for each band, then its other names."""
    bands, layers = {}, {}
    for band, (code, *short) in codes.items():
        bands[band] = Band((f"Nadir_Reflectance_{code}", band, *short), 32767, (0, 32766))
        aliases = f"{band}_quality", *(f"{alias}qa" for alias in (band, *short))
        layers[f"{band}_quality"] = QualityLayer(
            (f"BRDF_Albedo_Band_Mandatory_Quality_{code}", *aliases), 7
        )
    return Product(
        name=name,
        sensor="MODIS",
        grid=modis_grid(tile_size),
        bands=bands,
        step=1,
        quality_layers=layers,
        checks=tuple(Check("inversion", f"{b}_quality", (*range(passing),), band=b) for b in bands),
    )


def _reflectance(name: str, metres: int, n_bands: int, first_bit: int, state: str) -> Product:
    """Surface reflectance. `first_bit` is where the four quality bits of band 1 start."""
    bands = [*_NUMBERS][:n_bands]
    return Product(
        name=name,
        sensor="MODIS",
        grid=modis_grid(1_200_000 // metres),
        bands={b: Band((*_reflectance_names(b), b), -28672, (-100, 16000)) for b in bands},
        step=8,
        quality_layers={
            "qc": QualityLayer((f"sur_refl_qc_{metres}m", "QA", "qc"), 2**32, ("sur_refl_qc",)),
            "state": QualityLayer((f"sur_refl_state_{metres}m", state), 2**16, ("sur_refl_state",)),
        },
        checks=(
            Check("overall", "qc", (0, 1), 0, 2),
            *(
                Check("band_quality", "qc", (0,), first_bit + 4 * n, 4, b)
                for n, b in enumerate(bands)
            ),
            Check("cloud", "state", (0, 3), 0, 2),
            Check("shadow", "state", (0,), 2, 1),
            Check("aerosol", "state", (0, 1, 2), 6, 2),
            Check("cirrus", "state", (0, 1, 2), 8, 2),
            Check("internal_cloud", "state", (0,), 10, 1),
            Check("snow", "state", (0,), 12, 1),
            Check("next_to_cloud", "state", None, 13, 1),
        ),
    )


def _indices(name: str, tile_size: int, step: int | None, prefix: str) -> Product:
    """Vegetation indices. NASA's name for each layer starts with `prefix`."""
    bands = {
        b: Band((f"{prefix} {nasa} reflectance", b, *_reflectance_names(b)), -1000, (0, 10000))
        for b, nasa in {"red": "red", "nir": "NIR", "blue": "blue", "mir": "MIR"}.items()
    }
    bands |= {b: Band((f"{prefix} {b.upper()}", b), -3000, (-2000, 10000)) for b in ("ndvi", "evi")}
    reliability = "reliability", "pixel_reliability", "SummaryQA", "Rely"
    quality = "vi_quality", "DetailedQA", "VI_QA"
    return Product(
        name=name,
        sensor="MODIS",
        grid=modis_grid(tile_size),
        bands=bands,
        step=step,
        quality_layers={
            "reliability": QualityLayer(
                (f"{prefix} pixel reliability", *reliability), 4, ("CLOUD",)
            ),
            "vi_quality": QualityLayer((f"{prefix} VI Quality", *quality), 2**16),
        },
        checks=(Check("reliability", "reliability", (0, 1)), *VI_QUALITY_CHECKS),
        any_quality_will_do=True,
    )


def _archived(product: Product) -> Product:
    """With its keys in the public catalogues, and the VIIRS product that has its dates."""
    code = product.name[3:]
    mirrored = code in ("13Q1", "13A1", "09A1", "09Q1", "43A4")
    stac = (f"modis-{code}-061",) if mirrored else ()
    successor = {None: None, 1: "VJ143MA4"}.get(product.step, "VJ113A1")
    return replace(product, collection="061", stac_collections=stac, successor=successor)


def _with_aqua(terra: Product) -> list[Product]:
    """Aqua's 16-day composites begin 8 days after Terra's."""
    name, first_day = f"MYD{terra.name[3:]}", 9 if terra.step == 16 else 1
    aqua = replace(terra, name=name, first_day=first_day, first_year=2003, twins=(terra.name,))
    return [replace(terra, twins=(name,)), aqua]


_NBAR_CODES = {band: (f"Band{n}", *_short_names(band)) for band, n in _NUMBERS.items()}
PRODUCTS = [
    _archived(product)
    for product in [
        # Codes 2 to 7 are good inversions too, on days when band 5 or 6 is fill.
        nbar("MCD43A4", 2400, _NBAR_CODES, passing=8),
        *_with_aqua(_reflectance("MOD09A1", 500, 7, 2, "StateQA")),
        *_with_aqua(_reflectance("MOD09Q1", 250, 2, 4, "State")),
        *_with_aqua(_indices("MOD13Q1", 4800, 16, "250m 16 days")),
        *_with_aqua(_indices("MOD13A1", 2400, 16, "500m 16 days")),
        *_with_aqua(_indices("MOD13A2", 1200, 16, "1 km 16 days")),
        *_with_aqua(_indices("MOD13A3", 1200, None, "1 km monthly")),
    ]
]
