"""Joins the sites of several tables into points, and checks their ids and places."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd

from cpd_core.errors import InputError
from cpd_core.files.table import plain
from cpd_core.grid.grid import Grid
from cpd_core.grid.unplaced import pixels_of_ids
from cpd_core.sources.tables.rows import Rows

_PIXELS_APART = 3
_MAX_PAIRS = 1000  # of ids that are compared at one place


def sites_of(tables: Sequence[Rows], grid: Grid) -> pd.DataFrame:
    """List the sites of all tables in order, and refuse an id that lies in two pixels.

    Returns:
        A row for each site: `id`, `lon`, `lat`, `label`, `file`, the index of its `table`, its
        first `line`, its pixel's `row` and `col`, and `point`, which numbers the sorted ids.
    """
    frames = [
        pd.DataFrame(
            {"id": table.ids, "lon": table.lon, "lat": table.lat, "label": table.labels}
        ).assign(file=table.name, table=number, line=table.lines[table.first_row])
        for number, table in enumerate(tables)
    ]
    sites = pd.concat(frames, ignore_index=True)
    if sites.lon.isna().all():
        sites["row"], sites["col"] = pixels_of_ids(sites.id.tolist())
    else:
        for axis in "lon", "lat":  # another table may say where a point lies
            sites[axis] = sites[axis].fillna(sites.groupby("id")[axis].transform("first"))
        for site in sites[sites.lon.isna()].itertuples():
            raise InputError(
                f"{site.file} does not say where point '{site.id}' lies, though other tables have "
                "coordinates. Add the columns longitude and latitude."
            )
        sites["row"], sites["col"] = grid.pixel_at(sites.lon.to_numpy(), sites.lat.to_numpy())
    sites["point"] = sites.groupby("id").ngroup()
    if any(table.selection.has_any_images for table in tables):
        # Each sensor may give the centre of its own pixel.
        for axis in "row", "col":
            first = sites.groupby("id")[axis].transform("min")
            sites[axis] = sites[axis].mask(sites[axis] - first <= _PIXELS_APART, first)
    refuse_conflict(sites, ["id"], ["row", "col"], "is in two places. Give each place its own id")
    return sites


def refuse_conflict(rows: pd.DataFrame, keys: list[str], values: list[str], problem: str) -> None:
    """Raise InputError, naming both lines, if two rows have the same keys and different values.

    Args:
        rows: They need the columns `id`, `file` and `line`.
        keys: Names of columns.
        values: Names of columns.
        problem: The end of the message, after the point's id.
    """
    distinct = rows.drop_duplicates(keys + values)
    for _, group in distinct[distinct.duplicated(keys, keep=False)].groupby(keys, sort=False):
        raise _conflict(group.iloc[0], group.iloc[1], problem)


def _conflict(one: Any, other: Any, problem: str) -> InputError:
    lines = sorted([(one.file, one.line), (other.file, other.line)])
    where = " and ".join(f"{file}, line {line}" for file, line in lines)
    return InputError(f"{where}: point '{one.id}' {problem}.")


def refuse_mistyped_ids(sites: pd.DataFrame, site: np.ndarray, dates: np.ndarray) -> None:
    """Refuse two similar ids that have one place and no common date: they split one series.

    Args:
        sites: From `sites_of`.
        site: (row,) index into `sites` for the rows of all tables.
        dates: (row,) their dates.
    """
    place = ["lon", "lat", "label"]
    points = sites.drop_duplicates("point")
    points = points[points.duplicated(place, keep=False) & points.lon.notna()]
    if points.empty:
        return
    point = sites.point.to_numpy()[site]
    rows_of = pd.Series(point).groupby(point).indices
    for _, group in points.groupby(place, sort=False):
        for pair in islice(combinations(group.itertuples(), 2), _MAX_PAIRS):
            rare, usual = sorted(pair, key=lambda each: len(rows_of[each.point]))
            few, many = dates[rows_of[rare.point]], dates[rows_of[usual.point]]
            # Training samples of one place in different years are often numbered in sequence.
            numbered = all(each.id.isalnum() and each.id[-1].isdigit() for each in pair)
            in_between = many.min() < few.min() and few.max() < many.max()
            if rare.label and numbered and not in_between:
                continue
            if _are_similar(rare.id, usual.id) and not np.isin(few, many).any():
                raise _conflict(
                    rare,
                    usual,
                    f"and point '{usual.id}' are in one place, and share no date, so one id looks "
                    "like a typing error. Correct it, or make them less alike",
                )


def _are_similar(a: str, b: str) -> bool:
    common = sum(block.size for block in SequenceMatcher(None, a, b).get_matching_blocks())
    return plain(a) == plain(b) or max(len(a), len(b)) - common <= 1
