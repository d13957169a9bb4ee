"""Parses a table with a row for each point and date, as AppEEARS and Earth Engine write."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.columns import group_rows
from cpd_core.files.table import Table
from cpd_core.files.values import CellError, read_dates
from cpd_core.grid.grid import Grid, Tile
from cpd_core.products.cells import MISSING
from cpd_core.products.product import Product
from cpd_core.products.scaling import BadValueError, Encoding
from cpd_core.products.selection import Selection
from cpd_core.sources.guess.product import refuse_foreign_layer
from cpd_core.sources.guess.quality_codes import failed_checks
from cpd_core.sources.guess.units import decode_band, with_shared_units
from cpd_core.sources.tables.origins import select_product

_APPEEARS_PREFIX = r"(?:(?:m[oyc]d|vnp|vj\d)\d\d[a-z]{1,2}\d\d{3}|hls[ls]30020)?"
_IMAGE_ID = re.compile(r"(?:^|_)(\d{4}_\d\d_\d\d)(?:_|$)")  # as in Earth Engine's system:index
_SCENE_ID = re.compile(r"L[CET]0\d_(?:\w{4}_)?\d{6}_(\d{8})|(?<!\d)(20\d{6})T\d{6}")
_TILE_MARGIN = 250  # pixels; a subset names the tile of its centre


@dataclass(frozen=True)
class Rows:
    """The parsed rows of one table. A site is a distinct combination of id, place and label."""

    name: str  # of the file
    selection: Selection  # by which it was read
    lines: np.ndarray  # (row,) line of the file
    site: np.ndarray  # (row,) index into the next five
    first_row: np.ndarray  # (site,)
    ids: np.ndarray  # (site,)
    lon: np.ndarray  # (site,) degrees; NaN if the table has ids alone
    lat: np.ndarray  # (site,) likewise
    labels: np.ndarray  # (site,) empty unless labels were asked for
    dates: np.ndarray  # (row,) datetime64[D]
    values: np.ndarray  # (row, band of the selection) int16 × 10000, before the quality checks
    fails: np.ndarray  # (row, band of the selection) True where a quality check fails
    bands: list[str]  # that the table has
    quality: list[str]  # the quality layers that it has
    units: dict[str, str | None]  # by band, if they were guessed from decimals


def read_rows(
    table: Table, selection: Selection, labelled: bool = False, some_layers: bool = False
) -> Rows:
    """Parse the places, dates, bands and quality layers of a table.

    Args:
        table: A table from `read_long_tables`.
        selection: The bands and quality checks to use.
        labelled: Whether the table must have a label in each row.
        some_layers: Whether other tables may hold the bands that this one lacks.
    """
    product = selection.product
    table = select_product(table, product)
    for header in set(table.cells.column_names) - set(table.options.columns.values()):
        refuse_foreign_layer(product, header, table.name)
    columns = {k: c for k in selection.layers if (c := _find_layer(table, product, k)) is not None}
    bands = [band for band in selection.bands if band in columns]
    absent = [band for band in selection.bands if band not in bands]
    if absent and not (some_layers and columns):
        raise table.lacks(absent[0], absent)

    is_placed = any(map(table.has, ("lon", "lat", "x", "geometry"))) or table.filled("id") is None
    lon, lat = positions_of(table) if is_placed else np.zeros((2, len(table)))
    if is_placed and not product.has_own_grid:
        _check_tiles(table, product.grid, lon, lat)
    labels, label = _labels(table) if labelled else (np.array([""]), np.zeros(len(table), np.int8))
    dates = dates_of(table)
    ids, point = _ids(table, lon, lat, dates)
    first, site = group_rows(point, lon, lat, label)
    places = [at[first] if is_placed else np.full(len(first), np.nan) for at in (lon, lat)]
    sites = first, ids[point[first]], places[0], places[1], labels[label[first]]
    values, fails, units = _read_layers(table, selection, columns)
    quality = [key for key in columns if key not in bands]
    return Rows(
        table.name,
        selection,
        table.lines,
        site,
        *sites,
        dates,
        values,
        fails,
        bands,
        quality,
        units,
    )


def _read_layers(
    table: Table, selection: Selection, columns: dict[str, int]
) -> tuple[np.ndarray, np.ndarray, dict[str, str | None]]:
    values = np.full((len(table), len(selection.bands)), MISSING)
    fails = np.zeros(values.shape, bool)
    units: dict[str, str | None] = {}
    for key, column in columns.items():
        numbers = table.numbers(column)
        try:
            if key in selection.bands:
                cells, units[key] = decode_band(selection, numbers, key, Encoding())
                values[:, selection.bands.index(key)] = cells
            else:
                for band, failed in failed_checks(selection, numbers, key, Encoding()).items():
                    fails[:, selection.bands.index(band)] |= failed
        except BadValueError as error:
            raise table.fault(error.index, f"{table.cells.column_names[column]}: {error}") from None
    if shared := with_shared_units(selection, units.items()):
        return _read_layers(table, shared, columns)
    return values, fails, units


def has_band_columns(table: Table, product: Product) -> bool:
    """Tell whether some column is named as a band of the product."""
    return any(product.layer_called(header) in product.bands for header in table.cells.column_names)


def holds_only_others(table: Table, selection: Selection) -> bool:
    """Tell whether the table has layers of the product, but none that the job uses."""
    product = selection.product
    keys = set(product.keys.values())
    present = {key for key in keys if table.has(key, product.layer(key).names, _APPEEARS_PREFIX)}
    return bool(present) and present.isdisjoint(selection.layers)


def is_series(table: Table, selection: Selection) -> bool:
    """Tell series from the labels and AppEEARS's other tables, which often share their folder."""
    has_dates = table.has("date") or table.has("image")
    has_places = table.has("lon") or table.has("geometry")
    bands = (_find_layer(table, selection.product, band) for band in selection.bands)
    return (has_dates and has_places) or any(column is not None for column in bands)


