"""A user's map of what was forest at the cut-off, such as JRC's or Hansen's."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from cpd_core.assess.references.subpixels import NO_CODE, CodeMap, mosaic_reader
from cpd_core.assess.references.templates import expand
from cpd_core.errors import InputError, listed
from cpd_core.files.vectors.shapes import parts_in
from cpd_core.grid.choice import DEGREES
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import Region, on_grid, window_of
from cpd_core.grid.window import Window
from cpd_core.sources.formats import geotiff
from cpd_core.storage.store import Entry, Storage
from cpd_core.storage.urls import name_of

_COVER, _LOSS = "treecover2000", "lossyear"  # Hansen's layers
_CANOPY = range(10, 101)  # per cent, as in FAO's and the EU's definition of forest

Layer = tuple[Entry, int]  # a file, and the number of one of its bands


@dataclass(frozen=True)
class ForestMap:
    """GeoTIFFs in any CRS.

    Attributes:
        name: What results call it.
        layers: Hansen's two by their names, and any other map's under "".
        codes: Those of forest. None for a map of 0 and 1.
        last_loss: The code of the last year of Hansen's losses that is wholly before the cut-off.
    """

    name: str
    layers: dict[str, list[Layer]]
    codes: Collection[int] | None
    last_loss: int

    @classmethod
    def open(
        cls, urls: Sequence[str], codes: str | None, plots: np.ndarray, after: date | int
    ) -> Self:
        """Find and check the files.

        Args:
            urls: Files, folders, or addresses with `{tile}`.
            codes: Those of forest, such as "1,2" or "30-100".
            plots: Their shapes in degrees, which fill in `{tile}`.
        """
        day = date(after, 12, 31) if isinstance(after, int) else after
        name, parts = listed([*map(name_of, urls)], 2), parts_in(plots)
        tiles = {
            tile for part in on_grid(DEGREES, parts) for tile in DEGREES.tiles(window_of(part))
        }
        region = Region(DEGREES, frozenset(tiles))
        layers = _layers([file for url in urls for file in _files(url, region, day.year)], day.year)
        if bool(layers[_COVER]) != bool(layers[_LOSS]):
            raise InputError(
                f"Hansen's forest of {day.year} is {_COVER} less {_LOSS}, and {name} has only one "
                "of them. Give --forest for each, or the folder that has both."
            )
        if day.year < 2020 and any("GFC2020" in file.name for file, _ in layers[""]):
            raise InputError(f"{name} is the forest of 2020, and lacks what was lost since {day}.")
        forest = _parse_codes(codes) if codes else _CANOPY if layers[_COVER] else None
        name += f" (codes {codes})" if codes else ""
        return cls(name, layers, forest, (day + timedelta(1)).year - 2001)

    def on(self, grid: Grid) -> Callable[[Pixels], np.ndarray]:
        """Return a function that gives the share of each pixel that was forest, or NaN."""
        cover, loss_year, other = (
            mosaic_reader(Storage(), each, grid, [], True) for each in self.layers.values()
        )

        def hansen(window: Window) -> np.ndarray:
            year = loss_year(window)
            return np.where((year > 0) & (year <= self.last_loss), 0, cover(window))

        shares = CodeMap(hansen if self.layers[_COVER] else other, self._state)
        return lambda pixels: shares(pixels)[:, 0]

    def _state(self, code: int) -> np.ndarray:
        if not self.codes and code > 1:
            raise InputError(
                f"{self.name} holds {code}, so it is not a map of 0 and 1. Say which codes are "
                "forest, as in --forest-codes 1,2 or --forest-codes 30-100."
            )
        return np.array([np.nan if code == NO_CODE else code in (self.codes or [1])], float)


def _files(url: str, region: Region, year: int) -> list[Entry]:
    storage = Storage()
    entries = map(storage.entry, expand(url, storage, region, [year], []))
    found = (file for e in entries for file in (storage.walk(e.url) if e.is_folder else [e]))
    if not (files := [file for file in found if file.name.lower().endswith(geotiff.SUFFIXES)]):
        raise InputError(f"--forest {url} is not a GeoTIFF, or a folder of them. Convert it.")
    return files


def _layers(files: Sequence[Entry], year: int) -> dict[str, list[Layer]]:
    layers: dict[str, list[Layer]] = {_COVER: [], _LOSS: [], "": []}
    for file in files:
        with geotiff.open_dataset(Storage(), file) as dataset:
            names = [each or file.name for each in dataset.descriptions]
        kinds = [next(kind for kind in layers if kind in name.lower()) for name in names]
        numbered = [*enumerate(kinds, start=1)]
        if len(kinds) > 1 and not any(kinds):
            numbered = [
                each for each, name in zip(numbered, names, strict=True) if str(year) in name
            ]
            if len(numbered) != 1:
                raise InputError(f"{file.url} has {len(kinds)} layers. Export the one of {year}.")
        for number, kind in numbered:
            layers[kind].append((file, number))
    return layers


def _parse_codes(text: str) -> set[int]:
    spans = [
        re.fullmatch(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", part) for part in text.split(",")
    ]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else () for span in spans]
    if not all(ranges):
        raise InputError(f"--forest-codes {text} is not a list such as 1,2 or 30-100.")
    return {code for each in ranges for code in each}
