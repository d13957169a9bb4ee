"""Method `paper`: the ECM algorithm of section 2.2.

In this module, `rho` (pixel,) is each pixel's configuration ρ, as an index into `Segments.bounds`.
"""

import itertools
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cpd_core.model.kernels.jit import kernel
from cpd_core.model.kernels.stored import Stored
from cpd_core.model.method import PaperModel, Scores, Summary, less_background
from cpd_core.model.results import Detection
from cpd_core.model.segments import FIRST_CHANGE, STABLE, most_accurate, posterior
from cpd_core.model.weights import Weights

_EPSILON = 1e-6  # the paper's threshold on the change in Q
_MAX_ITERATIONS = 2000
_TINY = 1e-300  # α may reach zero, and its logarithm is needed


class Paper(PaperModel):
    """Alternates between updating α (equation 7) and each pixel's ρ (equation 9).

    Scores are (pixel, year, 2 × change class): the log likelihood of each class, then its −S/2
    (equation 10), both less the background's.
    """

    @cached_property
    def log_prior(self) -> np.ndarray:
        return self.segments.log_prior(**self.rates | {"pi_never": 0.0})

    def score(self, x: np.ndarray | Stored) -> Scores:
        # The trace term of S is the number of missing cells in every class, so it cancels.
        fit = self.gaussians.measure(x)
        likelihood = less_background(-0.5 * (fit.quadratic + fit.log_det))
        score = less_background(-0.5 * (fit.quadratic + self.gaussians.log_det))
        return Scores(np.concatenate([likelihood, score], axis=-1), fit.observed)

    def summarise(self, scores: Scores) -> Summary:
        return [scores.values[self._may_change(scores)]]

    def reduce(self, summaries: Sequence[Summary]) -> Weights:
        history = [self.prior_alpha]
        previous_q, converged = np.inf, False
        # Each pixel's ρ is kept in a temporary file, so that memory does not grow with the region.
        with tempfile.TemporaryFile() as states:
            counts = np.zeros(len(self.concentration))
            for (values,) in summaries:
                rho = self._start(values)
                counts += self._class_shares(values, rho, history[0])[rho != STABLE].sum(axis=0)
                states.write(rho.tobytes())
            while not converged and len(history) <= _MAX_ITERATIONS:
                history.append(self._update_alpha(counts))
                q = float(np.maximum(self.concentration - 1, 0) @ np.log(history[-1]))
                counts = np.zeros_like(counts)
                states.seek(0)
                for (values,) in summaries:
                    rho = np.frombuffer(states.read(4 * len(values)), np.int32)
                    rho, gain = self._update_rho(values, rho, history[-2], history[-1])
                    shares = self._class_shares(values, rho, history[-1])
                    counts += shares[rho != STABLE].sum(axis=0)
                    q += gain.sum()
                    states.seek(-rho.nbytes, 1)
                    states.write(rho.tobytes())
                converged, previous_q = abs(q - previous_q) < _EPSILON, q
        rates = self.rates | {"pi_never": 0.0}
        return Weights(history[-1].tolist(), np.array(history).tolist(), bool(converged), rates)

    def decide(self, scores: Scores, weights: Weights) -> Detection:
        """Repeat the updates of ρ with the saved α of each iteration, to get the final ρ."""
        history = np.array(weights.history)
        may_change = self._may_change(scores)
        values = scores.values[may_change]
        rho = self._start(values)
        for old, new in itertools.pairwise(history):
            rho, _ = self._update_rho(values, rho, old, new)
        choice = np.full(len(scores.values), STABLE)
        choice[may_change] = rho

        ratio = np.ascontiguousarray(scores.values[..., : len(self.concentration)])
        log_alpha = np.log(history[-1])
        found = posterior(ratio, self.segments, self.log_prior, log_alpha, log_alpha)
        if self.settings.estimator == "accuracy":
            choice = most_accurate(self.segments, found.configuration, np.isfinite(self.log_prior))
        detection = Detection.of_choice(
            self.classes, weights, self.segments, found, choice, scores.observed
        )
        # The paper's modal class is conditional on ρ.
        modal = self._class_shares(scores.values, choice.astype(np.int32), history[-1])
        to_class = np.where(detection.to_class > 0, modal.argmax(axis=1) + 1, -1).astype(np.int16)
        return replace(
            detection, to_class=to_class, class_by_year=detection.changed * to_class[:, None]
        )

    def _may_change(self, scores: Scores) -> np.ndarray:
        """Mark pixels that some single class would change. No α can change the others."""
        best = _best_class(scores.values, self.segments.bounds, self.log_prior)
        return (best != STABLE) & scores.observed.any(axis=1)

    def _start(self, values: np.ndarray) -> np.ndarray:
        if self.settings.start == "printed":
            return np.full(len(values), STABLE, np.int32)
        return _best_class(values, self.segments.bounds, self.log_prior)

    def _update_alpha(self, counts: np.ndarray) -> np.ndarray:
        """Equation 7, guarded against negative values (if π < 1) and 0/0 (if nothing changed)."""
        mass = np.maximum(counts + self.concentration - 1, 0)
        return np.maximum(mass / mass.sum(), _TINY) if mass.any() else self.prior_alpha

    def _class_shares(self, values: np.ndarray, rho: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return _class_shares(values, self.segments.bounds, rho.copy(), np.log(alpha))

    def _update_rho(
        self, values: np.ndarray, rho: np.ndarray, old_alpha: np.ndarray, new_alpha: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shares = self._class_shares(values, rho, old_alpha)
        return _best_given(values, self.segments.bounds, self.log_prior, shares, np.log(new_alpha))


@kernel
def _class_shares(
    values: np.ndarray, bounds: np.ndarray, rho: np.ndarray, log_alpha: np.ndarray
) -> np.ndarray:
    """Compute P(W = g | Y; ρ, α) of equation 8, as (pixel, change class).

    Args:
        values: The scores of `Paper`.
        bounds: `Segments.bounds`.
        rho: (pixel,) of int32.
        log_alpha: (change class,).
    """
    shares = np.empty((len(values), len(log_alpha)))
    for pixel, share in enumerate(shares):
        top = -np.inf
        for g in range(len(share)):
            share[g] = log_alpha[g]
            for year in range(bounds[rho[pixel], 0], bounds[rho[pixel], 1]):
                share[g] += values[pixel, year, g]
            top = max(top, share[g])
        total = 0.0
        for g in range(len(share)):
            share[g] = np.exp(share[g] - top)
            total += share[g]
        for g in range(len(share)):
            share[g] /= total
    return shares


@kernel
def _best_given(
    values: np.ndarray,
    bounds: np.ndarray,
    log_prior: np.ndarray,
    shares: np.ndarray,
    log_alpha: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Update ρ by equation 9.

    Args:
        values: The scores of `Paper`.
        bounds: `Segments.bounds`.
        log_prior: (configuration,), from equation 4.
        shares: (pixel, change class), from equation 8.
        log_alpha: (change class,), already updated.

    Returns:
        ρ (pixel,), and each pixel's term of Q less its term with no change.
    """
    n_pixels, n_years, _ = values.shape
    n_classes = len(log_alpha)
    rho, gain = np.full(n_pixels, STABLE, np.int32), np.zeros(n_pixels)
    running = np.zeros(n_years + 1)
    for pixel in range(n_pixels):
        entry = -log_prior[STABLE]
        for g in range(n_classes):
            entry += shares[pixel, g] * log_alpha[g]
        for year in range(n_years):
            running[year + 1] = running[year]
            for g in range(n_classes):
                running[year + 1] += shares[pixel, g] * values[pixel, year, n_classes + g]
        for k in range(FIRST_CHANGE, len(bounds)):
            value = running[bounds[k, 1]] - running[bounds[k, 0]] + log_prior[k] + entry
            if value > gain[pixel]:
                rho[pixel], gain[pixel] = k, value
    return rho, gain


@kernel
def _best_class(values: np.ndarray, bounds: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """Find the best ρ (pixel,) by S, for any single class. Arguments are as in `_best_given`."""
    n_pixels, n_years, width = values.shape
    rho = np.full(n_pixels, STABLE, np.int32)
    running = np.zeros(n_years + 1)
    for pixel in range(n_pixels):
        best = log_prior[STABLE]
        for g in range(width // 2, width):
            for year in range(n_years):
                running[year + 1] = running[year] + values[pixel, year, g]
            for k in range(FIRST_CHANGE, len(bounds)):
                value = running[bounds[k, 1]] - running[bounds[k, 0]] + log_prior[k]
                if value > best:
                    rho[pixel], best = k, value
    return rho
