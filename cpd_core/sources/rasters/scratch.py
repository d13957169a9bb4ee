"""A temporary file of decoded bands, which mosaics them as they are read back."""

from collections import defaultdict
from typing import IO, NamedTuple

import numpy as np

from cpd_core.errors import InputError
from cpd_core.grid.window import Window
from cpd_core.products.cells import MISSING
from cpd_core.sources.rasters.resample import overlay


class _Layer(NamedTuple):
    window: Window
    offset: int
    url: str
    leeway: float  # the share of shared pixels in which it may differ from the layers before it
    scene: str = ""
    on_grid: bool = False


class Scratch:
    """Add all bands first, and then read them block by block.

    Args:
        file: Holds each band in columns of the blocks' width, so that a block is one read.
        left: The left edge of any block.
        size: The blocks' width.
    """

    def __init__(self, file: IO[bytes], left: int, size: int) -> None:
        self._file, self._left, self._size = file, left, size
        self._layers: dict[tuple[int, int], list[_Layer]] = defaultdict(list)
        self._on_grid: set[tuple[int, str]] = set()  # scenes with a band that was not resampled

    def add(self, at: tuple[int, int], window: Window, values: np.ndarray, url: str) -> None:
        """Add a cut of the band and image `at`. It must agree with the other cuts."""
        is_copy = any(layer.window == window for layer in self._layers[at])
        self._layers[at].append(self._write(window, values, url, 0 if is_copy else 0.5))

    def add_scene(
        self, at: tuple[int, int], window: Window, values: np.ndarray, scene: str, on_grid: bool
    ) -> None:
        """Add a band of one of the overlapping scenes of a day."""
        layer = self._write(window, values, "", 1)._replace(scene=scene, on_grid=on_grid)
        self._layers[at].append(layer)
        if on_grid:
            self._on_grid.add((at[1], scene))

    def _in_order(self, at: tuple[int, int]) -> list[_Layer]:
        """All bands take the scenes in one order: those on the grid first, then the last named."""
        return sorted(
            self._layers.get(at, ()),
            key=lambda each: ((at[1], each.scene) in self._on_grid, each.scene, each.on_grid),
            reverse=True,
        )

    def _write(self, window: Window, values: np.ndarray, url: str, leeway: float) -> _Layer:
        layer, left = _Layer(window, self._file.tell(), url, leeway), window.left
        while left < window.right:
            column = self._column(window, left)
            self._file.write(np.ascontiguousarray(values[column.within(window)]).data)
            left = column.right
        return layer

    def _column(self, window: Window, col: int) -> Window:
        left = col - (col - self._left) % self._size
        return Window(window.top, left, window.bottom, left + self._size) & window

    def read(self, block: Window, cells: np.ndarray) -> None:
        """Fill `cells` (band, image, row, col). No band may reach beyond it in its block."""
        for at in np.ndindex(cells.shape[:2]):
            layers = [layer for layer in self._in_order(at) if layer.window & block]
            if layers and layers[0].window & block == block:
                self._read_rows(layers.pop(0), block, cells[at])
            else:
                cells[at] = MISSING
            for layer in layers:
                part = layer.window & block
                self._read_rows(layer, part, values := np.empty(part.shape, np.int16))
                if not overlay(cells[at][part.within(block)], values, MISSING, layer.leeway):
                    raise InputError(
                        f"{layer.url} overlaps another file of the same band and date, and their "
                        "values differ. Keep one version of the imagery in the source."
                    )

    def _read_rows(self, layer: _Layer, part: Window, out: np.ndarray) -> None:
        whole = layer.window
        before = (part.left - whole.left) * whole.shape[0] + (part.top - whole.top) * part.shape[1]
        self._file.seek(layer.offset + before * out.itemsize)
        self._file.readinto(out.data)  # type: ignore[attr-defined]
