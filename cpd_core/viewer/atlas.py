"""A run's layers, in the forms that a web map needs."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.report import layers, summary
from cpd_core.viewer.legends import legend_of, titles_of
from cpd_core.viewer.queries import LATER, UNSEEN, Choice, codes_query
from cpd_core.viewer.tiles import pixels_under, png

_CACHED = 16  # arrays of codes, each for one layer of one of the grid's tiles


class Atlas:
    """Reads one run's tables for the map. Several threads may use it at once."""

    def __init__(self, lake: Lake, run: Run) -> None:
        self.lake, self.run, self.grid = lake, run, run.grid
        self.windows = {Tile.parse(tile): Window(*window) for tile, window in run.tiles.items()}
        yearly = "events trajectories" if run.has_trajectories else "posteriors pixel_years"
        self._tables = connect(lake, run, f"changes {yearly}")
        self._lock = threading.Lock()  # a DuckDB connection serves one thread at a time
        self._cached_codes = lru_cache(_CACHED)(self._codes_of_tile)
        self.layers = titles_of(run)

    def about(self) -> dict[str, Any]:
        """Describe the run for the page: its name, headline, years, bounds and layers."""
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
            "zoom": round(np.log2(2e6 / self.grid.pixel_metres)),  # at which a pixel is plain
            "layers": self.layers,
        }

    def image(self, choice: Choice, zoom: int, x: int, y: int) -> bytes:
        """Draw one Web Mercator tile as a PNG."""
        rows, cols = pixels_under(self.grid, zoom, x, y)
        codes = np.full(rows.shape, -1)
        for tile, window in self.windows.items():
            inside = window.holds(rows, cols)
            if inside.any():
                with self._lock:
                    tile_codes = self._cached_codes(choice, tile)
                codes[inside] = tile_codes[rows[inside] - window.top, cols[inside] - window.left]
        return png(layers.palette_of(legend_of(self.run, choice))[codes])

    def points(self, choice: Choice) -> list[tuple[Any, ...]]:
        """List each point's id, latitude, longitude and colour. Changes come last, on top."""
        colours = legend_of(self.run, choice).colours
        query = f"""select point_id, lat, lon, code from ({codes_query(self.run, choice, "true")})
            join changes using (point_id)
            order by if(code between {UNSEEN} and {LATER}, 0.5, code), point_id"""
        with self._lock:
            rows = self._tables.execute(query, [[*self.run.classes]]).fetchall()
        return [(*place, colours[code]) for *place, code in rows]

    def at(self, choice: Choice, pixel: Pixels) -> tuple[Any, ...] | None:
        """Return a pixel's code, year of loss and chance in per cent. None if the run lacks it."""
        if not self.grid.extent.holds(pixel.rows, pixel.cols)[0]:
            return None
        (tile,), side = self.grid.tiles(pixel.window), self.grid.tile_size
        here = f"tile = '{tile}' and row = {pixel.rows[0] % side} and col = {pixel.cols[0] % side}"
        query = f"""select code, loss_year, chance from ({codes_query(self.run, choice, here)})
            where point_id is not distinct from ?"""
        point = None if pixel.ids is None else str(pixel.ids[0])
        with self._lock:
            rows = self._tables.execute(query, [[*self.run.classes], point]).fetchall()
        return rows[0] if rows else None

    def _codes_of_tile(self, choice: Choice, tile: Tile) -> np.ndarray:
        here = f"tile = '{tile}'"
        query = f"select row, col, code from ({codes_query(self.run, choice, here)})"
        found = self._tables.execute(query, [[*self.run.classes]]).fetchnumpy()
        window, corner = self.windows[tile], self.grid.window(tile)
        codes = np.full(window.shape, -1, np.int16)
        rows, cols = (np.asarray(found[name]) for name in ("row", "col"))
        codes[rows + corner.top - window.top, cols + corner.left - window.left] = found["code"]
        return codes
