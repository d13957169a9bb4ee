"""Cloud-optimised GeoTIFFs of the results, one for each tile and layer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.io import MemoryFile

from cpd_core.grid.grid import Grid
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.storage.urls import name_of

NODATA = {"uint8": 255, "uint16": 65535}


@dataclass(frozen=True)
class Legend:
    """What a layer's codes mean, and their colours as hex."""

    dtype: str
    labels: Mapping[int, str]
    colours: Mapping[int, str]
    scale: float = 1.0
    least: int = 0  # lower codes are masked in a file, or they would swamp the years in a plot

    @property
    def nodata(self) -> int:
        return NODATA[self.dtype]


def write_map(
    lake: Lake, url: str, values: np.ndarray, legend: Legend, grid: Grid, window: Window
) -> Checksums:
    """Write codes (row, col) that cover a window of the grid, with their colours and labels."""
    (height, width), grid = window.shape, grid.sheet(window)
    profile = {"height": height, "width": width, "count": 1, "dtype": legend.dtype}
    place = {"crs": grid.crs, "transform": grid.transform(window), "nodata": legend.nodata}
    options = {"compress": "deflate", "level": 3, "resampling": "nearest"}
    with MemoryFile() as file:
        with file.open(driver="COG", **profile, **place, **options) as dataset:
            dataset.write_colormap(1, {code: _rgba(c) for code, c in legend.colours.items()})
            dataset.write(values, 1)
            if legend.least:
                dataset.write_mask((values >= legend.least) & (values != legend.nodata))
            dataset.scales = (legend.scale,)
            dataset.set_band_description(1, name_of(url).partition("_")[2].removesuffix(".tif"))
            dataset.update_tags(1, **{f"CODE_{code}": text for code, text in legend.labels.items()})
        return lake.write_with_checksum(url, file.read())


def read_map(lake: Lake, url: str, step: int) -> np.ndarray:
    return decode_map(lake.read(url), step)


def decode_map(data: bytes, step: int) -> np.ndarray:
    """A map's codes (row, col), reduced to about every `step`-th row and column."""
    with MemoryFile(data) as file, file.open() as dataset:
        return dataset.read(1, out_shape=tuple(-(-size // step) for size in dataset.shape))


def _rgba(colour: str) -> Sequence[int]:
    return (*bytes.fromhex(colour.removeprefix("#")), 255)
