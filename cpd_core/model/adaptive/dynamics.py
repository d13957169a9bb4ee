"""How the cover of a stretch of land moves, and what that makes of each pixel's readings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cpd_core.model.adaptive.noise import Noise, own_variance, step_squares
from cpd_core.model.adaptive.robust import earliest, latest, shifted
from cpd_core.model.kernels.constants import SMALLEST
from cpd_core.model.kernels.states import Fixed, Yearly

# Levels, where 0 is intact land and 1 is cleared.
HALF = 0.5  # a spell off the background reaches this in some year
OFF = 0.35  # and lasts while the level is above this
SPENT = 2 / 3  # above this, land of a known class has no background left to lose
ODDEST = 0.3  # the most that one year may rise by itself, and be no event
ALWAYS_A_LOSS = 0.2  # however noisy the land, a lasting step of this size counts
MOST_RATE = 0.7
_NOISE_IN_STEPS = 0.85  # the rest of their variance is drift, and events too small to set aside


class Constants(NamedTuple):
    """What `make accuracy` chooses with a site left out. Sizes are in units of the yearly noise."""

    smallest: float = 12.0  # loss
    loss_scale: float = 12.0
    response: float = 0.25  # how much pixels differ in their answer to a year's weather
    # Noise grows with the level. With more growth, a second loss would hide in the first's noise.
    most_growth: float = 0.05


class Rules(NamedTuple):
    """What a job fixes beforehand."""

    by_class: bool  # the index runs between trained classes, and not from green to bare
    classes_apart: bool  # so far that land can be said to have no background left
    given: Mapping[str, float]  # any of pi_0, pi_r and pi_never
    spatial: float  # the pull toward a pixel's neighbours
    constants: Constants


class Dynamics(NamedTuple):
    """Of one cell: numbers, and arrays (year,)."""

    background: Any  # the index of intact land
    span: Any  # from there to cleared land
    weather: Any  # (year,)
    noise: Noise
    start: Any  # standardised level of intact land in its first year
    start_spread: Any
    drift: Any
    loss_rate: Any  # (year,)
    odd_rate: Any  # (year,)
    whole_share: Any  # of losses
    gain_rate: Any  # on steady land
    recovery_rate: Any  # of gains after a loss
    old_share: Any

    def in_float32(self) -> "Dynamics":
        """The smoother works in float32, and numpy would widen whatever meets a float64."""
        fields: list[Any] = [np.array(field, np.float32) for field in self]
        dynamics = Dynamics(*fields)
        return dynamics._replace(noise=Noise(*dynamics.noise))

    def level_of(self, index: np.ndarray) -> np.ndarray:
        """0 for intact land and 1 for cleared, whatever the weather."""
        return (index - self.background) / self.span - self.weather


class Readings(NamedTuple):
    """The cover index (pixel, year), NaN in the years that were not seen."""

    value: np.ndarray
    variance: np.ndarray  # from the scatter of the year's dates
    well_seen: np.ndarray  # on more than one date


def plain_events(level: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Steps (pixel, year − 1) to or from intact land that no noise could be."""
    large = np.diff(level) ** 2 > np.maximum(OFF**2, 16 * (dates[:, 1:] + dates[:, :-1]))
    return large & (np.minimum(level[:, 1:], level[:, :-1]) < OFF)


def evidence(readings: Readings, dynamics: Dynamics, rules: Rules) -> tuple[Yearly, Fixed]:
    """The smoother's inputs."""
    noise, constants, seen = dynamics.noise, rules.constants, np.isfinite(readings.value)
    level, dates = dynamics.level_of(readings.value), readings.variance / dynamics.span**2
    moves = shifted(latest(seen) >= 0, 1) & (earliest(seen) < seen.shape[1])
    if rules.given.get("pi_never") == 0:
        level = np.where(seen & ~moves, np.minimum(level, 0), level)
    z, variance = noise.standardise(level), noise.variance(level, dates)
    bare = np.clip(np.maximum(level[:, 1:], level[:, :-1]) * (2 / OFF) - 1, 0, 1)
    squares = step_squares(z, variance) / (1 + (noise.cleared - 1) * bare)
    own = own_variance(squares, plain_events(level, dates))
    weather = np.diff(dynamics.weather, prepend=dynamics.weather[..., :1]) / noise.usual
    intact = noise.standardise(0.0)
    tops = SMALLEST, ALWAYS_A_LOSS, OFF, 1.0
    least, sure, reach, clearing = (noise.standardise(top) - intact for top in tops)
    yearly = Yearly(
        reading=np.where(seen, z, 0),
        noise=np.where(seen, _NOISE_IN_STEPS * own * variance, 0),
        well_seen=readings.well_seen,
        odd_rate=dynamics.odd_rate,
        oddest=np.where(seen, z - noise.standardise(level - ODDEST), 1),
        moves=moves,
        drift=own * dynamics.drift**2 + (constants.response * weather) ** 2,
        smallest=np.maximum(np.minimum(constants.smallest, sure) * np.sqrt(own), least),
        loss_rate=dynamics.loss_rate,
    )
    fixed = Fixed(
        start=dynamics.start,
        start_spread=dynamics.start_spread,
        old_share=dynamics.old_share,
        intact=intact,
        reach=reach,
        clearing=clearing,
        cleared_noise=noise.cleared,
        loss_scale=np.array(constants.loss_scale),
        whole_share=dynamics.whole_share,
        ceiling=noise.standardise(SPENT) if rules.classes_apart else np.array(1e9),
        gain_rate=dynamics.gain_rate,
        recovery_rate=dynamics.recovery_rate,
    )
    return (
        Yearly(*(np.broadcast_to(array, seen.shape) for array in yearly)),
        Fixed(*(np.broadcast_to(array, (len(seen), 1))[:, 0] for array in fixed)),
    )
