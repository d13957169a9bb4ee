"""The dates of the year that are used."""

from dataclasses import dataclass
from datetime import date, timedelta


@dataclass(frozen=True)
class Season:
    """Days of the year, in order. A season that crosses New Year belongs to the year it ends in."""

    days: tuple[int, ...]

    @classmethod
    def between(cls, first: int, last: int, step: int, phase: int) -> "Season":
        """Days `phase + k · step`, a count that starts again each January as NASA's does."""
        calendar = range((phase - 1) % step + 1, 366, step)
        if first <= last:
            return cls(tuple(day for day in calendar if first <= day <= last))
        return cls((*(d for d in calendar if d >= first), *(d for d in calendar if d <= last)))

    def date_of(self, year: int, slot: int) -> date:
        day = self.days[slot]
        return date(year - (day > self.days[-1]), 1, 1) + timedelta(day - 1)

    def dates(self, year: int) -> list[date]:
        return [self.date_of(year, slot) for slot in range(len(self.days))]

    def locate(self, when: date) -> tuple[int, int] | None:
        """The year and slot of a date, or None if it is not one of the season's."""
        day = when.timetuple().tm_yday
        if day not in self.days:
            return None
        return when.year + (day > self.days[-1]), self.days.index(day)

    def first_to_reach(self, when: date) -> int:
        """The first year whose season ends on or after this date."""
        return when.year + (self.date_of(when.year, -1) < when)
