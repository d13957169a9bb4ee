"""What to look for at an address."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import islice
from typing import Any

from cpd_core.errors import InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.region import Region
from cpd_core.grid.window import Window
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.sources.find.listing import ListingCache
from cpd_core.sources.formats import reader_of
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.names import parse_name
from cpd_core.sources.guess.scene_names import scene_of
from cpd_core.storage import limits
from cpd_core.storage.logins import earthdata
from cpd_core.storage.prefetch import PARALLEL_REQUESTS, on_threads
from cpd_core.storage.retries import MissingError
from cpd_core.storage.store import UNKNOWN_SIZE, Entry, Storage
from cpd_core.storage.urls import SignedUrl, protocol_of


@dataclass(frozen=True)
class Search:
    """How to reach files, and which ones to list. A filter that is None lets all pass.

    Attributes:
        storage: Reaches the imagery.
        own: Reaches a list of files, if `storage` does not.
        product: The name of a `Product`, or "MCD12Q1".
        collection: NASA's version, such as "061".
        region: Narrows a search within the tiles.
    """

    storage: Storage
    own: Storage | None = None
    product: str | None = None
    collection: str | None = None
    dates: frozenset[date] | None = None
    tiles: frozenset[Tile] | None = None
    cache: ListingCache = field(default_factory=ListingCache)
    region: Region | None = None

    @property
    def facts(self) -> Product:
        """The grid and the catalogue keys of `product`."""
        if self.product == "MCD12Q1":  # land cover is no Product, but is archived as MCD43A4 is
            return replace(PRODUCTS["MCD43A4"], name="MCD12Q1", stac_collections=())
        return PRODUCTS[str(self.product)]

    def window(self, tile: Tile) -> Window:
        """Get the part of a tile to search."""
        return self.region.surroundings(tile) if self.region else self.facts.grid.window(tile)

    def box(self, tile: Tile) -> list[float]:
        """Get its bounds in degrees. Catalogues draw curved edges roughly, so there is a margin."""
        grid = self.region.grid if self.region else self.facts.grid
        margin = 10 if self.facts.has_own_grid else grid.tile_size // 10
        return [*grid.box(self.window(tile).grown(margin))]

    def covers(self, when: date, tile: Tile | None) -> bool:
        """Whether a date and a tile are wanted."""
        in_time = self.dates is None or when in self.dates
        return in_time and (self.tiles is None or tile is None or tile in self.tiles)

    def entries(self, items: Mapping[str, dict[str, Any] | None], listed_in: str) -> list[Entry]:
        """Make an entry for each address, with its `Entry.item`.

        Only files that may be used get a size and a stamp.
        """
        files = {url: Entry(url, item=item) for url, item in items.items()}
        needed = [*filter(self._may_use, files.values())]
        try:
            found = on_threads(self._entry, needed, PARALLEL_REQUESTS)
        except MissingError as error:
            raise InputError(f"{listed_in} lists a file that is gone: {error}") from None
        return [*(files | {file.url: file for file in found}).values()]

    def _may_use(self, file: Entry) -> bool:
        if name := parse_name(file.name):
            return self.covers(name.date, name.tile)
        if scene := scene_of(file):
            return self.product in (None, scene.facts.name) and self.covers(scene.date, None)
        return bool(reader_of(file)) and sensors.of_file(file.url) in (None, self.product)

    def _entry(self, file: Entry) -> Entry:
        # An archive never changes a file without changing its address.
        url = file.url
        is_archived = earthdata.needs_login(url) or (isinstance(url, SignedUrl) and url.signer)
        if is_archived or (file.item and protocol_of(url) != "file"):
            return replace(file, size=UNKNOWN_SIZE)
        return replace(self.storage.entry(url), item=file.item)


def up_to_the_limit(files: Iterable[tuple[str, Any]], listed_in: str) -> dict[str, Any]:
    """Collect pairs of an address and its `Entry.item`, and refuse too many."""
    found = dict(islice(files, limits.FILES + 1))
    limits.refuse_many_files(listed_in, len(found))
    return found
