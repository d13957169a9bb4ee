"""Long tables, a row for each point and date: plain, or from AppEEARS or Earth Engine."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.table import Table
from cpd_core.files.values import CellError, read_dates
from cpd_core.modis.catalogue import require_on_calendar
from cpd_core.modis.names import PRODUCT
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.products import Product
from cpd_core.modis.selection import MISSING, Selection

_APPEEARS_PREFIX = r"(?:(?:m[oyc]d|vnp)\d\d[a-z]{1,2}\d\d{3})?"
_IMAGE_ID = re.compile(r"(?:^|_)(\d{4}_\d\d_\d\d)(?:_|$)")  # as in Earth Engine's system:index


@dataclass(frozen=True)
class PointSeries:
    points: Pixels
    point: np.ndarray  # (record,): index into `points`
    year: np.ndarray  # (record,)
    values: np.ndarray  # (record, band, date) of int16
    labels: np.ndarray | None  # (record,)
    absent_quality: list[str]  # layers that some table lacks
    collections: set[str]


@dataclass(frozen=True)
class Rows:
    ids: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    dates: np.ndarray
    values: np.ndarray  # (row, band)
    labels: np.ndarray


def read_series(
    tables: Sequence[Table], selection: Selection, labelled: bool = False
) -> PointSeries:
    """One record for each point and year that has a row in the season."""
    parts, absent = zip(*(read_rows(table, selection, labelled) for table in tables), strict=True)
    rows = Rows(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
    origins = np.cumsum([0, *map(len, tables)])

    def conflict(first: int, second: int, problem: str) -> InputError:
        places = []
        for row in sorted([first, second]):
            index = int(np.searchsorted(origins, row, side="right")) - 1
            places.append(f"{tables[index].name}, line {tables[index].lines[row - origins[index]]}")
        return InputError(f"{' and '.join(places)}: point '{rows.ids[first]}' {problem}.")

    ids, first_row, point = np.unique(rows.ids, return_index=True, return_inverse=True)
    points = Pixels(rows.rows[first_row], rows.cols[first_row], ids)
    moved = (points.rows[point] != rows.rows) | (points.cols[point] != rows.cols)
    if moved.any():
        row = int(moved.argmax())
        raise conflict(first_row[point[row]], row, "is in two places. Give each place its own id")

    days, day = np.unique(rows.dates, return_inverse=True)
    located = np.array([selection.season.locate(when) or (0, -1) for when in days.tolist()])
    kept = np.flatnonzero(located[day, 1] >= 0)
    year, slot = located[day[kept]].T
    keys, first_kept, record = np.unique(
        point[kept] * 10000 + year, return_index=True, return_inverse=True
    )
    shape = len(keys), len(selection.bands), len(selection.season.days)
    values = np.full(shape, MISSING)
    values[record, :, slot] = rows.values[kept]
    for differs, problem in [
        (
            (values[record, :, slot] != rows.values[kept]).any(axis=1),
            "has two different rows for one date. Remove one, or give each point its own id",
        ),
        (
            rows.labels[kept] != rows.labels[kept[first_kept]][record],
            "has two labels in one season. Keep one",
        ),
    ]:
        if differs.any():
            at = int(differs.argmax())
            twins = (record == record[at]) & ~differs
            same_day = twins & (slot == slot[at])
            twin = (same_day if same_day.any() else twins).argmax()
            raise conflict(kept[at], kept[twin], problem)
    labels = rows.labels[kept[first_kept]] if labelled else None
    collections = {collection for table in tables for _, collection in products_of(table)}
    lacking = sorted(set().union(*absent))
    return PointSeries(points, keys // 10000, keys % 10000, values, labels, lacking, collections)


def products_of(table: Table) -> list[tuple[str, str]]:
    """The products and collections that AppEEARS names in its headers."""
    found = (re.match(rf"({PRODUCT})_(\d{{3}})_", h.upper()) for h in table.cells.column_names)
    return sorted({(match[1], match[2]) for match in found if match})


def layer_column(table: Table, product: Product, key: str) -> int | None:
    return table.find(key, product.layer(key).names, _APPEEARS_PREFIX)


def read_rows(table: Table, selection: Selection, labelled: bool) -> tuple[Rows, list[str]]:
    """The table's rows, cleaned, and the quality layers that it lacks."""
    product = selection.product
    for name, _ in products_of(table):
        if name != product.name:
            raise product.mistaken_for(name, table.name)
    for header in set(table.cells.column_names) - set(table.options.columns.values()):
        product.refuse_foreign(header, table.name)
    layers = {}
    for key in selection.layers:
        column = layer_column(table, product, key)
        if column is not None:
            layers[key] = table.numbers(column)
        elif key in selection.bands:
            raise table.lacks(key, [key])
    bands = selection.clean(layers, table.name)
    lon, lat = _positions(table)
    dates = _dates(table)
    for when in np.unique(dates).tolist():
        require_on_calendar(when, product, table.name)
    labels = read_labels(table) if labelled else np.full(len(table), "")
    rows = Rows(
        _ids(table, lon, lat, dates),
        *product.grid.pixel_at(lon, lat),
        dates,
        np.column_stack([bands[band] for band in selection.bands]),
        labels,
    )
    return rows, selection.absent_quality(layers)


def read_labels(table: Table) -> np.ndarray:
    """Class names. Spellings that differ only in case are a slip, not two classes."""
    labels = table.text(table.require("label"))
    names, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    usual = {str(name).casefold(): name for name in names[np.argsort(counts, kind="stable")]}
    return np.array([usual[str(name).casefold()] for name in names])[index]


def _positions(table: Table) -> tuple[np.ndarray, np.ndarray]:
    geometry = table.find("geometry")
    if geometry is None or table.find("lon") is not None:
        return table.positions()
    shapes, first, index = np.unique(table.text(geometry), return_index=True, return_inverse=True)
    places = []
    for shape, row in zip(shapes, first, strict=True):
        try:
            lon, lat = map(float, json.loads(shape)["coordinates"])
        except (ValueError, KeyError, TypeError):
            raise table.fault(row, ".geo is not a point. Export with geometries: true") from None
        if not (abs(lon) <= 180 and abs(lat) <= 90):
            raise table.fault(row, ".geo is not in degrees. Export in EPSG:4326")
        places.append((lon, lat))
    return tuple(np.array(places)[index].T)


def _dates(table: Table) -> np.ndarray:
    images = table.find("image")
    if table.find("date") is not None or images is None:
        return table.dates(table.require("date"))
    names, index = np.unique(table.text(images), return_inverse=True)
    cells = [found[1] if (found := _IMAGE_ID.search(name)) else "" for name in names]
    try:
        return np.array(read_dates(cells, None), "M8[D]")[index]
    except CellError:
        raise table.lacks("date", ["date"]) from None


def _ids(table: Table, lon: np.ndarray, lat: np.ndarray, dates: np.ndarray) -> np.ndarray:
    column = table.find("id")
    places, index = np.unique(lon + 1j * lat, return_inverse=True)
    ids = None if column is None else table.text(column)
    if ids is None or _IMAGE_ID.search(ids[0]):  # in getRegion's output, `id` names the image
        return np.array([f"{place.real:.6f},{place.imag:.6f}" for place in places])[index]
    if len(ids) >= 2 * len(places) and np.ptp(dates) and len(np.unique(ids)) == len(ids):
        raise InputError(
            f"{table.name}: the column {table.cells.column_names[column]} numbers the rows, and "
            'not the points. Remove it, or set columns = {id = "the right one"} in the job.'
        )
    return ids
