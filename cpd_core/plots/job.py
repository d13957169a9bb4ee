"""The job that `cpd check` writes when it is given no lake: imagery around the plots alone."""

import os
from dataclasses import replace
from datetime import date

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.files.vectors.shapes import parts_in
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.model.adaptive.forest import STANDING_YEARS
from cpd_core.preview.draft import Draft, draft_job, is_archive
from cpd_core.products import PRODUCTS, product_called
from cpd_core.products.product import Product
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.stac_api import EARTH_SEARCH
from cpd_core.storage.store import Storage

_METRES_A_DEGREE = 111_200
_MARGIN = 300  # metres around a plot, for the dossier's pictures
_SMALL = 1.0  # hectares, or 11 of Landsat's pixels


def job_for(
    folder: str, shapes: np.ndarray, year: int, source: str | None, product: str | None
) -> Job:
    """Load `folder`'s job, and write it first if there is none. Its region follows the plots.

    Args:
        shapes: The plots, in degrees.
        year: That of the cut-off.
        source, product: As for `cpd init`.
    """
    storage, path, region = Storage(), f"{folder}/job.toml", f"{folder}/region.geojson"
    if not len(parts := parts_in(shapes)):
        raise InputError("No plot has a place, so there is no imagery to fetch. Check the file.")
    storage.write(region, shapely.to_geojson(_around(parts)).encode())
    if not storage.exists(path):
        draft = draft_job(source, None, region, product, _suited_to(parts, year, source))
        name = os.path.basename(folder).removesuffix("-check")
        storage.write(path, _from(draft, year).as_toml("job", folder, name).encode())
    job = load_job(path, {"source.url": source})
    if product and product_called(product) not in job.products:
        raise InputError(f"{path} is a job of {job.selection.title}. For {product}, move {folder}.")
    return job


def _around(parts: np.ndarray) -> shapely.Geometry:
    west, south, east, north = shapely.bounds(parts).T
    down = _MARGIN / _METRES_A_DEGREE
    across = down / np.cos(np.radians(north.clip(-85, 85)))
    corners = np.array([west - across, south - down, east + across, north + down]).T
    return shapely.union_all(shapely.box(*corners.clip([-180, -90] * 2, [180, 90] * 2).T))


def _suited_to(parts: np.ndarray, year: int, source: str | None) -> tuple[Product, str]:
    """Landsat is far less to fetch than Sentinel-2, so it is used unless the plots are small."""
    if source == NASA:
        return PRODUCTS["HLS"], "the finest in NASA's archive"
    finer, scale = PRODUCTS["Sentinel-2"], np.cos(np.radians(shapely.bounds(parts)[:, 1]))
    hectares = shapely.area(parts) * scale * _METRES_A_DEGREE**2 / 1e4
    if year >= finer.first_year + 2:
        if source == EARTH_SEARCH:
            return finer, "it needs no account there"
        if np.mean((hectares > 0) & (hectares < _SMALL)) > 0.5:
            return finer, f"since most plots are under {_SMALL:g} ha"
    return PRODUCTS["Landsat"], "the usual choice for plots"


def _from(draft: Draft, year: int) -> Draft:
    """From an archive, fetch only as many years as it takes to know what was forest."""
    if not draft.product.first_year <= year <= date.today().year and is_archive(draft.source):
        raise InputError(
            f"{draft.product.name} runs from {draft.product.first_year} until today, so --after "
            f"cannot be in {year}."
        )
    first_year = max(year + 1 - STANDING_YEARS, draft.product.first_year)
    return replace(draft, first_year=first_year) if is_archive(draft.source) else draft
