"""Read the bands of each scene, scale them, and apply the quality checks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import astuple, replace
from datetime import date
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from cpd_core.errors import BadFileError, InputError
from cpd_core.grid.window import Window
from cpd_core.products.cells import MISSING, blank, count_valid
from cpd_core.products.product import Product
from cpd_core.products.scaling import BadValueError, Encoding
from cpd_core.products.season import day_of
from cpd_core.products.selection import Selection
from cpd_core.sources.cache import Subset
from cpd_core.sources.formats import open_raster
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.guess.layers import identify
from cpd_core.sources.guess.names import ParsedName
from cpd_core.sources.guess.quality_codes import failed_checks
from cpd_core.sources.guess.units import decode_band
from cpd_core.sources.rasters.resample import Placement, place, sample
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset, Scene
from cpd_core.sources.tile_year import ReadLog
from cpd_core.storage.prefetch import ahead
from cpd_core.storage.retries import MissingError
from cpd_core.storage.store import UNKNOWN_SIZE
from cpd_core.storage.urls import protocol_of

_CELLS_AT_ONCE = 2**26  # of a stack
_FILES_AT_ONCE = 12
_BEYOND = (
    "Some files reach beyond the tile in their names, and only the part inside it was read. Save "
    "a mosaic as a GeoTIFF with no tile in its name."
)


class BandImage(NamedTuple):
    """One layer of one scene, over a window of the job's grid."""

    date: date
    sensor: str
    scene: str
    layer: str
    window: Window
    values: Any  # (row, col) of int16; for a quality layer, by band, where the checks fail
    url: str
    on_grid: bool  # it needed no resampling
    seen: np.ndarray | None = None  # where it had values before the checks, if it has corners
    units: str | None = None  # if they were guessed from the values


class _File(NamedTuple):
    """What reading one file gave."""

    url: str
    images: list[BandImage]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    fault: str | None = None


def read_scenes(
    request: Request, scenes: Sequence[Scene], wanted: Window, log: ReadLog, threads: int = 1
) -> Iterator[BandImage]:
    """Yield the part of each band that lies in `wanted`, in the order of the scenes.

    Args:
        request: The bands, scaling and quality rule.
        scenes: What to read.
        wanted: A window of the job's grid, within one UTM zone.
        log: Receives the files, days, counts and warnings.
        threads: How many files may be decoded at once.
    """
    # An acquisition's files are read in turn, since its mask may show that no band is needed.
    in_turn = request.selection.product.is_irregular
    batches = [[b] if in_turn else [[part] for part in b] for b in batches_of(scenes, wanted)]
    reads = [files for batch in batches for files in batch]
    depth = max(_depth(reads, wanted), threads - 1)
    fetches = ahead(lambda files: _read_files(request, files, wanted), reads, depth)
    with closing(fetches):
        for batch in batches:
            files = [file for _ in batch for file in next(fetches)()]
            bad = {file.url: file.fault for file in files if file.fault}
            by_scene: dict[tuple[date, str, str], list[BandImage]] = defaultdict(list)
            for file in files:
                log.notes += [note for note in file.notes if note not in log.notes]
                log.warnings += [each for each in file.warnings if each not in log.warnings]
                while file.images:  # no band may still be held while the next date is decoded
                    by_scene[file.images[-1][:3]].append(file.images.pop())
            for key in sorted(by_scene) if not bad else ():
                if problem := _missing_band(request, by_scene[key]):
                    bad[by_scene[key][0].url] = problem
                else:
                    yield from _apply_quality(request, by_scene.pop(key), log)
            request.refuse_bad_files(bad)
            log.skipped |= bad
            log.files += sorted({file.url for file in files} - {*log.files, *bad})


