"""The report: one HTML file that needs no network."""

import base64
from collections.abc import Iterator
from functools import partial
from typing import Any

import jinja2
import numpy as np

from cpd_core.assess.scores import SCORE_DESCRIPTIONS
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.lake.zone_file import read_zones
from cpd_core.report import charts, summary
from cpd_core.report.layers import PLAIN
from cpd_core.report.maps import draw_maps

ESTIMATES = "estimates.json"


def templates_of(package: str) -> jinja2.Environment:
    """A package's templates, in which all text is escaped."""
    loader, undefined = jinja2.PackageLoader(package), jinja2.StrictUndefined
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=undefined, trim_blocks=True, lstrip_blocks=True
    )


_templates = templates_of("cpd_core.report")
_templates.filters |= {
    "count": lambda value: "–" if np.isnan(value) else f"{value:,.0f}",
    "share": lambda value: "–" if value is None or np.isnan(value) else f"{value:.1%}",
    "inline": lambda image: "data:image/svg+xml;base64," + base64.b64encode(image).decode(),
}


def render_report(lake: Lake, run: Run) -> str:
    """Return the HTML of a run's report. Its maps and tables must already be in the lake."""
    size, unit = summary.unit_of(run)
    scored = run.scores.get("concordance") is not None
    outlines, zones = read_zones(lake, run)
    estimates = lake.read_json(lake.report(run.run_id, ESTIMATES))
    pictures = draw_maps(lake, run, outlines) if run.grid.is_placed else {}
    pictures |= {"by_year": charts.by_year(run), "gaps": charts.gaps(run)}
    if run.model:
        pictures["alpha"] = charts.alpha(run)
    if scored:
        pictures |= {"histogram": charts.concordance(run), "year_error": charts.year_error(run)}
    return _templates.get_template("report.html").render(
        run=run,
        size=size,
        unit=unit,
        things="points" if run.points else "pixels",
        summary=summary,
        pictures=pictures,
        amount=partial(summary.amount, run),
        scored=scored,
        meanings=SCORE_DESCRIPTIONS,
        confusion=[[run.tally("loss_confusion", 3 * i + j) for j in range(3)] for i in range(3)],
        estimates=estimates,
        interval=summary.interval(run, estimates) if estimates else "",
        has_patches=lake.storage.exists(lake.report(run.run_id, "patches.gpkg")),
        plain=PLAIN,
        zones=_ranked(zones, "with_loss" if run.points else "lost", size),
        absent_days=_absent_days(run),
        settings=settings_of(run),
    )


def settings_of(run: Run) -> dict[str, str]:
    """The job's settings that have a value, by their dotted keys."""
    return dict(_flatten(run.job.model_dump(mode="json")))


def _ranked(zones: dict[str, np.ndarray], by: str, size: float) -> list[dict[str, Any]]:
    """One row for each zone, with its peak year, sorted by the column `by` from the largest."""
    rows = [dict(zip(zones, row, strict=True)) for row in zip(*zones.values(), strict=True)]
    for row in rows:
        peak = max((name for name in row if name.startswith("lost_")), key=row.__getitem__)
        row["peak"] = peak.removeprefix("lost_") if row["lost"] >= min(size, 1) / 2 else "–"
    return sorted(rows, key=lambda row: [*-np.nan_to_num([row[by], row["lost"]], nan=-1)])


def _absent_days(run: Run) -> list[tuple[str, int, list[int]]]:
    """The days of the season with no imagery, for each tile and year that has any such days."""
    days = [*enumerate(run.season.days)]
    seen = {(unit["tile"], unit["year"]): run.season.slots_of(unit["days"]) for unit in run.inputs}
    rows = [
        (tile, year, [day for slot, day in days if slot not in seen.get((tile, year), ())])
        for tile in run.tiles
        for year in run.years
    ]
    return [row for row in rows if row[2]]


def _flatten(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None and value is not False and value != []:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            yield prefix + key, text
