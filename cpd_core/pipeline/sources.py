"""What a job's source holds, cut into tile-years."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date

import numpy as np
import rasterio
import shapely

from cpd_core.errors import BadFileError, InputError
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.table import Table
from cpd_core.files.vectors import read_features
from cpd_core.job.schema import Job
from cpd_core.lake.layout import digest
from cpd_core.modis.catalogue import Catalogue, Granule, catalogue
from cpd_core.modis.granules import header
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.listing import Wanted, list_files
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.points import PointSeries, layer_column, products_of, read_series
from cpd_core.modis.region import Region, box
from cpd_core.modis.selection import MISSING, Selection

_GDAL = rasterio.__gdal_version__  # it resamples GeoTIFFs


@dataclass(frozen=True)
class TileYear:
    """The unit of ingest. Its version changes when, and only when, its content would."""

    tile: Tile
    year: int
    version: str
    granules: tuple[Granule, ...] = ()
    tables: tuple[Entry, ...] = ()

    def __str__(self) -> str:
        return f"{self.tile} {self.year}"


def read_region(job: Job) -> Region:
    area = job.region
    shapes = [box(*area.box)] if area.box else []
    if area.polygons:
        features = read_features(Storage(job.lake_access), area.polygons)
        outline = shapely.union_all(features.shapes)
        if not outline.area:
            raise InputError(f"{area.polygons} holds no polygons, so it outlines no region.")
        shapes.append(outline)
    region = Region.of(job.selection.product.grid, [*map(Tile.parse, area.tiles)], shapes)
    if region.tiles == []:
        raise InputError("The region's tiles, box and polygons have no place in common.")
    return region


def possible_years(job: Job) -> range:
    latest = job.selection.season.first_to_reach(date.today())
    return range(job.first_year, (job.last_year or latest) + 1)


def survey(job: Job, region: Region) -> Catalogue:
    """List the source. No imagery is opened."""
    source, selection, tiles = job.source, job.selection, region.tiles
    dates = frozenset(day for year in possible_years(job) for day in selection.season.dates(year))
    wanted = Wanted(job.product, source.collection, dates, frozenset(tiles) if tiles else None)
    storage = Storage(source.access)
    files = list_files(storage, source.url, wanted, Storage(job.access_to(source.url)))
    beside = Storage(job.access_to(source.timeline or source.url))
    found = catalogue(beside, files, selection.product, wanted, source.timeline, source.date_order)
    refuse_bad_files(job, found.bad)
    _refuse_mixed_collections(job, found)
    if not found.granules and not found.tables:
        raise nothing_found(job, found)
    return found


def _refuse_mixed_collections(job: Job, found: Catalogue) -> None:
    if len(found.collections) > 1:
        raise InputError(
            f"{job.source.url} mixes the collections {' and '.join(sorted(found.collections))}, "
            "whose calibrations differ. Choose one with source.collection."
        )


def refuse_bad_files(job: Job, bad: dict[str, str]) -> None:
    if bad and not job.source.skip_bad_files:
        others = f" {len(bad) - 1} more files are bad too." if len(bad) > 1 else ""
        raise InputError(
            f"{next(iter(bad.values()))}{others} To go on without such files, set "
            "source.skip_bad_files = true."
        )


def nothing_found(job: Job, found: Catalogue) -> InputError:
    reasons = sorted(set(found.ignored.values())) + [*found.bad.values()][:1]
    days = job.selection.season.days
    return InputError(
        f"{job.source.url} has no {job.product} data for days {days[0]} to {days[-1]} from "
        f"{job.first_year}{f' to {job.last_year}' if job.last_year else ''} in the job's region"
        f"{f' (files left out: {chr(59).join(reasons)})' if reasons else ''}. "
        f"{'A box is west, south, east, north. ' if job.region.box else ''}"
        "`cpd inspect` shows what it holds."
    )


def cut_up(job: Job, region: Region, found: Catalogue, edition: str = "") -> list[TileYear]:
    """Tile-years with data. Opens tables, and the headers of files that name no tile."""
    selection = job.selection
    recipe = (
        edition,
        job.product,
        selection.bands,
        selection.season.days,
        job.compute.block_size,
    )
    units = list(_cut_tables(job, region, found, recipe) if found.tables else [])
    if found.granules:
        units = _cut_rasters(job, region, found, recipe)
    refuse_bad_files(job, found.bad)
    _refuse_mixed_collections(job, found)
    if not units:
        raise nothing_found(job, found)
    return units


def _cut_rasters(job: Job, region: Region, found: Catalogue, recipe: object) -> list[TileYear]:
    selection, storage = job.selection, Storage(job.source.access)

    def place(file: Entry) -> Window | None:
        try:
            window, names = header(storage, file, selection)
        except BadFileError as error:
            found.bad[file.url] = str(error)
            return None
        found.require_layers(file, names)
        return window

    held = {key for granule in found.granules for key in granule.tiffs}
    absent = [band for band in selection.bands if band not in held]
    if absent and not any(granule.hdf for granule in found.granules):
        bands = [band for band in selection.product.bands if band in held]
        raise InputError(
            f"{job.source.url} has no file of {', '.join(absent)}. Fetch what is missing, or set "
            f"bands = {bands} in the job."
        )
    used = [granule.only(selection.layers) for granule in found.granules]
    used = [granule for granule in used if granule.files]
    unplaced = {granule.files[0] for granule in used if granule.tile is None}
    unplaced |= {file for granule in used for file in granule.files if file.url in found.timelines}
    with ThreadPoolExecutor(8) as pool:
        windows = dict(zip(unplaced, pool.map(place, unplaced), strict=True))
    groups: dict[tuple[Tile, int], list[Granule]] = defaultdict(list)
    for granule in used:
        located, window = selection.season.locate(granule.date), windows.get(granule.files[0])
        assert located is not None
        tiles = [granule.tile] if granule.tile else []
        if window:
            tiles = [tile for tile in region.grid.tiles(window) if region.window(tile) & window]
        for tile in tiles:
            groups[tile, located[0]].append(granule)

    units = []
    for (tile, year), granules in sorted(groups.items()):
        files = sorted((str(g.date), file.identity) for g in granules for file in g.files)
        layers = sorted((str(g.date), *layer) for g in granules for layer in g.layers)
        rule = selection.checks, selection.units, region.outline_in(tile), layers and _GDAL
        units.append(TileYear(tile, year, digest(recipe, rule, files, layers), tuple(granules)))
    return units


def _cut_tables(job: Job, region: Region, found: Catalogue, recipe: object) -> list[TileYear]:
    series, bad = point_series(job, tuple(found.tables))
    found.bad |= bad
    if series is None:
        return []
    found.collections |= series.collections
    rows, cols, side = series.points.rows, series.points.cols, region.grid.side
    places = np.column_stack([cols // side, rows // side])[series.point]
    wanted = region.holds(rows, cols)[series.point] & np.isin(series.year, possible_years(job))
    units = []
    for h, v, year in np.unique(np.column_stack([places, series.year])[wanted], axis=0).tolist():
        points, cells = points_in(series, region, Tile(h, v), year)
        content = hashlib.sha256(cells.tobytes() + points.places.tobytes()).hexdigest()
        version = digest(recipe, content, points.keys.tolist(), series.absent_quality)
        units.append(TileYear(Tile(h, v), year, version, tables=tuple(found.tables)))
    return units


def points_in(
    series: PointSeries, region: Region, tile: Tile, year: int
) -> tuple[Pixels, np.ndarray]:
    """All of a tile's points, in reading order, and their cells (band, date, point) in a year."""
    rows, cols = series.points.rows, series.points.cols
    chosen = np.flatnonzero(region.grid.window(tile).holds(rows, cols))
    chosen = chosen[region.holds(rows[chosen], cols[chosen])] if len(chosen) else chosen
    chosen = chosen[np.argsort(series.points.places[chosen], kind="stable")]
    place = np.full(len(series.points), -1)
    place[chosen] = np.arange(len(chosen))
    records = (series.year == year) & (place[series.point] >= 0)
    cells = np.full((*series.values.shape[1:], len(chosen)), MISSING)
    cells[..., place[series.point[records]]] = np.moveaxis(series.values[records], 0, -1)
    return series.points[chosen], cells


