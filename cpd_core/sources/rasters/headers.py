"""List the layers of rasters that have no standard name, from their headers."""

from collections import Counter, defaultdict
from dataclasses import replace
from datetime import date
from functools import cache

from cpd_core.errors import BadFileError
from cpd_core.files.table import plain
from cpd_core.grid.sinusoidal import is_modis
from cpd_core.products.product import Product
from cpd_core.sources.catalogue import UNNAMED, Catalogue, timeline_of
from cpd_core.sources.formats import open_raster
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.instruments import facts_of, named_in, products_of
from cpd_core.sources.guess.layers import derived_stacks, identify, read_file_name
from cpd_core.sources.guess.names import ParsedName, dates_in, without_suffix
from cpd_core.sources.guess.product import product_in
from cpd_core.sources.guess.scene_names import scene_in
from cpd_core.sources.rasters.resample import grid_of, place, require_fitting
from cpd_core.sources.rasters.timeline import read_timeline
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset
from cpd_core.storage.prefetch import on_threads
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of, name_of

_THREADS = 8


def read_headers(request: Request, found: Catalogue) -> list[Asset]:
    """List the assets of the catalogue's unopened files. It records those that cannot be used."""
    derived = derived_stacks(found.unopened, request.selection.product)
    found.ignored |= {file.url: "made from a stack beside it" for file in derived}
    files = [file for file in found.unopened if file not in derived]
    opened = on_threads(_Headers(request, found).assets_in, files, _THREADS)
    if request.selection.product.is_irregular:
        second = _second_choices(request, [assets[0] for assets in opened if _is_one_band(assets)])
        found.ignored |= {file.url: "another file gives this layer" for file in second}
        opened = [assets for assets in opened if assets and assets[0].file not in second]
    return [asset for assets in opened for asset in assets]


def _is_one_band(assets: list[Asset]) -> bool:
    return len({asset.layer for asset in assets}) == 1


def _second_choices(request: Request, assets: list[Asset]) -> set[Entry]:
    """The files whose band another beside them gives better, as B8A.tif does for B08.tif."""
    groups: dict[object, dict[Entry, tuple[str, int]]] = defaultdict(dict)
    own_names = request.source.columns
    for asset in assets:
        facts, key = request.selection.sensors[asset.sensor], str(asset.layer)
        names = [own_names.get(key, ""), *facts.layer(key).names]
        held = [name for name in names if name and plain(name) in plain(asset.file.name)]
        if held:
            rank = facts.rank_of(max(held, key=len), key, own_names)
            groups[folder_of(asset.file.url), asset.date, asset.sensor, key][asset.file] = key, rank
    # The name that most dates have comes first, since a change of name would make a step.
    counts = Counter(name for group in groups.values() for name in {*group.values()})
    second: set[Entry] = set()
    for group in groups.values():
        best = min(group.values(), key=lambda name: (-counts[name], name))
        second |= {file for file, name in group.items() if name != best}
    return second


class _Headers:
    def __init__(self, request: Request, found: Catalogue) -> None:
        self.request, self.found = request, found
        self._timeline = cache(
            lambda url: read_timeline(request.own, url, request.source.date_order)
        )
        self._siblings: dict[object, list[str]] = defaultdict(list)
        for file in found.unopened if request.selection.product.is_irregular else ():
            self._siblings[_folder_and_date(file)].append(without_suffix(file.name))

    def assets_in(self, file: Entry) -> list[Asset]:
        request, found = self.request, self.found
        source, product = request.source, request.selection.product

        def timeline() -> tuple[str, list[date] | None]:
            url = timeline_of(file, request)
            return url, self._timeline(url) if url in found.timelines else None

        # A fault stops the run only in a file that seems to be imagery, from what is known so far.
        is_imagery = True
        try:
            if not request.selection.others:
                of_file = read_file_name(file, source.url, product, source)
                is_imagery = bool(of_file.layer or of_file.date or file.url == source.url)
            with open_raster(request.storage, file) as raster:
                texts = [layer.name for layer in raster.layers]
                is_imagery |= any(layer.date for layer in raster.layers)
                may_be_foreign = not (
                    product.is_irregular or sensors.names_composites(file.name, *texts)
                )
                if may_be_foreign and (sensor := raster.sensor or sensors.of_layers(texts)):
                    raise sensors.refusal(file.url, sensor)
                product, is_imagery = self._facts(file, raster), True
                of_file = read_file_name(file, source.url, product, source)
                layers = identify(raster, of_file, product, source, timeline)
                named = [(n, x.date, x.layer) for n, x in enumerate(layers) if x.date and x.layer]
                if may_be_foreign and (sensor := _hinted_sensor(raster, [of_file, *layers])):
                    is_imagery = bool(named)
                    raise sensors.refusal(file.url, sensor)
                assets = self._placed(
                    raster, product, [Asset(d, key, file, n) for n, d, key in named]
                )
        except BadFileError as error:
            if is_imagery:
                found.bad[file.url] = str(error)
            else:
                found.ignored[file.url] = "unreadable"
                found.unreadable.append(str(error))
            return []
        if not assets:
            found.ignored[file.url] = UNNAMED
            found.half_named |= any(each.date or each.layer for each in (of_file, *layers))
        elif product.name == request.selection.product_name:
            found.collections |= {*filter(None, [product_in(file.name)[1]])}
        return assets

    def _facts(self, file: Entry, raster: Raster) -> Product:
        source, about = (
            self.request.source,
            {text for layer in raster.layers for text in layer.about},
        )
        hints = {file.url.removeprefix(source.url) or file.name, *about}
        names = {layer.name for layer in raster.layers} - {""}
        names = names or {*self._siblings[_folder_and_date(file)]}
        products = products_of(
            self.request.selection.products, file.url, hints, names, raster.sensor
        )
        dates = [layer.date for layer in raster.layers if layer.date]
        dates += dates_in(file.url.removeprefix(source.url))[0]
        return facts_of(products, file.url, hints, names, dates, source.columns)

    def _placed(self, raster: Raster, product: Product, assets: list[Asset]) -> list[Asset]:
        selection = self.request.selection
        if not assets:
            return []
        if not product.has_own_grid:
            placed = place(raster, selection.grid, product.name in selection.others)
            return [
                replace(
                    asset, sensor=product.label, footprint=placed.footprint, metres=placed.metres
                )
                for asset in assets
            ]
        metres, own = require_fitting(raster, product.metres), grid_of(raster)
        scene, seen = scene_in(name_of(raster.url)), Counter[object]()
        offset = (scene.offset if scene else None) if product.name == "Sentinel-2" else 0
        for n, asset in enumerate(assets):
            seen[asset.date, asset.layer] += 1  # a cube may have several acquisitions on one date
            facts = named_in(product.instruments, raster.layers[asset.index].about) or product
            assets[n] = replace(
                asset,
                metres=metres,
                sensor=facts.label,
                scene=f"{scene.text if scene else ''} {seen[asset.date, asset.layer]}",
                offset=offset,
                grid=own,
            )
        return assets


def _folder_and_date(file: Entry) -> object:
    return folder_of(file.url), *dates_in(file.name)[0]


def _hinted_sensor(raster: Raster, parsed: list[ParsedName]) -> str | None:
    if is_modis(raster.crs, raster.transform, raster.shape):
        return None
    hints = {name_of(raster.url), *(layer.name for layer in raster.layers)}
    folder = name_of(folder_of(raster.url))
    if sensors.of_scene(folder):  # a mere word in a folder's name does not count
        hints.add(folder)
    return sensors.of_hints(hints, [each.date for each in parsed if each.date])
