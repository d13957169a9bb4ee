"""Find the grid of imagery that keeps its own, and where each scene lies on it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

from affine import Affine

from cpd_core.errors import BadFileError
from cpd_core.grid.choice import bounds_of, grid_for
from cpd_core.grid.grid import Grid
from cpd_core.grid.region import windows_under
from cpd_core.grid.utm import UtmZones
from cpd_core.grid.window import Window
from cpd_core.sources.cache import Subset
from cpd_core.sources.formats import open_raster
from cpd_core.sources.rasters.resample import bounding_window, grid_of, require_fitting
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset, Scene
from cpd_core.storage.prefetch import PARALLEL_REQUESTS, on_threads
from cpd_core.storage.retries import MissingError


def find_grid(
    request: Request, scenes: Sequence[Scene], bad: dict[str, str]
) -> tuple[Grid | None, list[Asset]]:
    """Choose the grid by the scenes of the job's first product, and place all scenes on it.

    Args:
        bad: Receives the error for each file whose header cannot be read.

    Returns:
        The grid, or None if no scene can be read; and the assets with their footprints. An asset
        that reaches into two UTM zones comes once for each.
    """
    # A catalogue gives each scene's bounds, so one header is enough for a tile or a path and row.
    groups: dict[object, list[Scene]] = defaultdict(list)
    for scene in scenes:
        first = scene.assets[0]
        groups[(scene.sensor, first.area) if _box_of(scene) else id(scene)].append(scene)
    grids = on_threads(
        lambda group: _own_grid(request, group, bad), groups.values(), PARALLEL_REQUESTS
    )
    known = [
        (s, own) for group, own in zip(groups.values(), grids, strict=True) if own for s in group
    ]
    if not known:
        return None, []
    sensors = request.selection.sensors
    leading = [own for s, own in known if sensors[s.sensor].name == request.selection.product_name]
    may_grow = any(scene.assets[0].area for scene in scenes)  # a maker's scenes shift a little
    grid = grid_for(leading or [own for _, own in known], may_grow)

    @cache
    def footprints(place: Grid | tuple[float, ...]) -> list[Window]:
        if isinstance(place, Grid) and not isinstance(grid, UtmZones):
            return [bounding_window(place, grid)]
        return windows_under(
            grid, bounds_of(place, "EPSG:4326") if isinstance(place, Grid) else place
        )

    def placed() -> Iterator[Asset]:
        for scene, own in known:
            for asset in scene.assets:
                for window in footprints(asset.grid or _box_of(scene) or own):
                    yield replace(asset, footprint=window)

    return grid, [*placed()]


def _box_of(scene: Scene) -> tuple[float, ...]:
    return tuple((scene.assets[0].file.item or {}).get("box", ()))


def _own_grid(request: Request, scenes: Sequence[Scene], bad: dict[str, str]) -> Grid | None:
    """That of the finest band, in the first of these scenes that can be read."""
    for scene in scenes:
        # Sentinel-2's finest bands come first in the product's order.
        order = [*request.selection.sensors[scene.sensor].bands, *(a.layer for a in scene.assets)]
        asset = min(scene.assets, key=lambda a: (a.metres or 0, order.index(a.layer)))
        try:
            return asset.grid or _read_grid(request, asset)
        except (BadFileError, MissingError) as error:
            bad[asset.file.url] = str(error)
    return None


def _read_grid(request: Request, asset: Asset) -> Grid:
    def read() -> Subset:
        with open_raster(request.storage, asset.file) as raster:
            require_fitting(raster, request.selection.sensors[asset.sensor].metres)
            own = grid_of(raster)
        return (own.crs, own.affine[:6], own.shape), []

    copy = request.cache.url(asset.date.year, asset.file, "grid")
    crs, affine, (height, width) = request.cache.through(copy, read)[0]
    return Grid(crs, Affine(*affine), (height, width))
