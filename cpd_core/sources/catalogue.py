"""The files of a source, sorted by their names alone. Nothing is opened here."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date

from cpd_core.errors import BadFileError, InputError, listed
from cpd_core.files import table
from cpd_core.grid.grid import Tile
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.sources.acquisitions import packed_scenes, sort_scenes
from cpd_core.sources.find import find_files
from cpd_core.sources.find.listing import ListingCache
from cpd_core.sources.find.search import Search
from cpd_core.sources.formats import reader_of
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.names import GRANULE_SUFFIXES, FileName, layer_in, parse_name
from cpd_core.sources.guess.product import product_in, product_in_path, why_not_used
from cpd_core.sources.request import Request
from cpd_core.sources.scene import Asset
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of, name_of

UNNAMED = "no date and band can be told"
_UNREAD = (".img", ".dat", ".bsq", ".grd", ".vrt", ".asc", ".zip", ".xlsx", ".xls", ".rds")


@dataclass
class Catalogue:
    """What each file of a source is. Opening the files later adds to the last five attributes.

    Attributes:
        assets: Files with standard names, which give their date and layer.
        unopened: Other rasters. Their headers must be read.
        timelines: Lists of the dates of stacks, by address.
        collections: The product's collections that were found.
        ignored: Why each file is left out, by address.
        bad: The error for each file that stops the run unless it is skipped, by address.
        unreadable: The errors for files that are ignored because nothing marks them as imagery.
        half_named: Some ignored file has a date but no band, or a band but no date.
    """

    assets: list[Asset] = field(default_factory=list)
    unopened: list[Entry] = field(default_factory=list)
    tables: list[Entry] = field(default_factory=list)
    timelines: dict[str, Entry] = field(default_factory=dict)
    collections: set[str] = field(default_factory=set)
    ignored: dict[str, str] = field(default_factory=dict)
    bad: dict[str, str] = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    half_named: bool = False

    @property
    def identity(self) -> list[object]:
        """Changes when any file that may be used does."""
        files = (*self.unopened, *self.tables, *self.timelines.values())
        assets = sorted((*asset.identity, str(asset.offset)) for asset in self.assets)
        return [assets, sorted(file.identity for file in files), sorted(self.bad)]

    def left_out(self, only: str | None = None) -> list[str]:
        """Describe the ignored files, in a line for each reason or for `only` one reason."""
        by_reason = defaultdict(list)
        for url, reason in sorted(self.ignored.items()):
            if only in (None, reason):
                by_reason[reason].append(name_of(url))
        lines = [f"Ignored ({reason}): {listed(files, 3)}." for reason, files in by_reason.items()]
        if UNNAMED in by_reason:
            name = by_reason[UNNAMED][0]
            lines.append(
                f"If {name} is imagery, a name such as red_2001-05-09.{name.rpartition('.')[2]} "
                "would work. Or set source.pattern or source.band."
            )
        return lines


def survey(request: Request, cache: ListingCache | None = None) -> Catalogue:
    """List the source's files that a request may need, and sort them."""
    source, selection, tiles = request.source, request.selection, request.region.tiles
    search = Search(
        request.storage,
        request.own,
        selection.product_name,
        source.collection,
        frozenset(day for year in request.years for day in selection.season.possible_dates(year)),
        frozenset(tiles) if tiles else None,
        cache or ListingCache(),
        request.region,
    )
    files: dict[str, Entry] = {}
    for product in selection.products:
        # A list gives a size only to the files of the product that was asked for.
        listed_for = find_files(request.url_of(product), _search_for(product, search))
        files |= {file.url: file for file in listed_for if file.size or file.url not in files}
    found = sort_files([*files.values()], selection.products, search, source.url, source.columns)
    found.unopened = [
        file for file in found.unopened if not file.url.startswith(request.references)
    ]
    return with_timelines(found, request)


def with_timelines(found: Catalogue, request: Request) -> Catalogue:
    """Add the timelines that exist for the catalogue's stacks, and return the catalogue."""
    source = request.source
    for url in {timeline_of(file, request) for file in found.unopened}:
        was_listed = found.ignored.pop(url, None)
        # The listing of a folder shows whether it has one. Beside a single file, we must ask.
        is_outside = not url.startswith(f"{source.url}/")
        if was_listed or url == source.timeline or (is_outside and request.own.offers(url)):
            found.timelines[url] = request.own.entry(url)
    return found


def timeline_of(file: Entry, request: Request) -> str:
    """The address where the timeline of a stack is expected."""
    return request.source.timeline or f"{folder_of(file.url)}/timeline.txt"


def _search_for(product: Product, search: Search) -> Search:
    """The job's `collection` is that of its first product."""
    is_first = product.name == search.product
    return search if is_first else replace(search, product=product.name, collection=None)


