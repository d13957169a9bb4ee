"""A job's region: the pixels whose centres lie in its tiles and shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import shapely

from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.window import Window
from cpd_core.model.kernels.constants import CELL


@dataclass(frozen=True)
class Region:
    grid: Grid
    named_tiles: frozenset[Tile] | None = None
    outline: shapely.Geometry | None = None  # x is the column and y the row

    @classmethod
    def of(cls, grid: Grid, tiles: Sequence[Tile], shapes: Sequence[shapely.Geometry]) -> "Region":
        """The intersection of the tiles and the shapes, which are in degrees."""
        outlines = [_with_small_parts(on_grid(grid, shape)) for shape in shapes]
        outline = shapely.intersection_all(outlines) if shapes else None
        return cls(grid, frozenset(tiles) or None, outline)

    @property
    def tiles(self) -> list[Tile] | None:
        """The tiles that it touches. None if it has no limits."""
        if self.outline is None and self.named_tiles is None:
            return None
        if self.outline is None:
            return sorted(self.named_tiles or ())
        parts = [part for part in shapely.get_parts(self.outline) if not part.is_empty]
        near = {tile for part in parts for tile in self.grid.tiles(window_of(part))}
        return sorted(filter(self.window, near))

    def outline_in(self, tile: Tile) -> str | None:
        """The tile's part of the outline as text, to tell whether it has changed."""
        if self.outline is None:
            return None
        top, left, bottom, right = self.grid.window(tile)
        return shapely.clip_by_rect(self.outline, left, top, right, bottom).normalize().wkb_hex

    def window(self, tile: Tile) -> Window:
        """The region's part of a tile."""
        whole = self.grid.window(tile)
        if self.named_tiles is not None and tile not in self.named_tiles:
            return Window(0, 0, 0, 0)
        if self.outline is None:
            return whole
        part = shapely.clip_by_rect(self.outline, whole.left, whole.top, whole.right, whole.bottom)
        return Window(0, 0, 0, 0) if part.is_empty else window_of(part) & whole

    def surroundings(self, tile: Tile) -> Window:
        """The part of a tile that must be read: whole cells, since a pixel learns from its cell."""
        return (window := self.window(tile)) and _whole_cells(window) & self.grid.window(tile)

    def patches(self, tile: Tile, block_size: int) -> list[Window]:
        """Windows that cover a tile's `surroundings`, and leave out the land between plots.

        No block of `block_size` has pixels in two of them.
        """
        whole = self.grid.window(tile)
        if self.outline is None or not self.window(tile):
            return [self.window(tile)]
        inside = shapely.clip_by_rect(
            self.outline, whole.left, whole.top, whole.right, whole.bottom
        )

        def blocks(window: Window) -> Window:
            top, left, bottom, right = np.subtract(window, whole[:2] * 2).tolist()
            return Window(
                top // block_size,
                left // block_size,
                *(-(-n // block_size) for n in (bottom, right)),
            )

        patches: list[Window] = []
        for patch in filter(None, (window_of(part) & whole for part in shapely.get_parts(inside))):
            while joined := [other for other in patches if blocks(other) & blocks(patch)]:
                patches = [other for other in patches if other not in joined]
                patch = reduce(or_, joined, patch)
            patches.append(patch)
        return sorted(_whole_cells(patch) & whole for patch in patches)

    def with_surroundings(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Which of a window's pixels (row × col,) are in the region, and which in its cells."""
        whole = _whole_cells(window)
        rows, cols = whole.pixels()
        inside, corners = self.holds(rows, cols), [0, whole.shape[1] - 1, -whole.shape[1], -1]
        real = np.ones(len(rows), bool)
        if not self.grid.is_on_earth(rows[corners], cols[corners]).all():  # the Earth is convex
            real = self.grid.is_on_earth(rows, cols)
        cells = (inside & real).reshape(whole.shape[0] // CELL, CELL, -1, CELL).any(axis=(1, 3))
        near, asked = cells.repeat(CELL, 0).repeat(CELL, 1).ravel(), window.holds(rows, cols)
        return (inside & real)[asked], (near & real)[asked]

    def share_read(self, window: Window) -> float:
        """Roughly the share of a window that lies in the region's cells."""
        if self.outline is None:
            return 1.0
        top, left, bottom, right = _whole_cells(window)
        rows, cols = np.mgrid[top:bottom:CELL, left:right:CELL] + 0.5  # of their first centres
        cells = shapely.box(cols, rows, cols + CELL - 1, rows + CELL - 1)
        shapely.prepare(near := shapely.clip_by_rect(self.outline, left, top, right, bottom))
        return float(shapely.intersects(near, cells).mean())

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Which of these pixels are in the region."""
        inside = self.grid.extent.holds(rows, cols)
        if self.named_tiles is not None:
            windows = map(self.grid.window, self.named_tiles)
            inside &= np.any([window.holds(rows, cols) for window in windows], axis=0)
        if self.outline is not None:
            # A private copy: a prepared geometry must not be shared between threads.
            inside &= shapely.intersects_xy(
                shapely.from_wkb(self.outline.wkb), cols + 0.5, rows + 0.5
            )
        return inside


def _whole_cells(window: Window) -> Window:
    top, left, bottom, right = window
    return Window(
        top - top % CELL, left - left % CELL, bottom + -bottom % CELL, right + -right % CELL
    )


def box(
    west: float, south: float, east: float, north: float, step: float = 0.01
) -> shapely.Geometry:
    """A box in degrees. West beyond east crosses the date line. Corners are `step` apart."""
    if west > east:
        return box(west, south, 180, north, step) | box(-180, south, east, north, step)
    return shapely.segmentize(shapely.box(west, south, east, north), step)


def on_grid(grid: Grid, shapes: shapely.Geometry | np.ndarray) -> shapely.Geometry:
    """Shapes in degrees, moved to fractional columns and rows. They are cut between UTM zones."""
    sheets = grid.sheets()
    if len(sheets) == 1:
        moved = shapely.transform(shapes, lambda xy: np.column_stack(grid.place(*xy.T)[::-1]))
        return shapely.make_valid(moved, method="structure")
    every = np.atleast_1d(shapes)
    wests, _, easts, _ = shapely.bounds(every).T
    placed = np.full(len(every), None)
    for west, east, sheet in sheets:
        here = np.flatnonzero((wests < east) & (easts >= west))
        parts, crosses = every[here], (wests[here] < west) | (easts[here] > east)
        parts[crosses] = shapely.intersection(parts[crosses], box(west, -90, east, 90, step=0.1))
        for index, part in zip(here, on_grid(sheet, parts), strict=True):
            if placed[index] is None or placed[index].is_empty:
                placed[index] = part
            elif part.area or not placed[index].area:  # a polygon that only touches gives a line
                placed[index] |= part
    return placed if isinstance(shapes, np.ndarray) else placed[0] or shapes


def true_areas(grid: Grid, shapes: np.ndarray) -> np.ndarray:
    """The area on the ground of each shape from `on_grid`, in the grid's nominal pixels."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    parts, owner = parts[shapely.area(parts) > 0], owner[shapely.area(parts) > 0]
    cols, rows = shapely.get_coordinates(shapely.centroid(parts)).T
    return np.bincount(owner, shapely.area(parts) * grid.area_factors(rows, cols), len(shapes))


def windows_under(grid: Grid, bounds: Sequence[float]) -> list[Window]:
    """The pixels around a box in degrees: a window for each UTM zone, or side of the date line."""
    west, south, east, north = bounds
    parts = shapely.get_parts(on_grid(grid, box(west, south, east, north, step=0.1)))
    windows = (window_of(part).grown(2) & grid.extent for part in parts if part.area)
    return [window for window in windows if window]


def _with_small_parts(outline: shapely.Geometry) -> shapely.Geometry:
    """A polygon with no pixel's centre would vanish, so it gets the pixels that it touches."""
    parts, added = shapely.get_parts(shapely.get_parts(outline)), []
    inner = shapely.get_coordinates(shapely.point_on_surface(parts))
    for part in parts[
        (shapely.area(parts) > 0) & ~shapely.intersects_xy(parts, *(np.floor(inner) + 0.5).T)
    ]:
        if shapely.buffer(part, -0.71).is_empty:  # else a circle in it holds a centre
            rows, cols = window_of(part).pixels()
            if not shapely.intersects_xy(part, cols + 0.5, rows + 0.5).any():
                squares = shapely.box(cols + 1e-6, rows + 1e-6, cols + 1 - 1e-6, rows + 1 - 1e-6)
                added += [*squares[shapely.intersects(part, squares)]]
    return shapely.union_all([outline, *added]) if added else outline


def window_of(shape: shapely.Geometry) -> Window:
    """The pixels around a shape whose x is the column and whose y is the row."""
    left, top, right, bottom = shape.bounds
    return Window(int(top), int(left), int(bottom) + 1, int(right) + 1)
