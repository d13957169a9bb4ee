"""Work out which land a plot is, from the outlines, points and areas that its row gives."""

from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np
import pyproj
import shapely
from shapely import Geometry

from cpd_core.errors import listed
from cpd_core.files.table import Table
from cpd_core.files.vectors.repair import DEGREES, repair
from cpd_core.files.vectors.shapes import (
    ERRORS,
    FEW_CORNERS,
    FLAT,
    SELF_CROSSING,
    UNREADABLE,
    Shape,
    collect,
    combine,
    geometries_of,
    parts_in,
    swap_axes,
)
from cpd_core.plots import columns as plot_columns

OPEN_LINE = "a line that is no outline"
POINT_ONLY = "no outline, so the point beside it is used"
LATITUDE_FIRST = "an outline with latitude first, as the point beside it shows"
_MAYBE_CORNERS = "points that may be the corners of an outline"
_SHARED_AREA = "several points with one area"

_CORNER_NAMES = ("vertex", "vertex_index", "vertex_id", "vertice", "vértice", "corner", "corner_id")
_MAY_HOLD_LINES = shapely.LineString, shapely.MultiLineString, shapely.GeometryCollection
_EARTH_RADIUS = 6371007.181  # metres, of the sphere that has the area of the WGS84 ellipsoid
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)  # a circle is drawn with 32 corners


@dataclass(slots=True)
class Plot(Shape):
    """A plot's land, in degrees, with the issues that were found while reading it."""

    id: str = ""
    row: int = 0  # in its layer or table, from 0
    drawn: Geometry | None = None  # the same, but a point with an area is still a point
    # If the row can be read in a second way: the land that it would then be, and the reason.
    alternative: tuple[Geometry, str] | None = None


def locate(plots: list[Plot], table: Table, crs: pyproj.CRS, notes: list[str]) -> None:
    """Give each plot that has no outline yet the outline in its row, or else a point, in place.

    Args:
        plots: One for each row of the table.
        crs: The CRS of the columns that hold geometries.
        notes: Messages for the user are added to it.
    """
    has_outline = shapely.get_dimensions(geometries_of(plots)) > 0
    if has_outline.all():
        return
    columns = plot_columns.shape_columns(table)
    if len(columns) > 1:
        notes.append(f"The shapes are from the columns {listed([name for name, _ in columns])}.")
    repair([cell for _, cells in columns for cell in cells], crs, drop_outliers=True)
    points, outlines = _points_and_outlines(columns, len(plots))
    centres = plot_columns.points(table) if any(plot.geometry is None for plot in plots) else []
    repair(centres, DEGREES, drop_outliers=True)
    any_outlines = any(outline.geometry for outline in outlines)
    for plot, point, outline in zip(plots, points, outlines, strict=True):
        if has_outline[plot.row]:
            continue
        for fallback in [centres[plot.row], point] if centres else [point]:
            if plot.geometry is None:
                plot.geometry, plot.issues = fallback.geometry, plot.issues | fallback.issues
        if outline.geometry:
            _use_outline(plot, outline)
            continue
        plot.issues |= outline.issues
        if any_outlines and plot.geometry:
            plot.issues.add(POINT_ONLY)
        # A form may ask for each corner in a question of its own.
        if len(columns) > 2 and point.geometry and point.geometry.convex_hull.area:
            plot.alternative = point.geometry.convex_hull, _MAYBE_CORNERS


def _points_and_outlines(
    columns: list[tuple[str, list[Shape]]], count: int
) -> tuple[list[Shape], list[Shape]]:
    """For each row, all the points in its cells, and all the outlines."""
    points: list[list[Shape]] = [[] for _ in range(count)]
    outlines: list[list[Shape]] = [[] for _ in range(count)]
    for header, cells in columns:
        dimensions = shapely.get_dimensions(geometries_of(cells))
        only_points = dimensions.max() == 0 and not plot_columns.is_outline_name(header)
        for row, cell in enumerate(cells):
            is_point = only_points or (dimensions[row] == 0 and cell.issues.isdisjoint(ERRORS))
            group = points[row] if is_point else outlines[row]
            if cell not in group:
                group.append(cell)
    return [combine(row) for row in points], [combine(row) for row in outlines]


def _use_outline(plot: Plot, outline: Shape) -> None:
    """Replace a plot's point, and that point's issues. The point shows the order of the axes."""
    point, plot.geometry, plot.issues = plot.geometry, outline.geometry, outline.issues
    if point and (distance := point.distance(outline.geometry)) > 0:
        swapped = swap_axes(outline.geometry)
        if point.distance(swapped) < distance / 10:
            plot.geometry = swapped
            plot.issues.add(LATITUDE_FIRST)


