"""A run's answer in words, for the terminal, Prefect's UI and the head of the report."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpd_core.assess.olofsson import estimate
from cpd_core.errors import counted
from cpd_core.lake.runs import Run
from cpd_core.model.results import STATUSES


def unit_of(run: Run) -> tuple[float, str]:
    """Return the size of a pixel and its unit. Points have no area, so each counts as 1."""
    return (1.0, "points") if run.points else (run.grid.pixel_hectares, "ha")


def amount(run: Run, value: float) -> str:
    """Format hectares or a count of points. Small pixels get decimals, so that one is not 0."""
    decimals = max(0, -math.floor(math.log10(unit_of(run)[0])))
    return "–" if np.isnan(value) else f"{value:,.{decimals}f}"


def whole(run: Run, year: int | None = None, name: str | None = None) -> float:
    """Sum the whole losses, as in `lost`. `name` selects a value of `settled_class`."""
    return run.tally("settled", year, name)


def partial(run: Run, year: int | None = None) -> float:
    """Sum the partial losses, as in `lost`."""
    return run.tally("partial", year)


def lost(run: Run, year: int | None = None) -> float:
    """Sum whole and partial losses, in one year or all. The unit is pixels, or events at points."""
    return whole(run, year) + partial(run, year)


def regrown(run: Run, year: int | None = None) -> float:
    """Sum whole and partial regrowth, as in `lost`."""
    return run.tally("regrown", year) + run.tally("partly_regrown", year)


def headline(run: Run) -> str:
    """Say how much was lost and regrew, and when."""
    size, _ = unit_of(run)
    background = run.classes[0] if run.model else run.classes[0].lower()
    span = f"from {run.years[1]} to {run.years[-1]}"
    if not lost(run):
        return f"No loss of {background} was found {span}."
    if run.points:
        counts = status_counts(run)
        wholly, partly = counts["changed"] + counts["recovered"], counts["partial"]
        text = (
            f"{background[0].upper()}{background[1:]} was lost at {wholly + partly:,} of "
            f"{counted(sum(counts.values()), 'point')} {span}: wholly at {wholly:,}, and in part "
            f"at {partly:,}."
        )
    else:
        text = (
            f"{amount(run, lost(run) * size)} ha of {background} were lost {span}, and "
            f"{amount(run, regrown(run) * size)} ha regrew."
        )
    text += f" The peak year was {max(run.years, key=lambda year: lost(run, year))}"
    if run.model and whole(run) >= partial(run):
        commonest = max(run.classes, key=lambda name: whole(run, name=name))
        return f"{text}, and the cleared land most often became {commonest}."
    return f"{text}."


def new_alerts(run: Run) -> str:
    """Say how many losses the run has confirmed since the one before, if any."""
    if not run.new_alerts:
        return ""
    places = counted(run.new_alerts, "point" if run.points else "pixel")
    return f"A new loss is confirmed at {places}. The table new_alerts has the places and dates."


def interval(run: Run, estimates: Mapping[str, Any]) -> str:
    """Say how much land had a loss, from the `estimates` that `cpd assess` saved."""
    strata, counts = estimates["classes"], np.array(estimates["counts"])
    lost = np.isin([row["stratum"] for row in strata], ["changed", "recovered", "partial"])
    merged = np.zeros_like(counts)  # true classes: with a loss, then without
    merged[:, 0], merged[:, 1] = counts[:, lost].sum(axis=1), counts[:, ~lost].sum(axis=1)
    found = estimate(merged, np.array([row["mapped"] for row in strata]) * run.pixel_hectares)
    return (
        f"From a labelled sample, {amount(run, found.area[0])} ± "
        f"{amount(run, found.area_margin[0])} ha had a loss (95% interval). That counts each "
        "pixel with a loss once, and in full."
    )


def losses_by_year_and_zone(estimates: Mapping[str, Any]) -> dict[str, list[tuple[str, Any]]]:
    """Name the rows of `loss_estimates` for each year, and for the 20 zones that lost most."""
    rows = estimates.get("losses", [])
    zones = [row for row in rows if row["zone"] is not None and row["period"] == "all years"]
    zones.sort(key=lambda row: -row["mapped_hectares"])
    years = sorted((row for row in rows if row["zone"] is None), key=lambda row: row["period"])
    found = {
        "year": [(r["period"], r) for r in years],
        "zone": [(r["zone"], r) for r in zones[:20]],
    }
    return {title: named for title, named in found.items() if named}


def against_the_reference(run: Run) -> str:
    """Give the rates of hits and false alarms. Overall accuracy is high for almost any map."""
    parts = [
        f"{share:.0%} of the {run.tally('among', None, name):,.0f} places that are {what} in the "
        "reference"
        for name, what in [("flagged_cleared", "cleared"), ("flagged_stable", "intact")]
        if (share := run.scores.get(name)) is not None
    ]
    return f"A loss was found at {', and at '.join(parts)}." if parts else ""


def cautions(run: Run) -> list[str]:
    """List the warnings that could change the answer, the most serious first."""
    found = [*run.warnings]
    if run.skipped:
        skipped = list(run.skipped.values())
        others = " The report lists the others." if len(skipped) > 1 else ""
        found.append(f"Skipped {counted(len(skipped), 'bad file')}. {skipped[0]}{others}")
    return found


def notes(run: Run) -> list[str]:
    """List the minor notes, which do not change the answer."""
    return run.notes


def status_counts(run: Run) -> dict[str, int]:
    """Count the pixels or points of each status."""
    return {status: int(run.tally("status", name=status)) for status in STATUSES}


def known_scores(run: Run) -> dict[str, float]:
    """Return the scores against the reference that could be computed."""
    return {name: value for name, value in run.scores.items() if value is not None}
