"""The global step: mixture weights from the evidence of every pixel in the region."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cpd_core.model.places import REGION, SQUARES, square_name, squares_over

_TOLERANCE = 1e-9
_MAX_PASSES = 500


@dataclass(frozen=True)
class Weights:
    """What the pixels of a region share."""

    alpha: list[float]  # over the change classes
    history: list[list[float]]  # α at the start and after each iteration
    converged: bool
    rates: dict[str, float] = field(default_factory=dict)  # π₀ and its kin, as used
    local: dict[str, dict[str, Any]] = field(default_factory=dict)  # by the name of a square

    def within(self, rows: range, cols: range) -> "Weights":
        """Without what belongs to squares elsewhere."""
        names = [REGION] + [
            square_name(side, *square)
            for side in SQUARES
            for square in squares_over(rows, cols, side)
        ]
        return replace(self, local={name: self.local[name] for name in names if name in self.local})

    def in_force(self, rows: range, cols: range) -> list[Any]:
        """All that bears on the verdicts of these pixels: α, and each small square's record."""
        small, large = SQUARES
        records = []
        for down, across in squares_over(rows, cols, small):
            outer = square_name(large, down * small // large, across * small // large)
            names = square_name(small, down, across), outer, REGION
            records += [self.local[name] for name in names if name in self.local][:1]
        return [self.alpha, records or self.history]  # `paper` takes the same steps again

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


@dataclass(frozen=True)
class Mixture:
    """Component k has weight Π_p θ_p^design[k, p], and θ is one or more probability vectors."""

    design: np.ndarray  # (component, parameter), 0 or 1
    vector: np.ndarray  # (parameter,): the probability vector to which each belongs
    pseudo_counts: np.ndarray  # (parameter,): Dirichlet priors

    def normalise(self, counts: np.ndarray) -> np.ndarray:
        return counts / np.bincount(self.vector, counts)[self.vector]

    def fit(self, evidence: Iterable[np.ndarray]) -> tuple[list[np.ndarray], bool]:
        """θ after each pass, and whether it converged.

        `evidence` yields (pixel, component) likelihoods, a block at a time, and is walked once
        for each pass; only sums are kept. The fixed point is θ ∝ expected counts + pseudo-counts,
        the posterior mode in log-odds, which exists even when nothing changed. Newton's method
        on that fixed point needs a few passes where plain EM needs hundreds. A step that loses
        ground is shortened, and at worst becomes the EM step.
        """
        history = [self.normalise(self.pseudo_counts)]
        objective, em, newton = self._pass(history[0], evidence)
        for _ in range(_MAX_PASSES):
            theta = history[-1]
            if np.abs(np.log(em / theta)).max() < _TOLERANCE:
                return history, True
            for trust in 1.0, 0.25, 0.0:
                trial = self.normalise(em * np.exp(trust * newton))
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
