"""Our methods and the peers on the real sites; constants with a site left out; and calibration."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.measures import Answer, Measure, measure, merit, shortfall
from benchmarks.sites import NAMES, Site, data, load_site, spliced, with_labels
from benchmarks.tables import heading, row
from cpd_core import InputError, detect
from cpd_core.assess.scores import calibration_error
from cpd_core.model.adaptive.dynamics import Constants
from cpd_core.model.adaptive.line import separation
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.detection import run_steps
from cpd_core.model.kernels.constants import Priors
from cpd_core.model.settings import DetectSettings
from cpd_core.synthetic.series import uncertain_scene

Scores = dict[str, list[Measure]]  # by site
_FALLS = np.arange(1, 41) / 100  # LandTrendr's thresholds, in NDVI
_LEVELS = (0.8, 0.95, 0.99, 0.9999)  # COLD's


class Choice(NamedTuple):
    """The constants that are chosen with a site left out."""

    smallest: float = Constants().smallest
    response: float = Constants().response
    threshold: float = Priors().threshold


_CHOICES = [Choice(*each) for each in product((7, 12, 16), (0.15, 0.25), (0.8, 0.9))]


def with_choice(site: Site, choice: Choice) -> Answer:
    method = Adaptive(site.model, DetectSettings(), len(site.years), site.job.selection.bands)
    method.constants = Constants(smallest=choice.smallest, response=choice.response)
    method.priors = Priors(threshold=choice.threshold)
    return Answer.of(run_steps(method, site.x, (site.pixels.rows, site.pixels.cols), site.dates))


def old_clearing(ndvi: np.ndarray) -> np.ndarray:
    """The peers know no classes, so they are told what starts a fifth below the greenest land."""
    return ndvi[:, 0] < 0.8 * np.nanquantile(ndvi[:, 0], 0.9)


def landtrendr(site: Site) -> Iterator[tuple[float, Answer]]:
    """A loss is a fitted fall in one year. Land is cleared while it is that far below its best."""
    ndvi = peers.yearly_ndvi(site.x, site.job.selection.bands)
    fitted = peers.landtrendr(ndvi, site.years.tolist())
    green = np.where(old_clearing(ndvi), np.nanquantile(ndvi[:, 0], 0.9), np.nan)[:, None]
    below = np.fmax(np.fmax.accumulate(fitted, axis=1), green) - fitted
    falls = -np.diff(fitted, prepend=np.nan)
    return ((fall, Answer(falls > fall, below > fall)) for fall in _FALLS.tolist())


def cold(site: Site) -> Iterator[tuple[float, Answer]]:
    """A loss is a break toward less NDVI or more red. Land is cleared until a break back."""
    if site.name == "para":  # the season alone is too short to confirm a break near the end
        site = load_site("para", first_day=1, last_day=365)
    bands, dates = (
        site.job.selection.bands,
        peers.calendar(site.job.selection.season, site.years.tolist()),
    )
    band, sign = (bands.index("ndvi"), -1) if "ndvi" in bands else (bands.index("red"), 1)
    for level in _LEVELS:
        loss, cleared = np.zeros((2, *site.x.shape[:2]), bool)
        cleared[old_clearing(peers.yearly_ndvi(site.x, bands))] = True
        for pixel, breaks in enumerate(peers.cold(site.x, dates, level)()):
            for when, size in breaks:
                loss[pixel, site.years == when.year] |= sign * size[band] > 0
                cleared[pixel, site.years >= when.year] = sign * size[band] > 0
        yield level, Answer(loss, cleared)


def best(trials: Mapping[Any, Scores], sites: list[str]) -> Any:
    return max(trials, key=lambda trial: sum(merit(trials[trial][name]) for name in sites))


def show(title: str, columns: Mapping[str, Scores]) -> None:
    heading(title, ["Score", *columns])
    for name, measures in next(iter(columns.values())).items():
        for number, first in enumerate(measures):
            row(first.name, *(c[name][number] if name in c else "" for c in columns.values()))


def beside_peers(sites: Mapping[str, Site]) -> None:
    def scored(**settings: Any) -> Scores:
        return {n: measure(site, Answer.of(site.detect(**settings))) for n, site in sites.items()}

    columns = {"labels": scored(), "no labels": scored(labels=False)}
    for title, peer in ("LandTrendr", landtrendr), ("COLD", cold):
        trials: dict[float, Scores] = {}
        for name, site in sites.items():
            for threshold, answer in peer(site):
                trials.setdefault(threshold, {})[name] = measure(site, answer)
        one = best(trials, [*NAMES])
        columns[f"{title} at {one}"] = trials[one]
        columns[f"{title} at its best"] = {n: trials[best(trials, [n])][n] for n in sites}
    show("The default beside its peers", columns)
    show("The paper's model", {method: scored(method=method) for method in ("exact", "paper")})


def all_year() -> None:
    """The same sites with no season, so with all their snow and cloud."""
    sites = (load_site(name, first_day=1, last_day=366, training=None) for name in NAMES)
    scores = {site.name: measure(site, Answer.of(site.detect())) for site in sites}
    show("MODIS all year", {"no labels": scores})


def left_out(sites: Mapping[str, Site]) -> None:
    trials = {
        choice: {name: measure(sites[name], with_choice(sites[name], choice)) for name in NAMES}
        for choice in _CHOICES
    }

    def choose(names: Iterable[str]) -> Choice:
        among = [*names]
        return min(trials, key=lambda c: shortfall([m for name in among for m in trials[c][name]]))

    heading(
        "Constants chosen without a site, and that site's scores",
        ["Score", "Left out", *Choice._fields],
    )
    for name in NAMES:
        chosen = choose(other for other in NAMES if other != name)
        for each in trials[chosen][name]:
            row(each.name, each, *chosen)
    passing = [
        c for c, scores in trials.items() if not any(m.missed for m in chain(*scores.values()))
    ]
    default = "is" if Choice() in passing else "is not"
    print(f"\n{len(passing)} of {len(trials)} meet every target. The default {default} among them.")


def small_regions(sites: Mapping[str, Site]) -> None:
    """Presumably stable forest, in jobs that hold nothing else."""
    counts, rng = (1, 5, 30), np.random.default_rng(0)
    heading(
        "Stable forest with a loss", ["Site", "In its scene", "All of it, alone", *map(str, counts)]
    )
    for name in "mohinora", "british_columbia", "sinop", "para":
        site, pixels = sites[name], np.flatnonzero(sites[name].stable)

        def flagged(chosen: np.ndarray, site: Site = site) -> float:
            part = replace(site, x=site.x[chosen], pixels=site.pixels[chosen])
            return float(np.mean(Answer.of(part.detect()).loss.any(axis=1)))

        shares = [np.mean(Answer.of(site.detect()).loss[pixels].any(axis=1)), flagged(pixels)]
        shares += [
            np.mean([flagged(rng.permutation(pixels)[:n]) for _ in range(40)]) for n in counts
        ]
        row(name, *(f"{share:.0%}" for share in shares))


def into_what(site: Site) -> None:
    """Santa Carmem's labels tell pasture from crops."""
    with open(data(site.name, "labels.csv")) as file:
        rows = {(r["point_id"], int(r["year"])): r["label"] for r in csv.DictReader(file)}
    labels = np.array([[rows[p, year] for year in site.years] for p in np.asarray(site.pixels.ids)])
    crop, pasture, found = np.char.endswith(labels, "cropping"), labels == "Pasture", site.detect()
    is_crop = np.array([name not in ("Forest", "Cerrado", "Pasture") for name in found.classes])
    ends_as_crop = crop[:, -5:].sum(axis=1) > pasture[:, -5:].sum(axis=1)
    changed, years = found.has_status("changed"), found.cleared & (crop | pasture)
    heading("Santa Carmem: pasture against crop", ["Column", "Against", "Right", "Always crop"])
    for name, against, classes, truth in [
        ("class_by_year", "each cleared year", found.class_by_year[years], crop[years]),
        ("to_class", "the last five years", found.to_class[changed], ends_as_crop[changed]),
        (
            "settled_class",
            "the last five years",
            found.settled_class[changed],
            ends_as_crop[changed],
        ),
    ]:
        row(
            f"`{name}`", against, f"{(is_crop[classes] == truth).mean():.0%}", f"{truth.mean():.0%}"
        )


