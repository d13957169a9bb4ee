"""The map's server. It listens on loopback, only reads, and takes no file path from a request."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import duckdb
import numpy as np
from xstatic.pkg import leaflet

from cpd_core.errors import InputError
from cpd_core.grid.pixels import Pixels
from cpd_core.lake.zone_file import NAME
from cpd_core.query.explain import explain, locate
from cpd_core.report.canvas import svg
from cpd_core.report.pixel import Finding, PixelHistory
from cpd_core.report.pixel_figure import draw_pixel
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.features import Features, Shapes
from cpd_core.viewer.imagery import Imagery
from cpd_core.viewer.legends import heading_of, key_of, label_of, legend_of
from cpd_core.viewer.queries import Choice
from cpd_core.viewer.search import find

Place = tuple[float, float] | str  # longitude and latitude, or a point's id

_STATIC, _LEAFLET = Path(__file__).with_name("static"), Path(leaflet.BASE_DIR)
_FILES = {
    "/": ("text/html", _STATIC / "map.html"),
    **{f"/{path.name}": ("text/javascript", path) for path in _STATIC.glob("*.js")},
    "/map.css": ("text/css", _STATIC / "map.css"),
    "/leaflet.js": ("text/javascript", _LEAFLET / "leaflet.js"),
    "/leaflet.css": ("text/css", _LEAFLET / "leaflet.css"),
}
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; "
    "img-src 'self' data: https://tile.openstreetmap.org"
)


class Viewer(ThreadingHTTPServer):
    """Serves one run's map and report at `url`. Port 0 chooses a free port."""

    block_on_close = False
    request_queue_size = 64

    def __init__(self, atlas: Atlas, port: int, plots: Shapes | None = None) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.atlas, self.url = atlas, f"http://127.0.0.1:{self.server_port}/"
        self.features = Features(atlas.lake, atlas.run, plots)
        self.imagery = Imagery(atlas.lake, atlas.run)
        self._story = lru_cache(8)(self._explain)

    def answer(self, path: str, query: Mapping[str, str]) -> tuple[str, bytes] | None:
        """Return a page's media type and content, or None if there is no such page."""
        atlas, lake, run = self.atlas, self.atlas.lake, self.atlas.run
        if path in _FILES:
            return f"{_FILES[path][0]}; charset=utf-8", _FILES[path][1].read_bytes()
        if tile := re.fullmatch(r"/(tiles|imagery)/(1?\d|2[0-2])/(\d{1,7})/(\d{1,7})\.png", path):
            zoom, x, y = map(int, tile.groups()[1:])
            if max(x, y) < 2**zoom and tile[1] == "tiles":
                return "image/png", atlas.image(self._choice(query), zoom, x, y)
            if max(x, y) < 2**zoom and not run.points:
                year = (
                    None
                    if query["year"] == "latest"
                    else run.years[run.years.index(int(query["year"]))]
                )
                return "image/png", self.imagery.image(year, zoom, x, y)
        if path == "/legend.json":
            return _json(key_of(run, self._choice(query)))
        if path == "/pixel.json":
            return _json(self._panel(_place(query), self._choice(query)) | self._shapes_at(query))
        if path == "/pixel.svg":
            story, span = self._story(_place(query)), self._span(self._choice(query))
            return "image/svg+xml", draw_pixel(story, save=svg, compact=True, span=span)
        if path == "/report.html":
            return "text/html; charset=utf-8", lake.storage.read(lake.report(run.run_id))
        if {f"/{NAME}": run.job.zones, "/patches.gpkg": self.features.has_patches}.get(path):
            data = lake.storage.read(lake.report(run.run_id, path[1:]))
            return "application/geopackage+sqlite3", data
        if path == "/points.json" and run.points:
            return _json(atlas.points(self._choice(query)))
        if path == "/run.json":
            imagery = {"caption": self.imagery.colours.caption, "zoom": self.imagery.least_zoom}
            imagery["year"] = (run.last_date - timedelta(120)).year  # the last with enough images
            shapes = {"patches": self.features.has_patches, "plots": bool(self.features.plots)}
            return _json(atlas.about() | shapes | {"imagery": None if run.points else imagery})
        content = self._shapes(path, query)
        return None if content is None else _json(content)

    def _shapes(self, path: str, query: Mapping[str, str]) -> Any:
        features, run = self.features, self.atlas.run
        match path:
            case "/zones.json":  # to a tenth of a pixel
                return features.zones.geojson(tolerance=run.grid.pixel_metres / 1e6)
            case "/plots.json":
                return features.plots.geojson()
            case "/alerts.json":
                return features.alerts
            case "/patches.json":
                west, south, east, north = map(float, query["box"].split(","))
                years = self._span(self._choice(query))
                return features.patches_in((west, south, east, north), *years)
            case "/find.json":
                kinds = [features.plots, features.points, features.zones, features.patches]
                return find(query.get("text", ""), run, kinds)
        return None

    def _shapes_at(self, query: Mapping[str, str]) -> dict[str, list[str]]:
        if "lon" not in query:
            return {}
        plot = int(query["plot"]) if "plot" in query else None
        rows = self.features.at(float(query["lon"]), float(query["lat"]), plot)
        return {"shapes": [row["text"] for row in rows]}

    def _choice(self, query: Mapping[str, str]) -> Choice:
        years = self.atlas.run.years
        layer = query.get("layer", "loss_year")
        first, last = int(query.get("from", years[1])), int(query.get("to", years[-1]))
        if layer == "cover":
            first = last
        elif layer in ("class", "status"):
            first, last = years[1], years[-1]
        if layer not in self.atlas.layers or not {first, last} <= {*years} or first > last:
            raise InputError("This run has no such layer or years.")
        return Choice(layer, first, last)

    def _span(self, choice: Choice) -> tuple[int, int]:
        """The first and last year that the side panel describes."""
        years = self.atlas.run.years
        return (years[1], years[-1]) if choice.layer == "cover" else choice[1:]

    def _panel(self, place: Place, choice: Choice) -> dict[str, Any]:
        atlas, run = self.atlas, self.atlas.run
        found = atlas.at(choice, self._locate(place))
        if not found:
            return {"verdict": "This place is outside the imagery of this run."}
        code, loss_year, chance = found
        legend, story = legend_of(run, choice), self._story(place)
        first, last = self._span(choice)
        events, years = story.found.events, np.array(run.years)
        outside = (years[events.last_year] < first) | (years[events.first_year] > last)
        return {
            "place": story.place(),
            "colour": legend.colours[code],
            "reading": f"{heading_of(run, choice)}: {label_of(legend, choice.layer, code)}",
            "verdict": story.verdict(Finding(first, last, loss_year, (chance or 0) / 100)),
            "events": [
                f"{line} (outside the chosen years)" if is_outside else line
                for line, is_outside in zip(story.events(), outside, strict=True)
            ],
            "figure": bool(story.found.has_data[0]),
        }

    def _locate(self, place: Place) -> Pixels:
        return locate(self.atlas.lake, self.atlas.run, place)

    def _explain(self, place: Place) -> PixelHistory:
        return explain(self.atlas.lake, self.atlas.run, self._locate(place))


