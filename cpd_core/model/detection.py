"""Detection on arrays in memory. The flows take the same steps, block by block."""

from typing import Any

import numpy as np
from pydantic import ValidationError

from cpd_core.errors import InputError, explain_invalid
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.classes import ClassModel, refuse_fill
from cpd_core.model.exact import Exact
from cpd_core.model.likelihood import as_series
from cpd_core.model.method import Method, Scores
from cpd_core.model.paper import Paper
from cpd_core.model.places import neighbours_of, place_keys, sample_of
from cpd_core.model.results import Detection
from cpd_core.model.settings import DetectSettings

METHODS: dict[str, type[Method]] = {"adaptive": Adaptive, "exact": Exact, "paper": Paper}
BATCH = 2048  # pixels at a time, so that intermediate arrays stay in the processor's cache


def detect(
    model: ClassModel,
    x: np.ndarray,
    method: str | None = None,
    *,
    places: tuple[np.ndarray, np.ndarray] | None = None,
    **settings: Any,
) -> Detection:
    """Find changes in x (pixel, year, band, date): reflectance × 10000, NaN where missing.

    The pixels are one region and share α. `settings` are the keys of a job's `[detect]` section.
    `places` are the pixels' rows and columns, which only the spatial prior needs.
    """
    x = as_series(model, x)
    try:
        chosen = DetectSettings(**settings | ({"method": method} if method else {}))
    except ValidationError as error:
        raise InputError(explain_invalid(error, DetectSettings)) from None
    if places is not None and np.shape(places) != (2, len(x)):
        raise InputError(
            f"places must be (rows, cols) for {len(x)} pixels, not {np.shape(places)}."
        )
    if chosen.spatial and places is None:
        raise InputError("The spatial prior needs places=(rows, cols).")
    _check_values(model, x, min(chosen.kappa_0, chosen.kappa_c))
    return run_steps(METHODS[chosen.method](model, chosen, x.shape[1]), x, places)


def _check_values(model: ClassModel, x: np.ndarray, kappa: float) -> None:
    """Refuse fill and the wrong unit, judged on about 50 pixels."""
    some = x[:: len(x) // 50 + 1]
    refuse_fill(some, "x")
    largest, trained = np.abs(some[np.isfinite(some)]).max(initial=0), np.abs(model.means).max()
    if (trained < 2 and kappa > 1000) or (0 < largest < 2 and trained > 100):
        raise InputError(
            f"The model's means reach {trained:.3g} and x reaches {largest:.3g}. Give both as "
            "reflectance × 10000, which is the unit of kappa_0 and kappa_c too."
        )


def run_steps(
    steps: Method, x: np.ndarray, places: tuple[np.ndarray, np.ndarray] | None = None
) -> Detection:
    if steps.learns_region:
        keys = np.arange(len(x)) if places is None else place_keys(*places)
        steps.learnt = steps.learn(x[sample_of(keys)].astype(np.float32))
    scores = [steps.score(x[start : start + BATCH]) for start in range(0, max(len(x), 1), BATCH)]
    weights = steps.reduce([steps.summarise(batch) for batch in scores])
    if steps.settings.spatial and places is not None:
        return steps.decide(Scores.join(scores), weights, neighbours_of(*np.array(places)))
    return Detection.join([steps.decide(batch, weights) for batch in scores])
