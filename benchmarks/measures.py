"""What is asked of a method at each real site. docs/accuracy.md defines each score."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.sites import FORESTS, Site
from cpd_core import Detection
from cpd_core.assess.scores import Comparison

FALSE_LOSS = 5  # what one costs, against a real one that is found

TARGETS = {
    "Mohinora: forest flagged": 0.03,
    "Mohinora: patch of 2021": 0.5,
    "British Columbia: cuts": 0.85,
    "British Columbia: fire": 0.75,
    "British Columbia: no record, flagged": 0.025,
    "US fires: dated": 0.8,
    "US fires: early": 0.02,
    "Towers: US-Me2": 1,
    "Towers: other forest flagged": 2 / 17,
    "Pará: cleared, with a loss in 2014–15": 0.55,
    "Pará: forest, with one": 1 / 38,
    "Sinop: agreement": 0.955,
    "Sinop: year ±1": 0.93,
    "Sinop: false alarms": 0.01,
    "Sinop: old clearing dated": 0.02,
    "Santa Carmem: agreement": 0.9,
    "Spliced: cleared twice": 0.85,
    "Spliced: old clearing regrows": 0.85,
    "Spliced: regrows, is cleared": 0.85,
}


class Answer(NamedTuple):
    """Arrays (pixel, year)."""

    loss: np.ndarray  # of any size
    cleared: np.ndarray

    @classmethod
    def of(cls, found: Detection) -> "Answer":
        loss, events = np.zeros_like(found.cleared), found.events
        loss[events.pixel, events.year] = ~events.regrowth
        return cls(loss, found.cleared)


class Measure(NamedTuple):
    name: str
    hits: float
    among: float
    false: bool = False  # fewer is better

    @property
    def share(self) -> float:
        return self.hits / self.among

    @property
    def missed(self) -> bool:
        return self.share > TARGETS[self.name] if self.false else self.share < TARGETS[self.name]

    def __str__(self) -> str:
        return f"{self.hits:.0f} of {self.among:.0f}" if self.among < 50 else f"{self.share:.1%}"


def measure(site: Site, answer: Answer) -> list[Measure]:
    return [*_SITES[site.name](site, answer)]


def merit(measures: list[Measure]) -> float:
    """One number for a site, by which the peers' thresholds are chosen."""
    found, false = ([m.share for m in measures if m.false == kind] for kind in (False, True))
    return float(np.mean(found)) - FALSE_LOSS * sum(false) / max(len(false), 1)


def shortfall(measures: list[Measure]) -> tuple[int, int, float]:
    """Our constants are chosen by this: targets missed, those on false losses first; then merit."""
    missed = [each.false for each in measures if each.missed]
    return sum(missed), len(missed), -merit(measures)


def _count(name: str, loss: np.ndarray, among: np.ndarray, false: bool = False) -> Measure:
    return Measure(name, loss[among].any(axis=1).sum(), among.sum(), false)


def _mohinora(site: Site, answer: Answer) -> Iterator[Measure]:
    rows, cols = (axis - axis.min() for axis in (site.pixels.rows, site.pixels.cols))
    patch = (np.abs(rows - 48) <= 1) & (np.abs(cols - 48) <= 1)
    yield _count("Mohinora: forest flagged", answer.loss, site.truth[:, 0] == 1, false=True)
    yield _count("Mohinora: patch of 2021", answer.loss & np.isin(site.years, [2021, 2022]), patch)


def _british_columbia(site: Site, answer: Answer) -> Iterator[Measure]:
    kind, late = site.truth[:, 0], site.years - site.truth[:, 1:]
    yield _count("British Columbia: cuts", answer.loss & (np.abs(late) <= 1), kind == 2)
    yield _count("British Columbia: fire", answer.loss & np.isin(late, [0, 1]), kind == 3)
    yield _count("British Columbia: no record, flagged", answer.loss, kind == 1, false=True)


def _us_fires(site: Site, answer: Answer) -> Iterator[Measure]:
    late, every = site.years - site.truth[:, None], site.truth > 0
    yield _count("US fires: dated", answer.loss & np.isin(late, [0, 1]), every)
    yield _count("US fires: early", answer.loss & (late < 0), every, false=True)


def _towers(site: Site, answer: Answer) -> Iterator[Measure]:
    burnt = np.asarray(site.pixels.ids) == "US-Me2"
    others = np.isin(site.truth, FORESTS) & ~burnt
    yield _count("Towers: US-Me2", answer.loss & np.isin(site.years, [2020, 2021]), burnt)
    yield _count("Towers: other forest flagged", answer.loss, others, false=True)


def _para(site: Site, answer: Answer) -> Iterator[Measure]:
    loss, cleared = answer.loss & (site.years >= 2014), site.truth.max(axis=1) > 0
    yield _count("Pará: cleared, with a loss in 2014–15", loss, cleared)
    yield _count("Pará: forest, with one", loss, ~cleared, false=True)


def _against_maps(site: Site, answer: Answer) -> Iterator[Measure]:
    tally = Comparison(answer.cleared, np.ones(len(site.x), bool), site.truth).tally()
    names = {"agreement": False}
    if site.name == "sinop":
        names |= {"year_within_1": False, "false_alarms": True, "old_clearing_dated": True}
    for name, false in names.items():
        title = f"{site.job.name}: {name.replace('_within_', ' ±').replace('_', ' ')}"
        yield Measure(title, tally["hits", None, name], tally["among", None, name], false)


def _spliced(site: Site, answer: Answer) -> Iterator[Measure]:
    right, kind = (answer.cleared == site.truth).all(axis=1, keepdims=True), np.arange(len(site.x))
    for number, name in enumerate(["cleared twice", "old clearing regrows", "regrows, is cleared"]):
        yield _count(f"Spliced: {name}", right, kind * 5 // len(kind) == number)


_SITES: dict[str, Callable[[Site, Answer], Iterator[Measure]]] = {
    "mohinora": _mohinora,
    "british_columbia": _british_columbia,
    "us_fires": _us_fires,
    "towers": _towers,
    "para": _para,
    "sinop": _against_maps,
    "santa_carmem": _against_maps,
    "spliced": _spliced,
}
