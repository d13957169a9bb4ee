"""What a folder, prefix or file holds, as measured on a sample of it."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files import table
from cpd_core.files.text import unzipped
from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.region import Region
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job, Source
from cpd_core.preview.sensors import irregular_products, names_scenes
from cpd_core.products.cells import MISSING
from cpd_core.products.product import Product
from cpd_core.products.season import Season, month_and_day, season_of
from cpd_core.products.selection import Selection
from cpd_core.sources.catalogue import UNNAMED, sort_files, survey, with_timelines
from cpd_core.sources.find.search import Search
from cpd_core.sources.guess.product import (
    PRODUCT,
    candidates,
    most_named,
    passes_for_modis,
    product_in,
)
from cpd_core.sources.guess.value_checks import Profile, profiles
from cpd_core.sources.imagery import Imagery, nothing_found, open_imagery
from cpd_core.sources.rasters.coverage import Coverage
from cpd_core.sources.rasters.offsets import part_of, with_offsets
from cpd_core.sources.rasters.read import read_scenes
from cpd_core.sources.rasters.source import Rasters
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset, scenes_of
from cpd_core.sources.tables.source import Points
from cpd_core.sources.tile_year import ReadLog
from cpd_core.storage import limits
from cpd_core.storage.store import UNKNOWN_SIZE, Entry, Storage
from cpd_core.storage.urls import name_of

_SCENES_READ, _SCENES_READ_IN_AN_ARCHIVE = 40, 3
_DATES_TO_SHOW_A_CLIP = 8  # fill on all of so many dates is not cloud

_SceneKey = tuple[date, str]  # with the tile's name, or "" if the files do not give one


class Mismatch(NamedTuple):
    """How badly a product suits some files. The lowest is the best."""

    bad_files: int
    negated_bands: int
    pixel_size: int  # the largest ratio to the product's, as a power of 2
    remarks: int


@dataclass
class Contents:
    """What a sample of some imagery shows.

    Attributes:
        kind: Describes the files.
        measured_on: Describes the sample.
        extents: The window of each scene or point, on the product's grid.
        cells: How many values were sampled.
        missing: How many of those are fill or fail a quality check.
        clipped: Cells that are in neither count, because they lie around a clipped shape.
        guessed_units: Pairs of a band and the units that a layer of its decimals showed, if any.
    """

    imagery: Imagery
    kind: str = ""
    measured_on: str = ""
    tiles: set[str] = field(default_factory=set)
    dates: set[date] = field(default_factory=set)
    extents: set[Window] = field(default_factory=set)
    samples: list[dict[str, Profile]] = field(default_factory=list)
    log: ReadLog = field(default_factory=ReadLog)
    cells: int = 0
    missing: int = 0
    clipped: int = 0
    guessed_units: set[tuple[str, str | None]] = field(default_factory=set)

    def add(self, bands: Sequence[str], values: np.ndarray, when: object = "every date") -> None:
        """Add `values` (band, cell) of int16 to the sample."""
        self.missing += int((values == MISSING).sum())
        self.cells += values.size
        thinned = values[:, None, :: values.shape[1] // 10**5 + 1]
        self.samples.append(profiles(thinned, bands, [when]))

    @property
    def product(self) -> Product:
        return self.imagery.request.selection.product

    @property
    def grid(self) -> Grid:
        return self.imagery.request.selection.grid

    @property
    def bands(self) -> list[str]:
        present = {band for sample in self.samples for band in sample}
        return [band for band in self.product.bands if band in present]

    @property
    def units(self) -> str | None:
        """The value for a job's `units`, if every band is stored as decimals in the same units."""
        guesses = {(band, units) for band, units in self.guessed_units if units}
        found = {units for _, units in guesses}
        if "Sentinel-2" in self.imagery.request.selection.title:  # it would rule the offset out
            return None
        return found.pop() if len(found) == 1 and len(guesses) == len(self.bands) else None

    @property
    def notes(self) -> list[str]:
        """All notes except those on ignored files, which are listed separately."""
        return [note for note in (*self.imagery.notes, *self.log.notes) if UNNAMED not in note]

    @property
    def mismatch(self) -> Mismatch:
        data = self.imagery.data
        sizes = {asset.metres for asset in data.assets} if isinstance(data, Rasters) else set()
        ratios = [size / self.product.metres for size in sizes if size]
        return Mismatch(
            bad_files=len(self.imagery.found.bad),
            negated_bands=-len(self.bands),
            pixel_size=max((abs(round(np.log2(ratio))) for ratio in ratios), default=0),
            remarks=len(self.notes) + len(self.log.warnings),
        )


