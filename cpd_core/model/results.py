"""What a detection says of each pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cpd_core.model.segments import FIRST_CHANGE, NEVER, STABLE, Posterior, Segments
from cpd_core.model.weights import Weights

STATUSES = ("stable", "changed", "recovered", "partial", "never_background", "no_data")
_CODE = {name: code for code, name in enumerate(STATUSES)}


@dataclass(frozen=True)
class Detection:
    """Arrays over pixels. Years and classes are indices; −1 means "does not apply"."""

    classes: tuple[str, ...]  # the background, then the change classes
    weights: Weights
    status_code: np.ndarray  # (pixel,): index into STATUSES
    class_by_year: np.ndarray  # (pixel, year): 0 in background years
    change_year: np.ndarray  # (pixel,): first changed year
    recovery_year: np.ndarray  # (pixel,): first year as background again
    to_class: np.ndarray  # (pixel,)
    fraction: np.ndarray  # (pixel,): share of the pixel that changed, NaN if none did
    fraction_sd: np.ndarray  # (pixel,)
    p_change: np.ndarray  # (pixel,)
    p_never: np.ndarray  # (pixel,)
    p_change_year: np.ndarray  # (pixel, year), summing to p_change
    p_recovery_year: np.ndarray  # (pixel, year)
    p_class: np.ndarray  # (pixel, class): jointly with a change, so summing to p_change
    expected_fraction: np.ndarray  # (pixel,): posterior mean of the share changed, 0 included
    observed: np.ndarray  # (pixel, year): number of observed cells

    @property
    def changed(self) -> np.ndarray:
        """(pixel, year): is the pixel out of the background, wholly or in part?"""
        return self.class_by_year > 0

    @property
    def status(self) -> np.ndarray:
        return np.array(STATUSES)[self.status_code]

    def has_status(self, name: str) -> np.ndarray:
        return self.status_code == _CODE[name]

    @classmethod
    def of_choice(
        cls,
        classes: tuple[str, ...],
        weights: Weights,
        segments: Segments,
        posterior: Posterior,
        choice: np.ndarray,
        observed: np.ndarray,
    ) -> "Detection":
        """Describe the chosen configuration (pixel,) as a whole-pixel change to one class."""
        has_data = observed.any(axis=1)
        choice = np.where(has_data, choice, STABLE)
        is_change, years = choice >= FIRST_CHANGE, np.arange(segments.n_years)
        start, stop = segments.bounds[choice].T.copy()
        # A state is dated to the year in which it was seen, and not to a blind year before it.
        blind = np.flatnonzero(is_change & ~observed.all(axis=1))
        for bound in start, stop:
            later = (years >= bound[blind, None]) & (observed[blind] > 0)
            bound[blind] = np.where(later.any(axis=1), later.argmax(axis=1), segments.n_years)
        unseen = is_change & (start == stop)
        choice, is_change = np.where(unseen, STABLE, choice), is_change & ~unseen
        recovers = is_change & (stop < segments.n_years)
        status = np.select(
            [~has_data, choice == NEVER, recovers, is_change],
            [_CODE["no_data"], _CODE["never_background"], _CODE["recovered"], _CODE["changed"]],
            _CODE["stable"],
        )
        likeliest = np.where(
            is_change, posterior.new_class.argmax(axis=1), posterior.old_class.argmax(axis=1)
        )
        to_class = np.where(choice == STABLE, -1, likeliest + 1).astype(np.int16)

        starts, stops = segments.bounds.T[..., None] == np.arange(segments.n_years)
        starts[NEVER] = False
        p_change_year = posterior.configuration @ starts.astype(np.float32)
        p_change = np.where(has_data, np.minimum(p_change_year.sum(axis=1), 1), np.nan)
        return cls(
            classes=classes,
            weights=weights,
            status_code=status.astype(np.int8),
            class_by_year=((years >= start[:, None]) & (years < stop[:, None])) * to_class[:, None],
            change_year=np.where(is_change, start, -1),
            recovery_year=np.where(recovers, stop, -1),
            to_class=to_class,
            fraction=np.where(is_change, 1, np.nan).astype(np.float32),
            fraction_sd=np.full(len(choice), np.nan, np.float32),
            p_change=p_change,
            p_never=np.where(has_data, posterior.configuration[:, NEVER], np.nan),
            p_change_year=p_change_year,
            p_recovery_year=posterior.configuration @ stops.astype(np.float32),
            p_class=np.pad(posterior.new_class, ((0, 0), (1, 0))),
            expected_fraction=p_change,
            observed=observed,
        )

    def __getitem__(self, pixels: slice) -> "Detection":
        taken: dict[str, Any] = {name: getattr(self, name)[pixels] for name in self._arrays()}
        return replace(self, **taken)

    def _arrays(self) -> list[str]:
        return [f.name for f in fields(self) if isinstance(getattr(self, f.name), np.ndarray)]

    @classmethod
    def join(cls, parts: Sequence["Detection"]) -> "Detection":
        names = parts[0]._arrays()
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        return replace(parts[0], **joined)