def sort_files(
    files: Sequence[Entry],
    products: Sequence[Product],
    search: Search,
    root: str,
    own_names: dict[str, str] | None = None,
) -> Catalogue:
    """Sort files by their names.

    Args:
        search: Says which are wanted.
        root: The address of the source.
        own_names: The job's `columns`.
    """
    found, first = Catalogue(), products[0]
    if first.is_irregular:
        scenes = [*filter(reader_of, files)]
        found.assets, found.ignored, found.bad = sort_scenes(
            scenes, products, search, own_names or {}
        )
        found.bad |= packed_scenes(files, found.assets, search)
        sorted_out = {asset.file.url for asset in found.assets} | {*found.ignored, *found.bad}
        files = [file for file in files if file.url not in sorted_out]
    rasters = {file.url: parse_name(file.name) for file in files if reader_of(file)}
    foreign = sensors.of_files((file.url for file in files), rasters)
    if first.is_irregular:  # `instruments` tells these apart, once it has their layers
        foreign = {url: sensor for url, sensor in foreign.items() if sensor not in PRODUCTS}
    versions: dict[tuple[Product, date, Tile | None, str], list[tuple[FileName, Entry]]] = (
        defaultdict(list)
    )
    for file in sorted(files, key=lambda file: file.url):
        name, is_raster = rasters.get(file.url), file.url in rasters
        named = product_in_path(file.url.removeprefix(root) or file.name, first)
        product = next((each for each in products if each.name == named), first)
        wanted = search if product is first else _search_for(product, search)
        try:
            if file.url in foreign:
                reason: str | None = f"imagery of {foreign[file.url]}, and not of {first.name}"
            elif name and (name.layer or _is_granule(file)):
                reason = _why_ignore_standard(name, file, product, wanted)
                if not reason:
                    versions[product, name.date, name.tile, name.area].append((name, file))
            elif _is_granule(file):
                raise BadFileError(
                    f"{file.url} is not named as a granule. Restore its original name, such as "
                    f"{product.name}.A2001129.h12v10.061.hdf, or remove it."
                )
            elif (
                is_raster
                or (len(files) == 1 and not found.assets)
                or file.name.lower().endswith(table.SUFFIXES)
            ):
                reason = _why_ignore_other(file, root, product, wanted, is_raster)
                if not reason:
                    (found.unopened if is_raster else found.tables).append(file)
            elif file.name.lower().endswith(_UNREAD):
                reason = "a format that is not read; convert it to GeoTIFF or CSV"
            else:
                reason = "not imagery"
            if reason:
                found.ignored[file.url] = reason
        except BadFileError as error:
            found.bad[file.url] = str(error)
    for (product, *_), group in versions.items():
        if product is first:
            found.collections |= {name.collection for name, _ in group}
        _add_newest(found, group, product)
    if any(rasters.values()) or found.assets:
        found.ignored |= {file.url: "a table beside rasters" for file in found.tables}
        found.tables = []
    if foreign and not (found.assets or found.unopened or found.tables):
        raise sensors.refusal(*min(foreign.items()))
    return found


def _is_granule(file: Entry) -> bool:
    return file.name.lower().endswith(GRANULE_SUFFIXES)


def _why_ignore_standard(
    name: FileName, file: Entry, product: Product, search: Search
) -> str | None:
    if reason := why_not_used(name.product, product, file.url):
        return reason
    if search.collection not in (None, name.collection):
        return "another collection"
    if not product.has_date(name.date):
        raise product.off_calendar(name.date, file.url)
    if not search.covers(name.date, None):
        return "not a date of the season and years"
    if not search.covers(name.date, name.tile):
        return "outside the region"
    if not (_is_granule(file) or _layer(name, product)):
        return "a layer that is not used"
    return None


def _why_ignore_other(
    file: Entry, root: str, product: Product, search: Search, is_raster: bool
) -> str | None:
    collection = product_in(file.name)[1]
    if collection and search.collection not in (None, collection):
        return "another collection"
    named = product_in_path(file.url.removeprefix(root) or file.name, product)
    if is_raster or named in product.twins:  # otherwise the columns of a table will decide
        return why_not_used(named, product, file.url)
    return None


def _layer(name: FileName, product: Product) -> str | None:
    try:
        return layer_in(name.layer, product, {}, "")
    except InputError:
        return None


def _add_newest(found: Catalogue, versions: list[tuple[FileName, Entry]], product: Product) -> None:
    """Keep the newest production. Copies in several folders all stay, as they may be other cuts."""
    newest = max(name.produced for name, _ in versions)
    granules = {file for name, file in versions if name.produced == newest and _is_granule(file)}
    for name, file in versions:
        if name.produced != newest:
            found.ignored[file.url] = "replaced by a later production"
        elif granules and file not in granules:
            found.ignored[file.url] = "the HDF granule is used"
        else:
            layer = None if granules else _layer(name, product)
            found.assets.append(Asset(name.date, layer, file, tile=name.tile, sensor=product.label))
