"""The parameters that a region shares, and the estimation of its mix of classes α."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

_TOLERANCE = 1e-9
_MAX_PASSES = 500


@dataclass(frozen=True)
class Weights:
    """The parameters that the pixels of a region share.

    Attributes:
        alpha: α of section 2.1, the share of changes that lead to each change class.
        history: α at the start and after each iteration.
        converged: False if the iterations stopped at their limit.
        rates: `pi_0`, `pi_r` and `pi_never`, as given or estimated.
        browning: For each year but the first, the largest rise of the year effect in any cell.
            Empty in methods `exact` and `paper`.
    """

    alpha: list[float]
    history: list[list[float]]
    converged: bool
    rates: dict[str, float] = field(default_factory=dict)
    browning: list[float] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


@dataclass(frozen=True)
class Mixture:
    """A mixture in which component k has weight Π_p θ_p^design[k, p].

    θ is one or more probability vectors, joined end to end.
    """

    design: np.ndarray  # (component, parameter), 0 or 1
    vector: np.ndarray  # (parameter,): the probability vector to which each belongs
    pseudo_counts: np.ndarray  # (parameter,): Dirichlet priors

    def normalise(self, counts: np.ndarray) -> np.ndarray:
        """Scale counts (parameter,) so that each probability vector sums to 1."""
        return counts / np.bincount(self.vector, counts)[self.vector]

    def fit(self, evidence: Iterable[np.ndarray]) -> tuple[list[np.ndarray], bool]:
        """Estimate θ.

        The solution is θ ∝ expected counts + pseudo-counts. This is the posterior mode in log-odds,
        which, unlike equation 7, exists even if nothing changed. Newton's method finds it in a few
        passes, where plain EM needs hundreds. A step that lowers the posterior is shortened, and at
        worst becomes the EM step.

        Args:
            evidence: Blocks (pixel, component) of likelihoods. It is iterated once in each pass.

        Returns:
            θ at the start and after each pass, and whether it converged.
        """
        history = [self.normalise(self.pseudo_counts)]
        objective, em, newton = self._pass(history[0], evidence)
        for _ in range(_MAX_PASSES):
            theta = history[-1]
            if np.abs(np.log(em / theta)).max() < _TOLERANCE:
                return history, True
            for step_length in 1.0, 0.25, 0.0:
                trial = self.normalise(em * np.exp(step_length * newton))
                reached, *steps = self._pass(trial, evidence)
                if reached >= objective - 1e-12 * abs(objective):
                    break
            objective, (em, newton) = reached, steps
            history.append(trial)
        return history, False

    def _pass(
        self, theta: np.ndarray, evidence: Iterable[np.ndarray]
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior at θ, the EM update, and what Newton would add to its logarithm."""
        weight = np.exp(self.design @ np.log(theta))
        objective = float(self.pseudo_counts @ np.log(theta))
        outer = np.zeros((len(weight),) * 2)
        for block in evidence:
            shares = block * weight
            total = shares @ np.ones(len(weight))
            shares /= total[:, None]
            objective += np.log(total).sum()
            outer += shares.T @ shares
        expected = outer.sum(axis=1)
        counts = self.design.T @ expected + self.pseudo_counts
        em = self.normalise(counts)

        slope = self.design.T @ (np.diag(expected) - outer) @ self.design  # ∂counts / ∂log θ
        same_vector = self.vector[:, None] == self.vector
        jacobian = slope / counts[:, None] - (same_vector @ slope) * (em / counts)[:, None]
        em_step = np.log(em / theta)
        # Where EM is not yet contracting, Newton would point backward; shrink it until it is not.
        rate = np.linalg.eigvals(jacobian).real.max()
        if rate >= 1:
            jacobian *= 0.9 / rate
        extra = np.linalg.solve(np.eye(len(theta)) - jacobian, em_step) - em_step
        return objective, em, extra / max(1.0, np.abs(extra).max() / 2)
