"""Change detection on arrays in memory. The pipeline runs the same steps, block by block."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from cpd_core.errors import InputError, explain_invalid
from cpd_core.model.adaptive.line import require_known
from cpd_core.model.adaptive.method import Adaptive, Record
from cpd_core.model.adaptive.monitor import Images
from cpd_core.model.classes import ClassModel, refuse_fill, with_nan
from cpd_core.model.events import DATES
from cpd_core.model.exact import Exact
from cpd_core.model.kernels.constants import YEAR
from cpd_core.model.kernels.filter import Times
from cpd_core.model.likelihood import as_series
from cpd_core.model.method import Method, PaperModel
from cpd_core.model.paper import Paper
from cpd_core.model.places import Places, cells_of, is_scattered
from cpd_core.model.results import Detection
from cpd_core.model.settings import DetectSettings

METHODS: dict[str, type[Method]] = {"adaptive": Adaptive, "exact": Exact, "paper": Paper}
BATCH = 4096  # pixels at a time: many then have the same gaps, and they fit in the CPU's cache


def detect(
    model: ClassModel | None,
    x: np.ndarray,
    method: str | None = None,
    *,
    places: Places | None = None,
    bands: Sequence[str] = (),
    dates: np.ndarray | None = None,
    **settings: Any,
) -> Detection:
    """Find losses and regrowth in the pixels of one region.

    The pixels share one mix α of new classes (section 2.1), so pass a region in one call.

    Args:
        model: The classes, from `train`. With None, method `adaptive` finds losses of vegetation,
            and `bands` is required.
        x: (pixel, year, band, date) in reflectance × 10000. Missing cells are NaN or masked.
        method: "adaptive" (the default), "exact" or "paper".
        places: The pixels' rows (pixel,) and columns (pixel,) on a grid. With them, `adaptive`
            estimates its noise and rates in fixed cells of the grid.
        bands: The common name of each band of x, such as ["red", "nir"] or ["ndvi"].
        dates: (year, date), as datetime64. Without them, events have only their years.
        **settings: Any key of a job's `[detect]` section, such as `pi_0` or `kappa_0`.

    Returns:
        The results, with the pixels in the order of x.

    Raises:
        InputError: A shape or a setting is wrong, or x holds fill values or has the wrong unit.
    """
    x = as_series(model, x) if model else with_nan(x)
    if method:
        settings["method"] = method
    try:
        chosen = DetectSettings(**settings)
    except ValidationError as error:
        raise InputError(explain_invalid(error, DetectSettings)) from None
    if places is not None and np.shape(places) != (2, len(x)):
        raise InputError(
            f"places must be (rows, cols) for {len(x)} pixels, not {np.shape(places)}."
        )
    if chosen.spatial and places is None:
        raise InputError("The spatial prior needs places=(rows, cols).")
    if model is None and (setting := chosen.needing_labels()):
        raise InputError(f"{setting} needs a model. Train one, or leave the setting out.")
    if (bands or model is None) and (x.ndim != 4 or len(bands) != x.shape[2]):
        raise InputError(
            f"x must be (pixel, year, band, date) with a name in `bands` for each band, but its "
            f"shape is {x.shape} and bands is {list(bands)}."
        )
    require_known(bands)
    check_units(model, x, min(chosen.kappa_0, chosen.kappa_c))
    if places is not None:
        places = np.asarray(places[0], np.int64), np.asarray(places[1], np.int64)
    found = run_steps(METHODS[chosen.method](model, chosen, x.shape[1], bands), x, places, dates)
    if dates is None:  # they were made up
        undated: Any = dict.fromkeys(DATES, np.full(len(found.events.year), "NaT", "M8[D]"))
        alerts = found.alerts.take(np.arange(0))
        return replace(found, events=found.events._replace(**undated), alerts=alerts)
    return found


def check_units(model: ClassModel | None, x: np.ndarray, kappa: float) -> None:
    """Refuse fill values and the wrong unit. About 50 pixels are checked."""
    sample = x[:: len(x) // 50 + 1]
    refuse_fill(sample, "x")
    largest = np.abs(sample[np.isfinite(sample)]).max(initial=0)
    if model is None:
        if 0 < largest < 2:
            raise InputError(f"x reaches only {largest:.3g}. Give it as reflectance × 10000.")
        return
    trained = np.abs(model.means).max()
    if (trained < 2 and kappa > 1000) or (0 < largest < 2 and trained > 100):
        raise InputError(
            f"The model's means reach {trained:.3g} and x reaches {largest:.3g}. Give both as "
            "reflectance × 10000, which is the unit of kappa_0 and kappa_c too."
        )


def run_steps(
    method: Method, x: np.ndarray, places: Places | None = None, dates: np.ndarray | None = None
) -> Detection:
    """Run all steps of a method on x (pixel, year, band, date). See `detect`."""
    if isinstance(method, PaperModel):
        scores = [method.score(x[start : start + BATCH]) for start in range(0, len(x) or 1, BATCH)]
        weights = method.reduce([*map(method.summarise, scores)])
        return Detection.join([method.decide(batch, weights) for batch in scores])
    assert isinstance(method, Adaptive)
    slots, sensors = np.arange(x.shape[3]), np.zeros(x.shape[3], int)
    seasons = [
        Images(x[:, year].transpose(1, 2, 0), Times(days, slots, sensors))
        for year, days in enumerate(_days(dates, *x.shape[1::2]))
    ]
    nowhere = np.zeros(len(x), int)
    cells = cells_of(places or (nowhere, nowhere), places is None or is_scattered(places))
    return run_on_dates(method, method.start(cells, x.shape[3], 1), seasons, x, places)


def run_on_dates(
    method: Adaptive,
    record: Record,
    seasons: Sequence[Images],
    x: np.ndarray | None,
    places: Places | None,
    averaged: bool = True,
) -> Detection:
    """Run all steps of the default method.

    Args:
        method: With its settings.
        record: From its `start`.
        seasons: The images of each year.
        x: Their composites (pixel, year, band, date), if there are classes.
        places: As in `detect`.
        averaged: As in `readings_of`.
    """
    last = len(seasons) - 1
    for years in slice(0, last), slice(last, None):
        method.read(record, seasons[years], x if x is None else x[:, years], years.start)
    scores = method.smooth(record, places, averaged)
    return method.decide(scores, method.reduce([method.summarise(scores)]))


def _days(dates: np.ndarray | None, n_years: int, n_dates: int) -> np.ndarray:
    """Days since 1970 (year, date). With no dates, they are as far apart as MODIS's composites."""
    if dates is None:
        within = np.arange(n_dates) * min(16, YEAR / n_dates)
        return np.add.outer(365.25 * np.arange(1, n_years + 1), within).astype(int)
    days = np.asarray(dates, "M8[D]").astype(int)
    if days.shape != (n_years, n_dates) or (np.diff(days.ravel(), prepend=1) < 0).any():
        raise InputError(f"dates must be {n_years} years of {n_dates} dates after 1970, in order.")
    return days
