"""A square picture of the land around a plot, with north up, and the pixels that it shows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from rasterio import features

from cpd_core.files.vectors.shapes import parts_in
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels

SIDE = 256  # dots of a picture
_METRES_A_DEGREE = 111_200
_FEWEST_PIXELS = 20  # along a picture's side
_MARGIN = 1.4  # times the plot's own width


@dataclass(frozen=True)
class Frame:
    """Its dots are numbered from the top left.

    Attributes:
        lon, lat: Its middle.
        metres: Its side.
        shape: The parcels of the plot that it shows, in degrees.
        shows_loss: The plot has a loss to mark. Harvests on fields are not marked.
    """

    grid: Grid
    lon: float
    lat: float
    metres: float
    shape: shapely.Geometry
    shows_loss: bool

    @classmethod
    def around(cls, grid: Grid, plot: shapely.Geometry, place: shapely.Point | None) -> "Frame":
        """Show the parcel at `place`, or else the largest, with the parcels that lie near it."""
        parts, least = parts_in(plot), _FEWEST_PIXELS * grid.pixel_metres
        main = parts[np.argmin(shapely.distance(parts, place) if place else -shapely.area(parts))]
        middle = main.centroid.x  # a plot on the date line has parts on both sides
        parts = shapely.transform(parts, lambda xy: xy - [360, 0] * np.round((xy - middle) / 360))
        reach = max(main.envelope.length / 2, 2 * least / _METRES_A_DEGREE)
        near = shapely.geometrycollections(parts[shapely.dwithin(parts, main, reach)])
        west, south, east, north = near.bounds
        lon, lat = (west + east) / 2, (south + north) / 2
        degrees = max((east - west) * np.cos(np.radians(lat)), north - south)
        metres = max(_MARGIN * degrees * _METRES_A_DEGREE, least)
        return cls(grid, lon, lat, metres, near, place is not None)

    def close_to(self, place: shapely.Point, hectares: float) -> "Frame | None":
        """A closer view of a loss, if it is too small to be seen in this one."""
        metres = max(400 * hectares**0.5, 2 * _FEWEST_PIXELS * self.grid.pixel_metres)
        is_closer = metres < self.metres / 2
        return replace(self, lon=place.x, lat=place.y, metres=metres) if is_closer else None

    @property
    def _degrees_a_dot(self) -> np.ndarray:
        step = self.metres / SIDE / _METRES_A_DEGREE
        return np.array([step / np.cos(np.radians(self.lat)), -step])

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The shape, in dots."""
        middle = self.lon, self.lat
        return shapely.transform(
            self.shape, lambda xy: (xy - middle) / self._degrees_a_dot + SIDE / 2
        )

    @cached_property
    def pixels(self) -> tuple[Pixels, np.ndarray]:
        """The pixels that it shows, and the index (SIDE, SIDE) of each dot's pixel."""
        across, down = np.outer(self._degrees_a_dot, np.arange(SIDE) + 0.5 - SIDE / 2)
        lon, lat = np.meshgrid((self.lon + across + 180) % 360 - 180, self.lat + down)
        every = Pixels(*self.grid.pixel_at(lon.ravel(), lat.ravel()))
        _, first, index = np.unique(every.places, return_index=True, return_inverse=True)
        return every[first], index.reshape(SIDE, SIDE).astype(np.int32)

    @cached_property
    def weights(self) -> np.ndarray:
        """(pixel,): how many of its dots are in the plot."""
        pixels, index = self.pixels
        inside = features.rasterize(parts_in(self.outline), (SIDE, SIDE), all_touched=True)
        return np.bincount(index.ravel(), inside.ravel(), len(pixels))

    def traced(self, chosen: np.ndarray) -> shapely.Geometry:
        """The outline of some of its pixels, in dots."""
        mask = chosen[self.pixels[1]]
        shapes = [shapely.geometry.shape(s) for s, _ in features.shapes(np.uint8(mask), mask)]
        return shapely.multipolygons(shapes).simplify(1) if shapes else shapely.Polygon()
