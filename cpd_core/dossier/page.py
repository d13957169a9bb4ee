"""Put the dossier together: a summary, and a page for each plot up to a limit."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from importlib.metadata import version
from itertools import islice
from typing import Any

import shapely

from cpd_core.dossier import figures
from cpd_core.dossier.frame import SIDE, Frame
from cpd_core.dossier.imagery import View, index_of, views_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.plots import verdicts as rules
from cpd_core.plots.cutoff import Cutoff
from cpd_core.plots.read import Plots
from cpd_core.plots.verdicts import WORST_FIRST, Verdict
from cpd_core.report import summary
from cpd_core.report.canvas import short
from cpd_core.report.colours import Colours
from cpd_core.report.page import settings_of, templates_of
from cpd_core.report.pixel import per_cent
from cpd_core.sources.guess.names import dates_in, parse_name
from cpd_core.sources.guess.scene_names import scene_in
from cpd_core.storage.urls import is_web, name_of

MOST_ROWS = 10_000  # of the summary's table, and of the list of scenes
_AT_ONCE = 50  # pages whose imagery is in memory

_templates = templates_of("cpd_core.dossier")
_templates.filters |= {
    "day": lambda day: f"{day.day} {day:%B %Y}" if day else "–",
    "ha": lambda value: "–" if value is None else f"{value:,.{2 if value < 100 else 0}f}",
    "count": "{:,}".format,
    "per_cent": per_cent,
    "short": lambda value, length: short(str(value), length),
}


def render_dossier(
    lake: Lake,
    cutoff: Cutoff,
    plots: Plots,
    verdicts: Sequence[Verdict],
    notes: Sequence[str],
    title: str,
    most_pages: int,
) -> str:
    """Return the HTML. The largest losses come first, and get their pages first."""
    run, scenes = cutoff.run, _scenes_of(cutoff.run)
    order = sorted(
        range(len(verdicts)),
        key=lambda n: (WORST_FIRST.index(verdicts[n].verdict), -(verdicts[n].lost_hectares or 0)),
    )
    paged = [*islice((n for n in order if verdicts[n].p_loss is not None), most_pages)]
    pages: dict[int, dict[str, Any]] = {}
    # Neighbours are read together, since they share the lake's files.
    corners = shapely.bounds(plots.shapes).round(1).tolist()
    by_place = sorted(paged, key=corners.__getitem__)
    for start in range(0, len(paged), _AT_ONCE):
        pages |= _pages(lake, cutoff, plots, verdicts, by_place[start : start + _AT_ONCE], scenes)
    return _templates.get_template("dossier.html").render(
        title=title,
        run=run,
        cutoff=cutoff,
        verdicts=verdicts,
        counts=Counter(row.verdict for row in verdicts),
        rows=order[:MOST_ROWS],
        pages={number: pages[number] for number in paged},
        left_out=Counter(
            verdicts[n].verdict for n in order if n not in pages and verdicts[n].p_loss is not None
        ),
        rows_limit=MOST_ROWS,
        most_pages=most_pages,
        notes=[*summary.cautions(run), *notes],
        scenes=sorted({(day, name) for (_, day), names in scenes.items() for name in names}),
        settings=dict(_public(settings_of(run))),
        colours=Colours.of(run.bands).caption,
        index=index_of(run.bands)[0],
        checked=(date.today(), version("cpd")),
        rules=rules,
        sizes=(SIDE, figures.WIDTH, figures.HEIGHT),
    )


Scenes = dict[tuple[str, date], set[str]]  # names, by tile and date


def _pages(
    lake: Lake,
    cutoff: Cutoff,
    plots: Plots,
    verdicts: Sequence[Verdict],
    numbers: Sequence[int],
    scenes: Scenes,
) -> dict[int, dict[str, Any]]:
    frames: dict[int, list[Frame]] = {}
    for number in numbers:
        row = verdicts[number]
        place = None if row.loss_lon is None else shapely.Point(row.loss_lon, row.loss_lat)
        whole = Frame.around(cutoff.run.grid, plots.plots[number].geometry, place)
        closer = (
            place and row.verdict != "no_loss" and whole.close_to(place, row.lost_hectares or 0)
        )
        frames[number] = [whole, closer] if closer else [whole]
    views = iter(views_of(lake, cutoff, [frame for each in frames.values() for frame in each]))
    return {
        number: _page(cutoff, [*islice(views, len(each))], verdicts[number], scenes)
        | {
            "fields": plots.fields.slice(number, 1).to_pylist(),
            "parcels": shapely.get_num_geometries([each[0].shape, plots.plots[number].geometry]),
        }
        for number, each in frames.items()
    }


def _page(cutoff: Cutoff, views: Sequence[View], row: Verdict, scenes: Scenes) -> dict[str, Any]:
    run, whole = cutoff.run, views[0]
    tiles = [
        str(tile) for tile in run.grid.tiles(whole.frame.pixels[0][whole.frame.weights > 0].window)
    ]
    days, pictures = [day for day, _ in whole.series.index], []
    for view in () if run.points else views:  # points have no land around them
        for picture in figures.pictures_of(view, cutoff):
            names = {name for tile in tiles for name in scenes[tile, picture["day"]]}
            pictures.append(picture | {"scenes": sorted(names), "is_close": view is not whole})
    return {
        "place": (whole.frame.lat, whole.frame.lon),
        "pictures": pictures,
        "chart": days and figures.chart_of(whole, cutoff, row),
        "before": [day for day in days if day <= cutoff.day],
        "after": [day for day in days if day > cutoff.day],
    }


def _scenes_of(run: Run) -> Scenes:
    scenes: Scenes = defaultdict(set)
    for unit in run.inputs:
        for url in unit["files"]:
            if scene := scene_in(url):
                scenes[unit["tile"], scene.date].add(scene.text)
            elif name := parse_name(name_of(url)):
                place = name.tile or name.area
                scenes[unit["tile"], name.date].add(f"{name.product}.A{name.date:%Y%j}.{place}")
            else:
                dates = [run.season.date_on(unit["year"], day) for day in unit["days"]]
                named = {*dates_in("/".join(url.split("/")[-2:]))[0]} & {*dates}
                for day in named or dates:  # else it is a cube or a table, with them all
                    scenes[unit["tile"], day].add(name_of(url) + f" of {day}" * (not named))
    return scenes


def _public(settings: dict[str, str]) -> Iterator[tuple[str, str]]:
    """The dossier goes to others, so it does not say where the user's files lie."""
    for key, value in settings.items():
        if not key.startswith(("lake", "compute", "schedule")) and "access." not in key:
            is_path = "/" in value and key != "name" and not is_web(value)
            yield key, ", ".join(map(name_of, value.split(", "))) if is_path else value
