"""The paper's simulation study: series stitched from labelled years of held-out places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cpd_core.assess.comparator import Comparator
from cpd_core.assess.scores import paper_accuracies
from cpd_core.assess.validation import deal_places
from cpd_core.errors import InputError
from cpd_core.model.detection import METHODS, detect
from cpd_core.model.segments import FIRST_CHANGE, Segments
from cpd_core.model.training import train

LEVELS = (20, 30, 40, 50)  # per cent of dates missing
_YEARS, _EACH = 11, 60


@dataclass(frozen=True)
class Trial:
    """One method on one replication."""

    missing_percent: int
    replication: int
    method: str
    producers_accuracy: float  # mean over pixels that changed
    users_accuracy: float  # mean over pixels that changed or were said to
    overall_accuracy: float  # mean over all pixels


def simulate(
    samples: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray,
    background: str,
    replications: int = 100,
    seed: int = 0,
    levels: Sequence[int] = LEVELS,
) -> Iterator[Trial]:
    """Half the places train the methods, and the years of the other half make the series."""
    held = deal_places(labels, places, 2, seed) == 1
    pools = {name: samples[held & (labels == name)] for name in np.unique(labels[held]).tolist()}
    if background not in pools or len(pools) < 2 or background not in labels[~held]:
        raise InputError(f"The study needs '{background}' and another class at 2 places or more.")
    model = train(samples[~held], labels[~held], background)
    forest = pools.pop(background)
    for level in levels:
        rng = np.random.default_rng([seed, level])
        known = np.repeat(samples[~held & (labels == background)], 10, axis=0)
        comparator = Comparator.fit(_cloud(known[None], level, rng)[0])
        for replication in range(replications):
            x, truth = stitch(forest, list(pools.values()), rng)
            x = _cloud(x, level, rng)
            answers = {name: detect(model, x, name).changed for name in METHODS}
            answers |= {f"distance {q}%": comparator.changed(x, q / 100) for q in (90, 95)}
            answers["no change"] = np.zeros_like(truth)
            for method, changed in answers.items():
                producers, users, overall = paper_accuracies(changed, truth.astype(float))
                real, either = truth.any(axis=1), (truth | changed).any(axis=1)
                means = producers[real].mean(), users[either].mean(), overall.mean()
                yield Trial(level, replication, method, *map(float, means))


def stitch(
    background: np.ndarray, others: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """x and the truth (pixel, year). Each configuration and each new class is equally likely."""
    truth = np.zeros((2 * _EACH, _YEARS), bool)
    truth[:_EACH] = rng.choice(Segments(_YEARS).changed[FIRST_CHANGE:], _EACH)
    x = rng.choice(background, truth.shape)
    for pixel, years in enumerate(truth[:_EACH]):
        x[pixel, years] = rng.choice(others[int(rng.integers(len(others)))], years.sum())
    return x, truth


def _cloud(x: np.ndarray, percent: int, rng: np.random.Generator) -> np.ndarray:
    """Hide at least this share of each pixel's dates."""
    n_pixels, n_years, _, n_dates = x.shape
    gone = np.arange(n_years * n_dates) < np.ceil(n_years * n_dates * percent / 100)
    gone = rng.permuted(np.tile(gone, (n_pixels, 1)), axis=1)
    return np.where(gone.reshape(n_pixels, n_years, 1, n_dates), np.nan, x)
