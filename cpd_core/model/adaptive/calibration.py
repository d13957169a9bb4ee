"""Learning the dynamics of a cell from its pixels, with no labels."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from cpd_core.model.adaptive.dynamics import (
    HALF,
    MOST_RATE,
    Dynamics,
    Readings,
    Rules,
    evidence,
    plain_events,
)
from cpd_core.model.adaptive.line import INTACT, TO_BARE
from cpd_core.model.adaptive.noise import Noise, fit_noise
from cpd_core.model.adaptive.robust import MAD, median, running_median
from cpd_core.model.adaptive.weather import FEWEST, year_effects
from cpd_core.model.kernels.smoother import Smoothed, smooth
from cpd_core.model.kernels.states import Fixed, Yearly

_DRIFT, _MOST_DRIFT = 0.45, 0.02  # its standard deviation in units of noise, and as a level
_SPARSEST = 0.8  # the index beyond which a cell's greenest land does not pass for intact
_TRUST = 20  # a belief that events are rare counts as this many pixel-years
_UNKNOWN_WEATHER = 0.05  # its standard deviation as a level, where no pixels tell
_LEAST_RATE = 1e-5  # under this, a whole clearing would pass for drift
_MOST_PASSES, _TOLERANCE = 60, 0.002

Inputs = TypeVar("Inputs", Yearly, Fixed)


def fit_dynamics(readings: Readings, rules: Rules) -> Dynamics:
    n_years, seen = readings.value.shape[1], np.isfinite(readings.value)
    weather = year_effects(readings.value)
    usual = running_median(readings.value - weather, 2, 2)
    background, span = _intact_land(usual[seen], rules.by_class)
    level, usual = (readings.value - weather - background) / span, (usual - background) / span
    dates = readings.variance / span**2
    noise = fit_noise(level, usual, dates, plain_events(level, dates), rules.constants.most_growth)
    noise = noise.at_least(_least_noise(weather / span, len(level)))
    noise = noise.with_cleared(level, dates, usual > HALF)
    dynamics = Dynamics(
        background,
        span,
        weather / span,
        noise,
        *_start(level[seen & (seen.cumsum(axis=1) == 1)], noise),
        drift=min(_DRIFT, _MOST_DRIFT / noise.usual),
        loss_rate=np.full(n_years, 0.02),
        odd_rate=np.full(n_years, 0.02),
        whole_share=0.5,
        gain_rate=0.01,
        recovery_rate=0.2,
        old_share=0.2,
    )._replace(**_given(rules.given, n_years))
    return (_fit_rates(readings, dynamics, rules) if seen.any() else dynamics).in_float32()


def _intact_land(levels: np.ndarray, by_class: bool) -> tuple[float, float]:
    """Its index here, and the step from it to cleared land."""
    if by_class:
        intact = levels[levels < INTACT]
        background = float(median(intact, empty=0)) * len(intact) / (len(intact) + 50)
        return background, 1 - background
    greenest = np.quantile(levels, 0.03) if len(levels) else 0
    background = float(median(levels[levels < greenest + INTACT], empty=0))
    background = min(background, _SPARSEST)
    return background, min(1 - background / TO_BARE, 1.2)


def _least_noise(weather: np.ndarray, n_pixels: int) -> float:
    """Uniform land can be far quieter than its weather, which is never taken out that exactly."""
    unknown = _UNKNOWN_WEATHER * (FEWEST / (FEWEST + n_pixels)) ** 0.5
    return max(MAD * float(np.median(np.abs(np.diff(weather)))) / 2**0.5, unknown)


def _start(first: np.ndarray, noise: Noise) -> tuple[float, float]:
    """The centre and spread of intact land's first level, less the part that is noise."""
    z, intact = noise.standardise(first), float(noise.standardise(0.0))
    z = z[z < max(noise.standardise(HALF), intact + 3)]
    centre = float(median(z, empty=intact))
    variance = (len(z) * (MAD * median(np.abs(z - centre), empty=0)) ** 2 + 50) / (len(z) + 2)
    return centre, max(float(variance) - 1.5, 0.25) ** 0.5


def _fit_rates(readings: Readings, dynamics: Dynamics, rules: Rules) -> Dynamics:
    """EM. It takes few passes unless most losses are in doubt."""
    yearly, fixed = _evidence(readings, dynamics, rules)
    given = _given(rules.given, readings.value.shape[1])
    for _ in range(_MOST_PASSES):
        rates = _expected_rates(yearly, smooth(yearly, fixed, p_whole=True)) | given
        before, dynamics = dynamics, dynamics._replace(**rates)
        yearly, fixed = _with(yearly, rates), _with(fixed, rates)
        moved = np.abs(dynamics.loss_rate - before.loss_rate).sum() / dynamics.loss_rate.sum()
        if max(moved / 4, abs(dynamics.whole_share - before.whole_share)) < _TOLERANCE:
            break
    return dynamics


def _evidence(readings: Readings, dynamics: Dynamics, rules: Rules) -> tuple[Yearly, Fixed]:
    """As the pixels will be decided, which is in float32."""
    return evidence(readings, dynamics.in_float32(), rules)


def _with(inputs: Inputs, rates: Mapping[str, Any]) -> Inputs:
    names = rates.keys() & inputs._fields
    return inputs._replace(**{n: np.broadcast_to(rates[n], inputs[0].shape) for n in names})


def _total(chances: np.ndarray) -> float:
    return float(chances.sum(dtype=np.float64))


def _expected_rates(yearly: Yearly, found: Smoothed) -> dict[str, Any]:
    seen = yearly.noise > 0
    stepped, pixels = seen & yearly.moves, seen.any(axis=1)

    def rate(events: Any, chances: Any, belief: float) -> Any:
        return (events + _TRUST * belief) / (chances + _TRUST)

    def by_year(chance: np.ndarray, among: np.ndarray) -> np.ndarray:
        events, count = (chance * among).sum(axis=0, dtype=np.float64), among.sum(axis=0)
        mean = rate(events.sum(), count.sum(), 0.01)
        return np.minimum(rate(events, count, mean), MOST_RATE)

    rises, steady = _total(found.p_rise * stepped), _total(found.p_steady * stepped)
    recovering = max(stepped.sum() - rises - steady, 0)
    return {
        "loss_rate": by_year(found.p_rise, stepped),
        # In the last year an odd one cannot be told from a loss, so it gets the others' rate.
        "odd_rate": by_year(found.p_odd, seen & (np.arange(seen.shape[1]) < seen.shape[1] - 1)),
        "whole_share": (_total(found.p_whole * stepped) + 2) / (rises + 4),
        "gain_rate": min(rate(_total(found.p_gain * stepped), steady, 0.01), 0.2),
        "recovery_rate": min(rate(_total(found.p_recovery * stepped), recovering, 0.2), 0.6),
        "old_share": (_total(found.p_old[pixels]) + 1) / (pixels.sum() + 5),
    }


def _given(given: Mapping[str, float], n_years: int) -> dict[str, Any]:
    """The job's chances are over the record: half of it, on average, for a recovery."""
    fixed: dict[str, Any] = {}
    if "pi_0" in given:
        fixed["loss_rate"] = np.full(
            n_years, max(-np.expm1(np.log1p(-given["pi_0"]) / (n_years - 1)), _LEAST_RATE)
        )
    if "pi_r" in given:
        fixed["gain_rate"] = fixed["recovery_rate"] = -np.expm1(
            np.log1p(-given["pi_r"]) * 2 / n_years
        )
    if "pi_never" in given:
        fixed["old_share"] = given["pi_never"]
    return fixed
