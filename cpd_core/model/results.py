"""The results of a detection, for each pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cpd_core.model.events import Events, year_range
from cpd_core.model.segments import FIRST_CHANGE, NEVER, STABLE, Posterior, Segments
from cpd_core.model.weights import Weights

STATUSES = ("stable", "changed", "recovered", "partial", "never_background", "no_data")
UNLABELLED = ("Vegetation", "Cleared")  # the classes of a job with no labels
_TABLES = ("events", "alerts")
CODE = {name: code for code, name in enumerate(STATUSES)}


@dataclass(frozen=True)
class Detection:
    """The result of `detect`. Slice it, as in `found[:10]`, to select pixels.

    Years count from 0, classes are indices into `classes`, and −1 means "does not apply". Shares
    and probabilities run from 0 to 1. Arrays are (pixel,) unless a shape is given. A pixel with
    several losses is described by its main loss, and `events` lists all of them.

    Attributes:
        classes: The names of the background and then of the change classes.
        weights: The parameters that the region shares, such as α.
        status_code: An index into `STATUSES`. `status` has the names.
        class_by_year: (pixel, year), 0 in background years.
        change_year: The first changed year, which is ρ₁ + 1 in section 2.1.
        recovery_year: The first year as background again.
        to_class: The most probable class of the first changed year.
        fraction: The share of the pixel that changed. NaN if none did.
        fraction_sd: Its standard deviation. NaN in methods `exact` and `paper`.
        p_change: The probability of any loss.
        p_never: The probability that the pixel was never background.
        p_change_year: (pixel, year), the probability that the main loss was in that year. It sums
            to `p_change`.
        p_recovery_year: (pixel, year), the probability of regrowth in that year.
        p_class: (pixel, class), the probability of a change to that class. It sums to `p_change`.
        expected_fraction: The posterior mean of the share that changed, with no change as 0.
        observed: (pixel, year), the number of observed cells.
        settled_class: The most probable class of the last changed years.
        p_loss: (pixel, year), the probability of any loss in that year.
        cover: (pixel, year), the share that is background. NaN outside the years seen.
        cover_sd: (pixel, year), its standard deviation.
        cleared: (pixel, year), True where the whole pixel is out of the background.
        expected_loss: (pixel, year), the posterior mean of the share lost in that year.
        events: Every loss and regrowth.
        alerts: Every loss that was likely on some date, also if it was withdrawn since. Empty in
            methods `exact` and `paper`.
    """

    classes: tuple[str, ...]
    weights: Weights
    status_code: np.ndarray
    class_by_year: np.ndarray
    change_year: np.ndarray
    recovery_year: np.ndarray
    to_class: np.ndarray
    fraction: np.ndarray
    fraction_sd: np.ndarray
    p_change: np.ndarray
    p_never: np.ndarray
    p_change_year: np.ndarray
    p_recovery_year: np.ndarray
    p_class: np.ndarray
    expected_fraction: np.ndarray
    observed: np.ndarray
    settled_class: np.ndarray
    p_loss: np.ndarray
    cover: np.ndarray
    cover_sd: np.ndarray
    cleared: np.ndarray
    expected_loss: np.ndarray
    events: Events
    alerts: Events

    @property
    def has_data(self) -> np.ndarray:
        """(pixel,): True if any cell was observed."""
        return self.last_observed_year >= 0

    @property
    def last_observed_year(self) -> np.ndarray:
        """(pixel,): the last year with an observed cell, or −1."""
        seen = self.observed > 0
        return np.where(seen.any(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1), -1)

    @property
    def changed(self) -> np.ndarray:
        """(pixel, year): True where the pixel is out of the background, wholly or in part."""
        return self.class_by_year > 0

    @property
    def status(self) -> np.ndarray:
        """(pixel,): a name from `STATUSES`."""
        return np.array(STATUSES)[self.status_code]

    @property
    def event_areas(self) -> np.ndarray:
        """(event,): the share of its pixel that each event lost or regained."""
        return self.events.areas(self.cleared, self.classes != UNLABELLED)[0]

    @property
    def most_lost(self) -> np.ndarray:
        """(pixel,): the largest share that was lost at any one time, so land is counted once."""
        _, lost = self.events.areas(self.cleared, self.classes != UNLABELLED)
        most = np.zeros(len(self.cleared))
        np.maximum.at(most, self.events.pixel, lost)
        return most

    def has_status(self, name: str) -> np.ndarray:
        """Mark the pixels that have this status."""
        return self.status_code == CODE[name]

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
        """Build the results of `exact` and `paper`, in which a whole pixel changes to one class.

        `choice` (pixel,) is each pixel's configuration, as an index into `segments.bounds`.
        """
        has_data = np.asarray(observed.any(axis=1))
        choice = np.where(has_data, choice, STABLE)
        is_change, years = choice >= FIRST_CHANGE, np.arange(segments.n_years)
        start, stop = segments.bounds[choice].T.copy()
        # Date a change to the first year that shows it, and not to a gap before that year.
        with_gaps = np.flatnonzero(is_change & ~observed.all(axis=1))
        for bound in start, stop:
            later = (years >= bound[with_gaps, None]) & (observed[with_gaps] > 0)
            bound[with_gaps] = np.where(later.any(axis=1), later.argmax(axis=1), segments.n_years)
        unseen = is_change & (start == stop)
        choice, is_change = np.where(unseen, STABLE, choice), is_change & ~unseen
        recovers = is_change & (stop < segments.n_years)
        status = np.select(
            [~has_data, choice == NEVER, recovers, is_change],
            [CODE["no_data"], CODE["never_background"], CODE["recovered"], CODE["changed"]],
            CODE["stable"],
        )
        likeliest = np.where(
            is_change, posterior.new_class.argmax(axis=1), posterior.old_class.argmax(axis=1)
        )
        to_class = np.where(choice == STABLE, -1, likeliest + 1).astype(np.int16)

        starts, stops = segments.bounds.T[..., None] == np.arange(segments.n_years)
        starts[NEVER] = False
        p_change_year = posterior.configuration @ starts.astype(np.float32)
        p_change = np.where(has_data, np.minimum(p_change_year.sum(axis=1), 1), np.nan)
        p_recovery_year = posterior.configuration @ stops.astype(np.float32)
        cleared = (years >= start[:, None]) & (years < stop[:, None])
        p_cleared = (posterior.configuration @ segments.changed.astype(np.float32)).clip(0, 1)
        p_cleared[~has_data] = np.nan

        new_class = to_class[is_change]
        losses = _whole_events(
            is_change,
            start,
            p_change_year,
            observed,
            regrowth=False,
            to_class=new_class,
            settled_class=new_class,
        )
        regrowths = _whole_events(recovers, stop, p_recovery_year, observed, regrowth=True)
        return cls(
            classes=classes,
            weights=weights,
            status_code=status.astype(np.int8),
            class_by_year=cleared * to_class[:, None],
            change_year=np.where(is_change, start, -1),
            recovery_year=np.where(recovers, stop, -1),
            to_class=to_class,
            fraction=np.where(is_change, 1, np.nan).astype(np.float32),
            fraction_sd=np.full(len(choice), np.nan, np.float32),
            p_change=p_change,
            p_never=np.where(has_data, posterior.configuration[:, NEVER], np.nan),
            p_change_year=p_change_year,
            p_recovery_year=p_recovery_year,
            p_class=np.pad(posterior.new_class, ((0, 0), (1, 0))),
            expected_fraction=p_change,
            observed=observed,
            settled_class=to_class,
            p_loss=p_change_year,
            cover=1 - p_cleared,
            cover_sd=np.sqrt(p_cleared * (1 - p_cleared)),
            cleared=cleared,
            expected_loss=p_change_year * has_data[:, None],
            events=Events.join([losses, regrowths]),
            alerts=losses.take(np.arange(0)),
        )

    def __getitem__(self, pixels: slice) -> "Detection":
        taken: dict[str, Any] = {name: getattr(self, name)[pixels] for name in self._arrays()}
        kept = np.arange(len(self.status_code))[pixels]
        place = np.full(len(self.status_code), -1)
        place[kept] = np.arange(len(kept))
        for name in _TABLES:
            rows = (table := getattr(self, name))._replace(pixel=place[table.pixel])
            taken[name] = Events.join([rows.take(rows.pixel >= 0)])
        return replace(self, **taken)

    def _arrays(self) -> list[str]:
        return [f.name for f in fields(self) if isinstance(getattr(self, f.name), np.ndarray)]

    @classmethod
    def join(cls, parts: Sequence["Detection"]) -> "Detection":
        """Concatenate along the pixels. The parts must have the same classes and weights."""
        names = parts[0]._arrays()
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        offsets = np.cumsum([0, *(len(part.status_code) for part in parts)])
        for name in _TABLES:
            tables = zip((getattr(part, name) for part in parts), offsets, strict=False)
            joined[name] = Events.join([t._replace(pixel=t.pixel + at) for t, at in tables])
        return replace(parts[0], **joined)


def _whole_events(
    has_event: np.ndarray,
    year: np.ndarray,
    chance: np.ndarray,
    observed: np.ndarray,
    **columns: Any,
) -> Events:
    """One event for each marked pixel, in its `year`. `chance` and `observed` are (pixel, year)."""
    pixel, years = np.flatnonzero(has_event), np.arange(observed.shape[1])
    seen_before = (observed[pixel] > 0) & (years < year[pixel, None])
    unseen_from = np.where(seen_before, years + 1, 1).max(axis=1)
    first, last = year_range(chance[pixel], year[pixel], unseen_from)
    probability = np.minimum(chance[pixel].sum(axis=1), 1)
    columns |= {"first_year": first, "last_year": last, "probability": probability}
    return Events.of(pixel, year[pixel], whole=True, size=1, size_sd=np.nan, **columns)
