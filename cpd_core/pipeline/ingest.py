"""One tile-year of imagery becomes blocks of the pixel-year table."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial, reduce
from operator import or_
from typing import IO

import numpy as np

from cpd_core.errors import BadFileError, InputError
from cpd_core.files import rasters
from cpd_core.files.prefetch import one_ahead
from cpd_core.files.storage import Storage
from cpd_core.files.urls import name_of, protocol_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import Block, write_year
from cpd_core.model.places import SAMPLE_SIZE, hash_ranks, sample_of
from cpd_core.modis.granules import read_granule
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.selection import MISSING
from cpd_core.pipeline import sources
from cpd_core.pipeline.setup import Setup
from cpd_core.pipeline.sources import TileYear

Part = tuple[str, Pixels, np.ndarray]  # a block's name, pixels and cells (band, date, pixel)


@dataclass
class Ingested:
    """The receipt for a tile-year. It is written last, so it vouches for the blocks."""

    tile: str
    year: int
    version: str
    files: list[str] = field(default_factory=list)
    days: list[int] = field(default_factory=list)  # of the season, that have imagery
    absent_quality: dict[str, list[int]] = field(default_factory=dict)  # layer: days without it
    zeros: float = 0.0  # share of the sample's pixel-dates that are 0 in every band
    skipped: dict[str, str] = field(default_factory=dict)
    blocks: dict[str, Window] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)  # of each block's file, by its name
    sample_size: int = 0  # of that file

    @property
    def key(self) -> str:
        return f"{self.tile}-{self.year}-{self.version}"

    def folder(self, lake: Lake) -> str:
        return lake.pixel_years(Tile.parse(self.tile), self.year, self.version)

    def receipt_url(self, lake: Lake) -> str:
        return lake.work("ingested", f"{self.key}.json")

    def sample_url(self, lake: Lake) -> str:
        return lake.work("samples", f"{self.key}.parquet")


def ingest(setup: Setup, unit: TileYear) -> Ingested:
    lake, selection = setup.lake, setup.job.selection
    receipt = Ingested(str(unit.tile), unit.year, unit.version)
    if done := read_receipt(lake, receipt):
        sources.refuse_bad_files(setup.job, done.skipped)
        present = {(file.name, file.size) for file in lake.storage.children(receipt.folder(lake))}
        sampled = not done.blocks or lake.holds(done.sample_url(lake), done.sample_size)
        if sampled and done.sizes.items() <= present:
            # A table's version is its values, and they may have moved to another file.
            return replace(done, files=[file.url for file in unit.tables] or done.files)

    sample: tuple[Pixels, np.ndarray] | None = None
    read = _point_blocks if unit.tables else _raster_blocks
    for name, pixels, cells in read(setup, unit, receipt):
        url = f"{receipt.folder(lake)}/{name}.parquet"
        receipt.sizes[name_of(url)] = write_year(lake, url, pixels, cells, selection)
        receipt.blocks[name] = pixels.window
        sample = _keep_lowest_ranks(sample, pixels, cells)
    if sample:
        receipt.zeros = float((sample[1] == 0).all(axis=0).mean())
        receipt.sample_size = write_year(lake, receipt.sample_url(lake), *sample, selection)
    lake.write_json(receipt.receipt_url(lake), asdict(receipt))
    return receipt


def read_receipt(lake: Lake, of: Ingested) -> Ingested | None:
    content = lake.read_json(of.receipt_url(lake))
    if content is None:
        return None
    blocks = {name: Window(*window) for name, window in content["blocks"].items()}
    return Ingested(**content | {"blocks": blocks})


def blocks_of(lake: Lake, years: Sequence[int], receipts: Sequence[Ingested]) -> list[Block]:
    files: dict[tuple[str, str], dict[int, str]] = {}
    windows: dict[tuple[str, str], Window] = {}
    for receipt in receipts:
        for name, window in receipt.blocks.items():
            key = receipt.tile, name
            files.setdefault(key, {})[receipt.year] = f"{receipt.folder(lake)}/{name}.parquet"
            windows[key] = windows.get(key, window) | window
    if not files:
        skipped = (
            f"No imagery could be read. {why}" for r in receipts for why in r.skipped.values()
        )
        raise InputError(
            next(skipped, "The imagery has no pixel in the job's region. Check [region].")
        )
    return [
        Block(Tile.parse(tile), name, windows[tile, name], tuple(map(by_year.get, years)))
        for (tile, name), by_year in sorted(files.items())
    ]


def _keep_lowest_ranks(
    sample: tuple[Pixels, np.ndarray] | None, pixels: Pixels, cells: np.ndarray
) -> tuple[Pixels, np.ndarray]:
    if sample:
        if len(sample[0]) == SAMPLE_SIZE:
            hopeful = np.flatnonzero(
                hash_ranks(pixels.places) <= hash_ranks(sample[0].places).max()
            )
            pixels, cells = pixels[hopeful], cells[..., hopeful]
        pixels, cells = Pixels.join([sample[0], pixels]), np.concatenate([sample[1], cells], -1)
    kept = sample_of(pixels.places)
    return pixels[kept], cells[..., kept]


def _point_blocks(setup: Setup, unit: TileYear, receipt: Ingested) -> Iterator[Part]:
    """Points are dealt out in order, since squares of the map would hold one or two each."""
    series, _ = sources.point_series(setup.job, unit.tables)
    assert series is not None
    points, cells = sources.points_in(series, setup.region, unit.tile, unit.year)
    seen = (cells != MISSING).any(axis=(0, 2))
    receipt.files = [file.url for file in unit.tables]
    receipt.days = np.array(setup.job.selection.season.days)[seen].tolist()
    receipt.absent_quality = dict.fromkeys(series.absent_quality, receipt.days)
    size = setup.job.compute.block_size**2
    for number, start in enumerate(range(0, len(points), size)):
        yield f"p{number:04}", points[start : start + size], cells[..., start : start + size]


@dataclass(frozen=True)
class _Spilled:
    """A decoded layer that waits on disk, since a whole tile-year may not fit in memory."""

    band: int
    slot: int
    window: Window
    offset: int
    source: str

    def paste(self, spill: IO[bytes], strip: Window, cells: np.ndarray) -> None:
        part = self.window & strip
        if part:
            values = np.empty(part.shape, np.int16)  # a strip spans every layer's whole width
            spill.seek(self.offset + values.strides[0] * (part.top - self.window.top))
            spill.readinto(values.data)  # type: ignore[attr-defined]
            target = cells[self.band, self.slot][part.within(strip)]
            if not rasters.overlay(target, values, MISSING):
                raise InputError(
                    f"{self.source} overlaps another file of the same band and date, and their "
                    "values differ. Keep one version of the imagery in the source."
                )


def _raster_blocks(setup: Setup, unit: TileYear, receipt: Ingested) -> Iterator[Part]:
    selection, size = setup.job.selection, setup.job.compute.block_size
    corner = setup.region.grid.window(unit.tile)
    with tempfile.TemporaryFile() as spill:
        layers = list(_decode(setup, unit, receipt, spill))
        if not layers:
            return
        footprints = {layer.window for layer in layers}
        extent = reduce(or_, footprints)
        shape = len(selection.bands), len(selection.season.days), min(size, extent.shape[0])
        room = np.empty((*shape, extent.shape[1]), np.int16)
        for top in range(extent.top - (extent.top - corner.top) % size, extent.bottom, size):
            strip = Window(top, extent.left, top + size, extent.right) & extent
            cells = room[:, :, : strip.shape[0]]
            cells[...] = MISSING
            for layer in layers:
                layer.paste(spill, strip, cells)
            for left in range(extent.left - (extent.left - corner.left) % size, extent.right, size):
                window = Window(top, left, top + size, left + size) & strip
                rows, cols = window.pixels()
                kept = reduce(or_, (footprint.holds(rows, cols) for footprint in footprints))
                kept &= setup.region.holds(rows, cols)
                if kept.any():
                    block = cells[..., *window.within(strip)].reshape(*cells.shape[:2], -1)
                    name = f"r{top - corner.top:04}c{left - corner.left:04}"
                    yield name, Pixels(rows, cols)[kept], block if kept.all() else block[..., kept]


def _decode(
    setup: Setup, unit: TileYear, receipt: Ingested, spill: IO[bytes]
) -> Iterator[_Spilled]:
    job, selection = setup.job, setup.job.selection
    storage, wanted = Storage(job.source.access), setup.region.window(unit.tile)
    granules = sorted(unit.granules, key=lambda granule: granule.date)
    read = partial(read_granule, storage, selection=selection, wanted=wanted)
    fetches = one_ahead(read, granules, protocol_of(granules[0].files[0].url) != "file")
    for granule, fetch in zip(granules, fetches, strict=True):
        names = [file.url for file in granule.files]
        try:
            patch = fetch()
        except BadFileError as error:
            culprit = next((name for name in names if name in str(error)), names[0])
            sources.refuse_bad_files(job, {culprit: str(error)})
            receipt.skipped[culprit] = str(error)
            continue
        day = granule.date.timetuple().tm_yday
        receipt.files += [name for name in names if name not in receipt.files]
        if patch.window and day not in receipt.days:
            receipt.days.append(day)
        for layer in patch.absent_quality:
            receipt.absent_quality.setdefault(layer, []).append(day)
        for band in list(patch.bands):
            slot = selection.season.days.index(day)
            source = granule.tiffs[band][0].url if granule.tiffs else names[0]
            yield _Spilled(selection.bands.index(band), slot, patch.window, spill.tell(), source)
            # Each band is let go at once, or it would still be held while the next is decoded.
            spill.write(np.ascontiguousarray(patch.bands.pop(band)).data)
