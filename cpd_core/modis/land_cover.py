"""Training labels from MCD12Q1: pixels that keep one class, inside a patch of it."""

from collections.abc import Sequence
from datetime import date

import numpy as np
from scipy import ndimage

from cpd_core.errors import BadFileError, InputError
from cpd_core.files.storage import Entry, Storage
from cpd_core.modis.grid import Grid, Tile, Window
from cpd_core.modis.hdf import open_hdf
from cpd_core.modis.listing import Wanted, list_files
from cpd_core.modis.names import HDF_SUFFIXES, parse_name

GRID = Grid(2400)
IGBP = dict(
    enumerate(
        [
            *("Evergreen Needleleaf Forests", "Evergreen Broadleaf Forests"),
            *("Deciduous Needleleaf Forests", "Deciduous Broadleaf Forests", "Mixed Forests"),
            *("Closed Shrublands", "Open Shrublands", "Woody Savannas", "Savannas", "Grasslands"),
            *("Permanent Wetlands", "Croplands", "Urban and Built-up Lands"),
            *("Cropland/Natural Vegetation Mosaics", "Snow and Ice", "Barren", "Water Bodies"),
        ],
        start=1,
    )
)


def find_maps(
    storage: Storage, url: str, tiles: Sequence[Tile] | None, years: Sequence[int]
) -> dict[Tile, list[Entry]]:
    """The newest granule of each tile and year."""
    dates = frozenset(date(year, 1, 1) for year in years)
    wanted = Wanted("MCD12Q1", None, dates, None if tiles is None else frozenset(tiles))
    newest: dict[Tile, dict[date, tuple[tuple[str, str], Entry]]] = {}
    for file in list_files(storage, url, wanted):
        name = parse_name(file.name) if file.name.lower().endswith(HDF_SUFFIXES) else None
        if name and name.tile and name.product == "MCD12Q1" and wanted.covers(name.date, name.tile):
            by_year, age = newest.setdefault(name.tile, {}), (name.collection, name.made)
            if name.date not in by_year or age > by_year[name.date][0]:
                by_year[name.date] = age, file
    if not newest:
        raise InputError(f"{url} has no MCD12Q1 granule for the job's tiles and years.")
    return {tile: [by[day][1] for day in sorted(by)] for tile, by in sorted(newest.items())}


def stable_classes(storage: Storage, files: Sequence[Entry], window: Window) -> np.ndarray:
    """IGBP codes over the window; 0 unless a pixel and its 8 neighbours agree in every year."""
    margin = window.grown(1)
    stable: np.ndarray | None = None
    for file in files:
        codes = read_classes(storage, file, margin)
        stable = codes if stable is None else np.where(codes == stable, codes, 0)
    assert stable is not None
    inside = ndimage.minimum_filter(stable, 3) == ndimage.maximum_filter(stable, 3)
    return np.where(inside, stable, 0)[1:-1, 1:-1]


def read_classes(storage: Storage, file: Entry, window: Window) -> np.ndarray:
    """IGBP codes over the window, 0 where there is none."""
    codes = np.zeros(window.shape, np.uint8)
    with open_hdf(storage, file.url) as hdf:
        layer = next((n for n in ("LC_Type1", "Land_Cover_Type_1") if n in hdf.layers), None)
        if layer is None:
            raise BadFileError(f"{hdf.name} has no layer LC_Type1. Fetch the whole granule.")
        footprint = hdf.footprint(GRID)
        if part := footprint & window:
            values = hdf.read(layer, *part.within(footprint))
            if layer == "Land_Cover_Type_1":  # collection 5 had water as 0
                values = np.where(values == 0, 17, values)
            codes[part.within(window)] = np.where(values <= 17, values, 0)
    return codes