def _place(query: Mapping[str, str]) -> Place:
    if "point" in query:
        return query["point"]
    lon, lat = float(query["lon"]), float(query["lat"])
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise InputError("Longitude must be from -180 to 180, and latitude from -90 to 90.")
    return lon, lat


class _Handler(BaseHTTPRequestHandler):
    server: Viewer

    def do_GET(self) -> None:
        # Guard against DNS rebinding, by which another site's page could read this server.
        if not re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", self.headers.get("Host", "")):
            return self._send(403, "text/plain", b"Open this as 127.0.0.1 or localhost.")
        parts = urlsplit(self.path)
        try:
            found = self.server.answer(parts.path, dict(parse_qsl(parts.query)))
        except (InputError, ConnectionError) as error:
            return self._send(400, *_json({"error": str(error)}))
        except (KeyError, ValueError):
            return self._send(
                400, *_json({"error": "A value in this address is missing or invalid."})
            )
        except (duckdb.Error, OSError) as error:
            return self._send(500, *_json({"error": f"The lake could not be read. {error}"}))
        return self._send(200, *found) if found else self._send(404, "text/plain", b"No such page.")

    def _send(self, status: int, kind: str, content: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")  # this port may later show another lake
        with suppress(ConnectionError):  # the map cancels requests when it is moved
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def _json(content: Any) -> tuple[str, bytes]:
    return "application/json", json.dumps(content).encode()
