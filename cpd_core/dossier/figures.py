"""A page's pictures and chart, as the numbers that its template draws in SVG."""

import base64
import io
from datetime import date
from typing import Any

import numpy as np
import shapely
from PIL import Image

from cpd_core.dossier.frame import SIDE
from cpd_core.dossier.imagery import View
from cpd_core.files.vectors.shapes import parts_in
from cpd_core.plots.cutoff import Cutoff
from cpd_core.plots.verdicts import Verdict
from cpd_core.report.colours import Colours

WIDTH, HEIGHT = 660, 130  # of the chart's axes
_NOT_SEEN = np.array([205, 210, 220], np.uint8)


def pictures_of(view: View, cutoff: Cutoff) -> list[dict[str, Any]]:
    """Each picture as a data address, with its date, outlines and scale bar."""
    frame, colours = view.frame, Colours.of(cutoff.run.bands)
    power = 10 ** np.floor(np.log10(frame.metres / 3))
    metres = max(n * power for n in (1, 2, 5) if n * power <= frame.metres / 3)
    pictures = []
    for (day, sensor), values in view.pictures.items():
        rgba = colours.paint(values)[frame.pixels[1]]
        rgb = np.where(rgba[..., 3:], rgba[..., :3], _NOT_SEEN)
        Image.fromarray(rgb).save(stream := io.BytesIO(), "jpeg", quality=88, subsampling=0)
        is_after = day > cutoff.day
        pictures.append(
            {
                "data": "data:image/jpeg;base64," + base64.b64encode(stream.getvalue()).decode(),
                "day": day,
                "sensor": sensor,
                "is_after": is_after,
                "outline": _path(frame.outline),
                "lost": _path(frame.traced(view.lost)) if is_after else "",
                "bar": SIDE * metres / frame.metres,
                "scale": f"{metres:g} m" if metres < 1000 else f"{metres / 1000:g} km",
            }
        )
    return pictures


def _path(shape: shapely.Geometry) -> str:
    parts = parts_in(shape.simplify(0.2))
    dots = shapely.buffer(parts, 5, quad_segs=3)
    parts = np.where(shapely.get_dimensions(parts) == 0, dots, parts)
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line.coords) for line in lines)


def chart_of(view: View, cutoff: Cutoff, verdict: Verdict) -> dict[str, Any]:
    """The series as dots, with the cut-off, the span of the loss and the pictures' dates."""
    run, series = cutoff.run, view.series
    start, end = run.season.date_of(run.years[0], 0).replace(month=1, day=1), run.last_date
    values = series[["rest", "lost"]].to_numpy()
    low = min(np.floor(5 * np.nanquantile(values, 0.002)) / 5, 0.4)
    high = max(np.ceil(5 * np.nanquantile(values, 0.998)) / 5, low + 0.6)

    def x(day: date) -> float:
        return round(WIDTH * (day - start).days / ((end - start).days + 20), 1)

    def y(value: float) -> float:
        return round(HEIGHT * float(np.clip((high - value) / (high - low), 0, 1)), 1)

    def marks(name: str) -> dict[str, str]:
        """A dot for each date, and a line at each year's median."""
        known = series[name].dropna()
        medians = known.groupby([day.year for day, _ in known.index]).median()
        lines = (
            f"M{x(date(n, 1, 1))},{y(v)}H{x(min(date(n, 12, 31), end))}" for n, v in medians.items()
        )
        dots = (f"M{x(day)},{y(value)}h0" for (day, _), value in known.items())
        return {"dots": "".join(dots), "medians": "".join(lines)}

    years = range(start.year, end.year + 1)
    span = verdict.last_intact, verdict.first_seen
    return {
        "rest": marks("rest"),
        "lost": marks("lost"),
        "cutoff": x(cutoff.day),
        "loss": [x(day) for day in span if day] if all(span) else None,
        "pictures": [x(day) for day, _ in view.pictures],
        "years": [(x(date(year, 1, 1)), year) for year in years[:: len(years) // 14 + 1]],
        "levels": [(y(v), f"{v:.1f}") for v in np.arange(low, high + 0.1, 0.2).round(1) + 0.0],
    }
