"""Imagery that is held in tables, as series at points."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import compress
from typing import NamedTuple

import numpy as np

from cpd_core.errors import InputError
from cpd_core.grid.choice import POINTS_TILE_SIZE
from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import Region
from cpd_core.grid.unplaced import Unplaced
from cpd_core.grid.utm import UtmZones
from cpd_core.observations import Observations
from cpd_core.products.cells import MISSING
from cpd_core.products.season import day_of
from cpd_core.sources.catalogue import Catalogue
from cpd_core.sources.guess.product import product_in, wrong_product
from cpd_core.sources.request import Request
from cpd_core.sources.tables import read_long_tables
from cpd_core.sources.tables.offsets import without_offset
from cpd_core.sources.tables.rows import Rows, holds_only_others, is_series, read_rows
from cpd_core.sources.tables.series import series_of
from cpd_core.sources.tile_year import Part, ReadLog, TileYear
from cpd_core.storage.digest import digest
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of

_POINTS_A_BLOCK = 40_000  # fixed, since scattered points learn from the others in their block


class Points:
    """Parses the source's tables.

    Attributes:
        request: With the bands and the grid that the tables decide.
        rows: One for each table and sensor.
        dates: A file for each date of the first product.
    """

    are_points = True

    def __init__(self, request: Request, found: Catalogue) -> None:
        first, self.found = request.selection.product, found
        self.rows = _parse(request, found)
        held: dict[str, set[str]] = defaultdict(set)
        for rows in filter(lambda rows: rows.bands, self.rows):
            held[rows.selection.product.name] |= {*rows.bands}
        self.request = request.with_bands([*held.values()])
        if self.rows and all(np.isnan(rows.lon).all() for rows in self.rows):
            if request.region.named_tiles:
                raise InputError(
                    f"{request.source.url} has no coordinates, so the job cannot have a [region]."
                )
            self.request = self.request.on(Unplaced.of(first.metres))
        elif first.has_own_grid:
            self.request = self.request.on(
                UtmZones.of(first.metres, POINTS_TILE_SIZE, edge=first.edge)
            )
        self.dates = {
            when: rows.name
            for rows in self.rows
            if rows.selection.product.name == first.name
            for when in np.unique(rows.dates).tolist()
        }

    def __bool__(self) -> bool:
        return bool(self.rows)

    def tile_years(self, request: Request, recipe: object) -> list[TileYear]:
        selection, units = request.selection, list[TileYear]()
        if not (usable := [rows for rows in self.rows if rows.name not in self.found.bad]):
            return []
        series = series_of(usable, selection)
        urls = [*dict.fromkeys(rows.name for rows in usable)]
        tables = _Tables(urls, series.absent_quality, series.counts)
        for tile, chosen in _by_tile(series.points, request.region):
            for year, found in series.by_year(chosen, selection.bands):
                if year in request.years:
                    found = found.with_images(found.images_to_store(selection, year))
                    content = hashlib.sha256(found.values.tobytes() + found.pixels.places.tobytes())
                    more: list[object] = (
                        [found.images, grid] if (grid := selection.own_grid) else []
                    )
                    more += filter(None, [request.region.outline_in(tile)])
                    ids = found.pixels.keys.tolist()
                    version = digest(recipe, content.hexdigest(), ids, series.absent_quality, *more)
                    units.append(PointYear(request, tile, year, version, found, tables))
        return units


class _Tables(NamedTuple):
    """What holds for all tiles and years."""

    urls: list[str]
    absent_quality: list[str]
    counts: tuple[int, int]


@dataclass(frozen=True)
class PointYear(TileYear):
    """Its version is a digest of its values, so new rows in a table spare the earlier years."""

    observations: Observations = field(compare=False, repr=False)
    tables: _Tables

    @property
    def dates(self) -> list[date]:
        every = self.observations
        return sorted({*compress(every.dates, (every.values != MISSING).any(axis=(0, 2)))})

    def files_now(self, then: list[str]) -> list[str]:
        return self.tables.urls

    def blocks(self, log: ReadLog, threads: int = 1) -> Iterator[Part]:
        """Blocks are runs of points, since squares of the map would hold one or two each."""
        every, by_month = self.observations, self.request.selection.season.by_month
        log.days = [day_of(when, by_month) for when in self.dates]
        log.files, log.dates_are_shared = self.tables.urls, True
        log.absent_quality = dict.fromkeys(self.tables.absent_quality, log.days)
        log.values, log.passed = self.tables.counts
        for number, start in enumerate(range(0, len(every.pixels), _POINTS_A_BLOCK)):
            block = every.take(slice(start, start + _POINTS_A_BLOCK))
            inside = self.request.region.holds(block.pixels.rows, block.pixels.cols)
            yield Part(f"p{number:04}", block, inside)


def _parse(request: Request, found: Catalogue) -> list[Rows]:
    parsed: list[Rows] = []
    for file in found.tables:
        try:
            parsed += [*_rows_in(request, found, file)]
        except InputError as error:
            if not request.source.skip_bad_files:
                raise
            found.bad[file.url] = str(error)
    return parsed


def _rows_in(request: Request, found: Catalogue, file: Entry) -> Iterator[Rows]:
    source, is_alone = request.source, len(found.tables) == 1
    origin = _origin_of(file.url, request)
    parts = read_long_tables(request.storage, file.url, source, request.selection, origin)
    for selection, table, (products, collections) in parts:
        product = selection.product
        collections = collections if product.name == selection.product_name else frozenset()
        if source.collection and collections and source.collection not in collections:
            found.ignored[file.url] = "another collection"
        elif not is_alone and products and products <= {*product.twins}:
            found.ignored[file.url] = f"from another satellite than {selection.product_name}"
        elif not is_alone and not is_series(table, selection):
            found.ignored[file.url] = "a table with no dates and places"
        elif not is_alone and holds_only_others(table, selection):
            found.ignored[file.url] = "a layer that is not used"
        else:
            # Plain headers fit both instruments, whose quality codes differ.
            named = None if products or selection.others else product_in(file.name)[0]
            if named and (
                product.is_irregular or named.startswith("V") != (product.sensor == "VIIRS")
            ):
                raise wrong_product(product, named, file.url)
            may_lack_bands = request.any_bands or request.finds_bands or not is_alone
            rows = read_rows(table, selection, some_layers=may_lack_bands)
            rows = without_offset(rows, lambda when: request.offset_on(when, None))
            if source.skip_bad_files and len(rows.bands) == len(selection.bands):
                series_of([rows], selection)
            found.collections |= collections & {source.collection} or collections
            yield rows


def _origin_of(url: str, request: Request) -> str:
    """What a table's address says of its product, apart from the file's name."""
    root = request.source.url
    for product in request.selection.products:
        if (own := request.url_of(product)) != root and f"{url}/".startswith(f"{own}/"):
            return product.name
    return folder_of(url).removeprefix(root) if url.startswith(f"{root}/") else ""


def _by_tile(points: Pixels, region: Region) -> Iterator[tuple[Tile, np.ndarray]]:
    """Indices of the points of each tile that has some of the region's, in reading order."""
    chosen = np.argsort(points.places, kind="stable")
    tiles = np.column_stack([points.cols, points.rows])[chosen] // region.grid.tile_size
    for tile in np.unique(tiles[region.holds(points.rows, points.cols)[chosen]], axis=0):
        yield Tile(*tile.tolist()), chosen[(tiles == tile).all(axis=1)]
