"""The pixel-year table: a row for each pixel and year, and a column for each band and date."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from cpd_core.files.digest import digest
from cpd_core.files.prefetch import ahead
from cpd_core.files.urls import protocol_of
from cpd_core.lake.layout import Lake
from cpd_core.model.kernels.jit import kernel
from cpd_core.model.places import look_up
from cpd_core.modis.grid import Grid, Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.scaling import MISSING
from cpd_core.modis.selection import Selection


@dataclass(frozen=True)
class Block:
    """The unit of work: the same pixels in each year's file."""

    tile: Tile
    name: str
    window: Window
    files: tuple[str | None, ...]  # one for each year; None where the year has no data

    def __str__(self) -> str:
        return f"{self.tile} {self.name}"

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
    cells = np.ascontiguousarray(cells).reshape(-1, len(pixels))
    valid = np.packbits(cells != MISSING, axis=1, bitorder="little")
    columns = {
        name: pa.Array.from_buffers(pa.int16(), len(pixels), [*map(pa.py_buffer, buffers)])
        for name, *buffers in zip(cell_names(selection), valid, cells, strict=True)
    }
    # Differences between neighbours pack as tightly as a dictionary, and are quicker to read.
    return lake.write_table(
        url,
        pa.table(places | columns),
        use_dictionary=[*places],
        column_encoding=dict.fromkeys(columns, "DELTA_BINARY_PACKED"),
        compression=dict.fromkeys(places, "zstd") | dict.fromkeys(columns, "none"),
        write_statistics=[*places],
    )


def read_years(
    lake: Lake, tile: Tile, files: Sequence[str | None], selection: Selection
) -> PixelYears:
    """The files of one block. Years that cover different pixels are aligned on them all."""
    names, grid = cell_names(selection), selection.product.grid
    pixels: Pixels | None = None
    cells = np.empty((len(files), len(names), 0), np.int16)
    urls = {year: url for year, url in enumerate(files) if url}
    read = partial(lake.read_table, columns=["row", "col", "point_id", *names])
    fetches = ahead(read, [*urls.values()], int(protocol_of(lake.root) != "file"))
    for year, fetch in zip(urls, fetches, strict=True):
        table = fetch()
        here = pixels_of(table, tile, grid)
        if pixels is None:
            pixels, cells = here, np.full((*cells.shape[:2], len(here)), MISSING)
        same = np.array_equal(here.keys, pixels.keys)
        values = cells[year] if same else np.empty((len(names), len(here)), np.int16)
        for out, column in zip(values, table.columns[3:], strict=True):
            _copy_column(column.combine_chunks() if column.num_chunks > 1 else column.chunk(0), out)
        if not same:
            both = Pixels.join([pixels, here])
            union = both[np.unique(both.keys, return_index=True)[1]]
            wider = np.full((*cells.shape[:2], len(union)), MISSING)
            wider[..., look_up(pixels.keys, union.keys)] = cells
            wider[year][:, look_up(here.keys, union.keys)] = values
            pixels, cells = union, wider
    assert pixels is not None, "a block has data in some year"
    return PixelYears(pixels, cells.reshape(len(files), len(selection.bands), -1, len(pixels)))


def _copy_column(column: pa.Array, out: np.ndarray) -> None:
    valid, data = column.buffers()
    values = np.frombuffer(data, np.int16, len(out))
    if column.null_count:
        _blank_nulls(values, np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little"), out)
    else:
        out[:] = values


@kernel
def _blank_nulls(values: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        value = values[i]
        out[i] = value if valid[i] else MISSING


@kernel
def _transpose(cells: np.ndarray, start: int, x: np.ndarray) -> None:
    """x[pixel, cell] = cells[cell, start + pixel], in strips that stay in the first cache."""
    n_pixels, n_cells = x.shape
    strip = np.empty((128, 64), np.float32)
    for first_pixel in range(0, n_pixels, 64):
        width = min(64, n_pixels - first_pixel)
        for first_cell in range(0, n_cells, 128):
            height = min(128, n_cells - first_cell)
            for cell in range(height):
                source = cells[first_cell + cell, start + first_pixel :]
                for pixel in range(width):
                    value = source[pixel]
                    strip[cell, pixel] = np.float32(np.nan if value == MISSING else value)
            for pixel in range(width):
                target = x[first_pixel + pixel, first_cell:]
                for cell in range(height):
                    target[cell] = strip[cell, pixel]