def calibration(sites: Mapping[str, Site]) -> None:
    heading("Expected calibration error of p_change", ["Data", "Error"])
    for mixed in False, True:
        model, x, changed = uncertain_scene(20_000, np.random.default_rng(0), mixed)
        name = f"synthetic, {'with' if mixed else 'no'} partial clearing"
        row(name, f"{calibration_error(detect(model, x).p_change, changed):.3f}")
    for site in map(sites.__getitem__, ("sinop", "santa_carmem", "para")):
        intact, cleared = site.truth[:, 0] < 0.5, site.truth.max(axis=1) >= 0.5
        row(
            site.job.name,
            f"{calibration_error(site.detect().p_change[intact], cleared[intact]):.3f}",
        )


def main() -> None:
    try:
        sites = {name: with_labels(load_site(name)) for name in NAMES}
    except (InputError, FileNotFoundError) as error:
        raise SystemExit(f"This needs the real data under CPD_DATA. {error}") from None
    beside_peers(sites | {"spliced": spliced(sites["sinop"])})
    heading("How far apart the classes are", ["Site", "Standard deviations"])
    for name, site in sites.items():
        row(name, site.model and f"{separation(site.model):.1f}")
    all_year()
    left_out(sites)
    small_regions(sites)
    into_what(sites["santa_carmem"])
    calibration(sites)


if __name__ == "__main__":
    main()
