"""Merges the rows of several tables into one record for each point and image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpd_core.errors import InputError
from cpd_core.grid.pixels import Pixels
from cpd_core.observations import Image, Observations
from cpd_core.products.cells import MISSING
from cpd_core.products.selection import Selection
from cpd_core.sources.tables.rows import Rows
from cpd_core.sources.tables.sites import refuse_conflict, refuse_mistyped_ids, sites_of

_TWO_ROWS = "has two different rows for one date. Remove one, or give each point its own id"


@dataclass(frozen=True)
class PointSeries:
    """A record for each point and image of the season that has a row."""

    points: Pixels  # sorted by id
    images: list[Image]  # sorted
    point: np.ndarray  # (record,) index into `points`
    image: np.ndarray  # (record,) index into `images`
    year: np.ndarray  # (record,) of its season
    values: np.ndarray  # (record, band) int16 × 10000, or MISSING
    labels: pd.Series  # by point and year
    absent_quality: list[str]  # quality layers that some table lacks
    counts: tuple[int, int]  # of values, before and after the quality checks

    def by_year(
        self, chosen: np.ndarray, bands: Sequence[str]
    ) -> Iterator[tuple[int, Observations]]:
        """The observations of some points, by their indices, in each year that has a row."""
        place = np.full(len(self.points), -1)
        place[chosen] = np.arange(len(chosen))
        theirs = np.flatnonzero(place[self.point] >= 0)
        for year, members in sorted(pd.Series(theirs).groupby(self.year[theirs]).indices.items()):
            records = theirs[members]
            used, image = np.unique(self.image[records], return_inverse=True)
            values = np.full((len(bands), len(used), len(chosen)), MISSING)
            values[:, image, place[self.point[records]]] = self.values[records].T
            dates, sensors = zip(*(self.images[index] for index in used), strict=True)
            yield int(year), Observations(self.points[chosen], bands, dates, sensors, values)


def series_of(tables: Sequence[Rows], selection: Selection) -> PointSeries:
    """Merge tables and apply their quality checks.

    A table may hold only some of the points, dates, bands or quality layers. Composites that
    disagree raise InputError. Of overlapping scenes, one counts.
    """
    sites = sites_of(tables, selection.grid)
    starts = np.cumsum([0, *(len(table.ids) for table in tables)])
    site = np.concatenate([table.site + starts[n] for n, table in enumerate(tables)], dtype="i4")
    dates = np.concatenate([table.dates for table in tables])
    refuse_mistyped_ids(sites, site, dates)
    _require_all_bands(sites, tables, selection)

    labels = sorted({table.selection.product.label for table in tables})
    sensor = np.array([labels.index(table.selection.product.label) for table in tables])
    keys = dates.view(np.int64) * len(labels) + sensor[sites.table.to_numpy()][site]
    image, distinct = pd.factorize(keys, sort=True)
    days = (distinct // len(labels)).view(dates.dtype).tolist()
    images = [*zip(days, (labels[n] for n in distinct % len(labels)), strict=True)]
    years = np.array([(selection.season.locate(day) or [0])[0] for day in days], np.int16)
    in_season = years[image] > 0
    rows = pd.DataFrame({"site": site, "year": years[image], "image": image.astype(np.int32)})
    rows["line"] = np.concatenate([table.lines for table in tables])
    rows["point"] = sites.point.to_numpy(np.int32)[site]
    rows = rows[in_season]
    rows["record"] = rows.groupby(["point", "image"]).ngroup()
    seasons = _with_sites(rows.drop_duplicates(["site", "year"]), sites)
    refuse_conflict(seasons, ["point", "year"], ["label"], "has two labels in one season. Keep one")
    records = rows.drop_duplicates("record").sort_values("record")

    values = np.full((len(records), len(selection.bands)), MISSING)
    fails = np.zeros(values.shape, bool)
    table_of_row = sites.table.to_numpy()[rows.site]
    for index, band in enumerate(selection.bands):
        given, failed = (
            np.concatenate([_column(table, name, band) for table in tables])[in_season]
            for name in ("values", "fails")
        )
        chosen = np.array([band in table.bands for table in tables])[table_of_row]
        if selection.product.is_irregular:
            _merge_scenes(
                values[:, index], fails[:, index], rows.record.to_numpy(), given, failed, chosen
            )
        else:
            _fill(values[:, index], rows[chosen].assign(value=given[chosen]), sites)
            fails[rows.record[failed], index] = True
    before = int((values != MISSING).sum())
    values[fails] = MISSING

    points = sites.drop_duplicates("point").sort_values("point")
    return PointSeries(
        Pixels(np.array(points.row), np.array(points.col), points.id.to_numpy(str)),
        images,
        np.array(records.point),
        np.array(records.image),
        np.array(records.year),
        values,
        seasons.drop_duplicates(["point", "year"]).set_index(["point", "year"]).label.sort_index(),
        _absent_quality(tables, selection),
        (before, int((values != MISSING).sum())),
    )


def _column(table: Rows, name: str, band: str) -> np.ndarray:
    return getattr(table, name)[:, table.selection.bands.index(band)]


def _merge_scenes(
    values: np.ndarray,
    fails: np.ndarray,
    record: np.ndarray,
    given: np.ndarray,
    failed: np.ndarray,
    has_band: np.ndarray,
) -> None:
    """Write one band to `values` and `fails` (record,), from rows that may share a record.

    The lowest value that passes its own row's checks counts, so the order of the rows does not.
    A row without the band has only a mask, which applies to the whole record.
    """
    rows = np.flatnonzero(given != MISSING)
    rows = rows[np.lexsort((given[rows], failed[rows], record[rows]))]
    best = rows[np.diff(record[rows], prepend=-1) > 0]
    values[record[best]], fails[record[best]] = given[best], failed[best]
    fails[record[failed & ~has_band]] = True


def _fill(values: np.ndarray, rows: pd.DataFrame, sites: pd.DataFrame) -> None:
    """Write one band's rows to `values`, which is (record,), and refuse any that disagree."""
    values[rows.record] = rows.value
    overwritten = rows[values[rows.record] != rows.value]
    if len(overwritten):
        of_record = _with_sites(rows[rows.record == overwritten.record.iloc[0]], sites)
        refuse_conflict(of_record, ["record"], ["value"], _TWO_ROWS)


def _with_sites(rows: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    return rows.join(sites[["id", "file", "label"]], on="site")


def _require_all_bands(sites: pd.DataFrame, tables: Sequence[Rows], selection: Selection) -> None:
    for band in selection.bands:
        has_band = sites.table.isin([n for n, table in enumerate(tables) if band in table.bands])
        without = sites[~sites.point.isin(sites.point[has_band])]
        if len(without):
            raise InputError(
                f"{without.file.iloc[0]} has no column '{band}', and no table beside it has that "
                f"band for the point '{without.id.iloc[0]}'. Add it, or take it out of `bands`. If "
                f'it goes by another name, set columns = {{{band} = "its name"}}.'
            )


def _absent_quality(tables: Sequence[Rows], selection: Selection) -> list[str]:
    """The quality layers of a table that lacks some bands also serve the other tables."""
    partial = [table for table in tables if not {*selection.bands} <= {*table.bands}]
    shared = [layer for table in partial for layer in table.quality]
    absent: set[str] = set()
    for table in tables:
        if table.bands:
            layers = [*table.bands, *table.quality, *shared]
            absent.update(table.selection.absent_quality(layers, table.name))
    return sorted(absent)
