"""Detection in memory on one core, beside the peers, on synthetic pixels and real Landsat."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks import peers
from benchmarks.granules import SEASON
from benchmarks.records import Record, load_record
from benchmarks.tables import heading, row
from cpd_core import ClassModel, InputError, detect, log_likelihood
from cpd_core.products import PRODUCTS
from cpd_core.synthetic.scene import clouds
from cpd_core.synthetic.series import draw_histories, draw_land, draw_years, hide, synthetic_classes

Timer = Callable[[], float]  # does some work, and gives its µs for each pixel

_SIDE = 140  # about 20,000 pixels
_MODEL, _BANDS = synthetic_classes(), [*PRODUCTS["MCD43A4"].bands]


def scenes(n_years: int, changed: float) -> dict[str, Callable[[], np.ndarray]]:
    rng = np.random.default_rng(0)
    history = draw_histories(_SIDE**2, n_years, 11, rng, changed)
    land = draw_land(_MODEL, history, rng)
    banks = clouds((n_years, 19), (_SIDE, _SIDE), rng).reshape(-1, n_years, 1, 19)

    def like_the_towers() -> np.ndarray:
        """There, red, blue, the first shortwave band and MIR are missing together."""
        x = hide(land, rng, 0.04)
        x[:, :, ::2] = hide(x[:, :, ::2], rng, 0.27)
        return x

    return {
        "30% of dates missing": lambda: hide(land, rng, 0.3),
        "none missing": lambda: land,
        "50% missing": lambda: hide(land, rng, 0.5),
        "30%, in banks of cloud": lambda: np.where(banks, np.float32(np.nan), land),
        "30%, white noise of κ = 5e4": lambda: hide(
            draw_years(_MODEL, history, rng, 5e4), rng, 0.3
        ),
        "30%, and 2% of cells": lambda: hide(land, rng, 0.3, 0.02),
        "20 cells a year, as at the towers": like_the_towers,
        "30%, and 20 cells at random": lambda: hide(land, rng, 0.3, 0.215),
    }


def timer(call: Callable[[], Any], count: int) -> Timer:
    def microseconds() -> float:
        start = time.perf_counter()
        call()
        return (time.perf_counter() - start) / count * 1e6

    return microseconds


def best(timers: Mapping[str, Timer], rounds: int = 4) -> dict[str, float]:
    """Taking turns evens out a busy host."""
    times = np.min([[each() for each in timers.values()] for _ in range(rounds)], axis=0)
    return dict(zip(timers, times.tolist(), strict=True))


def ours(x: np.ndarray, labels: bool = True, **options: Any) -> Timer:
    model, bands = (_MODEL, []) if labels else (None, _BANDS)
    return timer(partial(detect, model, x, bands=bands, **options), len(x))


def peer(method: Callable[..., Callable[[], Any]], x: np.ndarray, count: int) -> Timer:
    """The peers are slow, so they get only the first `count` pixels."""
    return timer(method(x[:count], peers.calendar(SEASON, range(2001, 2001 + x.shape[1]))), count)


def default() -> None:
    columns = ["S-CCD", "labels", "no labels", "labels and places"]
    heading("The default, 25 years, a tenth changed", ["Scene", *columns])
    for name, make in scenes(25, 0.1).items():
        x, places = make(), np.divmod(np.arange(_SIDE**2), _SIDE)
        timers = peer(peers.sccd, x, 1000), ours(x), ours(x, False), ours(x, places=places)
        _show(name, best(dict(zip(columns, timers, strict=True))))


def landsat(rounds: int = 4) -> None:
    try:
        record = Record.of(*load_record("bolivia"))
    except (InputError, FileNotFoundError) as error:
        print(f"\nReal Landsat series are left out. They need the data under CPD_DATA. {error}")
        return
    dates, x = record.by_day()
    calls: dict[str, Callable[[], Any]] = {
        "zeit's S-CCD": peers.sccd(x.transpose(0, 2, 1)[:, None], dates.tolist()),
        "pyxccd's S-CCD": partial(peers.breaks, "S-CCD", peers.clear_looks(dates, x)),
        "the default": record.detect,
    }
    times = best({name: timer(call, len(x)) for name, call in calls.items()}, rounds)
    *others, default = times.values()
    looks = np.isfinite(x[..., 0]).sum(axis=1).mean()
    title = f"Real Landsat series: {len(x):,} points, with {looks:.0f} clear dates of {len(dates)}"
    heading(title, [*times, "Times the faster S-CCD"])
    row(*(f"{each:,.0f}" for each in times.values()), f"{min(others) / default:.1f}")


def exact() -> None:
    heading("`exact`, 11 years, three tenths changed", ["Scene", "S-CCD", "`exact`", "COLD"])
    for name, make in scenes(11, 0.3).items():
        x = make()
        timers = {"S-CCD": peer(peers.sccd, x, 1000), "exact": ours(x, method="exact")}
        _show(name, best(timers | {"COLD": peer(peers.cold, x, 40)}))


def by_missing_cells() -> None:
    rng, shares = np.random.default_rng(0), (0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9)
    land = draw_land(_MODEL, draw_histories(_SIDE**2, 25, 11, rng, 0.1), rng)
    times = []
    for x in (hide(land, rng, 0, share) for share in shares):
        times.append(best({"the default": ours(x), "`exact`": ours(x[:1000], method="exact")}, 2))
    heading("25 years, by the share of single cells missing", ["", *(f"{s:.0%}" for s in shares)])
    for name in times[0]:
        row(name, *(f"{each[name]:.0f}" for each in times))


def _show(name: str, times: Mapping[str, float]) -> None:
    first, *others = times.values()
    row(
        name,
        f"{first:.0f}",
        *(f"{t:,.{int(t < 20)}f} ({first / t:.{1 + (t > first)}f}×)" for t in others),
    )


def dense_log_likelihood(model: ClassModel, x: np.ndarray) -> None:
    rows = x.reshape(-1, model.means[0].size)
    for mean, temporal in zip(model.means, model.temporal, strict=True):
        covariance = np.kron(model.spectral, temporal) + 5e4 * np.eye(mean.size)
        for values in rows:
            seen = np.isfinite(values)
            residual = (values - mean.ravel())[seen]
            factor = cho_factor(covariance[np.ix_(seen, seen)], check_finite=False)
            _ = residual @ cho_solve(factor, residual) + 2 * np.log(np.diag(factor[0])).sum()


def likelihood() -> None:
    x = scenes(11, 0.3)["30% of dates missing"]()
    timers = {
        "dense": timer(partial(dense_log_likelihood, _MODEL, x[:20]), 11 * 20),
        "fast": timer(partial(log_likelihood, _MODEL, x), 11 * len(x)),
    }
    dense, fast = best(timers).values()
    heading("For each pixel-year", ["log_likelihood", "Dense SciPy", "Ratio"])
    row(f"{fast:.2f}", f"{dense:.0f}", f"{dense / fast:.0f}")


def main() -> None:
    print("µs for each pixel, and how many times as fast as S-CCD")
    default()
    landsat()
    exact()
    by_missing_cells()
    likelihood()


if __name__ == "__main__":
    main()
