"""Warnings about a run's results, method and class model. `gaps` has those about the imagery."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cpd_core.assess.scores import Tally
from cpd_core.errors import listed
from cpd_core.model.adaptive.line import APART, separation
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.adaptive.weather import LARGE_STEP
from cpd_core.model.kernels.constants import CELL
from cpd_core.model.method import Method
from cpd_core.model.results import STATUSES
from cpd_core.model.settings import DetectSettings
from cpd_core.model.weights import Weights
from cpd_core.pipeline.gaps import tiles_under_way
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.products.season import Season


def of_the_results(method: Method, tally: Tally) -> Iterator[str]:
    """Warn if almost no pixel could have had a loss."""
    counts = {status: tally["status", None, status] for status in STATUSES}
    if counts["never_background"] + counts["no_data"] > 0.98 * sum(counts.values()):
        yield (
            f"Hardly any pixel was ever {method.classes[0]}. Check the region, bands and "
            "training data."
        )


def of_the_method(
    method: Method, years: Sequence[int], weights: Weights, tally: Tally
) -> Iterator[str]:
    """Warn where the method had too little to work with."""
    adaptive = isinstance(method, Adaptive)
    yield from _unobserved(years, tally, adaptive)
    if method.model and (apart := separation(method.model)) < APART:
        instead = (
            " Losses were found from greenness instead, as without labels." if adaptive else ""
        )
        yield (
            f"The classes are too close for “cleared” to mean much: the others lie {apart:.1f} "
            f"standard deviations from {method.classes[0]}, and {APART:.0f} are needed.{instead} "
            "Try more bands or another season."
        )
    yield from _large_year_effects(years, weights)
    if not weights.converged:
        yield f"α had not converged after {weights.iterations} iterations."


def absent_classes(settings: DetectSettings, method: Method) -> Iterator[str]:
    """Warn of change classes that the job names and the model lacks."""
    if absent := sorted(set(settings.change_classes or []) - set(method.classes)):
        yield f"The region has no stable pixels of {', '.join(absent)} to train on."


def season_under_way(
    method: Method, season: Season, years: Sequence[int], records: Sequence[IngestRecord]
) -> Iterator[str]:
    """Warn if the last season is unfinished."""
    if reached := tiles_under_way(season, years, records).values():
        text = (
            f"The season of {years[-1]} is not yet complete: it has reached {min(reached)} of its "
            f"{len(season.days)} dates. Changes that rest on it are provisional."
        )
        if isinstance(method, Adaptive) and 2 * min(reached) <= len(season.days):
            text += " Until its middle, it shows only the losses that are confirmed."
        yield text


def of_the_classes(validation: Mapping[str, Any], serious: bool) -> Iterator[str]:
    """Describe the weak classes of a model.

    Args:
        validation: From `cross_validate`, with the names of the `classes`. Empty with no model.
        serious: Yield the warnings that affect whether a loss is found. Otherwise yield the notes,
            which affect only its class.
    """
    few = [
        f"{name} ({samples} samples, {places} places)"
        for name, (samples, places) in validation.get("few", {}).items()
        if serious == (name == validation["classes"][0])
    ]
    if few:
        yield f"These classes have few labels: {listed(few)}. Add some, or merge similar classes."
    if serious and (shares := validation.get("confused")):
        names = listed([f"{name} ({share:.0%})" for name, share in shares.items()])
        yield (
            f"These classes are often confused with the background, so changes to them are unsure: "
            f"{names}. Consider leaving them out of detect.change_classes."
        )
    if serious and (left_out := validation.get("left_out")):
        yield f"These classes are left out, since no label falls on imagery: {listed(left_out)}."


def of_the_reference(tally: Tally) -> Iterator[str]:
    """Warn if the job's reference gave no useful scores."""
    if not tally["among", None, "concordance"]:
        yield "The reference covers none of the pixels, so nothing was scored."
    elif not tally["hits", None, "no_change_accuracy"]:
        yield "The reference has no background in any year. Check reference.background."


def _unobserved(years: Sequence[int], tally: Tally, keeps_prior: bool) -> Iterator[str]:
    """Cloud hides the last season of a few pixels in most runs, so that alone is no warning."""
    *early, last = (tally.get(("last_observed", year, None), 0) for year in years)
    if sum(early[:-1]) or sum(early) > 0.05 * (sum(early) + last):
        first = years[int(np.flatnonzero(early)[0])]
        then = "keep their prior chance of a loss" if keeps_prior else "count as unchanged"
        yield (
            f"{sum(early):,.0f} of {sum(early) + last:,.0f} places were not observed in "
            f"{years[-1]}, and some not since {first}. Unobserved years {then}; see "
            "last_observed_year."
        )


def _large_year_effects(years: Sequence[int], weights: Weights) -> Iterator[str]:
    """A fire that covers a whole cell looks like a year effect, until it has lasted."""
    steps = np.array(weights.browning)
    if large := [str(years[j + 1]) for j in np.flatnonzero(steps > LARGE_STEP).tolist()]:
        yield (
            f"In {', '.join(large)}, nearly all of a cell of {CELL} × {CELL} pixels browned at "
            f"once, by up to {steps.max():.0%} of a clearing. That was taken for weather. If it "
            "was fire, it shows as a loss once it has lasted three years."
        )


def meaning_of_sizes(method: Method) -> str | None:
    """Explain an event's size. None if it is simply the share of a pixel that changed class."""
    if not isinstance(method, Adaptive) or method.rules.by_class:
        return None
    steps = zip(method.bands, method.line(1).direction[:, 0] / 10000, strict=True)
    return (
        "Each loss has a size, which says how much vegetation went. A size of 1 is half the way "
        "from the greenest land nearby to bare ground "
        f"(up to about {', '.join(f'{b} {s:+.2f}' for b, s in steps)}). From 0.5 the land counts "
        "as cleared. In sums of area, a smaller loss counts as that share of its pixel."
    )
