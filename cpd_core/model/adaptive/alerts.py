"""The filter's alerts, and the dates that they give to the smoother's events."""

from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.robust import at_years
from cpd_core.model.events import Events
from cpd_core.model.kernels.filter import DROPPED


class Alerts(NamedTuple):
    """Arrays (pixel, year), by the year of `first_seen`. All are 0 where there is no alert."""

    first_seen: np.ndarray  # days since 1970
    last_intact: np.ndarray
    size: np.ndarray
    variance: np.ndarray  # of the size
    chance: np.ndarray  # when it was last likely, up to the end of its trial
    confirmed: np.ndarray  # a day; 0 if it never was
    stage: np.ndarray  # as in the filter

    @property
    def stands(self) -> np.ndarray:
        """Confirmed, and not dropped by the filter since."""
        return (self.confirmed > 0) & (self.stage != DROPPED)


def dated(events: Events, alerts: Alerts, steps: np.ndarray) -> tuple[Events, Events]:
    """Return the events with their dates, and the alerts as a table.

    A loss takes the dates of a confirmed alert in its year, or else in the year before or after.
    A confirmed alert that no loss takes is withdrawn.

    Args:
        events: The smoother's.
        alerts: The filter's.
        steps: (2, pixel, year): `first_seen` and `last_intact` for an event that has no alert.
    """
    free, source = alerts.stands, np.full(len(events.year), -1)
    for shift in 0, -1, 1:
        year = events.year + shift
        fits = at_years(free[events.pixel], year[:, None])[:, 0] & ~events.regrowth & (source < 0)
        source[fits], free[events.pixel[fits], year[fits]] = year[fits], False
    has_alert, at = source >= 0, (events.pixel, source)
    first_seen, last_intact = steps[:, events.pixel, events.year]
    events = events._replace(
        first_year=np.where(has_alert, np.minimum(events.first_year, source), events.first_year),
        last_year=np.maximum(events.last_year, source),
        first_seen=_as_dates(np.where(has_alert, alerts.first_seen[at], first_seen)),
        last_intact=_as_dates(np.where(has_alert, alerts.last_intact[at], last_intact)),
        confirmed=_as_dates(alerts.confirmed[at] * has_alert),
    )
    pixel, year = np.nonzero(alerts.first_seen)
    at = pixel, year
    return events, Events.of(
        pixel,
        year,
        regrowth=False,
        whole=False,
        first_year=year,
        last_year=year,
        probability=alerts.chance[at],
        size=alerts.size[at].clip(0, 1),
        size_sd=np.sqrt(alerts.variance[at]),
        first_seen=_as_dates(alerts.first_seen[at]),
        last_intact=_as_dates(alerts.last_intact[at]),
        confirmed=_as_dates(alerts.confirmed[at]),
        withdrawn=free[at] | (alerts.stage[at] == DROPPED),
    )


def _as_dates(days: np.ndarray) -> np.ndarray:
    return np.where(days > 0, days.astype(int).astype("M8[D]"), np.datetime64("NaT", "D"))
