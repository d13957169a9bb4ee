"""The report's maps, in longitude and latitude: an image for pixels, and dots for points."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import shapely
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import binary_erosion

from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.maps import Legend, read_map
from cpd_core.lake.runs import Run
from cpd_core.report import layers
from cpd_core.report.canvas import Picture, chart, svg

_PIXELS = 600  # along each side of a map
_MAX_DOTS = 20_000
_VISIBLE = 0.002  # share of a map; scattered plots that cover less are drawn as dots
_KM_IN_A_DEGREE = 111.2

Box = tuple[float, float, float, float]  # west, south, east and north, in degrees


class _Layer(NamedTuple):
    codes: np.ndarray  # an image of the map's box, or (point,); −1 is no data
    points: np.ndarray | None = None  # (point, 2): longitude and latitude


def draw_maps(lake: Lake, run: Run, zones: np.ndarray) -> dict[str, Picture]:
    """Draw each layer. The outlines of `zones`, shapes in degrees, go on the map of loss years."""
    scored = run.scores.get("concordance") is not None
    legends = layers.legends(run.years, run.classes, scored, bool(run.model), run.has_trajectories)
    legends.pop("first_loss_year", None)
    del legends["size"]
    if "settled_class" in legends:
        del legends["to_class"]
    read = _read_points if run.points else _read_images
    box, found = read(lake, run, legends)
    if not run.points and (found["status"].codes >= 0).mean() < _VISIBLE:
        box, found = _read_points(lake, run, legends)
    west, south, east, north = box
    cos_latitude = np.cos(np.radians((south + north) / 2))
    height_ratio = np.clip((north - south) / ((east - west) * cos_latitude), 0.35, 1.1)
    pictures = {}
    # All layers share one figure, because its axes take longer to make than a layer takes to draw.
    with chart(4.3 * height_ratio + 0.6) as axes:
        _draw_frame(axes, box, cos_latitude)
        outlines = _draw_zones(axes, zones, east > 180)
        for name, layer in found.items():
            outlines.set_visible(name == "change_year" and len(zones) > 0)
            drawn = _draw_layer(axes, box, layer, legends[name])
            pictures[name] = _with_legend(svg(axes.figure), layer.codes, legends[name])
            drawn.remove()
    return pictures


def _read_images(
    lake: Lake, run: Run, legends: Mapping[str, Legend]
) -> tuple[Box, dict[str, _Layer]]:
    """Resample the run's GeoTIFFs to longitude and latitude, by nearest neighbour."""
    windows = {Tile.parse(tile): Window(*window) for tile, window in run.tiles.items()}
    wholes: dict[object, Window] = {}  # UTM zones are far apart on the grid, but not on the ground
    for window in windows.values():
        sheet = run.grid.sheet(window)
        wholes[sheet] = wholes.get(sheet, window) | window
    heights, widths = zip(*(whole.shape for whole in wholes.values()), strict=True)
    step = max(*heights, sum(widths)) // 900 + 1

    def read(tile: Tile, layer: str) -> np.ndarray:
        codes = read_map(lake, lake.map(run.run_id, tile, layer), step).astype(int)
        return np.where(codes == legends[layer].nodata, -1, codes)

    # In a skewed projection, a window can span many more degrees than the data in it.
    corners = [_outline(read(tile, "status") >= 0, window) for tile, window in windows.items()]
    lon, lat = run.grid.centres(*(np.concatenate(corners, axis=1) - 0.5))
    box = run.grid.box(next(iter(wholes.values())))
    if len(lon):
        lon = _in_one_piece(lon)
        box = lon.min(), lat.min(), lon.max(), lat.max()
    west, south, east, north = box
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
    lon, lat = np.meshgrid(west + steps * (east - west), north + steps * (south - north))
    rows, cols = run.grid.pixel_at(np.where(lon > 180, lon - 360, lon), lat)
    images = {name: np.full(rows.shape, -1) for name in legends}
    for tile, window in windows.items():
        inside = window.holds(rows, cols)
        down, across = rows[inside] - window.top, cols[inside] - window.left
        height, width = window.shape
        for name, image in images.items():
            codes = read(tile, name)
            image[inside] = codes[down * len(codes) // height, across * codes.shape[1] // width]
    return box, {name: _Layer(image) for name, image in images.items()}


def _in_one_piece(lon: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360, if the places lie either side of the date line."""
    return lon % 360 if np.ptp(lon) > 180 > np.ptp(lon % 360) else lon


def _outline(mask: np.ndarray, window: Window) -> np.ndarray:
    """Grid rows and columns (2, n) of the corners along the edge of a mask that covers a window."""
    edge = np.argwhere(mask & ~binary_erosion(mask))
    corners = np.concatenate([edge + offset for offset in np.ndindex(2, 2)])
    return (corners * np.divide(window.shape, mask.shape) + (window.top, window.left)).T


def _read_points(
    lake: Lake, run: Run, legends: Mapping[str, Legend]
) -> tuple[Box, dict[str, _Layer]]:
    """Read the codes of up to `_MAX_DOTS` points from the run's tables."""
    found = {}
    for name in ["changes", "accuracy"] if "concordance" in legends else ["changes"]:
        urls = lake.tables_in(lake.result(name, run.run_id))
        table = pa.concat_tables(map(lake.read_table, urls))
        table = table.take(np.arange(0, len(table), len(table) // _MAX_DOTS + 1))
        points = np.column_stack([_in_one_piece(table["lon"].to_numpy()), table["lat"]])
        for layer, codes in layers.encode(table, legends, run.classes).items():
            missing = codes == legends[layer].nodata
            found[layer] = _Layer(np.where(missing, -1, codes).astype(int), points)
    lon, lat = np.asarray(found["status"].points).T
    margin = max(np.ptp(lon), np.ptp(lat), 0.05) / 20
    return (lon.min() - margin, lat.min() - margin, lon.max() + margin, lat.max() + margin), found


def _draw_frame(axes: Any, box: Box, cos_latitude: float) -> None:
    """Draw the ticks, and a scale bar that is true at the map's middle latitude."""
    west, south, east, north = box
    axes.set(xlim=(west, east), ylim=(south, north), aspect=1 / cos_latitude)
    axes.spines[:].set_visible(True)
    for axis, letters in (axes.xaxis, "EW"), (axes.yaxis, "NS"):
        axis.set_major_locator(MaxNLocator(4))
        axis.set_major_formatter(partial(_degrees, letters))
    km_across = (east - west) * cos_latitude * _KM_IN_A_DEGREE
    power = 10 ** np.floor(np.log10(km_across / 4))
    km = max(step * power for step in (1, 2, 5) if step * power <= km_across / 4 * 1.001)
    bar = AnchoredSizeBar(
        axes.transAxes, km / km_across, f"{km:g} km", "lower left", size_vertical=0.005
    )
    bar.patch.set(alpha=0.85, linewidth=0)
    axes.add_artist(bar)


def _degrees(letters: str, value: float, _position: int) -> str:
    value = (value + 180) % 360 - 180  # a map may cross the 180th meridian
    return f"{round(abs(value), 5):.8g}°{letters[int(value < 0)]}"


def _draw_zones(axes: Any, zones: np.ndarray, past_180: bool) -> Any:
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(zones)))
    lines = [shapely.get_coordinates(ring) for ring in rings]
    if past_180:
        lines = [np.column_stack([line[:, 0] % 360, line[:, 1]]) for line in lines]
    width = 0.8 if len(zones) < 200 else 0.2
    return axes.add_collection(LineCollection(lines, colors="#1f2528", lw=width, rasterized=True))


def _draw_layer(axes: Any, box: Box, layer: _Layer, legend: Legend) -> Any:
    palette = layers.palette_of(legend)
    if layer.points is None:
        west, south, east, north = box
        extent, aspect = (west, east, south, north), axes.get_aspect()
        return axes.imshow(palette[layer.codes], extent=extent, aspect=aspect, interpolation="none")
    size = np.clip(6000 / len(layer.codes), 4, 45)
    order = np.argsort(layer.codes > 0, kind="stable")  # changes on top
    lon, lat = layer.points[order].T
    colours = palette[layer.codes[order]] / 255
    return axes.scatter(
        lon, lat, size, colours, edgecolors="#555555", linewidths=size / 90, rasterized=True
    )


def _with_legend(image: bytes, codes: np.ndarray, legend: Legend) -> Picture:
    labels = layers.in_plain_words(legend)
    swatches = [(labels[code], legend.colours[code]) for code in labels if (codes == code).any()]
    if (codes < 0).any():
        swatches.append(("outside the region, or not seen", "white"))
    quantities = layers.unlabelled_codes(legend)
    if legend.scale < 1:
        ticks = {code: f"{code}%" for code in quantities[::25]}
    else:
        ticks = {year: str(year) for year in quantities[:: len(quantities) // 8 + 1]}
    ramp = [(ticks.get(code, ""), legend.colours[code]) for code in quantities]
    return Picture(image, swatches, ramp)
