"""The result tables that have a row for each pixel."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cpd_core.grid.grid import Tile
from cpd_core.lake.encoding import encode_table
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.model.events import DATES
from cpd_core.model.results import STATUSES, Detection

_SMALLEST = 1e-6  # posteriors leave out entries below this


def changes_table(
    places: dict[str, pa.Array], found: Detection, years: Sequence[int], provisional: np.ndarray
) -> pa.Table:
    """A block of the table `changes`. docs/tables.md describes the columns.

    Args:
        places: From `place_columns`.
        found: The block's detection.
        years: The calendar year of each year index.
        provisional: (pixel,): whether the result depends on an unfinished season.
    """
    events, count = found.events, len(provisional)
    losses, first_loss = events.losses_by_pixel(count)
    dated = np.bincount(events.pixel, minlength=count) > 0
    sequence = name_column(found.class_by_year[dated].ravel(), found.classes)
    offsets = np.append(0, np.cumsum(dated * len(years))).astype(np.int32)
    columns = {
        "status": name_column(found.status_code, STATUSES),
        "change_year": year_column(found.change_year, years),
        "recovery_year": year_column(found.recovery_year, years),
        "to_class": name_column(found.to_class, found.classes),
        "p_change": float_column(found.p_change),
        "p_never": float_column(found.p_never),
        "fraction": float_column(found.fraction),
        "fraction_sd": float_column(found.fraction_sd),
        "class_by_year": pa.ListArray.from_arrays(offsets, sequence, mask=pa.array(~dated)),
        "provisional": pa.array(provisional),
        "observed_years": pa.array((found.observed > 0).sum(axis=1, dtype=np.int32)),
        "observed_cells": pa.array(found.observed.sum(axis=1, dtype=np.int32)),
        "last_observed_year": year_column(found.last_observed_year, years),
        "settled_class": name_column(found.settled_class, found.classes),
        "losses": pa.array(losses.astype(np.int32)),
        "first_loss_year": year_column(first_loss, years),
    }
    return pa.table(places | columns)


def posteriors_table(
    places: dict[str, pa.Array], found: Detection, years: Sequence[int]
) -> pa.Table:
    """A block of the table `posteriors`. The arguments are those of `changes_table`."""
    has_data, by_year = found.has_data, pa.array(years, pa.int32())
    by_class = name_column(np.arange(len(found.classes), dtype=np.int32), found.classes)
    columns = {
        "p_change_year": _sparse_map(by_year, found.p_change_year, has_data),
        "p_recovery_year": _sparse_map(by_year, found.p_recovery_year, has_data),
        "p_class": _sparse_map(by_class, found.p_class, has_data),
    }
    return pa.table({key: places[key] for key in ("row", "col", "point_id")} | columns)


def write_result(
    lake: Lake, name: str, run_id: str, tile: Tile, part: str, table: pa.Table
) -> Checksums:
    """Write one block of a run's table. `part` is the block's name."""
    # Dictionary encoding helps only the columns that have few distinct values.
    repetitive = ["row", "col", "lat", "status", "to_class", "change_year", "recovery_year"]
    repetitive += ["settled_class", "losses", "first_loss_year", "last_observed_year", "kind"]
    repetitive += ["year", "first_year", "last_year", "point_id", "p_loss", "cover", "cover_sd"]
    repetitive += DATES
    nested = ["class_by_year.list.element", "p_class.key_value.key"]
    url = lake.result_file(name, run_id, tile, part)
    table = with_points(table) if "lon" in table.column_names else table
    return lake.write_with_checksum(url, encode_table(table, use_dictionary=repetitive + nested))


def with_points(table: pa.Table) -> pa.Table:
    """Add `lon` and `lat` as the column `geometry`. Shapely would take a hundred times as long."""
    points = np.ones(len(table), "u1, <u4, <f8, <f8")  # WKB: little-endian, a point, x and y
    points["f2"], points["f3"] = table["lon"].to_numpy(), table["lat"].to_numpy()
    wkb = pa.array(points.view("V21"), pa.binary(21), mask=np.isnan(points["f2"]))
    return table.append_column("geometry", wkb.cast(pa.binary()))


def year_column(index: np.ndarray, years: Sequence[int]) -> pa.Array:
    """Calendar years from year indices, with null for −1."""
    return pa.array(np.array(years, np.int32)[index], mask=index < 0)


def float_column(values: np.ndarray) -> pa.Array:
    return pa.array(values.astype(np.float32), mask=np.isnan(values))


def name_column(index: np.ndarray, names: Sequence[str]) -> pa.Array:
    """Names from their indices, with null for −1."""
    return pa.DictionaryArray.from_arrays(pa.array(index, mask=index < 0), pa.array(names))


def _sparse_map(keys: pa.Array, probabilities: np.ndarray, has_data: np.ndarray) -> pa.Array:
    kept = np.flatnonzero((probabilities >= _SMALLEST) & has_data[:, None])
    row, key = np.divmod(kept, len(keys))
    offsets = np.append(0, np.bincount(row, minlength=len(has_data)).cumsum()).astype(np.int32)
    return pa.MapArray.from_arrays(offsets, keys.take(key), probabilities.ravel()[kept])