def read_job(job: Job) -> Contents:
    """Sample the imagery that a job would use."""
    request = _lenient(Request.of(job))
    contents = _measure(open_imagery(request, survey(request)))
    if not contents.cells:
        raise nothing_found(request, contents.imagery.found)
    return contents


def read_files(url: str, files: Sequence[Entry], product: Product | None) -> Contents:
    """Sample the files of the source `url`. With no product, use the one that suits them best."""
    if product:
        return _read_as([product], url, files)
    if names_scenes(files):
        return _read_as(irregular_products(files), url, files)
    readings: list[Contents] = []
    refusals: list[InputError] = []
    for candidate in candidates():
        if any(_adds_nothing(candidate, each.product) for each in readings):
            continue
        try:
            contents = _read_as([candidate], url, files)
        except InputError as error:
            if not (readings or refusals) and (hinted := irregular_products(files)):
                return _read_as(hinted, url, files)
            refusals.append(error)
            continue
        readings.append(contents)
        # A table has no pixel size, and another product may know more of its columns.
        mismatch = contents.mismatch
        fits = not (mismatch.bad_files or mismatch.pixel_size or mismatch.remarks)
        if fits and not contents.imagery.data.are_points:
            break
    if not readings:
        raise refusals[0]
    return min(readings, key=lambda each: each.mismatch)


def named_product(files: Sequence[Entry]) -> Product | None:
    """Find the product that most file names mention or, failing that, the top of a table."""
    product = most_named([product_in(file.name)[0] for file in files])
    tables = [file for file in files if file.name.lower().endswith(table.SUFFIXES)]
    if product or not tables:
        return product
    data = Storage().read(tables[0].url, limits.TABLE_BYTES)
    top = unzipped(data, tables[0].url, limits.TABLE_BYTES)[:10_000].decode("ascii", "ignore")
    return most_named(re.findall(PRODUCT, top.replace("\0", "")))


def _adds_nothing(candidate: Product, read: Product) -> bool:
    """Whether files that were read as one product give no reason to prefer the candidate."""
    same_dates = candidate.name in read.twins and candidate.first_day == read.first_day
    return same_dates or passes_for_modis(candidate)


def _lenient(request: Request) -> Request:
    source = request.source.model_copy(update={"skip_bad_files": True})
    return replace(request, source=source, any_bands=True)


def _read_as(products: Sequence[Product], url: str, files: Sequence[Entry]) -> Contents:
    product, *others = products
    days = tuple(day for day in range(1, 366) if product.has_date(month_and_day(day)))
    season = season_of(product, 1, 366) if product.is_irregular else Season(days, not product.step)
    names = tuple(each.name for each in others)
    request = Request(
        source=Source.model_construct(url=url),
        selection=Selection(product.name, tuple(product.bands), season, others=names),
        region=Region(product.grid),
        years=range(1982, 2101),
        block_size=200,
        own=Storage(),
        span=(1, 366),
        dates_given=False,
        finds_bands=product.is_irregular,
    )
    found = with_timelines(sort_files(files, products, Search(Storage()), url), request)
    contents = _measure(open_imagery(_lenient(request), found))
    if contents.cells:
        return contents
    if errors := [*found.bad.values(), *found.unreadable]:
        raise InputError(errors[0])
    empty = f"{url} holds no imagery that cpd reads."
    causes = found.left_out() or [f"Check that its files lie inside the grid of {product.name}."]
    raise InputError(" ".join([empty, *causes]))


def _measure(imagery: Imagery) -> Contents:
    contents = Contents(imagery)
    if isinstance(imagery.data, Points):
        _measure_points(contents, imagery.data)
    else:
        _measure_rasters(contents, imagery.data)
    return contents


