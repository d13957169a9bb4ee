"""The MODIS sinusoidal grid. Rows and columns count over the whole globe unless said."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from affine import Affine

RADIUS = 6371007.181
CRS = f"+proj=sinu +R={RADIUS} +lon_0=0 +x_0=0 +y_0=0 +units=m"
TILE_METRES = np.pi * RADIUS / 18
_SNAP_PIXELS = 0.15  # subsetting tools round the origin and the pixel size


class Tile(NamedTuple):
    h: int
    v: int

    @classmethod
    def parse(cls, name: str) -> "Tile":
        found = re.fullmatch(r"h(\d\d?)v(\d\d?)", name.strip().lower())
        if not found or int(found[1]) > 35 or int(found[2]) > 17:
            raise ValueError(f"'{name}' is not a tile; they run from h00v00 to h35v17")
        return cls(int(found[1]), int(found[2]))

    def __str__(self) -> str:
        return f"h{self.h:02}v{self.v:02}"


class Window(NamedTuple):
    """Rows `top <= row < bottom` and columns `left <= col < right`."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, rows: np.ndarray, cols: np.ndarray) -> "Window":
        return cls(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    def __bool__(self) -> bool:
        return min(self.shape) > 0

    def __and__(self, other: "Window") -> "Window":
        return Window(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def __or__(self, other: "Window") -> "Window":
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def grown(self, margin: int) -> "Window":
        return Window(
            self.top - margin, self.left - margin, self.bottom + margin, self.right + margin
        )

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that covers `outer`."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return (rows >= self.top) & (rows < self.bottom) & (cols >= self.left) & (cols < self.right)

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = np.mgrid[self.top : self.bottom, self.left : self.right]
        return rows.ravel(), cols.ravel()


@dataclass(frozen=True)
class Grid:
    side: int  # pixels along a tile: 4800 at 250 m, 2400 at 500 m, 1200 at 1 km

    @property
    def pixel_metres(self) -> float:
        return TILE_METRES / self.side

    @property
    def pixel_hectares(self) -> float:
        return self.pixel_metres**2 / 1e4

    @property
    def globe(self) -> Window:
        return Window(0, 0, 18 * self.side, 36 * self.side)

    def window(self, tile: Tile) -> Window:
        top, left = tile.v * self.side, tile.h * self.side
        return Window(top, left, top + self.side, left + self.side)

    def tiles(self, window: Window) -> list[Tile]:
        top, left, bottom, right = window & self.globe
        return [
            Tile(h, v)
            for h in range(left // self.side, (right - 1) // self.side + 1)
            for v in range(top // self.side, (bottom - 1) // self.side + 1)
        ]

    def transform(self, window: Window) -> Affine:
        size = self.pixel_metres
        x, y = window.left * size - 18 * TILE_METRES, 9 * TILE_METRES - window.top * size
        return Affine(size, 0, x, 0, -size, y)

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional row and column. MODIS puts WGS84 degrees on its sphere as they are."""
        per_degree = self.side / 10
        return (90 - lat) * per_degree, (180 + lon * np.cos(np.radians(lat))) * per_degree

    def pixel_at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = self.place(lon, lat)
        return (
            np.minimum(rows, self.globe.bottom - 1).astype(np.int64),
            np.minimum(cols, self.globe.right - 1).astype(np.int64),
        )

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude. The corners of edge tiles lie beyond ±180°."""
        degrees = 10 / self.side
        lat = 90 - (rows + 0.5) * degrees
        return ((cols + 0.5) * degrees - 180) / np.cos(np.radians(lat)), lat

    def box(self, window: Window) -> tuple[float, float, float, float]:
        """West, south, east and north of a window, in degrees."""
        top, left, bottom, right = window & self.globe
        rows = [
            top,
            bottom,
            np.clip(self.globe.bottom / 2, top, bottom),
        ]  # narrowest at the equator
        lon, lat = self.centres(*np.subtract(np.meshgrid(rows, [left, right]), 0.5))
        lon = lon.clip(-180, 180)
        return float(lon.min()), float(lat.min()), float(lon.max()), float(lat.max())

    def snap(self, transform: Affine, shape: tuple[int, int]) -> Window:
        """The window that a sinusoidal raster covers. ValueError says how it misses the grid."""
        to_pixels = ~self.transform(self.globe) @ transform
        (left, top), (right, bottom) = to_pixels @ (0, 0), to_pixels @ shape[::-1]
        window = Window(round(top), round(left), round(top) + shape[0], round(left) + shape[1])
        if abs(transform.a / self.pixel_metres - 1) > 0.01:
            raise ValueError(
                f"has {transform.a:.1f} m pixels, where the product's are {self.pixel_metres:.1f} m"
            )
        miss = np.abs(np.subtract([top, left, bottom, right], window)).max()
        if miss > _SNAP_PIXELS:
            raise ValueError(f"lies {miss:.2f} of a pixel off the MODIS grid")
        return window


def snapped(transform: Affine, shape: tuple[int, int]) -> Affine | None:
    """The exact transform of a raster whose pixels, in metres, are those of a MODIS grid."""
    for grid in map(Grid, (1200, 2400, 4800)):
        with suppress(ValueError):
            return grid.transform(grid.snap(transform, shape))
    return None
