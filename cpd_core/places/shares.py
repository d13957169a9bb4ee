"""The exact share of each pixel that lies inside a polygon."""

from collections.abc import Callable

import numpy as np
import shapely

from cpd_core.files.vectors.shapes import parts_in
from cpd_core.grid.grid import Grid
from cpd_core.grid.utm import UtmZones
from cpd_core.grid.window import Window


def shares_of(shape: shapely.Geometry, window: Window) -> np.ndarray:
    """Compute the share of each pixel of a window that a shape covers.

    The outline is cut at the pixels' edges. Each piece adds its signed height to all that lies to
    its right, so a cumulative sum along each row gives the areas.

    Args:
        shape: A valid geometry whose x is the grid's column and whose y is its row.

    Returns:
        An array (row, col) of the window's shape, from 0 to 1.
    """
    top, left, bottom, right = window
    parts = parts_in(shapely.clip_by_rect(shape, left, top, right, bottom))
    rings = shapely.get_rings(shapely.normalize(parts))  # holes then wind the other way
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, joined = corners - (left, top), ring[1:] == ring[:-1]
    start, end = _cut_at_pixel_edges(corners[:-1][joined], corners[1:][joined])
    height, width = window.shape
    x, y = ((start + end) / 2).T
    row, col = y.astype(int).clip(0, height - 1), x.astype(int).clip(0, width - 1)
    rise, place = end[:, 1] - start[:, 1], row * (width + 1) + col
    steps = np.bincount(
        np.append(place, place + 1),
        np.append(rise * (col + 1 - x), rise * (x - col)),
        height * (width + 1),
    )
    return np.abs(steps.reshape(height, -1).cumsum(axis=1)[:, :-1]).round(9)


def with_border_shares(
    grid: Grid, window: Window, shares_in: Callable[[Window], np.ndarray]
) -> np.ndarray:
    """A window's shares, plus those of unused pixels beside it, at the border of a UTM zone."""
    wider = window.grown(1)
    if (
        not isinstance(grid, UtmZones)
        or grid.is_on_earth(*np.meshgrid(wider[::2], wider[1::2])).all()
    ):
        return shares_in(window)
    shares, moved = shares_in(wider), np.zeros(wider.shape)
    rows, cols = np.nonzero(shares)
    used = grid.columns_used(rows + wider.top, cols + wider.left) - wider.left
    np.add.at(moved, (rows, used.clip(0, wider.shape[1] - 1)), shares[rows, cols])
    return moved[window.within(wider)]


def _cut_at_pixel_edges(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split segments, given by their ends (segment, 2), wherever x or y is a whole number."""
    every = np.arange(len(start))
    edges, along = [every, every], [np.zeros(len(start)), np.ones(len(start))]
    for a, b in zip(start.T, end.T, strict=True):
        first = np.floor(np.minimum(a, b)) + 1
        counts = (np.ceil(np.maximum(a, b)) - first).clip(0).astype(int)
        edge = np.repeat(every, counts)
        line = first[edge] + np.arange(len(edge)) - (counts.cumsum() - counts)[edge]
        edges.append(edge)
        along.append((line - a[edge]) / (b - a)[edge])
    edge, part = np.concatenate(edges), np.concatenate(along)
    order = np.lexsort((part, edge))
    edge, part = edge[order], part[order]
    cuts, same = start[edge] + part[:, None] * (end - start)[edge], edge[1:] == edge[:-1]
    return cuts[:-1][same], cuts[1:][same]
