"""Method `exact`: the paper's model (section 2.1) with its full posterior."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from cpd_core.model.kernels.stored import Stored
from cpd_core.model.method import Lazily, PaperModel, Scores, Summary, less_background
from cpd_core.model.results import Detection
from cpd_core.model.segments import FIRST_CHANGE, NEVER, Posterior, most_accurate, posterior
from cpd_core.model.weights import Mixture, Weights


class Exact(PaperModel):
    """Sums over all configurations and classes, and adds the configuration "never background".

    Scores are (pixel, year, change class): the log likelihood ratio against the background.
    """

    def score(self, x: np.ndarray | Stored) -> Scores:
        fit = self.gaussians.measure(x)
        return Scores(less_background(-0.5 * (fit.quadratic + fit.log_det)), fit.observed)

    def summarise(self, scores: Scores) -> Summary:
        """Return each pixel's evidence for no change, then for a change to each class."""
        flat = self._posterior(scores, np.ones_like(self.prior_alpha))
        unchanged = flat.configuration[:, :FIRST_CHANGE].sum(axis=1)
        evidence = np.column_stack([unchanged, flat.new_class])
        return [evidence[scores.observed.any(axis=1) & (flat.new_class.max(axis=1) > 1e-15)]]

    def reduce(self, summaries: Sequence[Summary]) -> Weights:
        count = len(self.concentration)
        mixture = Mixture(np.eye(count + 1, count, -1), np.zeros(count, int), self.concentration)
        history, converged = mixture.fit(Lazily(itemgetter(0), summaries))
        return Weights(history[-1].tolist(), np.array(history).tolist(), converged, self.rates)

    def decide(self, scores: Scores, weights: Weights) -> Detection:
        found = self._posterior(scores, np.array(weights.alpha))
        if self.settings.estimator == "accuracy":
            allowed = np.isfinite(self.segments.log_prior(**self.rates))
            choice = most_accurate(self.segments, found.configuration, allowed)
        else:
            choice = found.configuration.argmax(axis=1)
        if self.rates["pi_never"]:
            # If no earlier year was seen, a lasting change may be older than the record.
            start, stop = self.segments.bounds[choice].T
            unseen = start <= (scores.observed > 0).argmax(axis=1)
            choice = np.where(unseen & (stop == self.segments.n_years), NEVER, choice)
        return Detection.of_choice(
            self.classes, weights, self.segments, found, choice, scores.observed
        )

    def _posterior(self, scores: Scores, alpha: np.ndarray) -> Posterior:
        log_prior = self.segments.log_prior(**self.rates)
        return posterior(
            scores.values, self.segments, log_prior, np.log(alpha), np.log(self.prior_alpha)
        )
