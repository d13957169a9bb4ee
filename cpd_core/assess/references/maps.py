"""Yearly class maps, and Hansen's year of loss."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from cpd_core.assess.references.subpixels import UNKNOWN, Calendar, Painted, raster_painter
from cpd_core.errors import InputError
from cpd_core.files import rasters
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.values import YEAR
from cpd_core.job.schema import Reference
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.selection import Selection


def class_maps(
    storage: Storage, reference: Reference, selection: Selection, years: Sequence[int]
) -> Callable[[Pixels], np.ndarray]:
    """A raster with a layer for each year, or a folder with a raster for each."""
    background = {int(code) for code in reference.background if str(code).isdigit()}
    if not background or len(background) < len(set(map(str, reference.background))):
        raise InputError(
            f"{reference.url}: set reference.background to the map's codes for the background, "
            "such as [4]."
        )
    layers: dict[int, list[tuple[Entry, int]]] = {}
    files = _rasters(storage, reference.url)
    for file in files:
        names = rasters.use_raster(storage, file, lambda dataset: dataset.descriptions)
        for layer, name in enumerate(names, start=1):
            stated = set(YEAR.findall(name or "") or YEAR.findall(file.name) * (len(names) == 1))
            if reference.first_year and (len(files) == 1 or (len(names) > 1 and not stated)):
                year = reference.first_year + layer - 1
            elif len(stated) == 1:
                year = int(stated.pop())
            else:
                raise InputError(
                    f"{file.url}: the year of layer {layer} cannot be told. Put it in the file's "
                    "name or, for a file of several years, set reference.first_year."
                )
            layers.setdefault(year, []).append((file, layer))
    if not layers.keys() & set(years):
        raise InputError(f"{reference.url} maps {sorted(layers)}, and none is a year of the job.")

    def meaning(code: int) -> np.ndarray:
        if code == 255 and code not in background and reference.nodata is None:
            raise InputError(
                f"{reference.url} holds 255, which may be fill. Set reference.nodata to [255] if "
                "it is, or to [] if it is a class."
            )
        unknown = code in (UNKNOWN, *(reference.nodata or ()))
        return np.array([np.nan if unknown else code not in background], float)

    grid = selection.product.grid
    painted = {
        year: Painted(raster_painter(storage, mosaic, grid, 0 in background), meaning)
        for year, mosaic in layers.items()
        if year in years
    }

    def fractions(pixels: Pixels) -> np.ndarray:
        unknown = np.full((len(pixels), 1), np.nan)
        return np.hstack([painted[year](pixels) if year in painted else unknown for year in years])

    return fractions


def hansen(
    storage: Storage, reference: Reference, selection: Selection, years: Sequence[int]
) -> Painted:
    """Code 0 is no loss, and n is loss in the calendar year 2000 + n."""
    files = _rasters(storage, reference.url)
    files = [file for file in files if "lossyear" in file.name or "GFC-" not in file.name]
    if not files:
        raise InputError(f"{reference.url} has no lossyear raster. Name that layer.")
    release = re.search(r"GFC-?(\d{4})", files[0].name)
    last_year = reference.last_year or (int(release[1]) if release else None)
    if last_year is None:
        raise InputError(f"{files[0].url}: set reference.last_year to the last year that it maps.")
    calendar = Calendar(selection.season, years, (7, 2), last_year)

    def meaning(code: int) -> np.ndarray:
        if code == UNKNOWN:
            return calendar.unknown()
        if not 0 <= code < 60:
            raise InputError(f"{reference.url} holds {code}, which is no year of loss (0 to 59).")
        return calendar.cleared(2000 + code) if code else calendar.intact()

    layers = [(file, _loss_layer(storage, file)) for file in files]
    return Painted(raster_painter(storage, layers, selection.product.grid, True), meaning)


def _loss_layer(storage: Storage, file: Entry) -> int:
    names = rasters.use_raster(storage, file, lambda dataset: dataset.descriptions)
    if "lossyear" in names:
        return names.index("lossyear") + 1
    if len(names) > 1:
        raise InputError(f"{file.url} has no layer named lossyear. Export that layer alone.")
    return 1


def _rasters(storage: Storage, url: str) -> list[Entry]:
    entry = storage.entry(url)
    files = storage.walk(url) if entry.is_folder else [entry]
    return [file for file in files if file.name.lower().endswith(rasters.SUFFIXES)]