def batches_of(scenes: Sequence[Scene], wanted: Window) -> Iterator[list[list[Asset]]]:
    """Batches of assets, each grouped by file. Scenes in one stack are read together."""
    for _, group in groupby(scenes, lambda scene: scene.files):
        alike = [scene.assets for scene in group]
        cells = sum(np.prod(((asset.footprint or wanted) & wanted).shape) for asset in alike[0])
        step = max(_CELLS_AT_ONCE // max(int(cells), 1), 1)
        for start in range(0, len(alike), step):
            by_file = defaultdict(list)
            for asset in (asset for of_date in alike[start : start + step] for asset in of_date):
                by_file[asset.file].append(asset)
            yield list(by_file.values())


def _depth(reads: list[list[list[Asset]]], wanted: Window) -> int:
    """How many remote reads to fetch ahead. Small reads can be many, and whole granules few."""
    parts = [part for files in reads for part in files]
    if all(protocol_of(part[0].file.url) == "file" for part in parts):
        return 0
    cells = max(map(len, parts)) * wanted.shape[0] * wanted.shape[1]
    most = 2 if any(part[0].layer is None for part in parts) else _FILES_AT_ONCE
    return max(min(2**22 // max(cells, 1), most), 1)


def copy_url(request: Request, assets: Sequence[Asset], wanted: Window) -> str | None:
    """Where the lake caches these assets of one remote file."""
    first = assets[0]
    selection = selection_of(request, first.sensor)
    layers = selection.layers if first.layer is None else None
    place = selection.own_grid.sheet(wanted) if selection.own_grid else selection.product_name
    part = [asset.identity for asset in assets], layers, wanted, place
    return request.cache.url((request.slot_of(first.date) or (0, 0))[0], first.file, part)


def selection_of(request: Request, sensor: str) -> Selection:
    """The selection by which to read the assets of a sensor."""
    return replace(request.selection, sensor=sensor or None)


def _read_files(request: Request, files: list[list[Asset]], wanted: Window) -> list[_File]:
    """Read the masks first. If they leave nothing of a scene, its bands are not fetched."""
    bands, read = request.selection.bands, list[_File]()
    for assets in sorted(files, key=lambda assets: assets[0].layer in bands):
        if assets[0].area and read:  # a maker's files all cover the same land
            images = [*chain(*(file.images for file in read))]
            if not (images or read[0].fault) or _is_all_cloud(images):
                break
        try:
            read.append(_read_file(request, assets, wanted))
        except BadFileError as error:
            read.append(_File(assets[0].file.url, [], fault=str(error)))
    return read


def _is_all_cloud(images: list[BandImage]) -> bool:
    masks = [image.values for image in images if isinstance(image.values, dict)]
    return any(all(fails.all() for fails in by_band.values()) for by_band in masks)


def _read_file(request: Request, assets: list[Asset], wanted: Window) -> _File:
    url = assets[0].file.url
    try:
        facts, read = request.cache.through(
            copy_url(request, assets, wanted), lambda: _read_subset(request, assets, wanted)
        )
    except MissingError:
        if assets[0].file.size != UNKNOWN_SIZE:
            raise
        raise BadFileError(
            f"{url} is listed, but the archive no longer has it. Make a new list of links, or "
            "search afresh with --redo ingest."
        ) from None
    (notes, warnings, window, on_grid, described), layers, images = facts, list(read), []
    del read  # so that each stored layer goes once it is decoded
    if len(assets) != len(described):  # a granule's layers are known only now
        assets = assets[:1] * len(described)
    for asset, (day, key, (nodata, scale, offset)) in zip(assets, described, strict=True):
        selection, encoding = (
            selection_of(request, asset.sensor),
            Encoding(tuple(nodata), scale, offset),
        )
        values: Any
        try:
            if key in selection.bands:
                values, units = decode_band(
                    selection, layers.pop(0), key, encoding, asset.offset or 0, bool(asset.area)
                )
            else:
                values, units = failed_checks(selection, layers.pop(0), key, encoding), None
        except BadValueError as error:
            raise InputError(f"{url}, {key} of {day}: {error}.") from None
        has_corners = not (on_grid or selection.product.is_irregular or isinstance(values, dict))
        seen = np.not_equal(values, MISSING) if has_corners else None
        if asset.offset is None and key in selection.bands:
            values[...] = MISSING
        scene = date.fromisoformat(day), selection.product.label, asset.scene
        images.append(BandImage(*scene, key, Window(*window), values, url, on_grid, seen, units))
    return _File(url, images, notes, warnings)


def _read_subset(request: Request, assets: list[Asset], wanted: Window) -> Subset:
    """The stored values inside `wanted`, and what the file says of them."""
    selection, tile, file = selection_of(request, assets[0].sensor), assets[0].tile, assets[0].file
    grid, product = selection.grid.sheet(wanted), selection.product
    with open_raster(request.storage, file) as raster:
        placement = place(raster, grid, product.has_own_grid or product.name in selection.others)
        if assets[0].footprint is None:
            assets = _as_named(request, raster, assets[0], placement)
        beyond = tile and grid.window(tile).grown(2) & placement.footprint != placement.footprint
        window = placement.footprint & wanted
        assets = assets if window else []
        indexes = [asset.index for asset in assets]
        layers = sample(raster, placement, grid, window, indexes) if window else []
    described = [(str(p.date), p.layer, astuple(raster.layers[p.index].encoding)) for p in assets]
    warnings = [*placement.warnings, _BEYOND] if beyond else placement.warnings
    return (placement.notes, warnings, window, placement.on_grid, described), layers


def _as_named(request: Request, raster: Raster, asset: Asset, placement: Placement) -> list[Asset]:
    """Check a file that was catalogued by its name alone, and list the assets that it has."""
    selection = selection_of(request, asset.sensor)
    product, used = selection.product, selection.layers
    if asset.tile and not placement.footprint & selection.grid.window(asset.tile):
        raise BadFileError(
            f"{raster.url} lies outside {asset.tile}, the tile in its name. Restore its true name."
        )
    if raster.product not in (None, product.name):
        raise BadFileError(f"{raster.url} holds {raster.product}, not {product.name}. Remove it.")
    if asset.layer:
        if len(raster.layers) > 1:
            raise InputError(
                f"{raster.url} has {len(raster.layers)} layers, but is named for one. Split it."
            )
        identify(
            raster, ParsedName(asset.date, asset.layer), product, request.source, lambda: ("", None)
        )
        return [asset]
    if other := {layer.date for layer in raster.layers} - {None, asset.date}:
        raise BadFileError(f"{raster.url} is the granule of {other.pop()}. Restore its true name.")
    keys = [product.layer_called(layer.name) for layer in raster.layers]
    if not {*keys} & {*request.selection.bands}:
        raise BadFileError(no_layer(product, raster.url, selection.bands[0], asset.date))
    return [Asset(asset.date, key, asset.file, i) for i, key in enumerate(keys) if key in used]


def _missing_band(request: Request, images: list[BandImage]) -> str | None:
    bands, held = request.selection.bands, {image.layer for image in images}
    absent = [band for band in bands if band not in held]
    if (
        len(absent) == len(bands)
        and request.selection.product.is_irregular
        and _is_all_cloud(images)
    ):
        return None
    if absent and (not request.any_bands or len(absent) == len(bands)):
        product = selection_of(request, images[0].sensor).product
        return no_layer(product, images[0].url, absent[0], images[0].date)
    return None


def no_layer(product: Product, url: str, band: str, when: date) -> str:
    """The message for a scene that lacks a band. `url` is one of its files."""
    return (
        f"{url} comes with no layer '{product.bands[band].names[0]}' for "
        f"{when}. Fetch that layer, or take '{band}' out of `bands`."
    )


def _apply_quality(request: Request, images: list[BandImage], log: ReadLog) -> Iterator[BandImage]:
    selection = selection_of(request, images[0].sensor)
    day = day_of(images[0].date, selection.season.by_month)
    log.days += [day] * (day not in log.days)
    flags = [image for image in images if image.layer not in selection.bands]
    images[:] = [image for image in images if image.layer in selection.bands]
    absent: set[str] = set()
    while images:
        band = images.pop()
        log.values += count_valid(band.values)
        for quality in flags:
            if (part := quality.window & band.window) and band.layer in quality.values:
                fails = quality.values[band.layer][part.within(quality.window)]
                blank(band.values[part.within(band.window)], fails)
        covering = [q.layer for q in flags if q.window.grown(1) & band.window == band.window]
        if selection.product.is_irregular:  # a single acquisition is no use where it has no mask
            covering = [quality.layer for quality in flags]
            _blank_unmasked(selection.product, band, flags)
        log.passed += count_valid(band.values)
        absent |= {*selection.absent_quality([band.layer, *covering], band.url)}
        yield band
    for layer in sorted(absent):
        log.absent_quality.setdefault(layer, []).append(day)


def _blank_unmasked(product: Product, band: BandImage, flags: list[BandImage]) -> None:
    """Drop the part of a band that lies beyond its cloud masks, if it has any."""
    parts = [q.window & band.window for q in flags if not product.quality_layers[q.layer].optional]
    if parts and band.window not in parts:
        beyond = np.ones(band.window.shape, bool)
        for part in filter(None, parts):
            beyond[part.within(band.window)] = False
        blank(band.values, beyond)
