"""What a folder, prefix or file holds, in words."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import numpy as np

from cpd_core.errors import InputError, did_you_mean
from cpd_core.files import limits, table
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.text import unzipped
from cpd_core.files.urls import name_of
from cpd_core.job.schema import Job, Source
from cpd_core.modis.grid import Tile
from cpd_core.modis.names import PRODUCT, product_in
from cpd_core.modis.products import PRODUCTS, Product
from cpd_core.modis.region import Region
from cpd_core.modis.scaling import MISSING
from cpd_core.modis.season import Season, day_of
from cpd_core.modis.selection import Selection
from cpd_core.modis.sense import Profile, profiles, require_sense
from cpd_core.sources.catalogue import UNNAMED, sort_files, survey, with_timelines
from cpd_core.sources.find import find_files
from cpd_core.sources.find.search import Search
from cpd_core.sources.imagery import Imagery, nothing_found, open_imagery
from cpd_core.sources.points import Points
from cpd_core.sources.rasters import Rasters
from cpd_core.sources.request import Request
from cpd_core.sources.scenes import read_scenes
from cpd_core.sources.tile_year import Findings

_OPENED = 40  # dates of a tile, spread over the record, whose values are looked at
_GUESSES = (
    *("MOD13Q1", "MYD13Q1", "MOD09A1", "MCD43A4", "MOD13A1", "MYD13A1", "MOD13A2", "MYD13A2"),
    *("MOD13A3", "MOD09Q1", "VNP43IA4", "VNP43MA4"),
)


@dataclass
class Contents:
    imagery: Imagery
    kind: str = ""
    tiles: set[str] = field(default_factory=set)
    dates: set[date] = field(default_factory=set)
    samples: list[dict[str, Profile]] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    missing: int = 0
    cells: int = 0
    measured_on: str = ""

    def count(self, bands: Sequence[str], values: np.ndarray, when: object = "every date") -> None:
        """`values` is (band, cell)."""
        self.missing += int((values == MISSING).sum())
        self.cells += values.size
        self.samples.append(
            profiles(values[:, None, :: values.shape[1] // 10**5 + 1], bands, [when])
        )

    @property
    def bands(self) -> list[str]:
        held = {band for sample in self.samples for band in sample}
        return [band for band in self.imagery.request.selection.product.bands if band in held]

    @property
    def notes(self) -> list[str]:
        """Ignored files are listed apart."""
        return [note for note in (*self.imagery.notes, *self.findings.notes) if UNNAMED not in note]

    @property
    def misfit(self) -> tuple[int, int, int]:
        """How badly the product suits the files."""
        remarks = [*self.notes, *self.findings.warnings]
        return len(self.imagery.found.bad), -len(self.bands), len(remarks)


def inspect_job(job: Job) -> str:
    """Only what the job would use, against its own season."""
    request = _lenient(Request.of(job))
    contents = _measure(open_imagery(request, survey(request)))
    if not contents.cells:
        raise nothing_found(request, contents.imagery.found)
    season = contents.imagery.request.selection.season
    return "\n".join(_lines(contents, season, job.first_year, job.last_year))


def inspect_path(url: str, product_name: str | None) -> str:
    if product_name and product_name.upper() not in PRODUCTS:
        raise InputError(f"'{product_name}' is no product. {did_you_mean(product_name, PRODUCTS)}")
    files = find_files(url, Search(Storage()))
    named = product_name.upper() if product_name else _named_product(files)
    readings, refusals = [], []
    for name in [named] if named else _GUESSES:
        try:
            readings.append(_read_as(PRODUCTS[name], url, files))
        except InputError as error:
            refusals.append(error)
            continue
        if readings[-1].misfit[::2] == (0, 0) and not readings[-1].imagery.held.are_points:
            break
    if not readings:
        raise refusals[0]
    contents = min(readings, key=lambda each: each.misfit)
    calendar = contents.imagery.request.selection.season
    days = sorted({day_of(when, calendar.by_month) for when in contents.dates})
    if len(calendar.days) < 365:
        days = [day for day in calendar.days if days[0] <= day <= days[-1]]
    lines = list(_lines(contents, Season(tuple(days), calendar.by_month), None, None))
    lines[0] += "" if named else " (a guess from dates and bands; --product names another)"
    return "\n".join(lines)


def _lenient(request: Request) -> Request:
    source = request.source.model_copy(update={"skip_bad_files": True})
    return replace(request, source=source, any_bands=True)


def _read_as(product: Product, url: str, files: Sequence[Entry]) -> Contents:
    year = [date(2001, 1, 1) + timedelta(n) for n in range(365)]
    season = Season(tuple(day_of(day) for day in year if product.has_date(day)), not product.step)
    selection, storage = Selection(product.name, tuple(product.bands), season), Storage()
    source, everywhere = Source.model_construct(url=url), Region(product.grid)
    request = Request(source, selection, everywhere, range(1999, 2101), 1, storage, (1, 366), False)
    found = with_timelines(sort_files(files, product, Search(storage), url), request)
    contents = _measure(open_imagery(_lenient(request), found))
    if not contents.cells:
        why = [*found.bad.values(), *found.unreadable][:1] or [
            f"{url} holds no imagery that cpd reads.",
            *found.left_out(),
        ]
        raise InputError(" ".join(why))
    return contents


def _named_product(files: Sequence[Entry]) -> str | None:
    """The one that most names mention or, failing that, the top of the first table."""
    names = Counter(product_in(file.name)[0] for file in files)
    tables = [file for file in files if file.name.lower().endswith(table.SUFFIXES)]
    if tables and not names.keys() & PRODUCTS.keys():
        data = Storage().read(tables[0].url, limits.TABLE_BYTES)
        top = unzipped(data, tables[0].url, limits.TABLE_BYTES)[:10_000].decode("ascii", "ignore")
        names = Counter(re.findall(PRODUCT, top.replace("\0", "")))
    return next((name for name, _ in names.most_common() if name in PRODUCTS), None)


def _measure(imagery: Imagery) -> Contents:
    contents = Contents(imagery)
    if isinstance(imagery.held, Points):
        _measure_points(contents, imagery.held)
    else:
        _measure_rasters(contents, imagery.held)
    return contents


def _measure_rasters(contents: Contents, held: Rasters) -> None:
    request, scenes = contents.imagery.request, defaultdict(list)
    grid = request.selection.product.grid
    for plane in held.wanted(request):
        scenes[plane.date, str(plane.tile or "")].append(plane)
    files = {plane.file for planes in scenes.values() for plane in planes}
    suffixes = sorted({os.path.splitext(file.name)[1].lower() or "Zarr" for file in files})
    contents.dates = {when for when, _ in scenes}
    contents.tiles = {tile for _, tile in scenes if tile}
    contents.kind = (
        f"{len(contents.dates):,} date(s) in {len(files):,} file(s) ({', '.join(suffixes)})"
    )
    opened = sorted(scenes)[:: len(scenes) // _OPENED + 1]
    opened += [
        key for key in scenes.keys() - {*opened} if not all(p.file.size for p in scenes[key])
    ]
    for tile in {tile for _, tile in opened}:
        planes = [plane for key in opened if key[1] == tile for plane in scenes[key]]
        for patch in read_scenes(request, planes, grid.globe, contents.findings):
            contents.tiles |= set(map(str, grid.tiles(patch.window)))
            contents.count([patch.layer], patch.values.reshape(1, -1), patch.date)
    contents.imagery.found.bad |= contents.findings.skipped
    contents.measured_on = f"{len(opened):,} of {len(scenes):,} scenes"


def _measure_points(contents: Contents, held: Points) -> None:
    selection, kinds = contents.imagery.request.selection, []
    for file, rows in held.rows.items():
        if rows.bands and file.url not in held.found.bad:
            contents.count(
                rows.bands,
                np.where(rows.fails, MISSING, rows.values).T[
                    [*map(selection.bands.index, rows.bands)]
                ],
            )
            places = np.column_stack(selection.product.grid.pixel_at(rows.lon, rows.lat)[::-1])
            tiles = np.unique(places // selection.product.grid.side, axis=0)
            contents.tiles |= {str(Tile(*tile)) for tile in tiles}
            contents.dates |= {*np.unique(rows.dates).tolist()}
            kinds.append(f"{len(np.unique(rows.ids)):,} point(s) in {name_of(rows.name)}")
    contents.kind, contents.measured_on = "; ".join(kinds), "all rows"


def _lines(
    contents: Contents, season: Season, first: int | None, last: int | None
) -> Iterator[str]:
    imagery, found = contents.imagery, contents.imagery.found
    selection, collections = imagery.request.selection, ", ".join(sorted(found.collections))
    present = defaultdict(set)
    for located in filter(None, map(season.locate, contents.dates)):
        present[located[0]].add(season.days[located[1]])
    yield f"Product  {selection.product_name}" + f", collection {collections}" * bool(collections)
    yield f"Found    {contents.kind}"
    yield f"Bands    {', '.join(contents.bands)}"
    yield f"Tiles    {', '.join(sorted(contents.tiles))}"
    yield f"Days     {_spans(season.days, season)} ({len(season.days)} a year)"
    share = contents.missing / contents.cells
    yield f"Missing  {share:.1%} of values are fill or bad, in {contents.measured_on}"
    yield "\nYear  Dates  Days absent"
    for year in range(first or min(present, default=1), (last or max(present, default=0)) + 1):
        absent = [day for day in season.days if day not in present[year]]
        yield f"{year}  {len(present[year]):>5}  {_spans(absent, season) or '-'}"
    lines = [f"Bad: {message}" for message in list(found.bad.values())[:20]]
    lines += [f"Bad: {len(found.bad) - 20} more files."] * (len(found.bad) > 20)
    try:
        require_sense(contents.samples, selection.scaling, imagery.request.source.url, "source")
    except InputError as error:
        lines.append(f"Warning: {error}")
    lines += [f"Warning: {warning}" for warning in (*contents.findings.warnings, *found.unreadable)]
    lines += [f"Note: {note}" for note in contents.notes]
    if lines := [*lines, *found.left_out()]:
        yield "\n".join(["", *lines])


def _spans(days: Sequence[int], season: Season) -> str:
    runs: list[list[int]] = []
    for day in days:
        if runs and season.days.index(day) == season.days.index(runs[-1][-1]) + 1:
            runs[-1].append(day)
        else:
            runs.append([day])
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
