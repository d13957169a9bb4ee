"""Detection on arrays in memory. The flows take the same steps, block by block."""

from typing import Any

import numpy as np
from pydantic import ValidationError

from cpd_core.errors import InputError, explain_invalid
from cpd_core.model.classes import ClassModel
from cpd_core.model.exact import Exact
from cpd_core.model.likelihood import as_series
from cpd_core.model.method import Method
from cpd_core.model.paper import Paper
from cpd_core.model.results import Detection
from cpd_core.model.settings import DetectSettings

METHODS: dict[str, type[Method]] = {"exact": Exact, "paper": Paper}
BATCH = 2048  # pixels at a time, so that intermediate arrays stay in the processor's cache


def detect(
    model: ClassModel, x: np.ndarray, method: str | None = None, **settings: Any
) -> Detection:
    """Find changes in x (pixel, year, band, date): reflectance × 10000, NaN where missing.

    The pixels are one region and share α. `settings` are the keys of a job's `[detect]` section.
    """
    x = as_series(model, x)
    try:
        chosen = DetectSettings(**settings | ({"method": method} if method else {}))
    except ValidationError as error:
        raise InputError(explain_invalid(error, DetectSettings)) from None
    steps = METHODS[chosen.method](model, chosen, x.shape[1])
    scores = [steps.score(x[start : start + BATCH]) for start in range(0, max(len(x), 1), BATCH)]
    weights = steps.reduce([steps.summarise(batch) for batch in scores])
    return Detection.join([steps.decide(batch, weights) for batch in scores])
