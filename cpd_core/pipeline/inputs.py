"""All that a job reads from outside the lake: imagery, labels, a reference, zones and fires."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import shapely

from cpd_core.assess.references import ReferenceReader
from cpd_core.errors import InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job
from cpd_core.lake.layout import Lake
from cpd_core.pipeline import train
from cpd_core.pipeline.space import require_space_for_region
from cpd_core.pipeline.versions import VERSIONS
from cpd_core.places.burned import BurnReader
from cpd_core.places.zones import ZoneReader
from cpd_core.sources.cache import SceneCache
from cpd_core.sources.catalogue import Catalogue, survey
from cpd_core.sources.find.listing import ListingCache
from cpd_core.sources.labels.training import Labels
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.tile_year import TileYear
from cpd_core.storage import limits
from cpd_core.storage.digest import digest
from cpd_core.storage.store import Entry

_ADDRESSES = {"url", "urls", "timeline", "series", "labels", "land_cover", "model", "access"}


@dataclass(frozen=True)
class Inputs:
    """A job's inputs, once they have been listed."""

    job: Job
    request: Request
    catalogue: Catalogue
    listings: ListingCache
    labels: Labels | None
    label_files: list[Entry]
    reference: ReferenceReader | None
    zones: ZoneReader | None
    outline: shapely.Geometry | None  # of the region, on the product's own grid

    @classmethod
    def of(cls, job: Job, lake: Lake, ingest_key: str, keep_searches: bool) -> Self:
        """List the files. The lake caches what archives send, under `ingest_key`."""

        def read(key: str) -> dict[str, Any] | None:
            with suppress(InputError):  # a damaged listing costs only a new search
                return lake.read_json(lake.work("searches", f"{key}.json"))
            return None

        def write(key: str, listing: dict[str, Any]) -> None:
            lake.write_json(lake.work("searches", f"{key}.json"), listing)

        listings = ListingCache(ingest_key, read, write if keep_searches else None)
        scenes = SceneCache(lake.storage, lake.url("work", "scenes"), ingest_key, not keep_searches)
        request = replace(Request.of(job), cache=scenes)
        require_space_for_region(request, lake)
        catalogue = survey(request, listings)
        labels = replace(Labels.of(job), cache=scenes, listings=listings) if job.training else None
        label_files = labels.files(request.region.tiles, request.years) if labels else []
        reference = ReferenceReader.of(job, request.region) if job.reference else None
        zones = ZoneReader.of(job) if job.zones else None
        return cls(
            job,
            request,
            catalogue,
            listings,
            labels,
            label_files,
            reference,
            zones,
            request.region.outline,
        )

    def as_found(self, request: Request) -> Self:
        """The same inputs, with the bands and the grid that the imagery decided."""
        found = request.selection
        labels = self.labels and self.labels.for_imagery(found)
        reference = self.reference and replace(self.reference, grid=found.grid)
        zones = self.zones and replace(self.zones, grid=found.grid)
        return replace(self, request=request, labels=labels, reference=reference, zones=zones)

    def check(self, years: Sequence[int], tile_years: Sequence[TileYear]) -> list[str]:
        """Open the files beside the imagery, so that an error shows early. Returns warnings."""
        warnings: list[str] = []
        if self.labels:
            train.check(self.labels, self.job.detect, len(years), warnings)
        if self.reference:
            self.reference.open(years, warnings)
        if self.zones:
            self.zones.open(warnings, self._windows_of(tile_years))
        if self.job.burned:
            BurnReader.of(self.job).open(self.request.selection.grid)
        return warnings

    def region_key(self) -> str:
        """A digest of the region's tiles and outline, which ignores where its file lies."""
        outline = self.outline
        return digest(self.job.region.tiles, outline and outline.wkb_hex)

    def deciding_key(self, publish_key: str) -> str:
        """A digest of all that could change any output, apart from the imagery."""
        job, files = self.job, [*self.label_files]
        files += self.reference.files() if self.reference else []
        files += self.zones.files() if self.zones else []
        files += BurnReader.of(job).files() if job.burned else []
        settings = job.model_dump(exclude={"lake", "lake_access", "schedule", "compute"})
        identities = [file.identity for file in files]
        return digest(publish_key, settings, job.compute.block_size, self.region_key(), identities)

    def settings_key(self) -> str:
        """A digest of all that could change which losses are found, apart from the imagery.

        Labels count by their content, since a fresh copy of them is not a new setting.
        """
        job, found = self.job, self.request.selection
        selection = replace(job.selection, bands=found.bands, own_grid=found.own_grid)
        reading = job.source.model_dump(exclude={*_ADDRESSES, "skip_bad_files"})
        training: list[object] = []
        if self.labels:
            training.append(self.labels.training.model_dump(exclude=_ADDRESSES))
            for file in self.label_files:
                if file.size > limits.TABLE_BYTES or self.labels.training.land_cover:
                    training.append(file.name)
                else:
                    training.append(hashlib.sha256(self.labels.storage.read(file.url)).hexdigest())
        versions = (
            VERSIONS["ingest"],
            VERSIONS["train"],
            VERSIONS["detect"],
            job.selection.product.digest,
        )
        place = self.region_key(), job.first_year
        return digest(selection, reading, place, job.detect.model_dump(), training, versions)

    def _windows_of(self, tile_years: Sequence[TileYear]) -> list[Window]:
        """The parts of the region that have imagery, as far as is known before it is read."""
        region = self.request.region
        footprints: set[tuple[Tile, Window | None]] = set()
        for unit in tile_years:
            assets = unit.assets if isinstance(unit, RasterYear) else ()
            footprints |= {(unit.tile, asset.footprint) for asset in assets} or {(unit.tile, None)}
        windows = (region.window(tile) & (part or region.grid.extent) for tile, part in footprints)
        return [window for window in windows if window]
