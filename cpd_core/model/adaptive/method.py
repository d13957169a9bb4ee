"""The steps of method `adaptive`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cpd_core.errors import InputError
from cpd_core.model.adaptive.alerts import Alerts, dated
from cpd_core.model.adaptive.dynamics import Constants, Rules
from cpd_core.model.adaptive.history import history_of
from cpd_core.model.adaptive.line import APART, Line, separation
from cpd_core.model.adaptive.monitor import Images, Monitor
from cpd_core.model.adaptive.readings import readings_of
from cpd_core.model.adaptive.spells import Spells, Trajectory, find_spells
from cpd_core.model.adaptive.succession import Classifier
from cpd_core.model.adaptive.verdict import Labels, verdict
from cpd_core.model.kernels.constants import Priors
from cpd_core.model.kernels.stored import Stored
from cpd_core.model.method import Lazily, Method, Scores, Summary
from cpd_core.model.places import Places
from cpd_core.model.results import Detection
from cpd_core.model.weights import Mixture, Weights

# The columns of the scores. The last four have a value only in the last year.
PATH, ALERTS, STEPS = slice(0, 6), slice(6, 13), slice(13, 15)
NOISE, WEATHER, INDEX, P_CHANGE, P_OPEN, ENOUGH, LAST_LOOK = range(15, 22)
CLASSES = slice(22, None)


class Record(NamedTuple):
    """What has been read of some pixels' imagery."""

    cells: Sequence[np.ndarray]  # the indices of each cell's pixels
    monitors: Sequence[Monitor]  # one for each cell
    classes: np.ndarray  # (pixel, year, change class): log likelihoods
    hidden: np.ndarray  # (pixel, year): clearly of a class that the index cannot see

    def arrays(self) -> list[np.ndarray]:
        """All that it holds, to be stored."""
        learnt = [array.ravel() for monitor in self.monitors for array in monitor.arrays]
        return [np.concatenate(learnt), self.classes, self.hidden]

    def restore(self, arrays: Sequence[np.ndarray]) -> None:
        """Fill a new record of the same cells from another's `arrays`."""
        learnt, self.classes[:], self.hidden[:] = arrays
        for array in (array for monitor in self.monitors for array in monitor.arrays):
            array[:], learnt = learnt[: array.size].reshape(array.shape), learnt[array.size :]


