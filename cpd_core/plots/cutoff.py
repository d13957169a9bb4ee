"""The date after which losses count."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from cpd_core.errors import InputError
from cpd_core.lake.losses import Losses
from cpd_core.lake.runs import Run


def parse_cutoff(text: str) -> date | int:
    """Read a date such as 2020-12-31, or a year."""
    with suppress(ValueError):
        if 1982 <= (year := int(text[:4])) <= 2100:
            return year if len(text) == 4 else date.fromisoformat(text)
    raise InputError(f"--after {text} is not a date such as 2020-12-31, or a year such as 2020.")


@dataclass(frozen=True)
class Cutoff:
    """A cut-off within a run's record.

    Attributes:
        run: The run.
        after: A date, or a year that stands for the end of its season.
    """

    run: Run
    after: date | int

    @classmethod
    def of(cls, run: Run, after: date | int) -> Self:
        """Refuse a cut-off that lacks a whole season before it, or any image after it."""
        cutoff, first = cls(run, after), run.years[0]
        if cutoff.year <= first or cutoff.year > run.years[-1] or cutoff.day >= run.last_date:
            limits = first, run.years[-1] - 1
            dates = cls(run, first).day, run.last_date - timedelta(1)
            raise InputError(
                f"Run {run.run_id} covers {first} to {run.years[-1]}, so --after must be from "
                "{} to {}.".format(*(limits if isinstance(after, int) else dates))
                + " For an earlier one, lower first_year in its job." * (cutoff.year <= first)
            )
        return cutoff

    @property
    def day(self) -> date:
        if isinstance(self.after, date):
            return self.after
        season = self.run.season
        return min(season.date_on(self.after, season.last_day), date(self.after, 12, 31))

    @property
    def year(self) -> int:
        """The first season that has dates after it."""
        if isinstance(self.after, int):
            return self.after + 1
        return self.run.season.first_to_reach(self.after + timedelta(1))

    def sides(self, losses: Losses) -> tuple[np.ndarray, np.ndarray]:
        """Which losses were surely before it, and which surely after it."""
        if isinstance(self.after, int):
            return losses.last_year <= self.after, losses.first_year > self.after
        day = np.datetime64(self.after)
        return losses.latest <= day, losses.earliest >= day
