"""The dates of the year that a job uses."""

from calendar import isleap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from cpd_core.products.product import Product

Dates = list[int] | list[str]  # a job's `dates`: days of the year, or months and days as "05-15"

_PERIOD_DAYS = 30  # of the composites that are made of irregular dates
_COMMON_YEAR = date(2001, 1, 1)
_FIRST_OF_EACH_MONTH = [f"{month:02}-01" for month in range(1, 13)]


def day_of(when: date, by_month: bool = False) -> int:
    """The day of the year. With `by_month`, days are numbered as in a year of 365 days."""
    day = when.timetuple().tm_yday
    return day - 1 if by_month and isleap(when.year) and day >= 60 else day


def month_and_day(day: int) -> date:
    """The date of this day of the year, in a year of 365 days."""
    return _COMMON_YEAR + timedelta(day - 1)


@dataclass(frozen=True)
class Season:
    """Days of the year, in order. A season that crosses New Year belongs to the year it ends in.

    A "slot" is an index into `days`.
    """

    days: tuple[int, ...]
    by_month: bool = False  # each day stands for the same month and day in leap years too

    @classmethod
    def of(cls, calendar: Iterable[int], first: int, last: int, by_month: bool = False) -> "Season":
        """The days of a calendar from `first` to `last`."""
        days = sorted(set(calendar))
        if first <= last:
            return cls(tuple(day for day in days if first <= day <= last), by_month)
        return cls((*(d for d in days if d >= first), *(d for d in days if d <= last)), by_month)

    @classmethod
    def between(cls, first: int, last: int, step: int, phase: int) -> "Season":
        """The days `phase + k · step` from `first` to `last`. The count restarts each January."""
        return cls.of(range((phase - 1) % step + 1, 366, step), first, last)

    def date_of(self, year: int, slot: int) -> date:
        """The date of one slot in the season that ends in `year`."""
        return self.date_on(year, self.days[slot])

    @property
    def last_day(self) -> int:
        """The day of the year on which it closes."""
        return self.days[-1]

    def date_on(self, year: int, day: int) -> date:
        """The date of a day of the year, in the season that ends in `year`."""
        if day > self.last_day:
            year -= 1
        if self.by_month:
            return month_and_day(day).replace(year=year)
        return date(year, 1, 1) + timedelta(day - 1)

    def dates(self, year: int) -> list[date]:
        """All dates of the season that ends in `year`."""
        return [self.date_of(year, slot) for slot in range(len(self.days))]

    def locate(self, when: date) -> tuple[int, int] | None:
        """The year and slot of a date, or None if it is not one of the season's."""
        day = day_of(when, self.by_month)
        slot = self.slot_of(day)
        return None if slot is None else (when.year + (day > self.last_day), slot)

    def slot_of(self, day: int) -> int | None:
        """The slot of a day of the year, or None if it is not one of the season's."""
        return self.days.index(day) if day in self.days else None

    def slots_of(self, days: Iterable[int]) -> set[int]:
        """The slots that these days of the year fall in."""
        return {slot for slot in map(self.slot_of, days) if slot is not None}

    def possible_dates(self, year: int) -> list[date]:
        """Every date on which an image of this season may have been taken."""
        return self.dates(year)

    def last_dates(self, tile_years: Iterable[tuple[str, int, Sequence[int]]]) -> dict[str, str]:
        """Each tile's latest date as ISO text, given (tile, year, days that have imagery)."""
        latest: dict[str, str] = {}
        for tile, year, days in tile_years:
            for day in days:
                when = str(self.date_on(year, day))
                latest[tile] = max(when, latest.get(tile, ""))
        return latest

    def first_to_reach(self, when: date) -> int:
        """The first year whose season ends on or after this date."""
        return when.year + (self.date_on(when.year, self.last_day) < when)


@dataclass(frozen=True)
class Periods(Season):
    """A season cut into equal periods, for images that come on any date.

    `days` are the periods' first days. A method sees one composite for each period.
    """

    length: int = 366  # of the season, in days

    @classmethod
    def spanning(cls, first: int, last: int, step: int) -> "Periods":
        """Periods of about `step` days from `first` to `last`."""
        length = (last - first) % 366 + 1
        count = max(round(length / step), 1)
        days = ((first - 1 - (-slot * length // count)) % 366 + 1 for slot in range(count))
        return cls((*days,), False, length)

    @property
    def last_day(self) -> int:
        return (self.days[0] + self.length - 2) % 366 + 1

    def slot_of(self, day: int) -> int | None:
        since = (day - self.days[0]) % 366
        return since * len(self.days) // self.length if since < self.length else None

    def possible_dates(self, year: int) -> list[date]:
        near = (self.date_of(year, 0) + timedelta(n) for n in range(self.length))
        return [when for when in near if (self.locate(when) or [0])[0] == year]


def season_of(
    product: Product, first: int, last: int, step: int | None = None, dates: Dates | None = None
) -> Season:
    """The season that a job's `first_day`, `last_day`, `step_days` and `dates` describe."""
    if product.is_irregular:
        return Periods.spanning(first, last, step or _PERIOD_DAYS)
    if dates or product.step is None:
        given: Sequence[int | str] = dates or _FIRST_OF_EACH_MONTH
        return Season.of(map(_day_number, given), first, last, by_month=isinstance(given[0], str))
    phase = first + (product.first_day - first) % product.step
    return Season.between(first, last, step or max(product.step, 8), phase)


def _day_number(given: int | str) -> int:
    if isinstance(given, int):
        return given
    try:
        return day_of(date.fromisoformat(f"2004-{given}"), by_month=True)
    except ValueError:
        raise ValueError(f"dates: '{given}' is no month and day, such as 05-15") from None
