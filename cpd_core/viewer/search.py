"""Find a place by its coordinates, or by the name of a plot, point, zone or patch."""

import re
import unicodedata
from typing import Any

import numpy as np

from cpd_core.grid.window import Window
from cpd_core.lake.runs import Run
from cpd_core.viewer.features import Shapes

_MOST_FOUND = 8
_NUMBER = r"([-+]?\d{1,3}(?:[.,]\d+)?)\s*°?\s*([NSEW]?)"
_PAIR = re.compile(rf"\(?{_NUMBER}\s*[,;\s]\s*{_NUMBER}\)?", re.IGNORECASE)


def find(text: str, run: Run, kinds: list[Shapes]) -> list[dict[str, Any]]:
    """The places that match best. A whole name hides the names that only contain it."""
    wanted = _folded(text)
    names = [
        (shapes, n, _folded(row["name"])) for shapes in kinds for n, row in enumerate(shapes.rows)
    ]
    found = [shapes.place(n) for shapes, n, name in names if name == wanted][:_MOST_FOUND]
    found = found or _at_coordinates(text.strip().replace("−", "-"), run)
    similar = [(shapes, n) for shapes, n, name in names if wanted and wanted in name]
    return found or [shapes.place(n) for shapes, n in similar[:_MOST_FOUND]]


def _folded(name: str) -> str:
    """So that "sao felix" finds São Félix."""
    letters = unicodedata.normalize("NFKD", " ".join(name.casefold().split()))
    return re.sub("[\u0300-\u036f]", "", letters)


def _at_coordinates(text: str, run: Run) -> list[dict[str, Any]]:
    """Latitude comes first, as on web maps, unless letters or the imagery's place say otherwise."""
    if not (pair := _PAIR.fullmatch(text)):
        return []
    letters = pair[2].upper(), pair[4].upper()
    a, b = (
        float(number.replace(",", ".")) * (-1 if letter in ("S", "W") else 1)
        for number, letter in zip(pair.group(1, 3), letters, strict=True)
    )
    orders = {"N": [(a, b)], "S": [(a, b)], "": [(a, b), (b, a)]}.get(letters[0], [(b, a)])
    places = [(lat, lon) for lat, lon in orders if abs(lat) <= 90 and abs(lon) <= 180]

    def is_outside(place: tuple[float, float]) -> bool:
        at = run.grid.pixel_at(*np.array(place)[::-1, None])
        return not any(Window(*window).holds(*at)[0] for window in run.tiles.values())

    return [
        {"lat": lat, "lon": lon, "text": f"Latitude {lat:g}, longitude {lon:g}"}
        for lat, lon in sorted(places, key=is_outside)[:1]
    ]
