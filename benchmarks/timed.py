"""Runs under one version of cpd: takes a call from each line of its input, and says its seconds."""

import json
import sys
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

import cpd_core


@lru_cache(2)
def _load(path: str, scene: int) -> np.ndarray:
    return np.load(path)


def detect(x: str, scene: int, model: str = "", side: int = 0, **options: Any) -> Callable[[], Any]:
    """Of saved arrays. With a `side`, the pixels lie in a square."""
    classes, series = cpd_core.ClassModel(**np.load(model)) if model else None, _load(x, scene)
    if side:
        options["places"] = np.divmod(np.arange(len(series)), side)
    return partial(cpd_core.detect, classes, series, **options)


def flow(stage: str, job: dict[str, Any]) -> Callable[[], Any]:
    from cpd_core.job.schema import Job
    from flows import pipeline

    return partial(getattr(pipeline, stage), Job.model_validate(job))


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        name, arguments = json.loads(line)
        call = globals()[name](**arguments)
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start, file=answers, flush=True)
