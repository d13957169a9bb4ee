"""Imagery that is held in tables, as series at points."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.digest import digest
from cpd_core.files.memory import release_memory
from cpd_core.files.storage import Entry
from cpd_core.modis.cells import MISSING
from cpd_core.modis.grid import Tile
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.region import Region
from cpd_core.sources.catalogue import Catalogue
from cpd_core.sources.request import Request
from cpd_core.sources.tables import read_long_table
from cpd_core.sources.tables.origins import products_of
from cpd_core.sources.tables.rows import Rows, holds_only_others, is_series, read_rows
from cpd_core.sources.tables.series import PointSeries, series_of
from cpd_core.sources.tile_year import Findings, Part, TileYear

_parsing = threading.Lock()
_parsed: dict[str, PointSeries] = {}  # the last that this process used


class Points:
    """Parses the source's tables."""

    are_points = True

    def __init__(self, request: Request, found: Catalogue) -> None:
        self.found = found
        self.rows = _parse(request, found.tables, found)
        self.dates = {
            when: file.url
            for file, rows in self.rows.items()
            for when in np.unique(rows.dates).tolist()
        }

    def __bool__(self) -> bool:
        return bool(self.rows)

    def tile_years(self, request: Request, recipe: object) -> list[TileYear]:
        files = tuple(file for file in self.rows if file.url not in self.found.bad)
        if not files:
            return []
        series = _series(request, files, [self.rows[file] for file in files])
        region, rows, cols = request.region, series.points.rows, series.points.cols
        places = (np.column_stack([cols, rows]) // region.grid.side)[series.point]
        wanted = region.holds(rows, cols)[series.point] & np.isin(series.year, request.years)
        units: list[TileYear] = []
        for h, v, year in np.unique(
            np.column_stack([places, series.year])[wanted], axis=0
        ).tolist():
            points, cells = _points_in(series, region, Tile(h, v), year)
            content = hashlib.sha256(cells.tobytes() + points.places.tobytes()).hexdigest()
            version = digest(recipe, content, points.keys.tolist(), series.absent_quality)
            units.append(PointYear(request, Tile(h, v), year, version, files))
        return units


@dataclass(frozen=True)
class PointYear(TileYear):
    """Its version is its values, so a table that grows leaves the earlier years as they were."""

    tables: tuple[Entry, ...]

    def files_now(self, then: list[str]) -> list[str]:
        return [file.url for file in self.tables]

    def blocks(self, found: Findings, threads: int = 1) -> Iterator[Part]:
        """Points are dealt out in order, since squares of the map would hold one or two each."""
        series = _series(self.request, self.tables)
        points, cells = _points_in(series, self.request.region, self.tile, self.year)
        seen = (cells != MISSING).any(axis=(0, 2))
        found.dates_are_shared = True
        found.files = self.files_now([])
        found.days = np.array(self.request.selection.season.days)[seen].tolist()
        found.absent_quality = dict.fromkeys(series.absent_quality, found.days)
        found.values, found.passed = series.counts
        size = self.request.block_size**2
        for number, start in enumerate(range(0, len(points), size)):
            yield f"p{number:04}", points[start : start + size], cells[..., start : start + size]


def _series(request: Request, files: Sequence[Entry], rows: Sequence[Rows] = ()) -> PointSeries:
    key = digest(request.source.model_dump(), request.selection, [f.identity for f in files])
    with _parsing:
        if key not in _parsed:
            _parsed.clear()
            rows = rows or list(
                _parse(replace(request, any_bands=True), files, Catalogue()).values()
            )
            release_memory()
            _parsed[key] = series_of(rows, request.selection)
            release_memory()
        return _parsed[key]


def _parse(request: Request, files: Sequence[Entry], found: Catalogue) -> dict[Entry, Rows]:
    source, selection, parsed = request.source, request.selection, {}
    for file in files:
        try:
            table = read_long_table(request.storage, file.url, source, selection.product)
            named = products_of(table)
            products, collections = (
                {*filter(None, each)} for each in zip((None, None), *named, strict=True)
            )
            if source.collection and collections and source.collection not in collections:
                found.ignored[file.url] = "another collection"
            elif len(files) > 1 and products and products <= {*selection.product.twins}:
                found.ignored[file.url] = f"from another satellite than {selection.product_name}"
            elif len(files) > 1 and not is_series(table, selection):
                found.ignored[file.url] = "a table with no dates and places"
            elif len(files) > 1 and holds_only_others(table, selection):
                found.ignored[file.url] = "a layer that is not used"
            else:
                rows = read_rows(table, selection, some_layers=request.any_bands or len(files) > 1)
                if source.skip_bad_files and len(rows.bands) == len(selection.bands):
                    series_of([rows], selection)
                parsed[file] = rows
                found.collections |= collections & {source.collection} or collections
        except InputError as error:
            if not source.skip_bad_files:
                raise
            found.bad[file.url] = str(error)
    return parsed


def _points_in(
    series: PointSeries, region: Region, tile: Tile, year: int
) -> tuple[Pixels, np.ndarray]:
    """All of a tile's points, in reading order, and their cells (band, date, point) in a year."""
    rows, cols = series.points.rows, series.points.cols
    chosen = np.flatnonzero(region.grid.window(tile).holds(rows, cols))
    chosen = chosen[region.holds(rows[chosen], cols[chosen])] if len(chosen) else chosen
    chosen = chosen[np.argsort(series.points.places[chosen], kind="stable")]
    record = series.record_of(chosen, year)
    cells = np.full((*series.values.shape[1:], len(chosen)), MISSING)
    cells[..., record >= 0] = np.moveaxis(series.values[record[record >= 0]], 0, -1)
    return series.points[chosen], cells