class Adaptive(Method):
    """The steps up to the scores are `start`, `read` and `smooth`, each for whole cells."""

    constants, priors = Constants(), Priors()

    @cached_property
    def rules(self) -> Rules:
        apart = self.model is not None and separation(self.model) >= APART
        # Between classes that are too close, greenness is the better guide, if bands are named.
        by_class = apart or not self.bands
        return Rules(by_class, apart, self.given_rates, self.settings.spatial, self.constants)

    def line(self, n_slots: int) -> Line:
        """The line along which the index is read, for a season of this many dates."""
        if self.model and self.rules.by_class:
            return Line.of_classes(self.model)
        return Line.of_vegetation(self.bands, n_slots)

    def start(self, cells: Sequence[np.ndarray], n_slots: int, n_sensors: int) -> Record:
        """Return a record that has read nothing. `cells` is from `cells_of`."""
        line, shape = self.line(n_slots), (sum(map(len, cells)), self.segments.n_years)
        monitors = [Monitor(line, self.priors, len(cell), shape[1], n_sensors) for cell in cells]
        classes = np.zeros((*shape, len(self.classes[1:]) * bool(self.model)), np.float32)
        return Record(cells, monitors, classes, np.zeros(shape, bool))

    def read(
        self, record: Record, seasons: Sequence[Images], x: np.ndarray | Stored | None, first: int
    ) -> None:
        """Add seasons to a record: first all but the last, and then the last.

        Args:
            record: It is changed in place.
            seasons: Their images.
            x: The same seasons as (pixel, year, band, date), if there are classes.
            first: The index of their first year.
        """
        years = slice(first, first + len(seasons))
        index, misfit = np.zeros((2, *record.hidden.shape), np.float32)
        for cell, monitor in zip(record.cells, record.monitors, strict=True):
            monitor.read(seasons, cell, first)
            index[cell] = monitor.by_pixel(monitor.seasons.means[:, :, 0].max(axis=1)).T
            misfit[cell] = monitor.by_pixel(monitor.seasons.misfit).T
        floats = (values for values, _ in seasons if values.dtype.kind == "f")
        if not np.isfinite(misfit.sum()) or any(np.isinf(values).any() for values in floats):
            raise InputError("x holds infinite or huge values. Mark missing cells with NaN.")
        if self.model and x is not None:
            classifier = Classifier.of(self.model, self.line(self.model.n_dates), self.settings)
            wanted = classifier.worth_scoring(index, misfit) | (not self.rules.by_class)
            wanted = (wanted & (misfit > 0))[:, years]
            classes, hidden = classifier.score(x, wanted)
            record.classes[:, years][wanted] = classes
            record.hidden[:, years][wanted] = hidden & self.rules.by_class

    def smooth(self, record: Record, places: Places | None, averaged: bool = True) -> Scores:
        """Compute each pixel's history from a whole record. See `readings_of` for `averaged`."""
        values = np.zeros((*record.hidden.shape, CLASSES.start + record.classes.shape[2]), "f4")
        observed = np.zeros(record.hidden.shape, np.int32)
        for cell, monitor in zip(record.cells, record.monitors, strict=True):
            seasons, by_pixel = monitor.seasons, monitor.by_pixel
            alerts = Alerts(*by_pixel(monitor.alerts.swapaxes(1, 2)).transpose(1, 2, 0))
            readings = readings_of(monitor, record.hidden[cell], averaged)
            here = places and (places[0][cell], places[1][cell])
            path, p_change, *yearly = history_of(readings, alerts, here, self.rules)
            last = np.zeros((4, *path.seen.shape), np.float32)
            latest = monitor.state.chance, seasons.enough[-1], monitor.state.last_look
            last[..., -1] = p_change, *map(by_pixel, latest)
            steps = by_pixel(seasons.step).transpose(1, 2, 0)
            columns = np.array([*path[1:], *alerts, *steps, *yearly, *last], np.float32)
            values[cell, :, : CLASSES.start] = columns.transpose(1, 2, 0)
            observed[cell] = by_pixel(seasons.values).T
        values[..., CLASSES] = record.classes
        return Scores(values, observed)

    def summarise(self, scores: Scores) -> Summary:
        """The classes' likelihoods in each clearing, the sums behind `rates`, and the weather."""
        seen, (cleared, _, events) = scores.observed.any(axis=1), self._spells(path_of(scores))
        onsets = events.take(events.whole & ~events.regrowth)
        old, p_change = cleared[:, 0] & seen, scores.values[:, -1, P_CHANGE]
        counts = [
            (p_change[seen & ~old].sum(dtype=float), (seen & ~old).sum()),
            ((events.undone_in >= 0).sum(), (~events.regrowth).sum()),
            (old.sum(), seen.sum()),
        ]
        browning = np.diff(scores.values[..., WEATHER]).max(axis=0, initial=0)
        fits = np.exp(scores.values[onsets.pixel, onsets.year, CLASSES])
        return [fits, np.array(counts, float), browning]

    def reduce(self, summaries: Sequence[Summary]) -> Weights:
        history, converged, count = [self.prior_alpha], True, len(self.concentration)
        if self.model:
            mixture = Mixture(np.eye(count), np.zeros(count, int), self.concentration)
            history, converged = mixture.fit(Lazily(itemgetter(0), summaries))
        counts, browning = zip(*(summary[1:] for summary in summaries), strict=True)
        hits, among = np.sum(counts, axis=0).T
        shares = (hits / np.maximum(among, 1)).round(6).tolist()
        rates = dict(zip(("pi_0", "pi_r", "pi_never"), shares, strict=True)) | self.given_rates
        alphas = np.array(history).tolist()
        return Weights(alphas[-1], alphas, converged, rates, np.max(browning, axis=0).tolist())

    def decide(self, scores: Scores, weights: Weights) -> Detection:
        path, labels, last = path_of(scores), None, scores.values[:, -1]
        if self.model:
            levels, spreads = np.ones(len(self.classes)), np.zeros(len(self.classes))
            if self.rules.by_class:
                line = Line.of_classes(self.model)
                levels, spreads = line.levels(self.model), line.spreads(self.model)
            labels = Labels(scores.values[..., CLASSES], self.prior_alpha, levels[1:], spreads[1:])
        spells, columns = self._spells(path), np.moveaxis(scores.values, -1, 0)
        events, alerts = dated(spells.events, Alerts(*columns[ALERTS]), columns[STEPS])
        spells = spells._replace(events=events)
        found = verdict(
            self.classes, weights, path, last[:, P_CHANGE], spells, labels, scores.observed
        )
        return replace(found, alerts=alerts)

    def provisional(
        self, scores: Scores, weights: Weights, found: Detection
    ) -> tuple[np.ndarray, np.ndarray]:
        events = found.events
        unsure = (events.last_year == self.segments.n_years - 1) & np.isnat(events.confirmed)
        return np.bincount(events.pixel[unsure], minlength=len(scores.values)) > 0, unsure

    def _spells(self, path: Trajectory) -> Spells:
        regrows = self.given_rates.get("pi_r") != 0
        return find_spells(path, self.settings.estimator == "accuracy", regrows)


def path_of(scores: Scores) -> Trajectory:
    """The smoothed level that the scores of `Adaptive.smooth` hold."""
    reading, *rest = np.ascontiguousarray(np.moveaxis(scores.values[..., PATH], -1, 0))
    return Trajectory(np.isfinite(reading), reading, *rest)
