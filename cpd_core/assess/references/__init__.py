"""Reference data, as the share of each pixel that is out of the background in each season."""

from collections.abc import Callable, Sequence

import numpy as np

from cpd_core.assess.references import labelled, maps, prodes
from cpd_core.errors import InputError
from cpd_core.files import rasters
from cpd_core.files.storage import Storage
from cpd_core.job.schema import Job
from cpd_core.modis.pixels import Pixels

Fractions = Callable[[Pixels], np.ndarray]  # (pixel, year), NaN where the reference does not say


def open_reference(job: Job, years: Sequence[int]) -> Fractions:
    """Read and check all of the job's reference but a raster's cells."""
    reference = job.reference
    assert reference is not None
    storage, selection = Storage(job.access_to(reference.url, reference.access)), job.selection
    is_raster = reference.url.lower().endswith(rasters.SUFFIXES)
    if reference.kind == "points":
        background = [str(name) for name in reference.background or [job.background]]
        return labelled.points(storage, reference, selection, years, background)
    if reference.kind == "prodes":
        read = prodes.class_raster if is_raster else prodes.polygons
        return read(storage, reference, selection, years)
    if not is_raster and not storage.entry(reference.url).is_folder:
        raise InputError(
            f"{reference.url}: {reference.kind} must be a GeoTIFF, or a folder of them."
        )
    if reference.kind == "hansen":
        return maps.hansen(storage, reference, selection, years)
    return maps.class_maps(storage, reference, selection, years)
