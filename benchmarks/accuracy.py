"""Our methods and the peers on the real sites, then the default's ablation and stress tests."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.sites import NAMES, Site, load_site
from benchmarks.tables import heading, row
from cpd_core import Detection, InputError, detect
from cpd_core.assess.scores import Comparison, calibration_error, scores_of
from cpd_core.model.adaptive.constants import Ingredients
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.detection import METHODS, run_steps
from cpd_core.model.settings import DetectSettings
from cpd_core.synthetic.series import doubtful_scene, mix_in

_COLUMNS = {
    "Sinop agreement": ("sinop", "agreement"),
    "found": ("sinop", "found"),
    "year ±1": ("sinop", "year_within_1"),
    "false alarms": ("sinop", "false_alarms"),
    "old clearing dated": ("sinop", "old_clearing_dated"),
    "stable flagged": ("sinop", "flagged_stable"),
    "Santa Carmem agreement": ("santa_carmem", "agreement"),
    "Pará found": ("para", "flagged_cleared"),
    "Pará false alarms": ("para", "flagged_stable"),
}
_ABLATIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "the default": ({}, {}),
    "no own baseline": ({"own_baseline": False}, {}),
    "no partial clearing": ({"partial": False}, {}),
    "no regional calibration": ({"calibrate": False}, {}),
    "no year effects": ({"year_effects": False}, {}),
    "normal tails": ({"nu": 1e4}, {}),
    "one new class for all years": ({"switch": 1e-9}, {}),
    "the paper's fixed rates": ({}, {"pi_0": 1e-10, "pi_r": 0.01, "pi_never": 1e-10}),
    "with spatial = 0.5": ({}, {"spatial": 0.5}),
}


def show(name: str, comparisons: dict[str, Comparison]) -> None:
    scores = {site: scores_of(comparison.tally()) for site, comparison in comparisons.items()}
    row(name, *(f"{scores[site][score]:.3f}" for site, score in _COLUMNS.values()))


def compared(site: Site, changed: np.ndarray) -> Comparison:
    return Comparison(changed, (changed[:, 1:] & ~changed[:, :1]).any(axis=1), site.fractions)


def landtrendr(name: str, site: Site) -> Comparison:
    """With the threshold that does best on this site's own reference, which favours it."""
    losses = peers.landtrendr_losses(
        peers.yearly_ndvi(site.x, site.job.selection.bands), site.years
    )

    def merit(comparison: Comparison) -> Any:
        scores: Any = scores_of(comparison.tally())
        if name == "para":
            return scores["flagged_stable"] <= 2 / 38, scores["flagged_cleared"]
        return scores["agreement"]

    return max((compared(site, losses > drop) for drop in np.arange(0.01, 0.4, 0.005)), key=merit)


def cold(site: Site) -> Comparison:
    """A pixel counts as changed from its first break on."""
    breaks = peers.cold(site.x, peers.calendar(site.job.selection.season, site.years))()
    first = np.array([days[0].year if days else np.inf for days in breaks])
    return compared(site, np.array(site.years) >= first[:, None])


def ablated(site: Site, ingredients: dict[str, Any], settings: dict[str, Any]) -> Detection:
    method = Adaptive(site.model, DetectSettings(**settings), len(site.years))
    method.using = Ingredients(**ingredients)
    return run_steps(method, site.x, (site.pixels.rows, site.pixels.cols))


def mixtures(site: Site) -> Iterator[list[str]]:
    """Real pasture years mixed into the site's real forest, at known years across the record."""
    rng, forest = np.random.default_rng(0), site.x[~site.fractions.any(axis=1)]
    forest = forest[rng.integers(len(forest), size=1000)]
    pasture = rng.choice(site.samples.x[site.samples.labels == "Pasture"], forest.shape[:2])
    fraction = np.resize([0, 0, 0, 0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8], len(forest))
    start = rng.integers(1, len(site.years), len(forest))
    found = detect(site.model, mix_in(forest, pasture, fraction, start))
    for value in np.unique(fraction):
        dated = (fraction == value) & (found.change_year >= 0)
        shares = [found.has_status("partial"), dated & ~found.has_status("partial")]
        cells = [f"{share[fraction == value].mean():.2f}" for share in shares]
        if value:
            cells.append(f"{(found.change_year == start)[fraction == value].mean():.2f}")
            cells.append(f"{np.median(found.fraction[dated]):.2f}")
        yield [f"{value:.1f}", *cells, *[""] * (4 - len(cells))]


def main() -> None:
    try:
        sites = {name: load_site(name) for name in NAMES}
    except InputError as error:
        raise SystemExit(f"This needs the real data under CPD_DATA. {error}") from None
    heading("Methods", ["Method", *_COLUMNS])
    for method in METHODS:
        show(method, {n: Comparison.of(s.detect(method), s.fractions) for n, s in sites.items()})
    show("LandTrendr", {name: landtrendr(name, site) for name, site in sites.items()})
    every_date = {"para": load_site("para", first_day=1, last_day=365)}
    show("COLD", {name: cold(site) for name, site in (sites | every_date).items()})
    ndvi = {
        name: peers.yearly_ndvi(site.x, site.job.selection.bands) for name, site in sites.items()
    }
    show("NDVI below 0.6", {name: compared(site, ndvi[name] < 0.6) for name, site in sites.items()})

    heading("Ablation", ["Variant", *_COLUMNS])
    for variant, changes in _ABLATIONS.items():
        show(
            variant, {n: Comparison.of(ablated(s, *changes), s.fractions) for n, s in sites.items()}
        )

    heading("Mixtures", ["Site", "Fraction", "partial", "whole", "Right year", "Median fraction"])
    for name in "para", "sinop":
        for cells in mixtures(sites[name]):
            row(name, *cells)

    para = sites["para"]
    cleared, year = para.fractions.any(axis=1), para.fractions.argmax(axis=1)
    heading(
        "Pará's dates", ["Years", "Cleared flagged", "Forest flagged", "Our year less the label's"]
    )
    records = {
        "as they are": para,
        "reversed": replace(para, x=para.x[:, ::-1]),
        "cut at 2012, before any label": replace(para, x=para.x[:, : para.years.index(2013)]),
    }
    for name, site in records.items():
        start = site.detect().change_year
        late = (start - year)[cleared & (start >= 0)].clip(-3)
        spread = ", ".join(
            f"{e:+}: {n}" for e, n in zip(*np.unique(late, return_counts=True), strict=True)
        )
        counts = (f"{(start >= 0)[group].sum()} of {group.sum()}" for group in (cleared, ~cleared))
        row(name, *counts, spread.replace("-3", "≤-3") if site is para else "")

    heading("Expected calibration error of p_change", ["Data", "Error"])
    for name, site in sites.items():
        intact = site.fractions[:, 0] == 0
        p_change = site.detect().p_change[intact]
        row(name, f"{calibration_error(p_change, site.fractions[intact].any(axis=1)):.3f}")
    for mixed in False, True:
        model, x, changed = doubtful_scene(20_000, np.random.default_rng(0), mixed)
        name = f"synthetic, {'with' if mixed else 'no'} partial clearing"
        row(name, f"{calibration_error(detect(model, x).p_change, changed):.3f}")


if __name__ == "__main__":
    main()
