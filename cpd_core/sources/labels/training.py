"""Reads a job's training labels: labelled series, labelled places, or MCD12Q1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.files.table import Table
from cpd_core.files.vectors import read as vectors
from cpd_core.grid.choice import POINTS_TILE_SIZE
from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import on_grid, window_of
from cpd_core.grid.utm import UtmZones
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job, Training
from cpd_core.observations import SeasonMatrix
from cpd_core.products.cells import MISSING
from cpd_core.products.selection import Selection
from cpd_core.sources.cache import NO_CACHE, SceneCache
from cpd_core.sources.find.listing import ListingCache
from cpd_core.sources.guess.calendars import off_calendar_dates
from cpd_core.sources.guess.value_checks import check_values, profiles
from cpd_core.sources.labels import land_cover
from cpd_core.sources.periods import PERIOD_ROLES, outside_the_seasons, years_of
from cpd_core.sources.tables import read_long_tables
from cpd_core.sources.tables.offsets import without_offset
from cpd_core.sources.tables.rows import dates_of, positions_of, read_labels, read_rows
from cpd_core.sources.tables.series import series_of
from cpd_core.storage.store import Entry, Storage


@dataclass(frozen=True)
class Samples:
    """Labelled series to train on."""

    x: np.ndarray  # (sample, band, date) × 10000, with NaN where missing
    labels: np.ndarray  # (sample,)
    places: np.ndarray  # (sample,) cross-validation keeps the samples of one place in one fold


@dataclass(frozen=True)
class Site:
    """Pixels that have one class over some years."""

    label: str
    pixels: Pixels
    first_year: int
    last_year: int
    place: int | None  # None: the pixels are scattered, and each patch of the map is a place


@dataclass(frozen=True)
class Labels:
    """A job's source of training labels."""

    training: Training
    storage: Storage
    selection: Selection
    own_dates: bool  # the job's composites are not the product's
    cache: SceneCache = NO_CACHE
    listings: ListingCache | None = None

    @classmethod
    def of(cls, job: Job) -> Self:
        """Make the source of a job that has a section `training`."""
        training = job.training
        assert training, "a job with no labels trains nothing"
        access = job.access_to(training.url, training.access, bool(training.land_cover))
        # The job's quality rule applies wherever a table has the columns for it.
        selection = replace(job.selection, scaling=job.scaling(training), require_quality=False)
        return cls(training, Storage(access), selection, bool(job.dates))

    def for_imagery(self, found: Selection) -> Self:
        """With the bands, the grid and the steps between sensors that the job's imagery showed."""
        own = replace(self.selection, bands=found.bands, own_grid=found.own_grid, steps=found.steps)
        return replace(self, selection=own)

    def files(self, tiles: Sequence[Tile] | None, years: Sequence[int]) -> list[Entry]:
        """List the files that the labels of these tiles and years come from."""
        if url := self.training.land_cover:
            maps = land_cover.find_maps(self.storage, url, tiles, years, self.listings)
            return [each.file for each in maps]
        return vectors.parts_of(self.storage, self.training.url)

    def series(self) -> Samples:
        """Read `training.series`. Each point and season with any value is one sample."""
        selection, product = self.selection, self.selection.product
        name, tables = self.training.url, []
        for own, table, _ in read_long_tables(self.storage, name, self.training, selection):
            rows = read_rows(self._while_labelled(table), own, labelled=True)
            tables.append(
                rows if own.scaling.units == "x10000" else without_offset(rows, lambda _: None)
            )
            unexpected = off_calendar_dates(own.product, np.unique(rows.dates).tolist())
            if unexpected and not self.own_dates:
                raise own.product.off_calendar(unexpected[0], name)
        # The samples may lie anywhere, and not only on the job's own grid.
        anywhere = UtmZones.of(product.metres, POINTS_TILE_SIZE) if product.has_own_grid else None
        series = series_of(tables, replace(selection, own_grid=anywhere))
        if not len(series.values):
            raise InputError(f"{name} has no row on a date of the job's season.")
        point, year = (series.labels.index.get_level_values(n).to_numpy() for n in (0, 1))
        cells = np.full((len(selection.bands), len(selection.season.days), len(point)), MISSING)
        for each, found in series.by_year(np.arange(len(series.points)), selection.bands):
            of_year = SeasonMatrix.of([found], selection, [each]).cells[0]
            cells[..., year == each] = of_year[..., point[year == each]]
        sample = profiles(cells, selection.bands, [f"day {day}" for day in selection.season.days])
        check_values([sample], selection.scaling, name, "training")
        x = np.moveaxis(np.where(cells == MISSING, np.nan, cells), -1, 0)
        empty = np.argwhere(np.isnan(x).all(axis=0))
        if len(empty):
            band, slot = empty[0]
            raise InputError(
                f"{name} has no value of {selection.bands[band]} on day "
                f"{selection.season.days[slot]}, a date of the season for {product.name}. Check "
                "`product`, or choose a season and bands that the samples cover."
            )
        useful = np.isfinite(x).any(axis=(1, 2))
        labels = self._match_background(series.labels.to_numpy(str)[useful])
        return Samples(x[useful], labels, series.points.places[point][useful])

    def _while_labelled(self, table: Table) -> Table:
        """Keep the rows of the years in which their label is valid, if the table gives those."""
        season = self.selection.season
        valid = years_of(table, season, needed=False) if any(map(table.has, PERIOD_ROLES)) else None
        if valid is None:
            return table
        first, last = valid
        days, day = np.unique(dates_of(table), return_inverse=True)
        if (first == np.array([each.year for each in days.tolist()])[day]).all():
            return table  # the column only repeats the year of the row's date
        year = np.array([season.first_to_reach(each) for each in days.tolist()])[day]
        kept = np.flatnonzero((first <= year) & (year <= last))
        if not len(kept):
            raise InputError(f"{table.name} has no row in the years for which its labels hold.")
        return table.take(kept)

    def named_classes(self, warnings: list[str] | None = None) -> list[str]:
        """List the classes in `training.labels`, and add the file's warnings to `warnings`."""
        return sorted(set(self._places(warnings)[1].tolist())) if self.training.labels else []

    def sites(self, extents: dict[Tile, Window], years: Sequence[int]) -> Iterator[Site]:
        """Yield the labelled pixels within `extents`, which are the ingested part of each tile."""
        if self.training.land_cover:
            yield from self._stable_sites(extents, years)
            return
        shapes, labels, first, last = self._places()
        if not self.selection.grid.is_placed:
            raise InputError(
                f"{self.training.url} gives places, and the imagery has no coordinates. "
                "Use training.series."
            )
        for number, shape in enumerate(on_grid(self.selection.grid, shapes)):
            for extent in extents.values():
                if window := window_of(shape) & extent:
                    rows, cols = window.pixels()
                    if shape.area:
                        kept = shapely.contains_xy(shape, cols + 0.5, rows + 0.5)
                        rows, cols = rows[kept], cols[kept]
                    else:
                        cols, rows = shapely.get_coordinates(shape).astype(np.int64).T
                    pixels = Pixels(rows, cols)
                    place = number if shape.area else -int(pixels.places[0])
                    yield Site(labels[number], pixels, first[number], last[number], place)

    def _stable_sites(self, extents: dict[Tile, Window], years: Sequence[int]) -> Iterator[Site]:
        maps = land_cover.find_maps(
            self.storage, self.training.url, list(extents), years, self.listings
        )
        grid = self.selection.grid
        for tile, extent in extents.items():
            of_tile = [each for each in maps if each.tile in (tile, None)]
            if not of_tile:
                continue
            mapped = [each.year for each in of_tile]
            classes = land_cover.stable_pixels(
                self.storage, of_tile, grid, tile, extent, self.cache
            )
            for label, pixels in classes:
                yield Site(label, pixels, min(mapped), max(mapped), None)

    def _places(
        self, warnings: list[str] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Read `training.labels` as shapes in degrees, labels, first years and last years."""
        training, url = self.training, self.training.url
        warnings = [] if warnings is None else warnings
        if url.lower().endswith(vectors.SUFFIXES):
            features = vectors.read_labelled(self.storage, url, training, training.layer, warnings)
            shapes, table = features.shapes, features.attributes
        else:
            table = Table.read(self.storage, url, training)
            shapes = shapely.points(*positions_of(table))
        if (years := years_of(table, self.selection.season)) is None:
            raise InputError(
                f"{url} does not say when its labels hold; it has {table.cells.column_names[:20]}. "
                "Add year, or first_year and last_year, or start_date and end_date."
            )
        warnings += outside_the_seasons(url, years)
        return shapes, self._match_background(read_labels(table)), *years

    def _match_background(self, labels: np.ndarray) -> np.ndarray:
        """Write the background class in the same case as the job does."""
        background = self.training.background
        return np.where(np.char.lower(labels) == background.lower(), background, labels)
