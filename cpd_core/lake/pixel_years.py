"""The table `pixel_years`: a row for each pixel and year, and a column for each band and image."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from cpd_core.files.table import plain
from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.lake.encoding import encode_table
from cpd_core.lake.layout import Lake
from cpd_core.observations import MISSING, Image, Observations, SeasonMatrix
from cpd_core.products.season import day_of
from cpd_core.products.selection import Selection
from cpd_core.storage.digest import digest

# A file of the pixels around a region. It is Parquet, but a search for *.parquet must not find it.
AROUND = ".around"


@dataclass(frozen=True)
class Block:
    """The unit of detection: a square of a tile, or some of its points, through all years."""

    tile: Tile
    name: str
    window: Window
    years: tuple[int, ...]
    files: tuple[str | None, ...]  # one for each year; None where the year has no imagery
    around: tuple[str | None, ...]  # the same for the rest of its cells, outside the region

    def __str__(self) -> str:
        return f"{self.tile} {self.name}"

    @property
    def has_points(self) -> bool:
        return self.name.startswith("p")

    def key(self, lake: Lake) -> str:
        """A digest that changes with the block's imagery, and not with the lake's address."""
        return digest([url and url.removeprefix(lake.root) for url in self.files + self.around])

    def seasons(self, chosen: slice) -> Self:
        parts = {name: getattr(self, name)[chosen] for name in ("years", "files", "around")}
        return replace(self, **parts)


def place_columns(pixels: Pixels, grid: Grid) -> dict[str, pa.Array]:
    """The first columns of every table of pixels. `row` and `col` count within the tile."""
    lon, lat = grid.centres(pixels.rows, pixels.cols)
    ids = pa.nulls(len(pixels), pa.string()) if pixels.ids is None else pixels.ids
    return {
        "row": pa.array((pixels.rows % grid.tile_size).astype(np.int32)),
        "col": pa.array((pixels.cols % grid.tile_size).astype(np.int32)),
        "lon": pa.array(lon, from_pandas=True),  # so NaN is null
        "lat": pa.array(lat, from_pandas=True),
        "point_id": pa.array(ids, pa.string()),
    }


def pixels_of(table: pa.Table, tile: Tile, grid: Grid) -> Pixels:
    """The pixels of a table's rows. It is the inverse of `place_columns`."""
    corner, ids = grid.window(tile), table["point_id"]
    return Pixels(
        table["row"].to_numpy().astype(np.int64) + corner.top,
        table["col"].to_numpy().astype(np.int64) + corner.left,
        None if ids.null_count else ids.to_numpy().astype(str),
    )


def write_year(
    lake: Lake, url: str, observations: Observations, selection: Selection, year: int
) -> int:
    """Write one season of one block. Returns the file's size in bytes."""
    places = place_columns(observations.pixels, selection.grid)
    images = observations.images_to_store(selection, year)
    values = observations.with_images(images).values.ravel()
    # One array for all columns, since Arrow's own masking is several times slower.
    valid = np.packbits(values != MISSING, bitorder="little")
    every = pa.Array.from_buffers(pa.int16(), len(values), [*map(pa.py_buffer, (valid, values))])
    count = len(observations.pixels)
    names = (
        f"{band}_{ending}" for band in selection.bands for ending in _endings(images, selection)
    )
    cells = {name: every.slice(n * count, count) for n, name in enumerate(names)}
    data = encode_table(
        pa.table(places | cells),
        shared=True,
        # Differences between neighbours are as small as a dictionary, and quicker to read.
        use_dictionary=False,
        column_encoding=dict.fromkeys(["row", "col", *cells], "DELTA_BINARY_PACKED"),
        compression=dict.fromkeys(places, "zstd") | dict.fromkeys(["lon", *cells], "none"),
        write_statistics=[*places],
        write_batch_size=2**12,
    )
    lake.storage.write(url, data)
    return len(data)


def read_year(lake: Lake, url: str, tile: Tile, selection: Selection, year: int) -> Observations:
    """Read one file that `write_year` wrote."""
    table = lake.read_table(url).drop_columns(["lon", "lat"])
    images = images_in(table.column_names, selection, year)
    values = np.empty((len(selection.bands), len(images), len(table)), np.int16)
    for cells, column in zip(values.reshape(-1, len(table)), table.columns[3:], strict=True):
        cells[:] = column.fill_null(MISSING).to_numpy()
    dates, sensors = [when for when, _ in images.values()], [name for _, name in images.values()]
    return Observations(
        pixels_of(table, tile, selection.grid), selection.bands, dates, sensors, values
    )


def read_years(
    lake: Lake, block: Block, selection: Selection, around: bool = False
) -> Iterator[Observations]:
    """Each year of a block that has a file: of its own pixels, or of those `around` them."""
    for url, year in zip(block.around if around else block.files, block.years, strict=True):
        if url:
            yield read_year(lake, url, block.tile, selection, year)


def read_block(lake: Lake, block: Block, selection: Selection) -> SeasonMatrix:
    """All years of a block's own pixels."""
    return SeasonMatrix.of(read_years(lake, block, selection), selection, block.years)


def _endings(images: Sequence[Image], selection: Selection) -> list[str]:
    """What follows the band in each column's name: the day, and any sensor but the first."""
    first, season = selection.products[0], selection.season
    own = [] if first.is_irregular else [f"{day:03}" for day in season.days]
    return own + [
        f"{day_of(when, season.by_month):03}" + (f"_{plain(sensor)}" * (sensor != first.label))
        for when, sensor in images[len(own) :]
    ]


def images_in(columns: Sequence[str], selection: Selection, year: int) -> dict[str, Image]:
    """The images of a file with these columns, by what follows the band in their names."""
    sensors = {plain(label): label for label in selection.sensors} | {
        "": selection.products[0].label
    }
    found = (re.fullmatch(rf"{selection.bands[0]}_((\d{{3}})_?(\w*))", name) for name in columns)
    return {m[1]: (selection.season.date_on(year, int(m[2])), sensors[m[3]]) for m in found if m}
