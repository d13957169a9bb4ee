"""Sentinel-2 Level 2A, from ESA's product specification and Theia's description of MAJA."""

from dataclasses import replace
from datetime import date

from cpd_core.products.optical import codes, common_bands, numbered
from cpd_core.products.product import Check, Product, QualityLayer

# From processing baseline 04.00, stored values are this much above reflectance × 10000.
OFFSET, OFFSET_BASELINE, OFFSET_SINCE = 1000, 4.0, date(2022, 1, 25)

_BANDS = numbered(common_bands(fill=0), codes(2, 3, 4, "8A", 11, 12))
# The narrow band matches Landsat's. The broad one serves where a source lacks it.
_NIR = "B8A", "nir08", "nir_narrow", "nir", "B08", "B8", "nir_broad"

SENTINEL_2 = Product(
    name="Sentinel-2",
    sensor="MSI",
    pixel_size=10,
    bands=_BANDS | {"nir": replace(_BANDS["nir"], names=_NIR)},
    step=0,
    first_year=2017,
    quality_layers={"scl": QualityLayer(("SCL",), 11), "clm": QualityLayer(("CLM",), 255)},
    checks=(
        Check("scene_class", "scl", (2, 4, 5, 6, 7)),  # dark, green, bare, water, unclassified
        Check("maja_cloud", "clm", (0,)),
    ),
    any_quality_will_do=True,
    takes_all=True,
    stac_collections=("sentinel-2-l2a", "sentinel-2-c1-l2a", "sentinel-s2-l2a-cogs"),
)
