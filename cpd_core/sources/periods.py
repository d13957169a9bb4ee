"""Reads the years in which each row's label is valid."""

from datetime import date

import numpy as np

from cpd_core.files.table import Table, plain
from cpd_core.products.season import Season

PERIOD_ROLES = ("year", "first_year", "last_year", "start_date", "end_date")


def years_of(
    table: Table, season: Season, needed: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """Read each row's first and last year, from columns of years or of dates.

    Args:
        table: A table of labels.
        season: Decides which years a period of dates covers.
        needed: If False, a column named only `start` is ignored, as the time of a survey.

    Returns:
        Two (row,) arrays, or None if the table has no such columns. For a row whose dates miss
        every season, the last year is before the first.
    """
    years = _from_years(table)
    if (column := table.filled("start_date")) is None:
        return years
    if plain(table.cells.column_names[column]) == "start" and (years or not needed):
        return years
    start = table.dates(column)
    end = _ends(table, start, season)
    if (end < start).any():
        raise table.fault(int((end < start).argmax()), "the end date comes before the start date")
    if years:
        since, until = (dates.astype("M8[Y]").astype(int) + 1970 for dates in (start, end))
        outside = (years[1] < since) | (years[0] > until + 1)
        if outside.any():
            row = int(outside.argmax())
            raise table.fault(
                row, f"the year {years[0][row]} is outside its dates. Correct whichever is wrong"
            )
        return years
    periods, index = np.unique(np.column_stack([start, end]), axis=0, return_inverse=True)
    found = np.array([_seasons_within(season, *period) for period in periods.tolist()])
    return found[index, 0], found[index, 1]


def _ends(table: Table, start: np.ndarray, season: Season) -> np.ndarray:
    """Read each row's end date. A blank one is in the future.

    With no such column, a start in the season is a one-day visit, and any other starts a year.
    """
    if (column := table.filled("end_date")) is None:
        days = start.tolist()
        in_season = [season.date_of(season.first_to_reach(day), 0) <= day for day in days]
        return np.where(in_season, start, start + 364)
    end, given = np.full(len(start), "2100-12-31", "M8[D]"), table.text(column, False) != ""
    end[given] = table.take(np.flatnonzero(given)).dates(column)
    return end


def outside_the_seasons(name: str, years: tuple[np.ndarray, np.ndarray]) -> list[str]:
    """Return a warning if some rows of `years_of` have no year. `name` is the file's."""
    count = int((years[1] < years[0]).sum())
    if not count:
        return []
    return [f"{count:,} labels of {name} are dated outside every season, and are not used."]


def _from_years(table: Table) -> tuple[np.ndarray, np.ndarray] | None:
    if (column := table.find("first_year")) is not None:
        first, last = table.years(column), table.years(table.require("last_year"))
        if (last < first).any():
            raise table.fault(int((last < first).argmax()), "last_year comes before first_year")
        return first, last
    column = table.find("year")
    return None if column is None else (table.years(column), table.years(column))


def _seasons_within(season: Season, start: date, end: date) -> tuple[int, int]:
    """Choose the seasons with most of their dates in the period, or else the largest overlap."""
    years = range(max(start.year, 1900), min(end.year, 2100) + 2)
    inside = [y for y in years if np.mean([start <= day <= end for day in season.dates(y)]) > 0.5]
    if inside:
        return inside[0], inside[-1]
    overlap = {
        y: min(end, season.date_on(y, season.last_day)) - max(start, season.date_of(y, 0))
        for y in years
    }
    best = max(overlap, key=overlap.__getitem__, default=None)
    return (best, best) if best and overlap[best].days >= 0 else (1, 0)
