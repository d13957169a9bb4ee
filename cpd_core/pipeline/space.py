"""How much disk a run needs, so that a region that is too large is refused before any fetch."""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.grid.region import true_areas
from cpd_core.lake.layout import Lake
from cpd_core.model.kernels.constants import CELL
from cpd_core.pipeline.ingest import finished
from cpd_core.sources.find.stac_api import may_be_api
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.tile_year import TileYear
from cpd_core.storage.urls import is_web, protocol_of

# Bytes in a lake, as measured on the examples. Most of a pixel-year's are the work that is kept.
PER_VALUE, PER_PIXEL_YEAR = 1.5, 75
CLEAR = 0.5  # share of an acquisition's pixels that cloud leaves
_FEWEST_IMAGES = 10  # in a year, anywhere


def in_words(count: float) -> str:
    """A number of bytes, such as "about 1.2 GB"."""
    unit, scale = ("TB", 1e12) if count >= 1e12 else ("GB", 1e9) if count >= 1e9 else ("MB", 1e6)
    return f"about {float(f'{max(count / scale, 0.1):.2g}'):g} {unit}"


def values_in(unit: RasterYear) -> tuple[float, float]:
    """Roughly how many pixels and values a tile-year of acquisitions has, with its surroundings."""
    region, pixels, values = unit.request.region, 0.0, 0.0
    for window in unit.windows:
        parts = [(scene.assets[0].footprint or window) & window for scene in unit.scenes_in(window)]
        sizes = [math.prod(part.shape) for part in parts]
        filled = region.share_read(window)
        pixels += filled * max(sizes, default=0)
        values += filled * sum(sizes) * len(unit.request.selection.bands)
    return pixels, values


def require_space_for_region(request: Request, lake: Lake) -> None:
    """Before an archive is first searched, check the least that the region could need."""
    product, region, url = request.selection.product, request.region, request.source.url
    is_archive = may_be_api(url) or (is_web(url) and "/search/granules" in url)
    is_due = product.has_own_grid and is_archive and region.outline is not None
    if is_due and not lake.storage.exists(lake.url("pixel_years")):
        scale = (region.grid.pixel_metres / product.metres) ** 2  # the grid may be provisional
        pixels = true_areas(region.grid, np.array([region.outline]))[0] * scale
        # However small a plot is, its whole cell is read.
        plots = shapely.get_coordinates(shapely.centroid(shapely.get_parts(region.outline)))
        pixels = max(pixels, len(np.unique(plots * scale**0.5 // CELL, axis=0)) * CELL**2)
        bands = request.with_bands([[None]]).selection.bands  # an archive has all but the indices
        per_year = PER_PIXEL_YEAR + _FEWEST_IMAGES * CLEAR * len(bands)
        years = range(max(request.years.start, product.first_year), request.years.stop)
        _require(lake.root, pixels * len(years) * per_year, request)


def require_space(lake: Lake, units: Sequence[TileYear]) -> None:
    """Check the space for the acquisitions that the lake lacks, and for one scratch file."""
    rasters = [
        u for u in units if isinstance(u, RasterYear) and u.request.selection.product.is_irregular
    ]
    due = [
        unit for unit, record in zip(rasters, finished(lake, rasters), strict=True) if not record
    ]
    if due:
        pixels, values = np.array([*map(values_in, due)]).T
        _require(
            lake.root,
            pixels.sum() * PER_PIXEL_YEAR + values.sum() * CLEAR * PER_VALUE,
            due[0].request,
        )
        _require(tempfile.gettempdir(), values.max() * CLEAR * 2, due[0].request)


def _require(folder: str, needed: float, request: Request) -> None:
    if protocol_of(folder) != "file":
        return
    existing = folder
    while not os.path.exists(existing):
        existing = os.path.dirname(existing)
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"The region is too large for the disk: {request.selection.title} would need "
            f"{in_words(needed)} or more in {folder}, where {in_words(free)} are free. No imagery "
            "was fetched. Choose a smaller region, fewer years or bands, a coarser product such as "
            "MOD13Q1, or a lake on S3."
        )
