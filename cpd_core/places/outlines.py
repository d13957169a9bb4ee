"""The outlines of groups of pixels, in degrees."""

from itertools import chain

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio import features

from cpd_core.grid.grid import Grid
from cpd_core.grid.window import Window

_SQUARE = 500  # pixels along the side of what is traced at once
_LONGEST_SIDE = 20  # pixels; a straight side on the grid is a curve in degrees


def outlines_of(
    grid: Grid, rows: np.ndarray, cols: np.ndarray, layer: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """A MultiPolygon for each group, numbered from 0. Groups of one `layer` share no pixel."""
    if not len(group):
        return np.empty(0, object)
    squares = pd.DataFrame({"layer": layer, "row": rows // _SQUARE, "col": cols // _SQUARE})
    members = squares.groupby([*squares]).indices.values()
    traced = [_trace(rows[each], cols[each], group[each]) for each in members]
    shapes = _collect(*map(np.concatenate, zip(*traced, strict=True)))
    is_cut = np.bincount(np.concatenate([np.unique(owner) for _, owner in traced])) > 1
    shapes[is_cut] = [shapely.union_all(each.geoms).simplify(0) for each in shapes[is_cut]]
    shapes = shapely.segmentize(shapely.normalize(shapes), _LONGEST_SIDE)

    parts, owner = shapely.get_parts(shapes, return_index=True)
    corners, part = shapely.get_coordinates(parts, return_index=True)
    lon, lat = grid.centres(corners[:, 1] - 0.5, corners[:, 0] - 0.5)
    # A pixel on the date line reaches a little beyond it, and not around the world.
    lon -= 360 * np.round((lon - lon[part.searchsorted(part)]) / 360)
    shapes = _collect(shapely.set_coordinates(parts, np.column_stack([lon, lat])), owner)
    overlaps = ~shapely.is_valid(shapes)  # as pixels of two UTM zones do
    shapes[overlaps] = shapely.make_valid(shapes[overlaps], method="structure")
    return shapely.orient_polygons(_collect(*shapely.get_parts(shapes, return_index=True)))


def _trace(rows: np.ndarray, cols: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Polygons in columns and rows, and the group of each."""
    window = Window.around(rows, cols)
    image = np.full(window.shape, -1, np.int32)
    image[rows - window.top, cols - window.left] = group
    corner = Affine.translation(window.left, window.top)
    polygons, owner = zip(*features.shapes(image, image >= 0, transform=corner), strict=True)
    rings = [ring for polygon in polygons for ring in polygon["coordinates"]]
    corners = np.array([*chain.from_iterable(rings)])
    made = shapely.linearrings(corners, indices=_owners(rings))
    holders = _owners([polygon["coordinates"] for polygon in polygons])
    return shapely.polygons(made, indices=holders), np.array(owner, int)


def _owners(lists: list[list[object]]) -> np.ndarray:
    return np.arange(len(lists)).repeat([*map(len, lists)])


def _collect(polygons: np.ndarray, owner: np.ndarray) -> np.ndarray:
    order = np.argsort(owner, kind="stable")
    return shapely.multipolygons(polygons[order], indices=owner[order])
