"""VIIRS products, from NASA's user guides for collection 2. They lie on MODIS's grid."""

from dataclasses import replace

from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.products.modis import VI_QUALITY_CHECKS, nbar
from cpd_core.products.product import Band, Check, Product, QualityLayer

_FIRST_YEARS = {"VNP": 2013, "VJ1": 2019, "VJ2": 2024}  # Suomi NPP, NOAA-20 and NOAA-21
_BANDS_500M = {"red": "I1", "nir": "I2", "swir16": "I3"}
_BANDS_1KM = {"red": "M5", "nir": "M7", "blue": "M3", "green": "M4", "swir12": "M8"}
_BANDS_1KM |= {"swir16": "M10", "mir": "M11", "violet": "M1", "deep_blue": "M2"}


def _nbar(name: str, tile_size: int, codes: dict[str, str]) -> Product:
    names = {band: (code, code) for band, code in codes.items()}
    return replace(nbar(name, tile_size, names, passing=2), sensor="VIIRS")


def _indices() -> Product:
    """Composites of 16 days that begin every 8 days."""
    prefix = "500 m 16 days"
    reflectances = {"red": "red", "nir": "NIR", "blue": "blue", "green": "green"}
    reflectances |= {"swir12": "SWIR1", "swir16": "SWIR2", "mir": "SWIR3"}
    bands = {
        band: Band((f"{prefix} {nasa} reflectance", band, f"{nasa}_reflectance"), -1000, (0, 10000))
        for band, nasa in reflectances.items()
    }
    # NASA's valid range starts at -10000, which would admit -9999, the fill of many exports.
    for index in "ndvi", "evi", "evi2":
        bands[index] = Band((f"{prefix} {index.upper()}", index), -15000, (-9998, 10000))
    reliability = f"{prefix} pixel reliability", "reliability", "pixel_reliability"
    return Product(
        name="VNP13A1",
        sensor="VIIRS",
        grid=modis_grid(2400),
        bands=bands,
        step=8,
        quality_layers={
            "reliability": QualityLayer(reliability, 11),
            "vi_quality": QualityLayer((f"{prefix} VI Quality", "vi_quality"), 2**16),
        },
        # Codes from 7 up mean shadow, snow, cloud, or a value that was filled in.
        checks=(Check("reliability", "reliability", (*range(7),)), *VI_QUALITY_CHECKS),
        any_quality_will_do=True,
        takes_all=True,
    )


def _from_each_satellite(suomi: Product) -> list[Product]:
    years = {satellite + suomi.name[3:]: year for satellite, year in _FIRST_YEARS.items()}
    return [
        replace(
            suomi,
            name=name,
            first_year=year,
            collection="002",
            twins=(*sorted({*years} - {name}),),
            successor=f"VJ1{name[3:]}" if name.startswith("VNP") else None,
        )
        for name, year in years.items()
    ]


PRODUCTS = [
    *_from_each_satellite(_nbar("VNP43IA4", 2400, _BANDS_500M)),
    *_from_each_satellite(_nbar("VNP43MA4", 1200, _BANDS_1KM)),
    *_from_each_satellite(_indices()),
]
