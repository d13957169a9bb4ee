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
from cpd_core.preview.draft import draft_job, is_archive
from cpd_core.products import PRODUCTS, product_called
from cpd_core.products.product import Product
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.stac_api import EARTH_SEARCH
from cpd_core.storage.store import Storage

_METRES_A_DEGREE = 111_200
_MARGIN = 300  # metres around a plot, for the dossier's pictures
_SMALL = 1.0  # hectares, or 11 of Landsat's pixels


def job_for(
    folder: str,
    shapes: np.ndarray,
    year: int,
    source: str | None,
    product: str | None,
    scratch: str | None = None,
) -> Job:
    """Load `folder`'s job, and write it first if there is none. Its region follows the plots.

    Args:
        shapes: The plots, in degrees.
        year: That of the cut-off.
        source, product: As for `cpd init`.
        scratch: For a dry run, a folder to write to instead.
    """
    storage, path, region = Storage(), f"{folder}/job.toml", f"{scratch or folder}/region.geojson"
    if not len(parts := parts_in(shapes)):
        raise InputError("No plot has a place, so there is no imagery to fetch. Check the file.")
    job = load_job(path, {"source.url": source}) if storage.exists(path) else None
    if job and product and product_called(product) not in job.products:
        if not scratch:
            raise InputError(
                f"{path} is a job of {job.selection.title}. For {product}, delete {folder}."
            )
        job = None
    storage.write(region, shapely.to_geojson(_around(parts)).encode())
    if job is None:
        draft = draft_job(source, None, region, product, _suited_to(parts, year, source))
        if is_archive(draft.source):
            draft = replace(draft, first_year=_first_year(draft.product, year))
        name, path = (
            os.path.basename(folder).removesuffix("-check"),
            f"{scratch or folder}/job.toml",
        )
        storage.write(path, draft.as_toml("job", scratch or folder, name).encode())
        return load_job(path)
    if job.first_year > year:
        raise InputError(
            f"{path} begins in {job.first_year}, which is after the cut-off. Set its first_year "
            f"to {_first_year(job.products[0], year)}."
        )
    return load_job(path, {"source.url": source, "region.polygons": scratch and region})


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


def _first_year(product: Product, year: int) -> int:
    """From an archive, fetch only as many years as it takes to know what was forest."""
    if not product.first_year <= year <= date.today().year:
        raise InputError(
            f"{product.name} runs from {product.first_year} until today, so --after cannot be in "
            f"{year}."
        )
    return max(year + 1 - STANDING_YEARS, product.first_year)
