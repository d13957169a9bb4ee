"""The steps of method `adaptive`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cpd_core.model.adaptive.baseline import Noise
from cpd_core.model.adaptive.calibration import Calibration, calibrate
from cpd_core.model.adaptive.constants import HALF, ROUGHNESS, Ingredients
from cpd_core.model.adaptive.cover import cover_index
from cpd_core.model.adaptive.fractions import converted_fractions, mixed_fractions
from cpd_core.model.adaptive.histories import (
    INDEX,
    PRECISION,
    Prior,
    Sums,
    sum_histories,
)
from cpd_core.model.adaptive.rates import fit_rates, kind_weights
from cpd_core.model.adaptive.sequences import likeliest_sequences
from cpd_core.model.adaptive.student import log_student
from cpd_core.model.kernels.elementary import NEVER_HAPPENS
from cpd_core.model.likelihood import Gaussians, class_blocks
from cpd_core.model.method import Method, Scores
from cpd_core.model.results import STATUSES, Detection
from cpd_core.model.segments import FIRST_CHANGE, NEVER, STABLE, Posterior, most_accurate
from cpd_core.model.weights import Weights


class Adaptive(Method):
    """Scores are (pixel, year, class + 2): log likelihoods over R, then y and its precision."""

    using = Ingredients()
    learns_region = True

    def learn(self, sample: np.ndarray) -> list[np.ndarray]:
        return [*calibrate(self.model, self.gaussians, self.settings.kappa_0, sample, self.using)]

    @cached_property
    def region(self) -> Calibration:
        return Calibration(*self.learnt)

    @cached_property
    def _regional_gaussians(self) -> Gaussians:
        """The change classes, then the region's background at y = −1, 0 and 1."""
        settings, region = self.settings, self.region
        axes, means, blocks = class_blocks(
            self.model, settings.kappa_0, settings.kappa_c, settings.components
        )
        slid = axes.T @ np.array([region.mean + y * region.direction for y in (-1, 0, 1)])
        if settings.components:
            slid[:, settings.components :] = means[0, settings.components :]
        means, blocks = np.concatenate([means[1:], slid]), blocks[[*range(1, len(blocks)), 0, 0, 0]]
        return Gaussians.of_blocks(axes, means, blocks, min(settings.kappa_0, settings.kappa_c))

    def score(self, x: np.ndarray) -> Scores:
        region, nu = self.region, self.using.nu
        quadratic, log_det, observed = self._regional_gaussians.measure(x)
        # The background's quadratic is a parabola in y. Integrating y out leaves the remainder R.
        below, at, above = np.moveaxis(quadratic[..., -3:], -1, 0)
        slope, curvature = (above - below) / 2, np.maximum((above + below) / 2 - at, 1e-9)
        lowest = np.maximum(at - slope**2 / (4 * curvature), 0)
        volume = log_det[..., -1] + np.log(curvature)
        remainder = log_student(lowest[..., None], volume[..., None], (observed - 1).clip(0), nu)
        weather = region.year_effect
        quadratic[..., -3] = np.maximum(at + weather * slope + weather**2 * curvature, 0)

        index, precision = cover_index(x, region.mean, region.direction, region.noise, nu)
        variance = region.year_variance + (not self.using.own_baseline) * region.between_pixels
        values = np.empty(quadratic.shape, np.float32)
        values[..., :INDEX] = (
            log_student(quadratic[..., :-2], log_det[..., :-2], observed, nu) - remainder
        )
        values[..., INDEX] = index - weather
        values[..., PRECISION] = precision / (1 + precision * variance)
        values[precision == 0] = 0
        return Scores(values, observed)

    @cached_property
    def _fixed_rates(self) -> dict[str, float]:
        fixed = self.given_rates | ({} if self.using.partial else {"pi_mixed": 0.0})
        fixed |= {"pi_r_mixed": fixed["pi_r"]} if "pi_r" in fixed else {}
        years_needed = {"pi_r": 3, "pi_r_mixed": 4}
        return fixed | {r: 0.0 for r, n in years_needed.items() if self.segments.n_years < n}

    def summarise(self, scores: Scores) -> np.ndarray:
        sums = self._sums(scores, self._fixed_rates, np.ones_like(self.prior_alpha))
        recovers = self.segments.recovers
        mixed = sums.mixed @ np.column_stack([~recovers, recovers]).astype(np.float32)
        whole = sums.first_class[:, :2].reshape(len(mixed), 2 * len(self.prior_alpha))
        columns = [sums.whole[:, STABLE], sums.blip, sums.whole[:, NEVER], mixed, whole]
        return np.column_stack(columns)[scores.observed.any(axis=1)]

    def reduce(self, summaries: Sequence[np.ndarray]) -> Weights:
        return fit_rates(summaries, self._fixed_rates, self.concentration)

    def decide(
        self, scores: Scores, weights: Weights, neighbours: np.ndarray | None = None
    ) -> Detection:
        alpha, segments = np.array(weights.alpha), self.segments
        sums = self._sums(scores, weights.rates, alpha)
        if neighbours is not None:
            nudge = self._nudge(sums, scores, weights.rates, neighbours)
            sums = self._sums(scores, weights.rates, alpha, nudge)
        either = _by_configuration(sums)
        p_whole, p_mixed = sums.whole[:, FIRST_CHANGE:].sum(axis=1), sums.mixed.sum(axis=1)
        if self.settings.estimator == "accuracy":
            allowed = self._prior(weights.rates, alpha).whole > NEVER_HAPPENS
            choice = most_accurate(segments, either, allowed)
        else:
            # First whether it changed, then when: doubt about the year is no vote for "stable".
            changes, unchanged = either[:, FIRST_CHANGE:], either[:, :FIRST_CHANGE]
            likely = p_whole + p_mixed > unchanged.max(axis=1)
            choice = np.where(
                likely, FIRST_CHANGE + changes.argmax(axis=1), unchanged.argmax(axis=1)
            )

        # A mixed pixel says little of its class, so it takes the region's α.
        new_class = sums.first_class[:, :2].sum(axis=1) + np.outer(
            p_mixed, alpha.astype(np.float32)
        )
        posterior = Posterior(either, new_class, sums.first_class[:, 2])
        found = Detection.of_choice(
            self.model.classes, weights, segments, posterior, choice, scores.observed
        )
        dated = found.change_year >= 0
        mixed = dated & (p_mixed > p_whole)
        fraction, fraction_sd = found.fraction.copy(), found.fraction_sd.copy()
        fraction[mixed], fraction_sd[mixed] = mixed_fractions(
            self.model, self.region, alpha, sums.fraction[mixed] / p_mixed[mixed, None]
        )
        partial = fraction < HALF
        start = found.changed.argmax(axis=1)
        spans = np.column_stack([start, start + found.changed.sum(axis=1) * ~partial])
        sequences = likeliest_sequences(
            scores.values, spans, found.to_class - 1, self.prior_alpha, self.using.switch
        )
        whole = dated & ~mixed
        fraction[whole], fraction_sd[whole] = converted_fractions(
            self.model, self.region, scores.values[whole], sequences[whole]
        )
        return replace(
            found,
            status_code=np.where(partial, np.int8(STATUSES.index("partial")), found.status_code),
            class_by_year=np.where(partial[:, None], found.class_by_year, sequences),
            fraction=fraction,
            fraction_sd=fraction_sd,
            expected_fraction=p_whole + sums.fraction[:, 0],
        )

    def background_profile(self, x: np.ndarray, intact: np.ndarray) -> np.ndarray:
        region = self.region
        index, precision = self.score(x[None]).values[0, intact, INDEX:].T
        baseline = index @ precision / (precision.sum() + 1 / region.between_pixels)
        return region.mean + np.multiply.outer(baseline + region.year_effect, region.direction)

    def _prior(self, rates: Mapping[str, float], alpha: np.ndarray) -> Prior:
        kinds, segments, region = kind_weights(rates), self.segments, self.region
        n_years, recovers = segments.n_years, segments.recovers
        length = np.diff(segments.bounds)[:, 0]

        def spread(lasting: str, recovered: str, may_recover: np.ndarray) -> np.ndarray:
            prior = np.where(may_recover, kinds[recovered] / max(may_recover.sum(), 1), 0.0)
            prior[~recovers] = kinds[lasting] / (n_years - 1)
            return prior

        whole = spread("changed", "recovered", recovers)
        whole[STABLE], whole[NEVER] = kinds["stable"], kinds["never"]
        mixed = spread("mixed", "mixed_recovered", recovers & (length > 1))  # else it is a blip
        mixed[:FIRST_CHANGE] = 0
        rough = 1 + ROUGHNESS**2 / region.usual_variance
        noise = Noise(region.between_pixels * self.using.own_baseline, rough, np.log(rough))
        with np.errstate(divide="ignore"):
            logs = [
                np.maximum(np.log(p), NEVER_HAPPENS)
                for p in (whole, mixed, kinds["blip"] / n_years)
            ]
        return Prior(
            logs[0],
            logs[1],
            float(logs[2]),
            alpha,
            self.prior_alpha,
            self.using.switch,
            region.smallest_fraction,
            noise,
        )

    def _sums(
        self,
        scores: Scores,
        rates: Mapping[str, float],
        alpha: np.ndarray,
        nudge: np.ndarray | None = None,
    ) -> Sums:
        if nudge is None:
            nudge = np.zeros((len(scores.values), self.segments.n_years + 1))
        return sum_histories(scores.values, self.segments.bounds, self._prior(rates, alpha), nudge)

    def _nudge(
        self, alone: Sums, scores: Scores, rates: Mapping[str, float], neighbours: np.ndarray
    ) -> np.ndarray:
        """With chance `spatial` for each of its 8 sides, a pixel starts as that neighbour does.

        Neighbours speak from their own data alone, so a margin of one pixel removes all seams.
        """
        starts = self.segments.bounds[:, :1] == np.arange(self.segments.n_years + 1)
        prior = self._prior(rates, self.prior_alpha)
        usual = np.maximum((np.exp(prior.whole) + np.exp(prior.mixed)) @ starts, 1e-300)
        usual[-1] += np.exp(prior.blip) * self.segments.n_years
        heard = np.where(
            scores.observed.any(axis=1, keepdims=True), _by_configuration(alone) @ starts, usual
        )
        heard = np.vstack([heard, usual])  # row −1 stands for a neighbour that is not there
        around = sum(heard[side] for side in neighbours.T) / neighbours.shape[1]
        return np.log(1 - self.settings.spatial + self.settings.spatial * around / usual)


def _by_configuration(sums: Sums) -> np.ndarray:
    either = sums.whole + sums.mixed
    either[:, STABLE] += sums.blip
    return either
