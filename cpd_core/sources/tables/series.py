"""Rows gathered into one record for each point and season."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations, islice

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.table import plain
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.scaling import MISSING
from cpd_core.modis.selection import Selection
from cpd_core.sources.tables.rows import Rows

Conflict = Callable[[int, int, str], InputError]  # of two rows


@dataclass(frozen=True)
class PointSeries:
    points: Pixels
    point: np.ndarray  # (record,): index into `points`
    year: np.ndarray  # (record,)
    values: np.ndarray  # (record, band, date) of int16
    labels: np.ndarray  # (record,)
    absent_quality: list[str]  # layers that some table lacks
    counts: tuple[int, int]  # of values, before the quality checks and after


def series_of(tables: Sequence[Rows], selection: Selection) -> PointSeries:
    """One record for each point and year that has a row in the season."""
    names = "ids", "lon", "lat", "dates", "values", "fails", "labels"
    all_ids, lon, lat, dates, cells, fails, labels = (
        np.concatenate([getattr(table, name) for table in tables]) for name in names
    )
    origins = np.cumsum([0, *(len(table.ids) for table in tables)])

    def conflict(first: int, second: int, problem: str) -> InputError:
        places = []
        for row in sorted([first, second]):
            index = int(np.searchsorted(origins, row, side="right")) - 1
            places.append(f"{tables[index].name}, line {tables[index].lines[row - origins[index]]}")
        return InputError(f"{' and '.join(places)}: point '{all_ids[first]}' {problem}.")

    rows, cols = selection.product.grid.pixel_at(lon, lat)
    ids, first_row, point = np.unique(all_ids, return_index=True, return_inverse=True)
    points = Pixels(rows[first_row], cols[first_row], ids)
    moved = (points.rows[point] != rows) | (points.cols[point] != cols)
    if moved.any():
        row = int(moved.argmax())
        raise conflict(first_row[point[row]], row, "is in two places. Give each place its own id")
    _refuse_split(ids, first_row, point, lon + 1j * lat, dates, labels, conflict)

    days, day = np.unique(dates, return_inverse=True)
    located = np.array([selection.season.locate(when) or (0, -1) for when in days.tolist()])
    kept = np.flatnonzero(located[day, 1] >= 0)
    year, slot = located[day[kept]].T
    keys, first_kept, record = np.unique(
        point[kept] * 10000 + year, return_index=True, return_inverse=True
    )
    values = np.full((len(keys), len(selection.bands), len(selection.season.days)), MISSING)
    # A table may hold some of the bands, or only quality layers.
    holds = np.array([np.isin(selection.bands, table.bands) for table in tables])
    holds = np.repeat(holds, np.diff(origins), axis=0)
    _require_all_bands(tables, selection, ids, point, holds)
    at, band = np.nonzero(holds[kept])
    values[record[at], band, slot[at]] = cells[kept[at], band]
    for differs, problem in [
        (
            ((values[record, :, slot] != cells[kept]) & holds[kept]).any(axis=1),
            "has two different rows for one date. Remove one, or give each point its own id",
        ),
        (
            labels[kept] != labels[kept[first_kept]][record],
            "has two labels in one season. Keep one",
        ),
    ]:
        if differs.any():
            row = int(differs.argmax())
            twins = (record == record[row]) & ~differs
            same_day = twins & (slot == slot[row])
            twin = (same_day if same_day.any() else twins).argmax()
            raise conflict(kept[row], kept[twin], problem)
    before = int((values != MISSING).sum())
    at, band = np.nonzero(fails[kept])
    values[record[at], band, slot[at]] = MISSING
    counts, (point, year) = (before, int((values != MISSING).sum())), np.divmod(keys, 10000)
    shared = [
        k
        for table in tables
        if len(table.bands) < len(selection.bands) or not table.bands
        for k in table.quality
    ]
    lacking = {
        layer
        for table in tables
        if table.bands
        for layer in selection.absent_quality([*table.bands, *table.quality, *shared], table.name)
    }
    return PointSeries(
        points, point, year, values, labels[kept[first_kept]], sorted(lacking), counts
    )


def _require_all_bands(
    tables: Sequence[Rows],
    selection: Selection,
    ids: np.ndarray,
    point: np.ndarray,
    holds: np.ndarray,
) -> None:
    for band, held in zip(selection.bands, holds.T, strict=True):
        if len(without := np.flatnonzero(np.bincount(point, held) == 0)):
            name = next(table.name for table in tables if ids[without[0]] in table.ids)
            raise InputError(
                f"{name} has no column '{band}', and no table beside it has that band for the "
                f"point '{ids[without[0]]}'. Add it, or take it out of `bands`. If it goes by "
                f'another name, set columns = {{{band} = "its name"}} in the job.'
            )


def _refuse_split(
    ids: np.ndarray,
    first_row: np.ndarray,
    point: np.ndarray,
    places: np.ndarray,
    dates: np.ndarray,
    labels: np.ndarray,
    conflict: Conflict,
) -> None:
    """A stray character in an id would make two points, each with part of the record."""
    together = defaultdict(list)
    for number, row in enumerate(first_row.tolist()):
        together[places[row], labels[row]].append(number)
    shared = [numbers for numbers in together.values() if len(numbers) > 1]
    of_point = (
        np.split(dates[np.argsort(point, kind="stable")], np.bincount(point).cumsum()[:-1])
        if shared
        else []
    )
    for numbers in shared:
        for pair in islice(combinations(numbers, 2), 1000):
            lesser, greater = sorted(pair, key=lambda number: len(of_point[number]))
            a, b, few, many = (
                str(ids[lesser]),
                str(ids[greater]),
                of_point[lesser],
                of_point[greater],
            )
            # Samples of one place for different years are often numbered in a row.
            inside = many.min() < few.min() and few.max() < many.max()
            numbered = (
                labels[first_row[lesser]]
                and not inside
                and a.isalnum()
                and b.isalnum()
                and a[-1].isdigit()
                and b[-1].isdigit()
            )
            if not numbered and _nearly(a, b) and not np.isin(few, many).any():
                raise conflict(
                    first_row[lesser],
                    first_row[greater],
                    f"and point '{b}' are in one place, and share no date, so one id looks like "
                    "a slip for the other. Correct it, or make them less alike",
                )


def _nearly(a: str, b: str) -> bool:
    same = sum(block.size for block in SequenceMatcher(None, a, b).get_matching_blocks())
    return plain(a) == plain(b) or max(len(a), len(b)) - same <= 1
