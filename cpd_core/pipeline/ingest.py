"""Write one tile-year of imagery to the table `pixel_years`, block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial

import numpy as np

from cpd_core.errors import InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import AROUND, Block, write_year
from cpd_core.model.places import sample_of
from cpd_core.observations import Observations
from cpd_core.products.selection import Selection
from cpd_core.sources.guess.value_checks import Profile, check_values, profiles
from cpd_core.sources.request import Request
from cpd_core.sources.tile_year import Part, ReadLog, TileYear
from cpd_core.storage.prefetch import ahead, on_threads, requests_at_once


@dataclass
class IngestRecord(ReadLog):
    """What a tile-year holds. It is written last, so it shows that the blocks are complete."""

    tile: str
    year: int
    version: str
    zeros: float = 0.0  # share of the sample's observations that are 0 in every band
    profiles: dict[str, Profile] = field(default_factory=dict)  # of the sample's values, by band
    blocks: dict[str, Window] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)  # in bytes, by file name
    pixels: int = 0
    images: list[list[str]] | None = None  # of the sample, if not one for each date of the season

    def folder(self, lake: Lake) -> str:
        return lake.pixel_years(Tile.parse(self.tile), self.year, self.version)

    def record_url(self, lake: Lake) -> str:
        return lake.work("ingested", f"{self.tile}-{self.year}-{self.version}.json")

    def sample_url(self, lake: Lake) -> str:
        return lake.work("samples", f"{self.tile}-{self.year}-{self.version}.npy")

    def read_sample(self, lake: Lake, selection: Selection) -> Observations:
        """Up to SAMPLE_SIZE of its pixels, from which the sensors are matched."""
        *pixels, values = lake.read_arrays(self.sample_url(lake))
        if self.images is None:
            dates = selection.season.dates(self.year)
            return Observations.of(selection, Pixels.of_arrays(*pixels), dates, values)
        dates, sensors = (
            [date.fromisoformat(i[0]) for i in self.images],
            [i[1] for i in self.images],
        )
        return Observations(Pixels.of_arrays(*pixels), selection.bands, dates, sensors, values)


def ingest(lake: Lake, unit: TileYear, threads: int = 1) -> IngestRecord:
    """Write a tile-year's blocks, a sample of its pixels and its record, unless they exist."""
    if done := _finished(lake, unit):
        return done
    selection, record = (
        unit.request.selection,
        IngestRecord(str(unit.tile), unit.year, unit.version),
    )

    def write(part: Part) -> tuple[str, Observations, dict[str, int]]:
        name, every, inside = part
        block, sizes = every if inside.all() else every.take(inside), {}
        for file, held in (f"{name}.parquet", block), (name + AROUND, every.take(~inside)):
            if len(held.pixels):
                url = f"{record.folder(lake)}/{file}"
                sizes[file] = write_year(lake, url, held, selection, unit.year)
        return name, block, sizes

    sample = None
    for written in ahead(write, unit.blocks(record, threads), threads - 1):
        name, block, sizes = written()
        record.sizes |= sizes
        if len(block.pixels):
            record.blocks[name] = block.pixels.window
            record.pixels += len(block.pixels)
            sample = _sample(sample.join(_sample(block)) if sample else block)
    if sample:
        sample = sample.with_images(sample.images_to_store(selection, unit.year))
        if selection.has_any_images:
            record.images = [[str(when), sensor] for when, sensor in sample.images]
        values = sample.values
        record.zeros = float((values == 0).all(axis=0).mean()) if values.size else 0.0
        if values.size and not unit.is_original:
            record.profiles = profiles(values, selection.bands, sample.dates)
        lake.write_arrays(record.sample_url(lake), *sample.pixels.as_arrays(), values)
    lake.write_json(record.record_url(lake), vars(record))
    return record


def _sample(block: Observations) -> Observations:
    """The choice depends only on the pixels' places, so not on how the region is cut up."""
    return block.take(np.sort(sample_of(block.pixels.places)))


def finished(lake: Lake, units: Sequence[TileYear]) -> list[IngestRecord | None]:
    """For each tile-year its record, or None if the lake does not have all its files."""
    return on_threads(partial(_finished, lake), units, requests_at_once(lake.root))


def _finished(lake: Lake, unit: TileYear) -> IngestRecord | None:
    try:
        record = read_ingest_record(lake, str(unit.tile), unit.year, unit.version)
    except DamagedError:
        return None
    unit.request.refuse_bad_files(record.skipped)
    sizes = {file.name: file.size for file in lake.storage.children(record.folder(lake))}
    has_sample = not record.blocks or lake.storage.exists(record.sample_url(lake))
    if has_sample and record.sizes.items() <= sizes.items():
        return replace(record, files=unit.files_now(record.files))
    return None


def read_ingest_record(lake: Lake, tile: str, year: int, version: str) -> IngestRecord:
    """Raises DamagedError if it is missing or damaged."""
    url = IngestRecord(tile, year, version).record_url(lake)
    if (content := lake.read_json(url)) is None:
        raise DamagedError(url, "missing")
    blocks = {name: Window(*window) for name, window in content["blocks"].items()}
    return IngestRecord(**content | {"blocks": blocks})


def check_imagery_values(request: Request, records: Sequence[IngestRecord]) -> None:
    """Refuse a wrong scale or fill. All tile-years count together, since one may be all sea."""
    samples = [record.profiles for record in records]
    check_values(samples, request.selection.scaling, request.source.url, "source")


def blocks_of(lake: Lake, years: Sequence[int], records: Sequence[IngestRecord]) -> list[Block]:
    """Gather the files of each block over the years, in the order of tile and name."""
    files: dict[tuple[str, str, int], str] = {}
    windows: dict[tuple[str, str], Window] = {}
    for record in records:
        for file in {*record.sizes, *(f"{name}.parquet" for name in record.blocks)}:
            files[record.tile, file, record.year] = f"{record.folder(lake)}/{file}"
        for name, window in record.blocks.items():
            key = record.tile, name
            windows[key] = windows.get(key, window) | window
    if not windows:
        for reason in (reason for record in records for reason in record.skipped.values()):
            raise InputError(f"No imagery could be read. {reason}")
        if any(record.days for record in records):
            raise InputError(
                "The masks leave no clear pixel in the job's region. Check [region], the season "
                "and source.quality."
            )
        raise InputError("The imagery has no pixel in the job's region. Check [region].")

    def block(tile: str, name: str) -> Block:
        own, around = (
            tuple(files.get((tile, name + ending, year)) for year in years)
            for ending in (".parquet", AROUND)
        )
        return Block(Tile.parse(tile), name, windows[tile, name], (*years,), own, around)

    return [block(*key) for key in sorted(windows)]
