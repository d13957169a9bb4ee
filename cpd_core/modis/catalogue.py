"""Sorting listed files into granules, tables, and files that are not used."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date

from cpd_core.errors import BadFileError, InputError
from cpd_core.files import rasters, table
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.text import read_settings
from cpd_core.files.urls import folder_of
from cpd_core.files.values import CellError, read_dates
from cpd_core.modis.grid import Tile
from cpd_core.modis.listing import Wanted
from cpd_core.modis.names import HDF_SUFFIXES, PRODUCT, FileName, parse_name
from cpd_core.modis.products import PRODUCTS, Product

_COMPANIONS = ("MCD12Q1", "MCD43A2", "VNP43IA2", "VNP43MA2")  # often kept beside the imagery


@dataclass(frozen=True)
class Granule:
    """One date over one area: an HDF file, or a GeoTIFF band for each layer."""

    date: date
    tile: Tile | None  # None if only the file's header can tell
    hdf: Entry | None = None
    tiffs: dict[str, tuple[Entry, int]] = field(default_factory=dict)

    @property
    def files(self) -> list[Entry]:
        return [self.hdf] if self.hdf else [file for file, _ in self.tiffs.values()]

    @property
    def layers(self) -> list[tuple[str, str, int]]:
        """Which layer of which file is taken for each band."""
        return [(key, file.url, index) for key, (file, index) in self.tiffs.items()]

    def only(self, layers: Sequence[str]) -> "Granule":
        return replace(self, tiffs={k: self.tiffs[k] for k in layers if k in self.tiffs})


@dataclass
class Catalogue:
    granules: list[Granule] = field(default_factory=list)
    tables: list[Entry] = field(default_factory=list)
    timelines: dict[str, list[date]] = field(default_factory=dict)  # by the stack's URL
    collections: set[str] = field(default_factory=set)
    ignored: dict[str, str] = field(default_factory=dict)  # URL: why
    bad: dict[str, str] = field(default_factory=dict)  # URL: the message

    def require_layers(self, file: Entry, names: Sequence[str]) -> None:
        dates = self.timelines.get(file.url)
        if dates is None and len(names) != 1:
            raise InputError(f"{file.url} has {len(names)} layers, but is named for one. Split it.")
        if dates is not None and len(names) != len(dates):
            raise InputError(
                f"{file.url} has {len(names)} layers, and its timeline has {len(dates)} dates. "
                "It needs one date for each layer."
            )
        for name, when in zip(names, dates or [], strict=False):
            stated = re.search(r"(?<!\d)(20\d\d)\D(\d\d)\D(\d\d)(?!\d)", name)
            if stated and "-".join(stated.groups()) != str(when):
                raise InputError(
                    f"{file.url} has the layer '{name}' where its timeline has {when}. List the "
                    "dates in the order of the layers."
                )


def catalogue(
    storage: Storage,
    files: Sequence[Entry],
    product: Product,
    wanted: Wanted,
    timeline: str | None = None,
    date_order: str | None = None,
) -> Catalogue:
    found = Catalogue()
    alike: dict[tuple[date, Tile | None, str], list[tuple[FileName, Entry]]] = defaultdict(list)
    stacks: dict[str, dict[str, Entry]] = defaultdict(dict)
    for file in sorted(files, key=lambda file: file.url):
        url, lower = file.url, file.name.lower()
        is_raster = lower.endswith(HDF_SUFFIXES + rasters.SUFFIXES)
        name = parse_name(file.name) if is_raster else None
        if name:
            try:
                if reason := _reason_to_ignore(name, file, product, wanted):
                    found.ignored[url] = reason
                else:
                    alike[name.date, name.tile, name.area].append((name, file))
            except BadFileError as error:
                found.bad[url] = str(error)
        elif lower.endswith(HDF_SUFFIXES):
            found.bad[url] = f"{url} is not named as a granule. Restore NASA's name or remove it."
        elif is_raster and (layer := _stack_layer(file, product)):
            if other := stacks[folder_of(url)].get(layer):
                raise InputError(f"{other.url} and {url} are both stacks of {layer}. Keep one.")
            stacks[folder_of(url)][layer] = file
        elif lower.endswith(table.SUFFIXES) or (len(files) == 1 and not is_raster):
            found.tables.append(file)
        else:
            found.ignored[url] = "not named as imagery"
    for versions in alike.values():
        _add_newest(found, versions, product)
    for folder, layers in stacks.items():
        dates = _read_timeline(storage, timeline or f"{folder}/timeline.txt", date_order)
        found.ignored.pop(timeline or f"{folder}/timeline.txt", None)
        found.timelines |= {file.url: dates for file in layers.values()}
        for index, when in enumerate(dates, start=1):
            require_on_calendar(when, product, f"The timeline of {folder}")
            if wanted.covers(when, None):
                tiffs = {key: (file, index) for key, file in layers.items()}
                found.granules.append(Granule(when, None, tiffs=tiffs))
    if found.granules or stacks or any(parse_name(file.name) for file in files):
        found.ignored |= {file.url: "a table beside rasters" for file in found.tables}
        found.tables = []
    return found


def require_on_calendar(when: date, product: Product, source: str) -> None:
    if (when.timetuple().tm_yday - product.first_day) % product.step:
        raise BadFileError(
            f"{source} has the date {when}, but {product.name} comes every {product.step} days "
            f"from day {product.first_day}. Check `product`, and give each composite's first day."
        )


def _reason_to_ignore(name: FileName, file: Entry, product: Product, wanted: Wanted) -> str | None:
    if name.product != product.name:
        if name.product in _COMPANIONS:
            return f"{name.product} holds labels or flags, not imagery"
        if name.product not in PRODUCTS:
            raise BadFileError(
                f"{file.url} is {name.product}, which cpd does not read. It reads "
                f"{', '.join(PRODUCTS)}."
            )
        raise product.mistaken_for(name.product, file.url)
    if wanted.collection not in (None, name.collection):
        return "another collection"
    require_on_calendar(name.date, product, file.url)
    if not wanted.covers(name.date, None):
        return "not a date of the season and years"
    if not wanted.covers(name.date, name.tile):
        return "outside the region"
    if not file.name.lower().endswith(HDF_SUFFIXES) and not _named_layer(name.layer, product):
        return "a layer that is not used"
    return None


def _add_newest(found: Catalogue, versions: list[tuple[FileName, Entry]], product: Product) -> None:
    found.collections |= {name.collection for name, _ in versions}
    newest = max(name.made for name, _ in versions)
    # Files of one name in several folders may be different cuts of one granule, so all are read.
    name, hdfs = versions[0][0], []
    tiffs: list[tuple[str, Entry]] = []
    for name, file in versions:
        if name.made != newest:
            found.ignored[file.url] = "replaced by a later production"
        elif file.name.lower().endswith(HDF_SUFFIXES):
            hdfs.append(Granule(name.date, name.tile, hdf=file))
        elif layer := _named_layer(name.layer, product):
            tiffs.append((layer, file))
    if hdfs:
        found.ignored |= {file.url: "the HDF granule is used" for _, file in tiffs}
        found.granules += hdfs
        return
    by_folder = len(dict(tiffs)) < len(tiffs)  # else each layer may have a folder of its own
    cuts: dict[str, dict[str, tuple[Entry, int]]] = defaultdict(dict)
    for layer, file in tiffs:
        cut = cuts[folder_of(file.url) if by_folder else ""]
        first, _ = cut.setdefault(layer, (file, 1))
        if first is not file:
            raise InputError(f"{first.url} and {file.url} are one layer of one date. Keep one.")
    found.granules += [Granule(name.date, name.tile, tiffs=cut) for cut in cuts.values()]


def _named_layer(text: str, product: Product) -> str | None:
    return product.layer_called(re.sub(r"_(cropped|clip(ped)?|subset|cog)$", "", text))


def _stack_layer(file: Entry, product: Product) -> str | None:
    """`ndvi.tif`, or with words before the layer, as in `sinop_ndvi.tif`."""
    words = re.split(r"[\W_]+", re.sub(PRODUCT, "", file.name))[:-1]
    endings = ["".join(words[start:]) for start in range(len(words))]
    if "infrared" in map(str.lower, endings):
        return None
    for ending in endings:
        if layer := product.layer_called(ending):
            if (named := re.search(PRODUCT, file.name.upper())) and named[0] != product.name:
                raise product.mistaken_for(named[0], file.url)
            return layer
        product.refuse_foreign(ending, file.url)
    return None


def _read_timeline(storage: Storage, url: str, order: str | None) -> list[date]:
    if not storage.exists(url):
        raise InputError(
            f"{url} does not exist. Stacks need a timeline with one date for each layer; put it "
            "there, or name it in source.timeline."
        )
    lines = [line.strip().strip('"') for line in read_settings(storage, url).split("\n")]
    cells = [line for line in lines if line and not line.startswith("#")]
    if cells and not re.search(r"\d", cells[0]):  # a header
        cells = cells[1:]
    try:
        dates = read_dates(cells, order) if cells else []
    except CellError as error:
        raise InputError(
            f"{url}, line {lines.index(error.cell) + 1}: '{error.cell}' {error}."
        ) from None
    if len(set(dates)) < len(dates):
        twice = next(when for when in dates if dates.count(when) > 1)
        raise InputError(f"{url} has {twice} twice. Each layer needs its own date.")
    return dates
