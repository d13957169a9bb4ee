"""A grid of pixels in any CRS, cut into square tiles."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pyproj
from affine import Affine

from cpd_core.grid.window import Window

_SNAP_PIXELS = 0.15  # subsetting tools round the origin and the pixel size
FAR_AWAY = -1e9  # row and column of a place that the grid cannot show
_AREA_STEP = 32  # a pixel's true area is computed once for each square of this side


class Tile(NamedTuple):
    """A tile's position in its grid: `h` counts from the left and `v` from the top."""

    h: int
    v: int

    @classmethod
    def parse(cls, name: str) -> "Tile":
        """Read a name such as "h12v10". Raises ValueError for any other text."""
        if not (found := re.fullmatch(r"h(\d{1,4})v(\d{1,4})", name.strip().lower())):
            raise ValueError(f"'{name}' is not a tile, such as h12v10")
        return cls(int(found[1]), int(found[2]))

    def __str__(self) -> str:
        return f"h{self.h:02}v{self.v:02}"


@dataclass(frozen=True)
class Grid:
    """Rows and columns count from the top left of the whole grid, not of a tile.

    Attributes:
        crs: Any text that PROJ accepts, such as "EPSG:32721".
        affine: Maps (column, row) to the CRS's (x, y), as a GeoTIFF's transform does.
        shape: Rows and columns of the whole grid.
        tile_size: Pixels along the side of a tile. A tile-year is the unit of ingest.
    """

    crs: str
    affine: Affine
    shape: tuple[int, int]
    tile_size: int = 2400

    @property
    def extent(self) -> Window:
        return Window(0, 0, *self.shape)

    @cached_property
    def pixel_metres(self) -> float:
        """The side of a square with a pixel's area on the map or, in degrees, mid-grid."""
        if (crs := parse_crs(self.crs)).is_geographic:
            return float(self._ground_areas(*np.divide(self.shape, 2)[:, None])[0] ** 0.5)
        return abs(self.affine.determinant) ** 0.5 * crs.axis_info[0].unit_conversion_factor

    @property
    def pixel_hectares(self) -> float:
        """A pixel's nominal area. Multiply it by `area_factors` for its area on the ground."""
        return self.pixel_metres**2 / 1e4

    def area_factors(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Each pixel's true area over its nominal area. It is 1 in an equal-area CRS."""
        if _is_equal_area(self.crs):
            return np.ones(len(rows))
        squares, which = np.unique(rows // _AREA_STEP + 1j * (cols // _AREA_STEP), False, True)
        middles = ((at + 0.5) * _AREA_STEP for at in (squares.real, squares.imag))
        with np.errstate(invalid="ignore"):  # far outside the CRS's own area
            factors = self._ground_areas(*middles) / self.pixel_metres**2
        return np.where(np.isfinite(factors), factors, 1)[which]

    def _ground_areas(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """In square metres, from the two sides of each pixel as vectors from the Earth's centre."""
        to_space = _transformer(4326, 4978).transform
        corner, below, beside = (
            np.column_stack(to_space(*self.centres(rows + down, cols + across), 0.0 * rows))
            for down, across in [(0, 0), (1, 0), (0, 1)]
        )
        return np.linalg.norm(np.cross(below - corner, beside - corner), axis=1)

    @property
    def is_placed(self) -> bool:
        """False for the stand-in grid of points that have no coordinates."""
        return True

    def sheet(self, window: Window) -> "Grid":
        """A grid in one CRS that numbers this window's pixels as this grid does."""
        return self

    def sheets(self) -> list[tuple[float, float, "Grid"]]:
        """The west and east longitude of each part that has one CRS, with its `sheet`."""
        return [(-180, 180, self)]

    def window(self, tile: Tile) -> Window:
        """The pixels of a tile. It is empty if the grid has no such tile."""
        top, left = tile.v * self.tile_size, tile.h * self.tile_size
        return Window(top, left, top + self.tile_size, left + self.tile_size) & self.extent

    def tiles(self, window: Window) -> list[Tile]:
        """The tiles that a window touches."""
        top, left, bottom, right = window & self.extent
        return [
            Tile(h, v)
            for h in range(left // self.tile_size, (right - 1) // self.tile_size + 1)
            for v in range(top // self.tile_size, (bottom - 1) // self.tile_size + 1)
        ]

    def transform(self, window: Window) -> Affine:
        """The transform of a raster that covers the window."""
        return self.affine @ Affine.translation(window.left, window.top)

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional rows and columns of places in degrees. They may lie outside the extent."""
        rows, cols = self.place_at(*project(self.crs, lon, lat))
        blank = np.isnan(lon + lat)
        return np.where(blank, np.nan, rows), np.where(blank, np.nan, cols)

    def place_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for coordinates in its CRS."""
        if parse_crs(self.crs).is_geographic and (self.affine @ self.shape[::-1])[0] > 181:
            x = x % 360  # its longitudes run from 0 to 360
        with np.errstate(invalid="ignore"):
            cols, rows = apply(~self.affine, x, y)
        known = np.isfinite(rows)
        return np.where(known, rows, FAR_AWAY), np.where(known, cols, FAR_AWAY)

    def pixel_at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of the pixels that hold these places."""
        # Round first, so that a place on a pixel's edge gets the same pixel on every machine.
        rows, cols = (at.round(6) for at in self.place(lon, lat))
        rows, cols = rows - (rows == self.shape[0]), cols - (cols == self.shape[1])
        return np.floor(rows).astype(np.int64), np.floor(cols).astype(np.int64)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes of pixel centres."""
        x, y = apply(self.affine, np.add(cols, 0.5), np.add(rows, 0.5))
        lon, lat = _transformer(4326, self.crs).transform(x, y, direction="INVERSE")
        return np.asarray(lon), np.asarray(lat)

    def is_on_earth(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """False in the empty corners of a world map, whose places belong to other pixels."""
        return np.abs(self.place(*self.centres(rows, cols))[1] - cols - 0.5) < 0.5

    def box(self, window: Window) -> tuple[float, float, float, float]:
        """West, south, east and north of a window, in degrees."""
        top, left, bottom, right = window & self.extent
        rows, cols = np.meshgrid(np.linspace(top, bottom, 101), np.linspace(left, right, 101))
        lon, lat = self.centres(rows - 0.5, cols - 0.5)
        map_edge = np.where(cols < self.shape[1] / 2, -180, 180)
        lon = np.where(self.sheet(window).is_on_earth(rows - 0.5, cols - 0.5), lon, map_edge)
        return float(lon.min()), float(lat.min()), float(lon.max()), float(lat.max())

    def snap(self, transform: Affine, shape: tuple[int, int]) -> Window:
        """The window that a raster in this CRS covers.

        Args:
            transform: The raster's transform.
            shape: Its rows and columns.

        Raises:
            ValueError: Its pixels are not the grid's. The message says how they differ.
        """
        to_pixels = ~self.affine @ transform
        (left, top), (right, bottom) = to_pixels @ (0, 0), to_pixels @ shape[::-1]
        window = Window(round(top), round(left), round(top) + shape[0], round(left) + shape[1])
        if abs(to_pixels.a - 1) > 0.01:
            raise ValueError(
                f"has {transform.a:.1f} m pixels, where the product's are {self.pixel_metres:.1f} m"
            )
        miss = np.abs(np.subtract([top, left, bottom, right], window)).max()
        if miss > _SNAP_PIXELS:
            raise ValueError(f"lies {miss:.2f} of a pixel off the product's grid")
        return window


def apply(t: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An affine transform of arrays of coordinates."""
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


def project(crs: str, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of places in degrees."""
    x, y = _transformer(4326, crs).transform(np.clip(lon, -180, 180), np.clip(lat, -90, 90))
    return np.asarray(x), np.asarray(y)


parse_crs = lru_cache(64)(pyproj.CRS)


@lru_cache(256)
def same_crs(one: str, other: str) -> bool:
    """Whether two texts describe one CRS."""
    return one == other or parse_crs(one) == parse_crs(other)


@lru_cache(256)
def _transformer(source: int, target: int | str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(64)
def _is_equal_area(crs: str) -> bool:
    return bool(re.search("Equal Area|Sinusoidal", parse_crs(crs).to_wkt()))
