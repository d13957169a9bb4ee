"""Look at a part of each Sentinel-2 scene whose offset no name, item or setting gives."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cache, partial
from itertools import groupby

import numpy as np

from cpd_core.grid.window import Window
from cpd_core.products.cells import MISSING
from cpd_core.products.optical import INDICES
from cpd_core.sources.guess.offset import Evidence, evidence_of, offsets_of
from cpd_core.sources.rasters.read import read_scenes
from cpd_core.sources.rasters.resample import overlay
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset, scenes_of
from cpd_core.sources.tile_year import ReadLog

_REACH = 100  # pixels from the middle of the part


def with_offsets(request: Request, assets: Sequence[Asset]) -> list[Asset]:
    """Decide the offsets of placed assets. One stays None if its scene must be left out."""
    assets = [
        replace(asset, offset=request.offset_on(asset.date, asset.offset))
        if request.selection.sensors[asset.sensor].name == "Sentinel-2"
        else asset
        for asset in assets
    ]
    parts: dict[Window, list[Asset]] = defaultdict(list)
    chosen: dict[tuple[date, str], Window] = {}
    part = cache(partial(part_of, request))
    for asset in assets:
        if asset.offset is None and asset.footprint and (window := part(asset.footprint)):
            window = chosen.setdefault((asset.date, asset.scene), window)
            parts[window] += [replace(asset, offset=0)] if asset.footprint & window else []
    evidence = {key: Evidence(key[0], 0, 0, None, np.nan) for key in chosen}
    for window, members in parts.items():
        evidence |= _evidence_in(request, members, window)
    decided = dict(zip(evidence, offsets_of([*evidence.values()], request.source.url), strict=True))
    return [
        replace(asset, offset=decided.get((asset.date, asset.scene)))
        if asset.offset is None
        else asset
        for asset in assets
    ]


def part_of(request: Request, footprint: Window | None) -> Window | None:
    """A square of the scene around the region's first part in it, which is fetched anyway."""
    region = request.region
    for tile in region.grid.tiles(footprint) if footprint else ():
        for patch in region.patches(tile, request.block_size):
            if footprint and (inside := patch & footprint):
                row, col = (inside.top + inside.bottom) // 2, (inside.left + inside.right) // 2
                return Window(row, col, row, col).grown(_REACH) & footprint
    return None


def _evidence_in(
    request: Request, assets: Sequence[Asset], window: Window
) -> dict[tuple[date, str], Evidence]:
    found: dict[tuple[date, str], Evidence] = {}
    images = read_scenes(request, scenes_of(assets, ""), window, ReadLog())
    for key, of_scene in groupby(images, lambda image: (image.date, image.scene)):
        cells: dict[str, np.ndarray] = defaultdict(lambda: np.full(window.shape, MISSING))
        for image in of_scene:
            overlay(cells[image.layer][image.window.within(window)], image.values, MISSING)
        if cells.keys() - {*INDICES}:
            found[key] = evidence_of(key[0], cells)
    return found
