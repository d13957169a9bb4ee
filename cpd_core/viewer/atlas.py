"""A run's layers, as a web map asks for them."""

import io
import threading
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from PIL import Image

from cpd_core.lake.layout import Lake
from cpd_core.lake.maps import Legend
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.lake.zone_file import read_zones
from cpd_core.modis.grid import Tile, Window
from cpd_core.report import layers, summary
from cpd_core.viewer.queries import Choice, codes_query

_SIDE = 256
_HELD = 16  # layers of tiles


class Atlas:
    def __init__(self, lake: Lake, run: Run) -> None:
        self.lake, self.run, self.grid = lake, run, run.job.selection.product.grid
        self.windows = {Tile.parse(tile): Window(*window) for tile, window in run.tiles.items()}
        self._tables = connect(lake, run, "changes events trajectories")
        self._lock, self._held = threading.Lock(), lru_cache(_HELD)(self._codes_of_tile)
        all_ = layers.legends(run.years, run.classes, False, True, True)
        self.layers = {
            "loss_year": ("Year of loss", all_["change_year"]),
            "probability": (
                "Chance of a loss" + " in any year" * (not run.has_trajectories),
                all_["p_change"],
            ),
        }
        if run.has_trajectories:
            self.layers["cover"] = "Cover in the last year chosen", layers.cover_legend()
        if run.model:
            self.layers["class"] = "Into what", all_["to_class"]
        self.layers["status"] = "What became of it", all_["status"]

    def about(self) -> dict[str, Any]:
        with self._lock:
            query = "select min(lat), min(lon), max(lat), max(lon) from changes"
            bounds = self._tables.sql(query).fetchall()[0]
        return {
            "name": self.run.job.name,
            "run": self.run.run_id,
            "headline": summary.headline(self.run),
            "years": self.run.years,
            "points": self.run.points,
            "zones": bool(self.run.job.zones),
            "bounds": [bounds[:2], bounds[2:]],
            "layers": {
                name: {"title": title, "key": _key_of(legend)}
                for name, (title, legend) in self.layers.items()
            },
        }

    def zones(self) -> dict[str, Any]:
        shapes, fields = read_zones(self.lake, self.run)
        shapes = shapely.simplify(shapes, self.grid.pixel_metres / 1e6)  # a tenth of a pixel
        features = [
            {
                "type": "Feature",
                "geometry": shape.__geo_interface__,
                "properties": {"name": name, "lost": None if np.isnan(lost) else lost},
            }
            for shape, name, lost in zip(
                shapes, fields.get("zone", []), fields.get("lost", []), strict=True
            )
        ]
        return {"type": "FeatureCollection", "features": features}

    def image(self, choice: Choice, zoom: int, x: int, y: int) -> bytes:
        """One square of the Web Mercator pyramid."""
        across, down = ((at + (np.arange(_SIDE) + 0.5) / _SIDE) / 2**zoom for at in (x, y))
        lat = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * down))))
        rows, cols = self.grid.pixel_at(*np.meshgrid(360 * across - 180, lat))
        codes = np.full(rows.shape, -1)
        for tile, window in self.windows.items():
            if (inside := window.holds(rows, cols)).any():
                with self._lock:
                    held = self._held(choice, tile)
                codes[inside] = held[rows[inside] - window.top, cols[inside] - window.left]
        palette = np.rint(255 * layers.palette_of(self.layers[choice.layer][1])).astype(np.uint8)
        Image.fromarray(palette[codes]).save(stream := io.BytesIO(), "png", compress_level=1)
        return stream.getvalue()

    def points(self, choice: Choice) -> list[tuple[Any, ...]]:
        """Id, latitude, longitude and colour; those that changed last, to be drawn on top."""
        colours = self.layers[choice.layer][1].colours
        query = f"""select point_id, lat, lon, code from ({codes_query(self.run, choice)}) c
            right join changes using (point_id) order by code nulls first"""
        with self._lock:
            rows = self._tables.execute(query, [[*self.run.classes]]).fetchall()
        return [(*place, colours.get(code, "#ffffff")) for *place, code in rows]

    def _codes_of_tile(self, choice: Choice, tile: Tile) -> np.ndarray:
        query = f"select row, col, code from ({codes_query(self.run, choice)}) where tile = ?"
        found = self._tables.execute(query, [[*self.run.classes], str(tile)]).fetchnumpy()
        window, corner = self.windows[tile], self.grid.window(tile)
        codes = np.full(window.shape, -1, np.int16)
        rows, cols = (np.asarray(found[name]) for name in ("row", "col"))
        codes[rows + corner.top - window.top, cols + corner.left - window.left] = found["code"]
        return codes


def _key_of(legend: Legend) -> dict[str, Any]:
    """Swatches for codes that are names, and a ramp for those that are quantities."""
    ramp = sorted(legend.colours.keys() - legend.labels.keys())
    ends = [f"{code}%" if legend.scale < 1 else str(code) for code in ramp[:1] + ramp[-1:]]
    return {
        "swatches": [
            (label, legend.colours[code]) for code, label in layers.in_plain_words(legend).items()
        ],
        "ramp": [legend.colours[code] for code in ramp],
        "ends": ends,
    }
