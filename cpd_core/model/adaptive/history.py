"""Smooth one cell's yearly readings, in the light of its alerts."""

from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive import neighbourhood
from cpd_core.model.adaptive.alerts import Alerts
from cpd_core.model.adaptive.calibration import fit_dynamics
from cpd_core.model.adaptive.dynamics import Readings, Rules, evidence
from cpd_core.model.adaptive.robust import at_years, earliest, latest, shifted
from cpd_core.model.adaptive.spells import Trajectory
from cpd_core.model.adaptive.trajectory import trajectory_of
from cpd_core.model.kernels.constants import NU, TRUST
from cpd_core.model.kernels.smoother import smooth
from cpd_core.model.kernels.states import Fixed, Yearly
from cpd_core.model.places import Places

_PASSES = 5


class History(NamedTuple):
    """Arrays (pixel, year), as levels."""

    path: Trajectory
    p_change: np.ndarray  # (pixel,): of any loss
    noise: np.ndarray  # the standard deviation of the year's reading
    weather: np.ndarray  # the year effect
    absolute: np.ndarray  # the level on the index's own scale, which is the same in every cell


def history_of(readings: Readings, alerts: Alerts, places: Places | None, rules: Rules) -> History:
    """A confirmed alert raises the rate of loss, and stands until a later year is seen."""
    seen, alerted = np.isfinite(readings.value), alerts.stands
    before = at_years(readings.value, shifted(latest(seen), 1, -1), np.nan)
    after = at_years(readings.value, shifted(earliest(seen), -1, seen.shape[1]), np.nan)
    # A season's mean shows only part of a loss that came late in it.
    lost = np.where(alerted, np.fmin(before + alerts.size, after), np.nan)
    measured = readings.value
    readings = Readings(
        np.fmax(readings.value, lost),
        np.where(np.isfinite(lost) & ~seen, alerts.variance, readings.variance),
        readings.well_seen | alerted,
    )
    dynamics = fit_dynamics(readings, rules)
    yearly, fixed = evidence(readings, dynamics, rules)
    if places:
        yearly = _among_neighbours(yearly, fixed, places, rules)
    sizes = alerts.size * alerted / (dynamics.span * dynamics.noise.usual)
    yearly = yearly._replace(
        loss_rate=_rate_given(sizes, alerted & np.isfinite(after), yearly, fixed)
    )
    path, p_change = trajectory_of(dynamics.level_of(readings.value), dynamics, yearly, fixed)
    p_loss = np.maximum(path.p_loss, alerts.chance * (alerted & np.isnan(after)))
    noise = np.sqrt(yearly.noise) * dynamics.noise.slope(path.level)
    weather = np.broadcast_to(dynamics.weather, seen.shape)
    # An alert's size is that of its first weeks, so alone it cannot make land count as cleared.
    own = np.where(seen, dynamics.level_of(measured), path.level)
    reading = np.where(alerted & path.seen & np.isnan(after), own, path.reading)
    return History(
        path._replace(p_loss=p_loss, reading=reading),
        np.maximum(p_change, p_loss.max(axis=1)),
        noise,
        weather,
        dynamics.background + dynamics.span * path.level,
    )


def _rate_given(sizes: np.ndarray, tried: np.ndarray, yearly: Yearly, fixed: Fixed) -> np.ndarray:
    """The rate of loss in the light of the alerts. All arrays are (pixel, year).

    The filter may not yet have learnt how much years differ. So an alert counts only as far as its
    size is unlikely between two years with no loss, and as the cell's alerts are borne out.

    Args:
        sizes: Of the alerts, in units of the usual noise; 0 where there is none.
        tried: The alerts that a later season can bear out.
    """
    rate, some = np.array(yearly.loss_rate), (sizes * yearly.noise).any(axis=1)
    yearly, fixed = Yearly(*(a[some] for a in yearly)), Fixed(*(a[some] for a in fixed))
    usual, tried = yearly.loss_rate, tried[some]
    squares = sizes[some] ** 2 / (2 * np.where(yearly.noise > 0, yearly.noise, np.inf))
    odds = usual * (1 + squares / NU) ** ((NU + 1) / 2)
    alone, borne_out = odds / (odds + 1 - usual), 0.5
    for _ in range(_PASSES * tried.any()):  # EM
        given = yearly._replace(loss_rate=np.maximum(usual, np.minimum(alone, borne_out)))
        hits = smooth(given, fixed).p_rise[tried].sum()
        borne_out = float((hits + TRUST / 2) / (tried.sum() + TRUST))
    rate[some] = np.maximum(usual, np.minimum(alone, borne_out))
    return rate


def _among_neighbours(yearly: Yearly, fixed: Fixed, places: Places, rules: Rules) -> Yearly:
    squares = neighbourhood.Squares(places)
    yearly = neighbourhood.with_local_weather(squares, yearly, fixed)
    alone, stepped = smooth(yearly, fixed), (yearly.noise > 0) & yearly.moves
    rate = yearly.loss_rate
    if "pi_0" not in rules.given:
        rate = squares.rates(alone.p_rise, stepped, rate)
    if pull := rules.spatial:
        rate = neighbourhood.pulled_toward_neighbours(rate, alone.p_rise, stepped, places, pull)
    odd_rate = squares.rates(alone.p_odd, stepped, yearly.odd_rate)
    return yearly._replace(loss_rate=rate, odd_rate=odd_rate)