def join_corners(plots: list[Plot], table: Table, notes: list[str]) -> list[Plot]:
    """Make one plot of consecutive rows that share an id and list the corners of an outline.

    They do so if the last repeats the first, or if the table has a column such as `vertex`.
    """
    result, joined, has_corner_column = [], [], table.has("corner", _CORNER_NAMES)
    for group in _groups(plots):
        points = [plot.geometry for plot in group if plot.geometry is not None]
        if len(points) > 2 and len(set(points)) > 2 and (has_corner_column or _is_closed(group)):
            issues = combine(group).issues | ({UNREADABLE} if len(points) < len(group) else set())
            joined.append(Plot(shapely.Polygon(points), issues, group[0].id, group[0].row))
            result.append(joined[-1])
        else:
            result += group
    if joined:
        repair(joined, DEGREES, drop_outliers=True)
        notes.append(
            f"{len(joined):,} plot(s) have a row for each corner, and are judged by that outline."
        )
    return result


def _is_closed(group: list[Plot]) -> bool:
    return group[0].geometry is not None and group[0].geometry == group[-1].geometry


def _groups(plots: list[Plot]) -> list[list[Plot]]:
    """Group three or more consecutive points that share an id. Any other plot is alone."""
    groups = []
    for name, rows in groupby(plots, lambda plot: plot.id):
        group = list(rows)
        if name and len(group) > 2 and shapely.get_type_id(geometries_of(group)).max() == 0:
            groups.append(group)
        else:
            groups += [[plot] for plot in group]
    return groups


def check_outlines(plots: list[Plot]) -> None:
    """Mark open lines and self-crossing outlines, and drop pins that add no land, in place."""
    for plot in plots:
        if isinstance(plot.geometry, _MAY_HOLD_LINES):
            parts = parts_in(plot.geometry)
            is_polygon = shapely.area(parts) > 0
            land = shapely.union_all(parts[is_polygon]).buffer(1e-6)
            parts = parts[is_polygon | ~shapely.covers(land, parts)]
            plot.geometry = collect(parts)
            if 1 in shapely.get_dimensions(parts) and not plot.issues & {FLAT, FEW_CORNERS}:
                plot.issues.add(OPEN_LINE)
        if SELF_CROSSING in plot.issues:  # its corners may be in the wrong order
            plot.alternative = shapely.convex_hull(plot.geometry), SELF_CROSSING


def expand_points(plots: list[Plot], table: Table, notes: list[str]) -> None:
    """Replace each point that has a declared area with a circle of that area, in place."""
    for plot in plots:
        plot.drawn = plot.geometry
    points = list(compress(plots, shapely.get_dimensions(geometries_of(plots)) == 0))
    columns, areas = plot_columns.areas(table) if points else ([], {})
    for group in _groups(plots):
        # Points with different areas are different plots.
        if len(group) > 1 and len({areas.get(plot.row) or 0 for plot in group}) == 1:
            hull = shapely.multipoints(geometries_of(group)).convex_hull
            for plot in group if hull.area else ():
                plot.alternative = hull, _MAYBE_CORNERS
    circles = []
    for plot in points:
        area = areas.get(plot.row)
        if isinstance(area, str):
            plot.issues.add(area)
        elif area:
            centres = shapely.get_coordinates(plot.geometry)
            if len(centres) > 1:  # the area may be that of all of them, or of each
                plot.alternative = _circles(centres, area), _SHARED_AREA
            plot.geometry = _circles(centres, area / len(centres))
            circles.append(plot)
    if circles:
        repair(circles, DEGREES, drop_outliers=False)  # a circle may cross 180°
        notes.append(
            f"Each point with an area in {listed(columns)} is judged as a circle of that area, in "
            "hectares unless another unit is given."
        )


def _circles(centres: np.ndarray, hectares: float) -> Geometry:
    """A polygon of this area around each (longitude, latitude)."""
    unit_area = len(_ANGLES) / 2 * np.sin(_ANGLES[1])
    radius = np.degrees(np.sqrt(hectares * 1e4 / unit_area) / _EARTH_RADIUS)
    lat = (centres[:, 1:] + radius * np.sin(_ANGLES)).clip(-89.9, 89.9)
    lon = centres[:, :1] + radius * np.cos(_ANGLES) / np.cos(np.radians(lat))
    return collect(shapely.polygons(np.stack([lon, lat], axis=-1)))
