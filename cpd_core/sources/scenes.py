"""The bands of each date, read from their files and cleaned."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cpd_core.errors import BadFileError, InputError
from cpd_core.files.prefetch import one_ahead
from cpd_core.files.urls import protocol_of
from cpd_core.modis.grid import Window
from cpd_core.modis.scaling import MISSING, OddValueError
from cpd_core.modis.season import day_of
from cpd_core.sources.catalogue import Plane
from cpd_core.sources.naming import Said, identify
from cpd_core.sources.read import open_raster
from cpd_core.sources.read.raster import Raster
from cpd_core.sources.request import Request
from cpd_core.sources.sampling import Placement, place, sample
from cpd_core.sources.tile_year import Findings

_CELLS_AT_ONCE = 2**26  # of a stack
_BEYOND = (
    "Some files reach beyond the tile in their names, and only the part inside it was read. Save "
    "a mosaic as a GeoTIFF with no tile in its name."
)


class Patch(NamedTuple):
    date: date
    layer: str
    window: Window
    values: Any  # (row, col) of int16; of a quality layer, where each band fails
    url: str


def read_scenes(
    request: Request, planes: Sequence[Plane], wanted: Window, found: Findings
) -> Iterator[Patch]:
    """The part of each band inside `wanted`."""
    batches = list(_batches(planes, wanted))
    reads = [part for batch in batches for part in batch]
    remote = any(protocol_of(plane.file.url) != "file" for plane in planes)
    fetches = one_ahead(lambda part: _read_file(request, part, wanted), reads, remote)
    for batch in batches:
        by_date: dict[date, list[Patch]] = defaultdict(list)
        bad: dict[str, str] = {}
        for part in batch:
            try:
                placement, patches = next(fetches)()
            except BadFileError as error:
                bad[part[0].file.url] = str(error)
                continue
            found.notes += [note for note in placement.notes if note not in found.notes]
            found.warnings += [each for each in placement.warnings if each not in found.warnings]
            while patches:  # no band may still be held while the next date is decoded
                by_date[patches[-1].date].append(patches.pop())
        for when in sorted(by_date) if not bad else ():
            if lack := _lack(request, by_date[when]):
                bad[by_date[when][0].url] = lack
            else:
                yield from _cleaned(request, by_date.pop(when), found)
        request.refuse_bad_files(bad)
        found.skipped |= bad
        urls = (part[0].file.url for part in batch)
        found.files += [url for url in urls if url not in found.files and url not in bad]


def _batches(planes: Sequence[Plane], wanted: Window) -> Iterator[list[list[Plane]]]:
    """Planes by file. Dates that share their files go together, so a stack is opened once."""
    ordered = sorted(planes, key=lambda plane: (plane.date, plane.file.url))
    dates = [list(group) for _, group in groupby(ordered, lambda plane: plane.date)]
    for _, group in groupby(dates, lambda of_date: {plane.file for plane in of_date}):
        alike = list(group)
        cells = sum(np.prod(((plane.footprint or wanted) & wanted).shape) for plane in alike[0])
        step = max(_CELLS_AT_ONCE // max(int(cells), 1), 1)
        for start in range(0, len(alike), step):
            by_file = defaultdict(list)
            for plane in (plane for of_date in alike[start : start + step] for plane in of_date):
                by_file[plane.file].append(plane)
            yield list(by_file.values())


def _read_file(
    request: Request, planes: list[Plane], wanted: Window
) -> tuple[Placement, list[Patch]]:
    selection, file, tile = request.selection, planes[0].file, planes[0].tile
    grid = selection.product.grid
    with open_raster(request.storage, file) as raster:
        placement = place(raster, grid)
        if planes[0].footprint is None:
            planes = _as_named(request, raster, planes[0], placement)
        if tile and grid.window(tile).grown(2) & placement.footprint != placement.footprint:
            placement = replace(placement, warnings=(*placement.warnings, _BEYOND))
        if not (window := placement.footprint & wanted):
            return placement, []
        layers = list(sample(raster, placement, grid, window, [plane.index for plane in planes]))
    patches = []
    for plane in planes:
        key, stated = str(plane.layer), raster.layers[plane.index].stated
        clean = selection.decode if key in selection.bands else selection.failures
        try:
            patches.append(
                Patch(plane.date, key, window, clean(layers.pop(0), key, stated), file.url)
            )
        except OddValueError as error:
            raise InputError(f"{file.url}, {key} of {plane.date}: {error}.") from None
    return placement, patches


def _as_named(request: Request, raster: Raster, plane: Plane, placement: Placement) -> list[Plane]:
    """The planes of a file that was catalogued unopened, once it has borne out its name."""
    product, used = request.selection.product, request.selection.layers
    if plane.tile and not placement.footprint & product.grid.window(plane.tile):
        raise BadFileError(
            f"{raster.url} lies outside {plane.tile}, the tile in its name. Restore its true name."
        )
    if raster.product not in (None, product.name):
        raise BadFileError(f"{raster.url} holds {raster.product}, not {product.name}. Remove it.")
    if plane.layer:
        if len(raster.layers) > 1:
            raise InputError(
                f"{raster.url} has {len(raster.layers)} layers, but is named for one. Split it."
            )
        identify(raster, Said(plane.date, plane.layer), product, request.source, lambda: ("", None))
        return [plane]
    if other := {layer.date for layer in raster.layers} - {None, plane.date}:
        raise BadFileError(f"{raster.url} is the granule of {other.pop()}. Restore its true name.")
    keys = [product.layer_called(layer.name) for layer in raster.layers]
    if not {*keys} & {*request.selection.bands}:
        raise BadFileError(_no_layer(request, raster.url, request.selection.bands[0], plane.date))
    return [Plane(plane.date, key, plane.file, i) for i, key in enumerate(keys) if key in used]


def _lack(request: Request, patches: list[Patch]) -> str | None:
    bands, held = request.selection.bands, {patch.layer for patch in patches}
    absent = [band for band in bands if band not in held]
    if absent and (not request.any_bands or len(absent) == len(bands)):
        return _no_layer(request, patches[0].url, absent[0], patches[0].date)
    return None


def _no_layer(request: Request, url: str, band: str, when: date) -> str:
    return (
        f"{url} comes with no layer '{request.selection.product.bands[band].names[0]}' for "
        f"{when}. Fetch that layer, or take '{band}' out of `bands`."
    )


def _cleaned(request: Request, patches: list[Patch], found: Findings) -> Iterator[Patch]:
    selection = request.selection
    day = day_of(patches[0].date, selection.season.by_month)
    found.days.append(day)
    flags = [patch for patch in patches if patch.layer not in selection.bands]
    patches[:] = [patch for patch in patches if patch.layer in selection.bands]
    absent: set[str] = set()
    while patches:
        band = patches.pop()
        found.values += int(np.count_nonzero(band.values != MISSING))
        for quality in flags:
            if (part := quality.window & band.window) and band.layer in quality.values:
                fails = quality.values[band.layer][part.within(quality.window)]
                np.copyto(band.values[part.within(band.window)], MISSING, where=fails)
        found.passed += int(np.count_nonzero(band.values != MISSING))
        covering = [q.layer for q in flags if q.window.grown(1) & band.window == band.window]
        absent |= {*selection.absent_quality([band.layer, *covering], band.url)}
        yield band
    for layer in sorted(absent):
        found.absent_quality.setdefault(layer, []).append(day)
