"""What a run would fetch, and how much disk it would take. Nothing is written."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from functools import reduce
from itertools import chain
from operator import or_
from urllib.parse import urlsplit

import numpy as np

from cpd_core.errors import BadFileError, listed
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.pipeline.ingest import finished
from cpd_core.pipeline.plan import Plan
from cpd_core.pipeline.space import CLEAR, PER_PIXEL_YEAR, PER_VALUE, in_words, values_in
from cpd_core.sources.formats import geotiff, open_raster
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.rasters.read import batches_of, copy_url
from cpd_core.sources.rasters.resample import place
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset
from cpd_core.storage.ranges import HEADER_BYTES
from cpd_core.storage.retries import MissingError
from cpd_core.storage.store import UNKNOWN_SIZE
from cpd_core.storage.urls import protocol_of

_PER_RUN = 10**6  # bytes
_SAMPLED = 3  # files of each tile and layer, whose sizes stand for the rest


def preview(plan: Plan) -> str:
    """Describe what a run of this plan would fetch and store, and which dates are absent."""
    if not plan.tile_years:
        text = f"Nothing is new since run {plan.setup.run_id}, so nothing would be fetched."
        return "\nWarning: ".join([text, *plan.warnings])
    lake, years, request = plan.setup.lake, plan.setup.years, plan.tile_years[0].request
    selection, tiles = request.selection, sorted({str(unit.tile) for unit in plan.tile_years})
    records = zip(plan.tile_years, finished(lake, plan.tile_years), strict=True)
    units = [unit for unit, record in records if not record]
    a_year = f"{len(selection.season.days)} dates a year"
    if selection.product.is_irregular:
        a_year = f"{len({when for unit in plan.tile_years for when in unit.dates}):,} dates"
        a_year += f" at {selection.grid.pixel_metres:.0f} m"
    lines = [
        f"Imagery  {selection.title} ({', '.join(selection.bands)}), {years[0]} to "
        f"{years[-1]}, {a_year}, in {listed(tiles)}",
        f"Ingest   {len(units):,} of {len(plan.tile_years):,} tile-years",
    ]
    rasters = [unit for unit in units if isinstance(unit, RasterYear)]
    if rasters:
        lines += _costs(plan, rasters)
    lines += [f"Absent   {line}" for line in _absent(plan)]
    if plan.labels and plan.labels.training.land_cover:
        maps = plan.labels.files(plan.region.tiles, years)
        size = sum(max(file.size, file.estimate) for file in maps)
        lines.append(f"Classes  {len(maps)} MCD12Q1 files, {in_words(size)} unless fetched before")
    lines += [f"Warning: {warning}" for warning in plan.warnings]
    return "\n".join(lines)


def _costs(plan: Plan, units: Sequence[RasterYear]) -> Iterator[str]:
    lake, request = plan.setup.lake, units[0].request
    cached = {file.url for file in lake.storage.walk(request.cache.root)}
    to_fetch: dict[tuple[Window | None, str | None], list[tuple[list[Asset], Window]]] = (
        defaultdict(list)
    )
    sizes_of_units = []  # the pixels and the values of each
    files_cached, values_to_cache = 0, 0.0
    extent_unknown, is_irregular = False, request.selection.product.is_irregular
    for unit in units:
        if is_irregular:
            sizes_of_units.append(np.multiply(values_in(unit), [1, CLEAR]))
        else:
            wanted, usual = plan.region.surroundings(unit.tile), _usual_footprint(request, unit)
            extent_unknown |= not usual and not all(asset.footprint for asset in unit.assets)
            extent = reduce(or_, ((p.footprint or usual or wanted) & wanted for p in unit.assets))
            per_pixel = len(request.selection.bands) * len(request.selection.season.days)
            sizes_of_units.append(np.prod(extent.shape) * np.array([1, per_pixel]))
        for wanted in unit.windows:
            for part in chain(*batches_of(unit.scenes_in(wanted), wanted)):
                copy = copy_url(request, part, wanted)
                if copy in cached:
                    files_cached += 1
                elif protocol_of(part[0].file.url) != "file":
                    to_fetch[None if is_irregular else wanted, part[0].layer].append((part, wanted))
                    layers = len(part) if part[0].layer else len(request.selection.layers)
                    pixels = (
                        np.prod(wanted.shape) * CLEAR if is_irregular else sizes_of_units[-1][0]
                    )
                    values_to_cache += bool(copy) * pixels * layers

    total = largest_granule = 0.0
    for (_, layer), parts in to_fetch.items():
        sizes = []
        for part, wanted in parts[:: len(parts) // _SAMPLED + 1]:
            try:
                sizes.append(_bytes_of(request, part, wanted))
            except (MissingError, BadFileError):
                yield f"Bad      {part[0].file.url} cannot be read"
        each = float(np.mean(sizes or [0]))
        total += each * len(parts)
        if layer is None:
            largest_granule = max(largest_granule, each)
    files = {part[0].file.url for parts in to_fetch.values() for part, _ in parts}
    hosts = sorted({urlsplit(url).netloc for url in files})
    what = (
        f"{in_words(total)} of {len(files):,} files, from {listed(hosts)}" if files else "nothing"
    )
    if files_cached:
        what += f"; the lake has {files_cached:,} more already"
    if files and is_irregular:
        what += ", or less: the bands of a scene that is all cloud here are not read"
    yield f"Fetch    {what}"

    pixels_of, values_of = np.array(sizes_of_units).T
    stored = pixels_of.sum() * PER_PIXEL_YEAR + (values_of.sum() + values_to_cache) * PER_VALUE
    scratch = 2 * values_of.max() + 3 * largest_granule
    is_upper_bound = extent_unknown and plan.region.outline is None
    condition = ", if the files hold whole tiles" if is_upper_bound else ""
    yield (
        f"Disk     {in_words(stored + _PER_RUN)} more in the lake, and {in_words(scratch)} of "
        f"scratch space for each worker{condition}"
    )


def _usual_footprint(request: Request, unit: RasterYear) -> Window | None:
    """Open one local file for its extent, since a file named for a tile may be a small cut."""
    asset = unit.assets[0]
    if not asset.footprint and protocol_of(asset.file.url) == "file":
        with suppress(BadFileError), open_raster(request.storage, asset.file) as raster:
            return place(raster, request.region.grid, expected=True).footprint
    return None


def _bytes_of(request: Request, assets: list[Asset], wanted: Window) -> float:
    """Estimate how many bytes it takes to fetch `wanted` of these assets of one file."""
    file, grid = assets[0].file, request.region.grid.sheet(wanted)
    if assets[0].layer and file.name.lower().endswith(geotiff.SUFFIXES):
        with geotiff.open_dataset(request.storage, file) as tiff:
            raster = Raster(file.url, tiff.crs.to_wkt(), tiff.transform, tiff.shape, [], tiff.read)
            whole = place(raster, grid, expected=True).footprint
            if not whole & wanted:
                return HEADER_BYTES
            scale = np.array(tiff.shape) / whole.shape / tiff.block_shapes[0]
            rows, cols = (
                range(int(part.start * by), int(np.ceil(part.stop * by)))
                for part, by in zip((whole & wanted).within(whole), scale, strict=True)
            )
            sizes = (
                tiff.get_tag_item(f"BLOCK_SIZE_{col}_{row}", "TIFF", assets[0].index + 1)
                for row in rows
                for col in cols
            )
            layers = len(assets) if tiff.profile.get("interleave") == "band" else 1
            return HEADER_BYTES + layers * sum(int(size or 0) for size in sizes)
    size = file.estimate or (
        request.storage.entry(file.url).size if file.size == UNKNOWN_SIZE else file.size
    )
    return size / (len(request.years) if assets[0].footprint and len(assets) > 1 else 1)


def _absent(plan: Plan) -> list[str]:
    """Describe the past dates of the seasons that the source lacks in some tile."""
    season = plan.setup.selection.season
    by_tile: dict[Tile, set[date]] = defaultdict(set)
    for unit in plan.tile_years:
        if isinstance(unit, RasterYear):
            by_tile[unit.tile] |= {asset.date for asset in unit.assets}
    if not by_tile:
        return []
    if plan.setup.selection.product.is_irregular:
        empty = sorted({*plan.setup.years} - {unit.year for unit in plan.tile_years})
        return [f"all of {listed([*map(str, empty)])}"] if empty else []
    last = plan.setup.years[-1]
    whole_years, lines, ends_early = [], [], False
    for year in plan.tile_years[0].request.years:
        due = [when for when in season.dates(year) if when <= date.today()]
        absent = [str(when) for when in due if any(when not in has for has in by_tile.values())]
        if not absent:
            continue
        ends_early |= year > last
        if len(absent) < len(due):
            lines.append(f"{year}: {listed(absent, 4)}")
        elif year <= last:
            whole_years.append(str(year))
    if ends_early:
        lines.append(f"all after {last}, where the imagery ends")
    tiles = [str(tile) for tile in plan.region.tiles or [] if tile not in by_tile]
    return [f"all of {listed(each, 4)}" for each in (tiles, whole_years) if each] + lines
