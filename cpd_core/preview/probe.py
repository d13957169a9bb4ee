"""A check of each live service, on a few pixels near Sinop. It runs only when a user asks."""

from collections.abc import Callable
from datetime import date
from functools import partial

import numpy as np

from cpd_core.assess.references import ReferenceReader
from cpd_core.errors import InputError
from cpd_core.grid.pixels import Pixels
from cpd_core.job.schema import Job
from cpd_core.products.cells import MISSING
from cpd_core.sources.catalogue import survey
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.stac_api import PLANETARY_COMPUTER
from cpd_core.sources.imagery import nothing_found, open_imagery
from cpd_core.sources.rasters.read import read_scenes
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.scene import scenes_of
from cpd_core.sources.tile_year import ReadLog

_BUCKETS = "https://storage.googleapis.com"
_GFC = "GFC-2025-v1.13"
HANSEN = f"{_BUCKETS}/earthenginepartners-hansen/{_GFC}/Hansen_{_GFC}_lossyear_{{tile}}.tif"
MAPBIOMAS = (
    f"{_BUCKETS}/mapbiomas-public/initiatives/brasil/collection11/lulc/coverage/"
    "brazil_coverage/brazil_coverage-col11_{year}.tif"
)
_BOX = [-55.51, -11.71, -55.5, -11.7]
_DATE = date(2010, 5, 9)
_HDF4 = b"\x0e\x03\x13\x01"


def _job(url: str, **more: object) -> Job:
    season = {"first_year": 2010, "last_year": 2011, "first_day": 129, "last_day": 129}
    place = {"source": {"url": url}, "region": {"box": _BOX}}
    return Job.model_validate(
        {"lake": "unused", "product": "MOD13Q1", "bands": ["ndvi"]} | season | place | more
    )


def _imagery(url: str) -> str:
    request = Request.of(_job(url))
    found = survey(request)
    assets = [asset for asset in found.assets if asset.date == _DATE]
    if not assets:
        raise nothing_found(request, found)
    if assets[0].layer is None:  # a whole granule would take minutes
        start, size = request.storage.read_start(assets[0].file, len(_HDF4))
        if start != _HDF4:
            raise InputError(f"{assets[0].file.url} did not come as an HDF file.")
        return f"found {assets[0].file.name}, and began its {size / 1e6:.0f} MB"
    assets = [asset for asset in assets if asset.layer in request.selection.layers]
    window = request.region.window((request.region.tiles or [])[0])
    scenes = scenes_of(assets, request.selection.product.label)
    image = next(read_scenes(request, scenes, window, ReadLog()))
    values = np.ma.masked_equal(image.values, MISSING)
    median = np.ma.median(values) / 1e4
    return f"read {values.size} pixels of {_DATE}, with a median NDVI of {median:.2f}"


def _scenes(url: str, product: str) -> str:
    """Read the dry season's first clear scene, and so check the search, mask, scale and offset."""
    season = {"first_year": 2023, "last_year": 2024, "first_day": 182, "last_day": 213}
    request = Request.of(_job(url, product=product, bands=["red", "nir"], **season))
    for unit in open_imagery(request, survey(request)).tile_years():
        assert isinstance(unit, RasterYear)
        for image in read_scenes(unit.request, unit.scenes, unit.windows[0], ReadLog()):
            if image.layer == "red" and len(clear := image.values[image.values != MISSING]):
                red = np.median(clear) / 1e4
                return f"read {len(clear)} pixels of {image.date}, with a median red of {red:.2f}"
    raise InputError(f"{url} has no clear scene of {product} near Sinop.")


def _reference(url: str, **settings: object) -> str:
    job = _job("unused", reference={"url": url, **settings})
    region = Request.of(job).region
    pixels = Pixels(*region.window((region.tiles or [])[0]).pixels())
    shares = ReferenceReader.of(job, region).open([2010])(pixels)
    if np.isnan(shares).all():
        raise InputError(f"{url} has no data near Sinop.")
    return f"read {len(pixels)} pixels, {np.nanmean(shares):.0%} of them cleared by 2010"


# By name: a function that reads from an address and describes what it read, and that address.
ROUTES: dict[str, tuple[Callable[[str], str], str]] = {
    "planetary": (_imagery, PLANETARY_COMPUTER),
    "nasa": (_imagery, NASA),
    "landsat": (partial(_scenes, product="Landsat"), PLANETARY_COMPUTER),
    "sentinel-2": (partial(_scenes, product="Sentinel-2"), PLANETARY_COMPUTER),
    "hansen": (lambda url: _reference(url, kind="hansen"), HANSEN),
    "mapbiomas": (
        lambda url: _reference(url, kind="class_maps", background=[3], nodata=[0]),
        MAPBIOMAS,
    ),
}
