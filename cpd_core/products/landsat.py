"""Landsat 4 to 9, Collection 2 Level 2, from USGS's product guides."""

from dataclasses import replace

from cpd_core.products.optical import common_bands, numbered
from cpd_core.products.product import Check, Product, QualityLayer

# Bit 6 says "clear" in shadow too, so each reason to doubt a pixel is tested instead.
_FLAGS = "fill", "next_to_cloud", "cirrus", "cloud", "shadow", "snow"

_ANY = Product(
    name="Landsat",
    sensor="Landsat",
    pixel_size=30,
    edge=15,
    bands=common_bands(fill=0, scale=2.75e-5, offset=-0.2),
    step=0,
    first_year=1985,
    quality_layers={
        "qa_pixel": QualityLayer(("QA_PIXEL",), 2**16),
        "qa_radsat": QualityLayer(("QA_RADSAT",), 2**16, optional=True),
    },
    checks=(
        *(Check(name, "qa_pixel", (0,), bit, 1) for bit, name in enumerate(_FLAGS)),
        Check("saturated", "qa_radsat", (0,), 0, 7),
        Check("dropped", "qa_radsat", (0,), 9, 1),
        Check("terrain", "qa_radsat", (0,), 11, 1),
    ),
    takes_all=True,
    stac_collections=("landsat-c2-l2", "landsat-c2l2-sr"),
)


def _instrument(sensor: str, *numbers: int) -> Product:
    names: list[tuple[str, ...]] = [(f"SR_B{number}",) for number in numbers]
    return replace(_ANY, sensor=sensor, bands=numbered(_ANY.bands, names))


LANDSAT = replace(
    _ANY,
    instruments=(
        _instrument("TM", 1, 2, 3, 4, 5, 7),
        _instrument("ETM+", 1, 2, 3, 4, 5, 7),
        _instrument("OLI", 2, 3, 4, 5, 6, 7),
    ),
)
