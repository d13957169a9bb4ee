"""Detection in memory on one core, beside the peers, on the same synthetic pixels."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks import peers
from benchmarks.tables import heading, row
from cpd_core import ClassModel, detect, log_likelihood
from cpd_core.modis.season import Season
from cpd_core.synthetic.scene import clouds
from cpd_core.synthetic.series import draw_histories, draw_land, draw_years, hide, synthetic_classes

SEASON = Season.between(121, 265, 8, 121)
_SIDE = 140  # about 20,000 pixels


def microseconds(calls: Mapping[str, tuple[Callable[[], Any], int]]) -> dict[str, float]:
    """For each of a call's pixels, the best of five rounds. Taking turns evens out a busy host."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(5):
        for name, (call, count) in calls.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], (time.perf_counter() - start) / count * 1e6)
    return best


def race(model: ClassModel, x: np.ndarray) -> dict[str, float]:
    """The slower peers get the first pixels only."""
    dates = peers.calendar(SEASON, range(2001, 2001 + x.shape[1]))
    calls = {name: (partial(detect, model, x, name), len(x)) for name in ("exact", "adaptive")}
    others = {"S-CCD": (peers.sccd(x[:1500], dates), 1500), "COLD": (peers.cold(x[:80], dates), 80)}
    return microseconds({**calls, **others})


def dense_log_likelihood(model: ClassModel, x: np.ndarray) -> None:
    rows = x.reshape(-1, model.means[0].size)
    for mean, temporal in zip(model.means, model.temporal, strict=True):
        covariance = np.kron(model.spectral, temporal) + 5e4 * np.eye(mean.size)
        for values in rows:
            seen = np.isfinite(values)
            residual = (values - mean.ravel())[seen]
            factor = cho_factor(covariance[np.ix_(seen, seen)], check_finite=False)
            _ = residual @ cho_solve(factor, residual) + 2 * np.log(np.diag(factor[0])).sum()


def main() -> None:
    rng, model = np.random.default_rng(0), synthetic_classes()
    history = draw_histories(_SIDE**2, 11, 11, rng)
    land = draw_land(model, history, rng)
    banks = clouds((11, 19), (_SIDE, _SIDE), rng).reshape(-1, 11, 1, 19)
    cases: dict[str, Callable[[], np.ndarray]] = {
        "30% of dates missing": lambda: hide(land, rng, 0.3),
        "the same, and 2% of cells": lambda: hide(land, rng, 0.3, 0.02),
        "none missing": lambda: land,
        "50% missing": lambda: hide(land, rng, 0.5),
        "30%, in banks of cloud": lambda: np.where(banks, np.float32(np.nan), land),
        "30%, white noise of κ = 5e4": lambda: hide(draw_years(model, history, rng, 5e4), rng, 0.3),
        "30%, 25 years": lambda: hide(
            draw_land(model, draw_histories(_SIDE**2, 25, 11, rng), rng), rng, 0.3
        ),
    }
    ratios = ["S-CCD / exact", "COLD / exact", "S-CCD / adaptive"]
    title = "µs for each pixel: 7 bands, 19 dates, 11 years, 11 classes, one core"
    heading(title, ["Case", "exact", "adaptive", "S-CCD", "COLD", *ratios])
    for name, make in cases.items():
        times = race(model, make())
        pairs = (ratio.split(" / ") for ratio in ratios)
        row(
            name,
            *(f"{t:.0f}" for t in times.values()),
            *(f"{times[a] / times[b]:.1f}" for a, b in pairs),
        )

    x = hide(land, rng, 0.3)
    times = microseconds(
        {
            "fast": (partial(log_likelihood, model, x), 11 * len(x)),
            "dense": (partial(dense_log_likelihood, model, x[:20]), 11 * 20),
        }
    )
    heading(
        "µs for each pixel-year, 30% of dates missing", ["log_likelihood", "Dense SciPy", "Ratio"]
    )
    row(f"{times['fast']:.2f}", f"{times['dense']:.0f}", f"{times['dense'] / times['fast']:.0f}")


if __name__ == "__main__":
    main()