def _measure_rasters(contents: Contents, rasters: Rasters) -> None:
    request, product = contents.imagery.request, contents.product
    scenes: dict[_SceneKey, list[Asset]] = defaultdict(list)
    wanted_assets = rasters.wanted(request)
    for asset in with_offsets(request, wanted_assets) if product.has_own_grid else wanted_assets:
        scenes[asset.date, str(asset.tile or _middle_tile(request, asset) or "")].append(asset)
    files = {asset.file for assets in scenes.values() for asset in assets}
    suffixes = sorted({os.path.splitext(file.name)[1].lower() or "Zarr" for file in files})
    chosen = _choose_scenes(scenes, any(file.size == UNKNOWN_SIZE for file in files))
    contents.dates = {when for when, _ in scenes}
    contents.tiles = {tile for _, tile in scenes if tile}
    contents.kind = (
        f"{len(contents.dates):,} date(s) in {len(files):,} file(s) ({', '.join(suffixes)})"
    )
    contents.measured_on = f"a sample of {len(chosen):,} of {len(scenes):,} scenes"

    corners, clips = _Margins(), _Margins()
    for tile in {tile for _, tile in chosen}:
        assets = [asset for key in chosen if key[1] == tile for asset in scenes[key]]
        shows_a_clip = len({asset.date for asset in assets}) >= _DATES_TO_SHOW_A_CLIP
        wanted = contents.grid.extent
        if product.has_own_grid:
            wanted = part_of(request, assets[0].footprint) or Window(0, 0, 0, 0)
        elif tile and request.region.outline is not None:
            wanted = request.region.window(Tile.parse(tile))
        for image in read_scenes(request, scenes_of(assets, product.label), wanted, contents.log):
            contents.extents.add(image.window)
            contents.tiles |= set(map(str, contents.grid.tiles(image.window)))
            contents.add([image.layer], image.values.reshape(1, -1), image.date)
            contents.guessed_units.add((image.layer, image.units))
            if image.seen is None:  # it lies on the grid
                clips.add(image.window, image.values != MISSING if shows_a_clip else None)
            else:
                corners.add(image.window, image.seen)
    contents.clipped = clips.count()
    outside = corners.count() + contents.clipped
    contents.missing -= outside
    contents.cells -= outside
    contents.imagery.found.bad |= contents.log.skipped


def _middle_tile(request: Request, asset: Asset) -> Tile | None:
    """A scene on its own grid is far too large to read whole, so one part of it is sampled."""
    part = part_of(request, asset.footprint) if request.selection.product.has_own_grid else None
    return request.region.grid.tiles(part)[0] if part else None


def _choose_scenes(scenes: dict[_SceneKey, list[Asset]], in_archive: bool) -> set[_SceneKey]:
    """Choose scenes over the whole record, one of each tile, and any that has an empty file."""
    most = _SCENES_READ_IN_AN_ARCHIVE if in_archive else _SCENES_READ
    spread = sorted(scenes)[:: len(scenes) // most + 1]
    by_tile = {key[1]: key for key in [*scenes, *spread]}
    empty = [key for key, assets in scenes.items() if not all(a.file.size for a in assets)]
    return {*spread, *by_tile.values(), *empty}


class _Margins(Coverage):
    """Counts the cells, over all layers, that lie around the data."""

    def __init__(self) -> None:
        super().__init__()
        self._layers: Counter[Window] = Counter()

    def add(self, window: Window, seen: np.ndarray | None) -> None:
        super().add(window, seen)
        self._layers[window] += 1

    def count(self) -> int:
        masks = self.masks().items()
        return sum(self._layers[w] * int((~mask).sum()) for w, mask in masks if mask.any())


def _measure_points(contents: Contents, points: Points) -> None:
    grid, kinds = contents.grid, []
    for rows in points.rows:
        if not rows.bands or rows.name in points.found.bad:
            continue
        values = np.where(rows.fails, MISSING, rows.values).T
        contents.add(rows.bands, values[[rows.selection.bands.index(band) for band in rows.bands]])
        contents.guessed_units |= {*rows.units.items()}
        placed = np.isfinite(rows.lon)
        places = np.unique(
            np.column_stack(grid.pixel_at(rows.lon[placed], rows.lat[placed])), axis=0
        )
        contents.extents |= {Window(row, col, row + 1, col + 1) for row, col in places}
        tiles = np.unique(places // grid.tile_size, axis=0)
        contents.tiles |= {str(Tile(h, v)) for v, h in tiles}
        contents.dates |= {*np.unique(rows.dates).tolist()}
        sensor = f" ({rows.selection.product.label})" * rows.selection.has_any_images
        kinds.append(f"{len(np.unique(rows.ids)):,} point(s) in {name_of(rows.name)}{sensor}")
    contents.kind, contents.measured_on = "; ".join(kinds), "all rows"
