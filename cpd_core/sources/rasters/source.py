"""Imagery that is stored in rasters."""

from collections import defaultdict
from functools import cache

from cpd_core.errors import BadFileError, InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.model.kernels.constants import CELL
from cpd_core.sources.cache import Subset
from cpd_core.sources.catalogue import Catalogue
from cpd_core.sources.formats import open_raster
from cpd_core.sources.guess.names import parse_name
from cpd_core.sources.guess.resolution import too_fine
from cpd_core.sources.rasters.headers import read_headers
from cpd_core.sources.rasters.offsets import with_offsets
from cpd_core.sources.rasters.own_grid import find_grid
from cpd_core.sources.rasters.read import no_layer, selection_of
from cpd_core.sources.rasters.resample import place
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset, Scene, scenes_of
from cpd_core.sources.tile_year import TileYear
from cpd_core.storage.digest import digest
from cpd_core.storage.prefetch import on_threads
from cpd_core.storage.store import Entry

_THREADS = 8


class Rasters:
    """The layers of a catalogue's rasters. Files that cannot be used are recorded in the catalogue.

    Attributes:
        request: With the bands and the grid that the imagery decides.
        assets: Every layer that has a date and a band, or is a granule.
        dates: A file for each date of the first product, of those whose headers were read.
    """

    are_points = False

    def __init__(self, request: Request, found: Catalogue) -> None:
        first, self.found = request.selection.product, found
        self.assets = [*found.assets, *read_headers(request, found)]
        if not first.has_own_grid:
            found.bad |= too_fine(request.storage, first, self.assets)
        held: dict[str, set[str | None]] = defaultdict(set)
        for asset in self.assets:
            held[selection_of(request, asset.sensor).product.name].add(asset.layer)
        self.request = request = request.with_bands([*held.values()])
        self._layers = {layer for layers in held.values() for layer in layers}
        if first.has_own_grid and self.assets:
            self._put_on_own_grid(request)
        self.assets = [asset for asset in self.assets if asset.file.url not in found.bad]
        opened = (a for a in self.assets if a.footprint and a.sensor == first.label)
        self.dates = {asset.date: asset.file.url for asset in opened}

    def __bool__(self) -> bool:
        return bool(self.assets)

    def _put_on_own_grid(self, request: Request) -> None:
        if not request.any_bands:
            self._require_bands(request)
        scenes = scenes_of(self.wanted(request), "")
        whole = [scene for scene in scenes if self._is_whole(request, scene)]
        request.refuse_bad_files(self.found.bad)
        grid, self.assets = find_grid(request, whole, self.found.bad)
        if grid:
            self.request = request.on(grid)

    def _is_whole(self, request: Request, scene: Scene) -> bool:
        """Whether a scene with its maker's names has all its files. If not, it is a bad file."""
        selection, url = selection_of(request, scene.sensor), scene.assets[0].file.url
        layers = {str(asset.layer) for asset in scene.assets}
        absent = [band for band in selection.bands if band not in layers]
        if not scene.assets[0].area:
            return True
        if absent and not request.any_bands:
            self.found.bad[url] = no_layer(selection.product, url, absent[0], scene.date)
        elif masks := selection.absent_quality(layers, url):
            self.found.bad[url] = (
                f"{url} comes with no cloud mask ({' or '.join(masks)}), and clouds would look "
                "like losses. Fetch that file of each scene."
            )
        return url not in self.found.bad

    def wanted(self, request: Request) -> list[Asset]:
        """The assets of the request's layers and dates."""
        used = cache(lambda sensor: (None, *selection_of(request, sensor).layers))
        return [
            asset
            for asset in self.assets
            if asset.layer in used(asset.sensor)
            and asset.file.url not in self.found.bad
            and request.slot_of(asset.date)
        ]

    def tile_years(self, request: Request, recipe: object) -> list[TileYear]:
        """Group the wanted assets by tile and year. `recipe` goes into the version of each."""
        selection, region = request.selection, request.region
        self._require_bands(request)
        assets = self.wanted(request)
        if selection.product.has_own_grid:
            assets = with_offsets(request, assets)
        footprints = self._footprints(request, assets)
        in_region = cache(region.surroundings)
        tiles_under = cache(lambda w: [t for t in region.grid.tiles(w) if in_region(t) & w])
        groups: dict[tuple[Tile, int], list[Asset]] = defaultdict(list)
        for asset in assets:
            year, _ = request.slot_of(asset.date) or (0, 0)
            if window := asset.footprint or footprints.get(_cut_of(asset)):
                tiles = tiles_under(window)
            else:
                tiles = [asset.tile] if asset.tile else []
            for tile in tiles:
                groups[tile, year].append(asset)
        units: list[TileYear] = []
        for (tile, year), members in sorted(groups.items()):
            outline = region.outline_in(tile)
            rule = selection.checks, selection.scaling, outline and (outline, CELL)
            identities = sorted(asset.identity for asset in members)
            scenes = scenes_of(members, selection.product.label)
            version = digest(recipe, rule, identities, *_more_to_digest(request, tile, scenes))
            units.append(RasterYear(request, tile, year, version, scenes))
        return units

    def _require_bands(self, request: Request) -> None:
        layers = self._layers
        absent = [band for band in request.selection.bands if band not in layers]
        if absent and None not in layers:
            bands = [band for band in request.selection.product.bands if band in layers]
            raise InputError(
                f"{request.source.url} has no file of {', '.join(absent)}. Fetch what is missing, "
                f"or set bands = {bands}."
            )

    def _footprints(self, request: Request, assets: list[Asset]) -> dict[object, Window | None]:
        """AppEEARS's names give no tile, so one file of each date and area is opened."""

        def measure(file: Entry, is_other: bool) -> Subset:
            with open_raster(request.storage, file) as raster:
                return place(raster, request.region.grid, is_other).footprint, []

        def footprint(asset: Asset) -> Window | None:
            copy = request.cache.url(asset.date.year, asset.file, request.selection.product_name)
            try:
                return Window(
                    *request.cache.through(
                        copy, lambda: measure(asset.file, asset.sensor in request.selection.others)
                    )[0]
                )
            except BadFileError as error:
                self.found.bad[asset.file.url] = str(error)
                return None

        firsts = {_cut_of(a): a for a in reversed(assets) if not (a.tile or a.footprint)}
        return dict(zip(firsts, on_threads(footprint, firsts.values(), _THREADS), strict=True))


def _more_to_digest(request: Request, tile: Tile, scenes: list[Scene]) -> list[object]:
    """Empty for a season of the first product alone, so adding a product spares earlier years."""
    selection, more = request.selection, list[object]()
    for sensor in sorted({scene.sensor for scene in scenes} - {selection.product_name}):
        own = selection_of(request, sensor)
        more += [sensor, own.product.digest, own.checks]
    if grid := selection.own_grid:
        zones = [
            (west, east, sheet)
            for west, east, sheet in grid.sheets()
            if sheet == grid.sheet(grid.window(tile))
        ]
        more += [zones, [scene.assets[0].offset for scene in scenes]]
    return more


def _cut_of(asset: Asset) -> object:
    """A key that is equal for assets that must have the same footprint."""
    name = parse_name(asset.file.name)
    return (
        asset.date,
        asset.sensor,
        asset.tile,
        name and name.area,
        asset.file.url.rpartition("/")[0],
    )