def _find_layer(table: Table, product: Product, key: str) -> int | None:
    return table.find(key, product.layer(key).names, _APPEEARS_PREFIX)


def read_labels(table: Table) -> np.ndarray:
    """Read each row's label. Labels that differ only in case get their commonest form."""
    names, index = _labels(table)
    return names[index]


def _labels(table: Table) -> tuple[np.ndarray, np.ndarray]:
    names, index = table.distinct(table.require("label"))
    rarest_first = names[np.argsort(np.bincount(index), kind="stable")].tolist()
    commonest = {name.casefold(): name for name in rarest_first}
    return np.array([commonest[name.casefold()] for name in names.tolist()]), index


def positions_of(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Read each row's longitude and latitude in degrees, also from Earth Engine's `.geo`."""
    geometry = table.find("geometry")
    if geometry is None and not any(map(table.has, ("lon", "lat", "x"))):
        raise InputError(
            f"{table.name} does not say where its points lie; it has "
            f"{table.cells.column_names[:20]}. Add the columns longitude and latitude, or name "
            'yours, as in columns = {lon = "its name", lat = "its name"}.'
        )
    if geometry is None or table.has("lon"):
        return table.positions()
    shapes, index = table.distinct(geometry)
    places = []
    for shape, row in zip(shapes, np.unique(index, return_index=True)[1], strict=True):
        try:
            lon, lat = map(float, json.loads(shape)["coordinates"])
        except (ValueError, KeyError, TypeError):
            raise table.fault(row, ".geo is not a point. Export with geometries: true") from None
        if not (abs(lon) <= 180 and abs(lat) <= 90):
            raise table.fault(row, ".geo is not in degrees. Export in EPSG:4326")
        places.append((lon, lat))
    return tuple(np.array(places)[index].T)


def _check_tiles(table: Table, grid: Grid, lon: np.ndarray, lat: np.ndarray) -> None:
    """If a column names each row's tile, refuse a place that is outside it."""
    column = table.find("tile", ["modis_tile", "tile"])
    if column is None:
        return
    names, index = table.distinct(column, required=False)
    for number, name in enumerate(names.tolist()):
        if not re.fullmatch(r"h\d\dv\d\d", name) or not (window := grid.window(Tile.parse(name))):
            continue
        rows = np.flatnonzero(index == number)
        inside = window.grown(_TILE_MARGIN).holds(*grid.pixel_at(lon[rows], lat[rows]))
        if not inside.all():
            row = rows[inside.argmin()]
            raise table.fault(
                row,
                f"longitude {lon[row]} and latitude {lat[row]} are not in its tile, {name}. Check "
                "that they are not swapped, and their signs",
            )


def dates_of(table: Table) -> np.ndarray:
    """Read each row's date as datetime64[D]. If several columns give it, they must agree."""
    found = table.find("date"), table.find("modis_date", ["modis_date"])
    by_column = {column: table.dates(column) for column in found if column is not None}
    if (images := table.find("image")) is not None:
        names, index = table.distinct(images, required=False)
        cells = [match[1] if match else "" for match in map(_IMAGE_ID.search, names)]
        with suppress(CellError):  # the column may number features instead of images
            by_column[images] = np.array(read_dates(cells, None), "M8[D]")[index]
    if not by_column and images is not None:
        cells = [match[1] or match[2] if match else "" for match in map(_SCENE_ID.search, names)]
        with suppress(CellError):
            by_column[images] = np.array(read_dates(cells, None), "M8[D]")[index]
    if not by_column:
        raise table.lacks("date", ["date"])
    if "date" in table.options.columns:
        return by_column[table.require("date")]
    (first, dates), *others = by_column.items()
    for column, other in others:
        if (other != dates).any():
            row, headers = int((other != dates).argmax()), table.cells.column_names
            raise table.fault(
                row,
                f"{headers[first]} has {dates[row]}, and {headers[column]} has {other[row]}. "
                "Remove the wrong column",
            )
    return dates


def names_an_image(text: str) -> bool:
    """Whether a cell is an image's id, as those in the column `id` of Earth Engine's getRegion."""
    return bool(_IMAGE_ID.search(text) or _SCENE_ID.search(text))


def _ids(
    table: Table, lon: np.ndarray, lat: np.ndarray, dates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' ids, and each row's index among them. The default id is the place."""
    first, place = group_rows(lon, lat)
    if (column := table.filled("id")) is not None:
        ids, index = table.distinct(column)
        is_placeholder = len(ids) == 1 and len(first) > 1  # MODISTools writes "sitename"
        if not (names_an_image(ids[index[0]]) or is_placeholder):
            if len(ids) == len(table) >= 2 * len(first) and np.ptp(dates):
                raise InputError(
                    f"{table.name}: the column {table.cells.column_names[column]} numbers the "
                    'rows, and not the points. Remove it, or set columns = {id = "the right one"}.'
                )
            return ids, index
    # Adding 0 turns -0.0 into 0.0.
    return np.array([f"{lon[row] + 0:.6f},{lat[row] + 0:.6f}" for row in first]), place
