"""What a folder, prefix or file holds, in words."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from cpd_core.errors import BadFileError, InputError, did_you_mean
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.table import Table, TableOptions
from cpd_core.files.urls import name_of
from cpd_core.job.schema import Job, Source
from cpd_core.modis import points
from cpd_core.modis.catalogue import Catalogue, Granule, catalogue
from cpd_core.modis.granules import header, read_granule
from cpd_core.modis.grid import Tile
from cpd_core.modis.listing import Wanted, list_files
from cpd_core.modis.names import parse_name
from cpd_core.modis.products import PRODUCTS, Product
from cpd_core.modis.season import Season
from cpd_core.modis.selection import MISSING, Selection
from cpd_core.pipeline import sources

_OPENED = 40  # granules, spread over the record, from which the share missing is measured
_GUESSES = ("MOD13Q1", "MYD13Q1", "MOD09A1", "MCD43A4", "VNP43IA4", "VNP43MA4")


@dataclass
class Contents:
    product: Product
    found: Catalogue
    kind: str = ""
    tiles: set[str] = field(default_factory=set)
    bands: set[str] = field(default_factory=set)
    dates: set[date] = field(default_factory=set)
    missing: int = 0
    cells: int = 0
    measured_on: str = ""

    def count(self, values: np.ndarray) -> None:
        self.missing += int((values == MISSING).sum())
        self.cells += values.size


def inspect_job(job: Job) -> str:
    """Only what the job would use, against its own season."""
    lenient = job.model_copy(
        update={"source": job.source.model_copy(update={"skip_bad_files": True})}
    )
    found = sources.survey(lenient, sources.read_region(job))
    contents = _measure(job.source, found, job.selection)
    return "\n".join(_lines(contents, job.selection.season, job.first_year, job.last_year))


def inspect_path(url: str, product_name: str | None) -> str:
    if product_name and product_name.upper() not in PRODUCTS:
        raise InputError(f"'{product_name}' is no product. {did_you_mean(product_name, PRODUCTS)}")
    source, storage = Source.model_construct(url=url), Storage()
    files = list_files(storage, url, Wanted())
    named = product_name.upper() if product_name else _named_product(storage, files)
    refusals = []
    for name in [named] if named else _GUESSES:
        product = PRODUCTS[name]
        try:
            found = catalogue(storage, files, product, Wanted())
            contents = _measure(source, found, Selection(name, tuple(product.bands), Season((1,))))
        except InputError as error:
            refusals.append(str(error))
            continue
        if contents.cells:
            days = sorted({when.timetuple().tm_yday for when in contents.dates})
            if product.step > 1:
                days = list(range(days[0], days[-1] + 1, product.step))
            lines = list(_lines(contents, Season(tuple(days)), None, None))
            lines[0] += "" if named else " (a guess from dates and bands; --product names another)"
            return "\n".join(lines)
        refusals.append(" ".join([f"{url} holds no imagery that cpd reads.", *_left_out(found)]))
    raise InputError(refusals[0])


def _named_product(storage: Storage, files: Sequence[Entry]) -> str | None:
    names = Counter(name.product for file in files if (name := parse_name(file.name)))
    for file in files:
        if file.name.endswith("-results.csv"):
            table = Table.read(storage, file.url, TableOptions())
            names.update(product for product, _ in points.products_of(table))
    return next((name for name, _ in names.most_common() if name in PRODUCTS), None)


def _measure(source: Source, found: Catalogue, selection: Selection) -> Contents:
    contents, storage = Contents(selection.product, found), Storage(source.access)
    if found.granules:
        _measure_granules(contents, storage, found.granules, selection)
    for file in found.tables:
        table = Table.read(storage, file.url, source)
        if sources.is_series(table, selection):
            _measure_table(contents, table, selection)
        else:
            found.ignored[file.url] = "a table with no dates and places"
    return contents


def _measure_granules(
    contents: Contents, storage: Storage, granules: list[Granule], selection: Selection
) -> None:
    grid, found = selection.product.grid, contents.found
    kind = (
        "HDF granules"
        if granules[0].hdf
        else "stacked dates"
        if found.timelines
        else "GeoTIFF sets"
    )
    contents.kind = f"{len(granules):,} {kind}"
    contents.dates = {granule.date for granule in granules}
    contents.tiles = {str(granule.tile) for granule in granules if granule.tile}
    opened = granules[:: len(granules) // _OPENED + 1]
    opened += [g for g in granules if not all(file.size for file in g.files) and g not in opened]
    for granule in opened:
        try:
            patch = read_granule(storage, granule, selection, grid.globe, whole=False)
            if found.timelines and granule is opened[0]:
                found.require_layers(
                    granule.files[0], header(storage, granule.files[0], selection)[1]
                )
        except BadFileError as error:
            found.bad[granule.files[0].url] = str(error)
            continue
        contents.tiles |= set(map(str, grid.tiles(patch.window)))
        contents.bands |= patch.bands.keys()
        for values in patch.bands.values():
            contents.count(values)
    contents.measured_on = f"{len(opened):,} of the {kind}"


def _measure_table(contents: Contents, table: Table, selection: Selection) -> None:
    product = selection.product
    bands = tuple(b for b in selection.bands if points.layer_column(table, product, b) is not None)
    if not bands:
        raise table.lacks(selection.bands[0], selection.bands)
    rows, _ = points.read_rows(table, replace(selection, bands=bands), labelled=False)
    contents.count(rows.values)
    tiles = np.unique(np.column_stack([rows.cols, rows.rows]) // product.grid.side, axis=0)
    contents.tiles |= {str(Tile(*tile)) for tile in tiles}
    contents.bands |= set(bands)
    contents.dates |= set(np.unique(rows.dates).tolist())
    here = f"{len(np.unique(rows.ids)):,} point(s) in {name_of(table.name)}"
    contents.kind = "; ".join(filter(None, [contents.kind, here]))
    contents.measured_on = "all rows"


def _lines(
    contents: Contents, season: Season, first: int | None, last: int | None
) -> Iterator[str]:
    collections = ", ".join(sorted(contents.found.collections))
    present = defaultdict(set)
    for located in filter(None, map(season.locate, contents.dates)):
        present[located[0]].add(season.days[located[1]])
    yield f"Product  {contents.product.name}" + (
        f", collection {collections}" if collections else ""
    )
    yield f"Found    {contents.kind}"
    yield f"Bands    {', '.join(band for band in contents.product.bands if band in contents.bands)}"
    yield f"Tiles    {', '.join(sorted(contents.tiles))}"
    yield f"Days     {_spans(season.days, season)} ({len(season.days)} a year)"
    if contents.cells:
        share = contents.missing / contents.cells
        yield f"Missing  {share:.1%} of values are fill or bad, in {contents.measured_on}"
    yield "\nYear  Dates  Days absent"
    for year in range(first or min(present), (last or max(present, default=0)) + 1):
        absent = [day for day in season.days if day not in present[year]]
        yield f"{year}  {len(present[year]):>5}  {_spans(absent, season) or '-'}"
    if left_out := _left_out(contents.found):
        yield ""
        yield from left_out


def _left_out(found: Catalogue) -> list[str]:
    by_reason = defaultdict(list)
    for url, reason in found.ignored.items():
        by_reason[reason].append(name_of(url))
    lines = [f"Bad: {message}" for message in list(found.bad.values())[:20]]
    lines += [f"Bad: {len(found.bad) - 20} more files."] * (len(found.bad) > 20)
    for reason, names in by_reason.items():
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        lines.append(f"Ignored ({reason}): {', '.join(names[:3])}{more}")
    return lines


def _spans(days: Sequence[int], season: Season) -> str:
    runs: list[list[int]] = []
    for day in days:
        if runs and season.days.index(day) == season.days.index(runs[-1][-1]) + 1:
            runs[-1].append(day)
        else:
            runs.append([day])
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
