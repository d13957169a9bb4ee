"""Where the imagery of one date is stored. Nothing is read here."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.window import Window
from cpd_core.storage.store import Entry


@dataclass(frozen=True)
class Asset:
    """One band or quality layer of one date, in a file."""

    date: date
    layer: str | None  # its key in the product; None for a granule that holds all layers
    file: Entry
    index: int = 0  # of the layer within the file
    tile: Tile | None = None  # as the file's name gives it
    footprint: Window | None = None  # on the job's grid, once the file has been opened
    metres: float | None = None  # the size of the file's own pixels, likewise
    sensor: str = ""  # the `Product.label` of its facts; empty for the job's first product
    scene: str = ""  # tells the acquisitions of one date and sensor apart
    area: str = ""  # its path and row, or its MGRS tile, if the file has its maker's name
    offset: int | None = 0  # in Sentinel-2's values; None while it is not known
    grid: Grid | None = None  # the file's own, if the imagery decides the grid

    @property
    def identity(self) -> tuple[str, str, int, tuple[str, int, str]]:
        """Changes when the stored values may have."""
        return str(self.date), self.layer or "", self.index, self.file.identity


@dataclass(frozen=True)
class Scene:
    """One acquisition or composite. Its assets may be cuts that together make a mosaic."""

    date: date
    sensor: str
    assets: tuple[Asset, ...]

    @property
    def files(self) -> set[Entry]:
        return {asset.file for asset in self.assets}


def scenes_of(assets: Iterable[Asset], first: str) -> list[Scene]:
    """Group assets into scenes, in the order of their dates. `first` is the default sensor."""

    def key(asset: Asset) -> tuple[date, str, str]:
        return asset.date, asset.sensor or first, asset.scene

    ordered = sorted(assets, key=lambda asset: (key(asset), asset.file.url))
    return [Scene(when, sensor, (*group,)) for (when, sensor, _), group in groupby(ordered, key)]