_parsing = threading.Lock()
_parsed: dict[str, tuple[PointSeries | None, dict[str, str]]] = {}


def point_series(job: Job, files: Sequence[Entry]) -> tuple[PointSeries | None, dict[str, str]]:
    """The source's tables and the bad ones among them, parsed once in each process."""
    key = digest(job.source.model_dump(), job.selection, [file.identity for file in files])
    with _parsing:
        if key not in _parsed:
            _parsed.clear()
            _parsed[key] = _parse(job, files)
        return _parsed[key]


def _parse(job: Job, files: Sequence[Entry]) -> tuple[PointSeries | None, dict[str, str]]:
    tables, bad = [], {}
    for file in files:
        try:
            table = Table.read(Storage(job.source.access), file.url, job.source)
            collections = {collection for _, collection in products_of(table)}
            if job.source.collection and collections and job.source.collection not in collections:
                continue
            if len(files) == 1 or is_series(table, job.selection):
                if job.source.skip_bad_files:
                    read_series([table], job.selection)
                tables.append(table)
        except InputError as error:
            if not job.source.skip_bad_files:
                raise
            bad[file.url] = str(error)
    return (read_series(tables, job.selection) if tables else None), bad


def is_series(table: Table, selection: Selection) -> bool:
    """Labels and AppEEARS's side tables often share a folder with the series."""
    dated = table.find("date") is not None or table.find("image") is not None
    placed = table.find("lon") is not None or table.find("geometry") is not None
    bands = (layer_column(table, selection.product, band) for band in selection.bands)
    return (dated and placed) or any(column is not None for column in bands)
