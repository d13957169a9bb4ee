"""The 60 UTM zones side by side, as one grid on which Landsat and Sentinel-2 keep their pixels."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Self

import numpy as np
from affine import Affine

from cpd_core.grid.grid import FAR_AWAY, Grid, parse_crs
from cpd_core.grid.window import Window

_COLUMNS = 200_000  # of each zone. With tiles of 2000, zone 21 has the tiles h2100 to h2199
_REACH = 8  # degrees from its meridian, up to which a zone may serve its neighbours' land
_POLE = 10_000_000  # metres from the equator, and the false northing of the southern zones

Lattice = tuple[int, float, float]  # an EPSG code, and the x and y of any corner of a pixel


@dataclass(frozen=True)
class UtmZones(Grid):
    """Every place belongs to one zone, so land where scenes of two zones overlap counts once.

    `crs` and `affine` give only the size of a pixel. For a file or a map, use `sheet`.

    Attributes:
        lattices: The zones in which the imagery is stored. A place belongs to the nearest of
            these or, if none is near, to its own zone.
        edge: In the other zones, pixels' edges lie at this many metres plus whole pixels.
    """

    lattices: tuple[Lattice, ...] = ()
    edge: float = 0

    @classmethod
    def of(
        cls, metres: float, tile_size: int, lattices: Iterable[Lattice] = (), edge: float = 0
    ) -> Self:
        """The zones with pixels of this size."""
        shape = int(2 * _POLE / metres), 61 * _COLUMNS
        reduced = sorted((code, x % metres, y % metres) for code, x, y in lattices)
        return cls("EPSG:32631", Affine.scale(metres, -metres), shape, tile_size, (*reduced,), edge)

    @cached_property
    def _zone_of_degree(self) -> np.ndarray:
        """The zone of each whole degree of longitude, from 180° west."""
        middles, zones = np.arange(-179.5, 180), np.arange(360) // 6 + 1
        stored = np.array([code % 100 for code, _, _ in self.lattices], int)
        if not len(stored):
            return zones
        away = np.abs((middles[:, None] - (6 * stored - 183) + 180) % 360 - 180)
        return np.where(away.min(axis=1) < _REACH, stored[away.argmin(axis=1)], zones)

    def _sheet(self, zone: int) -> Grid:
        usual = 32600 + zone, self.edge, self.edge
        code, x, y = next((each for each in self.lattices if each[0] % 100 == zone), usual)
        size, top = self.affine.a, _POLE * (1 + (code > 32700))
        left = x + (500_000 // size - _COLUMNS // 2 - zone * _COLUMNS) * size
        affine = Affine(size, 0, left, 0, -size, y + top // size * size)
        return Grid(f"EPSG:{code}", affine, self.shape, self.tile_size)

    def sheet(self, window: Window) -> Grid:
        return self._sheet(window.left // _COLUMNS)

    def sheets(self) -> list[tuple[float, float, Grid]]:
        runs = groupby(range(-180, 180), lambda west: int(self._zone_of_degree[west + 180]))
        spans = [(zone, [*degrees]) for zone, degrees in runs]
        return [(degrees[0], degrees[-1] + 1, self._sheet(zone)) for zone, degrees in spans]

    def place(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
        zones = self._zone_of_degree[np.clip(np.nan_to_num(lon) + 180, 0, 359).astype(int)]
        rows, cols = np.full(lon.shape, FAR_AWAY), np.full(lon.shape, FAR_AWAY)
        for zone in np.unique(zones).tolist():
            here = zones == zone
            rows[here], cols[here] = self._sheet(zone).place(lon[here], lat[here])
        return rows, cols

    def pixel_at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = map(np.array, super().pixel_at(lon, lat))
        near = (np.abs(lon - np.round(lon)) < 0.01) & self.extent.holds(rows, cols)
        cols[near] = self.columns_used(rows[near], cols[near])
        return rows, cols

    def columns_used(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """A pixel whose centre is just across its zone's border gives way to its neighbour."""
        lon = self.centres(rows, cols)[0]
        inward = np.where(lon < np.round(lon), 1, -1)  # borders are at whole degrees
        return cols + inward * ~self.is_on_earth(rows, cols)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = np.broadcast_arrays(rows, cols)
        zones = np.clip(cols // _COLUMNS, 1, 60).astype(int)
        lon, lat = np.empty(rows.shape), np.empty(rows.shape)
        for zone in np.flatnonzero(np.bincount(zones.ravel())).tolist():
            here = zones == zone
            lon[here], lat[here] = self._sheet(zone).centres(rows[here], cols[here])
        return lon, lat

    def is_on_earth(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        degree = np.clip(self.centres(rows, cols)[0] + 180, 0, 359).astype(int)
        return self._zone_of_degree[degree] == cols // _COLUMNS


@lru_cache(256)
def utm_code(crs: str) -> int | None:
    """The EPSG code of a CRS that is a UTM zone on WGS 84. None for any other."""
    code = parse_crs(crs).to_epsg() or 0
    return code if code // 100 in (326, 327) and 1 <= code % 100 <= 60 else None
