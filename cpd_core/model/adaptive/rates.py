"""The region's rates: a tree of yes-or-no chances, estimated along with α."""

from collections.abc import Mapping, Sequence

import numpy as np

from cpd_core.model.weights import Mixture, Weights

# Pseudo-counts for yes and for no: one pixel's worth of belief that each event is uncommon.
_PRIORS = {
    "pi_never": (1, 4),  # never background
    "pi_0": (1, 4),  # otherwise, a change
    "pi_mixed": (1, 4),  # given a change, that the pixel is a mix of old and new
    "pi_r": (1, 9),  # given a whole change, that it recovers
    "pi_r_mixed": (1, 9),
    "pi_blip": (1, 4),  # given no change, that one year is odd
}

# The answers that lead to each kind of history.
KINDS = {
    "stable": {"pi_never": 0, "pi_0": 0, "pi_blip": 0},
    "blip": {"pi_never": 0, "pi_0": 0, "pi_blip": 1},
    "never": {"pi_never": 1},
    "mixed": {"pi_never": 0, "pi_0": 1, "pi_mixed": 1, "pi_r_mixed": 0},
    "mixed_recovered": {"pi_never": 0, "pi_0": 1, "pi_mixed": 1, "pi_r_mixed": 1},
    "changed": {"pi_never": 0, "pi_0": 1, "pi_mixed": 0, "pi_r": 0},
    "recovered": {"pi_never": 0, "pi_0": 1, "pi_mixed": 0, "pi_r": 1},
}


def kind_weights(rates: Mapping[str, float]) -> dict[str, float]:
    """Each kind's prior. A rate that is not given counts as a factor of 1."""
    return {
        kind: float(
            np.prod([rates[r] if yes else 1 - rates[r] for r, yes in path.items() if r in rates])
        )
        for kind, path in KINDS.items()
    }


def fit_rates(
    evidence: Sequence[np.ndarray], given: Mapping[str, float], concentration: np.ndarray
) -> Weights:
    """Evidence has a column for each kind, but one for each class of `changed` and `recovered`."""
    free, n_classes = [rate for rate in _PRIORS if rate not in given], len(concentration)
    design = []
    for kind, path in KINDS.items():
        answers = [path.get(rate) == yes for rate in free for yes in (1, 0)]
        by_class = np.eye(n_classes) if kind in ("changed", "recovered") else [np.zeros(n_classes)]
        design += [[*classes, *answers] for classes in by_class]
    vector = np.append(np.zeros(n_classes, int), np.repeat(np.arange(len(free)) + 1, 2))
    counts = np.append(concentration, [_PRIORS[rate] for rate in free])
    history, converged = Mixture(np.array(design, float), vector, counts).fit(evidence)
    alphas = np.array(history)[:, :n_classes].tolist()
    rates = dict(zip(free, history[-1][n_classes::2].tolist(), strict=True))
    return Weights(alphas[-1], alphas, converged, {**given, **rates})
