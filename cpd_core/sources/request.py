"""What a job asks of its imagery."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import shapely

from cpd_core.errors import InputError
from cpd_core.files.vectors.read import read_outline
from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.region import Region, box
from cpd_core.job.schema import Job, Source
from cpd_core.model.kernels.constants import CELL
from cpd_core.products import product_called
from cpd_core.products.optical import INDICES
from cpd_core.products.product import Product
from cpd_core.products.selection import Selection
from cpd_core.sources.cache import NO_CACHE, SceneCache
from cpd_core.sources.guess.offset import stated_offset
from cpd_core.storage.store import Storage


@dataclass(frozen=True)
class Request:
    """The part of a job that finding and reading imagery depend on."""

    source: Source
    selection: Selection
    region: Region
    years: range
    block_size: int  # a whole number of cells
    own: Storage  # reaches lists of files and timelines, which may lie apart from the imagery
    span: tuple[int, int]  # the season's first and last day
    dates_given: bool  # if not, the season's dates may be taken from the imagery
    references: tuple[str, ...] = ()  # the job's, which may lie among its imagery
    any_bands: bool = False  # take whichever of the bands a file has
    cache: SceneCache = NO_CACHE
    shapes: tuple[shapely.Geometry, ...] = ()  # the region's, in degrees
    finds_bands: bool = False  # the job takes the bands that the source has

    @classmethod
    def of(cls, job: Job) -> Self:
        latest = job.selection.season.first_to_reach(date.today())
        years = range(job.first_year, (job.last_year or latest) + 1)
        own = Storage(job.access_to(job.source.timeline or job.source.url))
        given = bool(job.dates or (job.step_days and job.selection.product.step == 1))
        urls = job.reference.urls if job.reference else []
        references = tuple(url for url in urls if not job.source.url.startswith(url))
        shapes = _shapes(job)
        region = Region.of(job.selection.grid, [*map(Tile.parse, job.region.tiles)], shapes)
        if region.tiles == []:
            raise InputError("The region's tiles, box and polygons have no place in common.")
        return cls(
            job.source,
            job.selection,
            region,
            years,
            -(-job.compute.block_size // CELL) * CELL,
            own,
            job.span,
            given,
            references,
            shapes=(*shapes,),
            finds_bands=not job.bands and any(product.takes_all for product in job.products),
        )

    def on(self, grid: Grid) -> Self:
        """The same request, for imagery that keeps this grid."""
        if self.shapes and not grid.is_placed:
            raise InputError(
                f"{self.source.url} has no coordinates, so the job cannot have a [region]."
            )
        region, selection = Region.of(grid, [], self.shapes), replace(self.selection, own_grid=grid)
        return replace(self, region=region, selection=selection)

    def with_bands(self, held: Sequence[Collection[str | None]]) -> Self:
        """The same request, with the bands that the source has if the job names none.

        `held` has the layers of each product that is there. None stands for all.
        """
        bands = [b for b in self.selection.bands if all(b in own or None in own for own in held)]
        if self.selection.product.is_irregular:  # an index repeats what the bands say
            bands = [band for band in bands if band not in INDICES] or bands
        if not (self.finds_bands and held):
            return self
        if not bands:
            raise InputError(f"The products of {self.source.url} have no band in common.")
        return replace(self, selection=replace(self.selection, bands=(*bands,)))

    def url_of(self, product: Product) -> str:
        """Where the job looks for one of its products."""
        urls = {product_called(name).name: url for name, url in self.source.urls.items()}
        return urls.get(product.name, self.source.url)

    def offset_on(self, when: date, known: int | None) -> int | None:
        """A Sentinel-2 image's offset: by the job, or else as `known` from its name or item."""
        if self.source.offset:
            return stated_offset(self.source.offset, when)
        is_reflectance = self.selection.scaling.units == "x10000"
        return 0 if is_reflectance or {*self.selection.bands} <= {*INDICES} else known

    @property
    def storage(self) -> Storage:
        return Storage(self.source.access)

    def slot_of(self, when: date) -> tuple[int, int] | None:
        """The year and the place in the season of a date that is wanted."""
        located = self.selection.season.locate(when)
        return located if located and located[0] in self.years else None

    def refuse_bad_files(self, bad: dict[str, str]) -> None:
        """Raise the first of these messages, unless the job skips bad files."""
        if bad and not self.source.skip_bad_files:
            others = f" {len(bad) - 1} more files are bad too." if len(bad) > 1 else ""
            raise InputError(
                f"{next(iter(bad.values()))}{others} To go on without such files, set "
                "source.skip_bad_files = true."
            )


def _shapes(job: Job) -> list[shapely.Geometry]:
    area = job.region
    shapes: list[shapely.Geometry] = [box(*area.box)] if area.box else []
    if area.polygons:
        shapes.append(read_outline(Storage(job.lake_access), area.polygons, area.layer))
    return shapes
