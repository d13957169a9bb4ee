"""Dated losses beside COLD, S-CCD and nrt, over each method's threshold; and calibration."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.measures import Answer
from benchmarks.records import Record, load_record
from benchmarks.sites import data, load_site
from benchmarks.tables import heading, row
from cpd_core import Detection, InputError
from cpd_core.model.events import Events
from cpd_core.model.kernels.constants import Priors

_FIGURE = Path(__file__).parent.parent / "docs" / "alerts.png"
_STARTS = {"bolivia": "2005", "myanmar": "2019"}  # of the references, and so of nrt's monitoring
_THRESHOLDS = (0.6, 0.8, 0.9, 0.95, 0.98, 0.99)
_LEVELS, _RUNS = (0.9, 0.95, 0.99, 0.999), (4, 6)  # COLD's and S-CCD's
_LIMITS = (3, 4, 5, 6, 7, 8)  # nrt's, in standard deviations of its chart
_FOUND, _DATED = np.timedelta64(365, "D"), np.timedelta64(48, "D")
_COLOURS = {"cpd": "black", "COLD": "#0072b2", "S-CCD": "#d55e00", "nrt": "#009e73"}


class Score(NamedTuple):
    """Percentages and days. docs/accuracy.md defines them."""

    found: float
    dated: float
    flagged: float
    delay: float
    early: float

    def __str__(self) -> str:
        flagged = "–" if np.isnan(self.flagged) else f"{self.flagged:.1f}%"
        cells = f"{self.found:.1f}%", f"{self.dated:.1f}%", flagged, f"{self.delay:.0f}"
        return " | ".join([*cells, f"{self.early:.1f}%"])


Curves = dict[str, dict[float, Score]]  # by method and threshold


class Reference(NamedTuple):
    cleared: np.ndarray  # (pixel,): a date, or NaT on stable land
    start: np.datetime64

    @classmethod
    def of(cls, name: str, record: Record) -> "Reference":
        dates = pd.read_csv(data(name, "truth.csv"), index_col=0).first_seen_cleared
        cleared = pd.to_datetime(dates.loc[record.pixels.ids]).to_numpy("M8[D]")
        return cls(cleared, np.datetime64(_STARTS[name], "D"))

    def score(self, losses: Iterable[peers.Loss]) -> Score:
        table = pd.DataFrame(losses, columns=["pixel", "first_seen", "confirmed"])
        first_seen, confirmed = (table[name].to_numpy("M8[D]") for name in table.columns[1:])
        pixel, stable = table.pixel.to_numpy(int), np.isnat(self.cleared)
        error, delay = abs(first_seen - self.cleared[pixel]), confirmed - self.cleared[pixel]
        near = np.flatnonzero(error <= _FOUND)
        near = near[np.argsort(error[near], kind="stable")]
        nearest = near[np.unique(pixel[near], return_index=True)[1]]
        flagged = np.isin(np.flatnonzero(stable), pixel[first_seen >= self.start])
        early = np.unique(pixel[(first_seen >= self.start) & (confirmed < self.cleared[pixel])])
        return Score(
            100 * len(nearest) / (~stable).sum(),
            100 * (error[nearest] <= _DATED).sum() / (~stable).sum(),
            100 * flagged.mean() if stable.any() else np.nan,
            np.median(delay[nearest].astype(int)),
            100 * len(early) / (~stable).sum(),
        )

    def judge(self, events: Events) -> tuple[Events, np.ndarray]:
        """The losses that it can judge, and which are true. It is silent on land once cleared."""
        late = events.first_seen - self.cleared[events.pixel]
        known = ~events.regrowth & (events.first_seen >= self.start) & ~(late > _FOUND)
        return events.take(known), abs(late[known]) <= _FOUND


def confirmed(events: Events) -> Iterable[peers.Loss]:
    kept = events.take(~np.isnat(events.confirmed))
    return zip(kept.pixel.tolist(), kept.first_seen.tolist(), kept.confirmed.tolist(), strict=True)


def sweep(record: Record, reference: Reference) -> Curves:
    score, (dates, x) = reference.score, record.by_day()
    found, looks = {t: record.detect(t) for t in _THRESHOLDS}, peers.clear_looks(dates, x)
    curves = {
        "cpd, events": {t: score(confirmed(each.events)) for t, each in found.items()},
        "cpd, with withdrawn alerts": {t: score(confirmed(f.alerts)) for t, f in found.items()},
    }
    for name in "COLD", "S-CCD":
        for run in _RUNS:
            scores = {level: score(peers.breaks(name, looks, level, run)) for level in _LEVELS}
            curves[f"{name}, {run} anomalies"] = scores
    return curves | {"nrt": {n: score(peers.ewma(dates, x, reference.start, n)) for n in _LIMITS}}


def draw(bolivia: Curves, myanmar: Curves) -> None:
    figure = Figure((9, 3.7), layout="constrained")
    panels = [
        ("Bolivia: false losses", bolivia, "flagged", "Stable points flagged (%, log scale)"),
        ("Bolivia: delay", bolivia, "delay", "Median delay (days)"),
        ("Myanmar: delay", myanmar, "delay", "Median delay (days)"),
    ]
    every = figure.subplots(1, 3, sharey=True)
    for axes, (title, curves, score, label) in zip(every, panels, strict=True):
        for name, curve in curves.items():
            x, y = ([getattr(each, n) for each in curve.values()] for n in (score, "found"))
            style = ".--" if "withdrawn" in name or "6" in name else ".-"
            axes.plot(x, y, style, color=_COLOURS[name.split(",")[0]], linewidth=1.2, label=name)
        default = curves["cpd, events"][Priors().threshold]
        ring = getattr(default, score), default.found
        axes.plot(*ring, "ko", markersize=10, fillstyle="none", label="cpd's default")
        axes.set(title=title, xlabel=label)
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    every[1].set_xlim(left=0)
    every[0].set_xscale("symlog", linthresh=1, linscale=0.5)
    every[0].set_xticks(ticks := [0, 1, 3, 10, 30, 100], map(str, ticks))
    every[0].set(ylabel="Clearings found (%)", ylim=(None, 100), xlim=(-0.1, 100))
    lines = every[0].get_legend_handles_labels()
    figure.legend(*lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(_FIGURE, dpi=100)


def calibration(found: Detection, reference: Reference, years: range) -> None:
    def show(name: str, probability: np.ndarray, true: np.ndarray) -> None:
        shares = (f"{each.mean():.1%}" if len(each) else "–" for each in (probability, true))
        row(name, len(true), *shares)

    def by_bin(name: str, probability: np.ndarray, true: np.ndarray) -> None:
        for low, high in pairwise((0, 0.1, 0.5, 0.9, 0.99, 1)):
            inside = (probability >= low) & ((probability < high) | (high == 1))
            if inside.any():
                show(f"{name}, {low} to {high}", probability[inside], true[inside])

    heading("Calibration on Bolivia", ["What", "Count", "Mean probability", "True"])
    since = np.array([*map(str, years)], "M8[D]") >= reference.start
    total = found.p_loss[:, since].sum(axis=1).clip(0, 1)
    by_bin("points by their sum of p_loss", total, ~np.isnat(reference.cleared))
    events, true = reference.judge(found.events)
    by_bin("events", events.probability, true)
    sure = ~np.isnat(events.confirmed)
    for name, among in ("with", sure), ("without", ~sure):
        show(f"events {name} a confirmed date", events.probability[among], true[among])
    alerts, true = reference.judge(found.alerts)
    sure, withdrawn = ~np.isnat(alerts.confirmed), alerts.withdrawn
    for name, among in {
        "provisional": ~sure & ~withdrawn,
        "confirmed": sure & ~withdrawn,
        "withdrawn once confirmed": sure & withdrawn,
        "withdrawn while provisional": ~sure & withdrawn,
        "ever confirmed": sure,
    }.items():
        show(f"alerts, {name}", alerts.probability[among], true[among])


def modis() -> None:
    sites = {name: load_site(name) for name in ("british_columbia", "mohinora")}
    cut = sites["british_columbia"].until(2021)
    lost, burnt = Answer.of(cut.detect(labels=False)).loss[:, -1], cut.truth[:, 0] == 3
    heading("British Columbia up to 2021: a loss in that year", ["The fire", "Stable land"])
    row(f"{lost[burnt].mean():.1%}", f"{lost[cut.stable].mean():.1%}")
    columns = ["Pixels", "With one", "In the worst year", "Alerts", "Later withdrawn"]
    heading("Confirmed alerts on stable land", ["Site", "Years", *columns])
    for name, site in sites.items():
        alerts, count = site.detect(labels=False).alerts, site.stable.sum()
        alerts = alerts.take(site.stable[alerts.pixel] & ~np.isnat(alerts.confirmed))
        flagged = len(np.unique(alerts.pixel)), np.bincount(alerts.year).max(initial=0)
        shares = (f"{each / count:.1%}" for each in flagged)
        row(name, len(site.years), count, *shares, len(alerts.pixel), alerts.withdrawn.sum())


def show_sweep(title: str, curves: Curves) -> None:
    heading(title, ["Method", "Threshold", "Found", "Dated", "Stable flagged", "Delay", "Early"])
    for name, curve in curves.items():
        for threshold, score in curve.items():
            row(name, threshold, score)


def main() -> None:
    try:
        loaded = {name: load_record(name) for name in _STARTS}
    except (InputError, FileNotFoundError) as error:
        raise SystemExit(f"This needs the real data under CPD_DATA. {error}") from None
    records, curves = {name: Record.of(*each) for name, each in loaded.items()}, {}
    for name, record in records.items():
        curves[name] = sweep(record, Reference.of(name, record))
        show_sweep(name.title(), curves[name])
    draw(**curves)
    bolivia = records["bolivia"]
    calibration(bolivia.detect(), Reference.of("bolivia", bolivia), years=loaded["bolivia"][1])
    modis()


if __name__ == "__main__":
    main()
