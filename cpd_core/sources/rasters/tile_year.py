"""Turn a season's scenes into blocks of pixels.

Scenes come date by date, and a block needs all dates. A whole tile-year may not fit in memory, so
the scenes wait in a scratch file, and are read back block by block.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import reduce
from operator import or_

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.observations import Image, Observations
from cpd_core.sources.rasters.coverage import Coverage, covered
from cpd_core.sources.rasters.read import read_scenes
from cpd_core.sources.rasters.scratch import Scratch
from cpd_core.sources.scene import Asset, Scene
from cpd_core.sources.tile_year import Part, ReadLog, TileYear


@dataclass(frozen=True)
class RasterYear(TileYear):
    scenes: Sequence[Scene]

    @property
    def assets(self) -> list[Asset]:
        return [asset for scene in self.scenes for asset in scene.assets]

    @property
    def dates(self) -> list[date]:
        return [scene.date for scene in self.scenes]

    @property
    def is_original(self) -> bool:
        rescaled = self.request.selection.scaling.scale
        return not rescaled and all(asset.layer is None or asset.area for asset in self.assets)

    @property
    def windows(self) -> list[Window]:
        """The parts of the tile to read. A granule comes whole, so it is read once."""
        region, product = self.request.region, self.request.selection.product
        if product.is_irregular:
            return region.patches(self.tile, self.request.block_size)
        return [region.surroundings(self.tile)]

    def scenes_in(self, window: Window) -> list[Scene]:
        """The scenes that may have pixels in a window."""
        return [s for s in self.scenes if any((a.footprint or window) & window for a in s.assets)]

    def blocks(self, log: ReadLog, threads: int = 1) -> Iterator[Part]:
        request, tile = self.request, self.request.region.grid.window(self.tile)
        images = [*dict.fromkeys((scene.date, scene.sensor) for scene in self.scenes)]
        bands = request.selection.bands
        for wanted in self.windows:
            with tempfile.TemporaryFile() as file:
                scratch, coverage = Scratch(file, tile.left, request.block_size), Coverage()
                for image in read_scenes(request, self.scenes_in(wanted), wanted, log, threads):
                    at = bands.index(image.layer), images.index((image.date, image.sensor))
                    if request.selection.product.is_irregular:
                        scratch.add_scene(
                            at, image.window, image.values, image.scene, image.on_grid
                        )
                    else:
                        scratch.add(at, image.window, image.values, image.url)
                    coverage.add(image.window, image.seen)
                if masks := coverage.masks():
                    yield from self._blocks_in(scratch, masks, images)

    def _blocks_in(
        self, scratch: Scratch, masks: dict[Window, np.ndarray], images: Sequence[Image]
    ) -> Iterator[Part]:
        bands, region = self.request.selection.bands, self.request.region
        dates, sensors = [when for when, _ in images], [sensor for _, sensor in images]
        tile, extent, size = (
            region.grid.window(self.tile),
            reduce(or_, masks),
            self.request.block_size,
        )
        for top in range(extent.top - (extent.top - tile.top) % size, extent.bottom, size):
            for left in range(extent.left - (extent.left - tile.left) % size, extent.right, size):
                window = Window(top, left, top + size, left + size) & extent
                pixels = Pixels(*window.pixels())
                inside, near = region.with_surroundings(window)
                kept = covered(masks, window).ravel() & near
                if kept.any():
                    values = np.empty((len(bands), len(dates), *window.shape), np.int16)
                    scratch.read(window, values)
                    block = Observations(
                        pixels, bands, dates, sensors, values.reshape(*values.shape[:2], -1)
                    )
                    name = f"r{top - tile.top:04}c{left - tile.left:04}"
                    yield Part(name, block if kept.all() else block.take(kept), inside[kept])
