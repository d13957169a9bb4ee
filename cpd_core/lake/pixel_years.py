"""The pixel-year table: a row for each pixel and year, and a column for each band and date."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cpd_core.files.digest import digest
from cpd_core.files.prefetch import ahead
from cpd_core.files.urls import protocol_of
from cpd_core.lake.layout import Lake
from cpd_core.model.kernels.jit import kernel
from cpd_core.model.kernels.packing import transpose
from cpd_core.model.places import look_up
from cpd_core.modis.grid import Grid, Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.scaling import MISSING, blanked
from cpd_core.modis.selection import Selection

Year = tuple[Pixels, np.ndarray]  # and their cells (band, date, pixel) of int16

_STRIP = 64  # pixels


@dataclass(frozen=True)
class Block:
    """The unit of work: the same pixels in each year's file."""

    tile: Tile
    name: str
    window: Window
    files: tuple[str | None, ...]  # one for each year; None where the year has no data
    samples: tuple[str | None, ...] = ()  # if they hold every point; they are quicker to read

    def __str__(self) -> str:
        return f"{self.tile} {self.name}"

    @property
    def has_points(self) -> bool:
        return self.name.startswith("p")

    def key(self, lake: Lake) -> str:
        """Changes with the block's content, and not with where the lake is kept."""
        return digest([url and url.removeprefix(lake.root) for url in self.files])


@dataclass(frozen=True)
class PixelYears:
    pixels: Pixels
    cells: np.ndarray  # (year, band, date, pixel) of int16, as the columns lie

    def series(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """x (pixel, year, band, date) for a run of pixels, with NaN for missing."""
        *shape, count = self.cells.shape
        stop = count if stop is None else min(stop, count)
        x = np.empty((stop - start, *shape), np.float32)
        _transpose(self.cells.reshape(-1, count), start, x.reshape(stop - start, -1))
        return x

    def batches(self, size: int) -> Iterator[np.ndarray]:
        return (self.series(start, start + size) for start in range(0, len(self.pixels), size))

    def take(self, chosen: np.ndarray) -> "PixelYears":
        return PixelYears(self.pixels[chosen], np.ascontiguousarray(self.cells[..., chosen]))


def cell_names(selection: Selection) -> list[str]:
    return [f"{band}_{day:03}" for band in selection.bands for day in selection.season.days]


def place_columns(pixels: Pixels, grid: Grid) -> dict[str, pa.Array]:
    """The columns that open every table of pixels. Rows and columns count within the tile."""
    lon, lat = grid.centres(pixels.rows, pixels.cols)
    ids = pa.nulls(len(pixels), pa.string()) if pixels.ids is None else pixels.ids
    return {
        "row": pa.array((pixels.rows % grid.side).astype(np.int32)),
        "col": pa.array((pixels.cols % grid.side).astype(np.int32)),
        "lon": pa.array(lon),
        "lat": pa.array(lat),
        "point_id": pa.array(ids, pa.string()),
    }


def pixels_of(table: pa.Table, tile: Tile, grid: Grid) -> Pixels:
    corner, ids = grid.window(tile), table["point_id"]
    return Pixels(
        table["row"].to_numpy().astype(np.int64) + corner.top,
        table["col"].to_numpy().astype(np.int64) + corner.left,
        None if ids.null_count else ids.to_numpy().astype(str),
    )


def write_year(
    lake: Lake, url: str, pixels: Pixels, cells: np.ndarray, selection: Selection
) -> int:
    """`cells` is (band, date, pixel) of int16. Returns the file's size."""
    places = place_columns(pixels, selection.product.grid)
    cells, count = np.ascontiguousarray(cells).ravel(), len(pixels)
    valid = np.packbits(cells != MISSING, bitorder="little")
    every = pa.Array.from_buffers(pa.int16(), len(cells), [*map(pa.py_buffer, (valid, cells))])
    columns = {name: every.slice(n * count, count) for n, name in enumerate(cell_names(selection))}
    # Differences between neighbours pack as tightly as a dictionary, and are quicker to read.
    return lake.write_table(
        url,
        pa.table(places | columns),
        use_dictionary=[*places],
        column_encoding=dict.fromkeys(columns, "DELTA_BINARY_PACKED"),
        compression=dict.fromkeys(places, "zstd") | dict.fromkeys(columns, "none"),
        write_statistics=[*places],
        write_batch_size=2**14,
    )


def read_years(
    lake: Lake, tile: Tile, files: Sequence[str | None], selection: Selection
) -> PixelYears:
    """The files of one block."""
    names, grid = cell_names(selection), selection.product.grid

    def read(url: str) -> Year:
        table = lake.read_table(url, ["row", "col", "point_id", *names])
        every = pa.concat_arrays([chunk for column in table.columns[3:] for chunk in column.chunks])
        (valid, data), count = every.buffers(), len(every)
        cells = np.frombuffer(data, np.int16, count)
        if every.null_count:
            seen = np.unpackbits(np.frombuffer(valid, np.uint8), count=count, bitorder="little")
            cells = blanked(cells, seen == 0)
        return pixels_of(table, tile, grid), cells.reshape(len(selection.bands), -1, len(table))

    return join_years(lake, files, read)


def join_years(lake: Lake, files: Sequence[str | None], read: Callable[[str], Year]) -> PixelYears:
    """Years that cover different pixels are aligned on them all."""
    urls, joined = {year: url for year, url in enumerate(files) if url}, None
    fetches = ahead(read, [*urls.values()], int(protocol_of(lake.root) != "file"))
    for year, fetch in zip(urls, fetches, strict=True):
        pixels, cells = fetch()
        if joined is None:
            joined = PixelYears(pixels, np.empty((len(files), *cells.shape), np.int16))
        if np.array_equal(pixels.keys, joined.pixels.keys):
            joined.cells[year] = cells
        else:
            both = Pixels.join([joined.pixels, pixels])
            union = both[np.unique(both.keys, return_index=True)[1]]
            wider = np.full((*joined.cells.shape[:3], len(union)), MISSING)
            wider[:year, ..., look_up(joined.pixels.keys, union.keys)] = joined.cells[:year]
            wider[year][..., look_up(pixels.keys, union.keys)] = cells
            joined = PixelYears(union, wider)
    assert joined is not None, "a block has data in some year"
    joined.cells[[not url for url in files]] = MISSING
    return joined


@kernel
def _transpose(cells: np.ndarray, start: int, x: np.ndarray) -> None:
    """x[pixel, cell] = cells[cell, start + pixel], in strips that stay in the cache."""
    room = np.empty(x.shape[1] * _STRIP, np.float32)
    for first in range(0, len(x), _STRIP):
        rows = x[first : first + _STRIP]
        strip = room[: rows.size].reshape(len(cells), len(rows))
        for cell in range(len(cells)):
            source, target = cells[cell, start + first :], strip[cell]
            for pixel in range(len(rows)):
                target[pixel] = np.float32(np.nan if source[pixel] == MISSING else source[pixel])
        transpose(strip, rows)
