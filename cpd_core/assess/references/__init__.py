"""Read reference data as the share of each pixel that is not background in each season."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from cpd_core.assess.references import labelled, maps, prodes
from cpd_core.assess.references.templates import expand
from cpd_core.errors import InputError
from cpd_core.files.vectors import read as vectors
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import Region
from cpd_core.job.schema import Job, Reference
from cpd_core.products.season import Season
from cpd_core.sources.formats import geotiff
from cpd_core.storage.store import Entry, Storage


@dataclass(frozen=True)
class ReferenceReader:
    """Reads the reference of a job. It is small, so it can be sent to workers."""

    reference: Reference  # with `{year}` and `{tile}` filled in
    storage: Storage
    grid: Grid
    season: Season
    background: str = "Forest"  # the label of points, unless `reference.background` gives others
    url_warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, job: Job, region: Region | None = None) -> Self:
        """Take what is needed from a job that has a reference. `region` fills in `{tile}`."""
        assert job.reference
        grid, season = job.selection.grid, job.selection.season
        storage = Storage(job.access_to(job.reference.urls[0], job.reference.access))
        years = range(job.first_year, (job.last_year or date.today().year) + 1)
        urls: list[str] = []
        warnings: list[str] = []
        for template in job.reference.urls:
            urls += expand(template, storage, region or Region(grid), years, warnings)
        reference = job.reference.model_copy(update={"url": urls if len(urls) > 1 else urls[0]})
        return cls(reference, storage, grid, season, job.background, tuple(warnings))

    def files(self) -> list[Entry]:
        """List the files that the reference is read from."""
        storage = self.storage
        found: list[Entry] = []
        for url in self.reference.urls:
            is_folder = storage.entry(url).is_folder
            found += storage.walk(url) if is_folder else vectors.parts_of(storage, url)
        if self._is_prodes_raster and storage.offers(legend := prodes.legend_url(self.reference)):
            found.append(storage.entry(legend))
        return found

    def open(
        self, years: Sequence[int], warnings: list[str] | None = None
    ) -> Callable[[Pixels], np.ndarray]:
        """Read and check the reference. A raster's cells are read later, when they are needed.

        Returns:
            A function that gives, for some pixels, an array (pixel, year) of the share that is not
            background. It is NaN where the reference has no data.
        """
        storage, reference, grid, season = self.storage, self.reference, self.grid, self.season
        warnings = [] if warnings is None else warnings
        warnings += self.url_warnings
        if reference.kind == "points":
            if not reference.background:
                reference = reference.model_copy(update={"background": [self.background]})
            return labelled.points(storage, reference, grid, season, years, warnings)
        if not grid.is_placed:
            raise InputError(
                f"The imagery has no coordinates, so {reference.name} cannot be laid over it. "
                'Use kind = "points", with ids.'
            )
        if reference.kind == "prodes":
            read = prodes.class_raster if self._is_prodes_raster else prodes.polygons
            return read(storage, reference, grid, season, years, warnings)
        for url in reference.urls:
            if not url.lower().endswith(geotiff.SUFFIXES) and not storage.entry(url).is_folder:
                raise InputError(
                    f"{url}: {reference.kind} must be a GeoTIFF, or a folder of them. Convert it, "
                    "or check `kind`."
                )
        files = [file for file in self.files() if file.name.lower().endswith(geotiff.SUFFIXES)]
        if reference.kind == "hansen":
            return maps.hansen(storage, reference, files, grid, season, years, warnings)
        return maps.class_maps(storage, reference, files, grid, years, warnings)

    @property
    def _is_prodes_raster(self) -> bool:
        is_raster = self.reference.urls[0].lower().endswith(geotiff.SUFFIXES)
        return self.reference.kind == "prodes" and is_raster
