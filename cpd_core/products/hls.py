"""Harmonized Landsat and Sentinel-2, version 2, from NASA's user guide."""

from dataclasses import replace

from cpd_core.products.optical import codes, common_bands, numbered
from cpd_core.products.product import Check, Product, QualityLayer

_FLAGS = "cloud", "next_to_cloud", "shadow", "snow"

_ANY = Product(
    name="HLS",
    sensor="HLS",
    pixel_size=30,
    bands=common_bands(fill=-9999),
    step=0,
    first_year=2014,
    quality_layers={"fmask": QualityLayer(("Fmask",), 255)},
    checks=(
        *(Check(name, "fmask", (0,), bit, 1) for bit, name in enumerate(_FLAGS, start=1)),
        Check("aerosol", "fmask", (0, 1, 2), 6, 2),
    ),
    takes_all=True,
    collection="2.0",
    short_names=("HLSL30", "HLSS30"),
    stac_collections=("hls2-l30", "hls2-s30"),
)

HLS = replace(
    _ANY,
    instruments=(
        replace(_ANY, sensor="L30", bands=numbered(_ANY.bands, codes(2, 3, 4, 5, 6, 7))),
        replace(_ANY, sensor="S30", bands=numbered(_ANY.bands, codes(2, 3, 4, "8A", 11, 12))),
    ),
)
