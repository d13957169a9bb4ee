"""A first job, for a place or for some files."""

import json
import math
import os
import textwrap
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pyproj
import shapely

from cpd_core.errors import InputError
from cpd_core.files.vectors.read import read_outline
from cpd_core.grid.grid import Grid
from cpd_core.grid.region import Region, box
from cpd_core.grid.window import Window
from cpd_core.preview import climate
from cpd_core.preview.climate import Proposal
from cpd_core.preview.contents import named_product, read_files
from cpd_core.preview.seasons import season_for
from cpd_core.preview.sensors import irregular_products, names_scenes
from cpd_core.products import PRODUCTS, product_called
from cpd_core.products.optical import INDICES
from cpd_core.products.product import Product
from cpd_core.products.season import Dates, Periods, Season, day_of, month_and_day, season_of
from cpd_core.sources.catalogue import sort_files
from cpd_core.sources.find import find_files
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.search import Search
from cpd_core.sources.find.stac_api import EARTH_SEARCH, PLANETARY_COMPUTER
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.scene_names import scene_of
from cpd_core.sources.imagery import Imagery
from cpd_core.storage.store import UNKNOWN_SIZE, Entry, Storage
from cpd_core.storage.urls import is_web, name_of

_ADVICE = {
    PLANETARY_COMPUTER: "Planetary Computer needs no account, and sends only the parts that are "
    "needed.",
    EARTH_SEARCH: "Earth Search needs no account for Sentinel-2. Its Landsat needs AWS's keys.",
    NASA: "NASA needs a login. Set EARTHDATA_USERNAME and EARTHDATA_PASSWORD.",
}
# Each is proposed up to this many km², which keeps a first run to a few million pixels.
_FINEST_UP_TO = {"Sentinel-2": 100, "Landsat": 2000, "MOD13Q1": math.inf}
_FIRST_YEARS = 12  # of Landsat or Sentinel-2
_ANY_DATES = Proposal(1, 366, "Every clear image counts, whatever its date.")


@dataclass(frozen=True)
class Draft:
    """The settings of a first job. `comments` says, by setting, how one was found in the files."""

    source: str
    product: Product
    bands: Sequence[str]
    first_year: int
    season: Proposal
    dates: Dates | None = None
    units: str | None = None
    comments: dict[str, str] = field(default_factory=dict)
    box: Sequence[float] | None = None
    polygons: str | None = None
    others: Sequence[str] = ()  # more products in the same record

    @property
    def months(self) -> str:
        """The season in words, such as "9 May to 29 August"."""
        if self.season[:2] == (1, 366):
            return "the whole year"
        ends = (month_and_day(min(day, 365)) for day in self.season[:2])
        return " to ".join(f"{day.day} {day:%B}" for day in ends)

    def as_toml(self, name: str, folder: str, title: str = "") -> str:
        """Write the text of the job file `name`.toml. Paths inside `folder` become relative."""

        def address(url: str) -> str:
            is_inside = url == folder or url.startswith(folder + os.sep)
            return os.path.relpath(url, folder) if is_inside else url

        def setting(key: str, value: object, comment: str = "") -> str:
            comment = "; ".join(filter(None, [comment, self.comments.get(key)]))
            line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
            return f"{line}  # {comment}" if comment else line

        about_season = textwrap.wrap(f"The season: {self.months}. {self.season.why}", 98)
        lines = [
            "# A job for `cpd run`. docs/jobs.md in cpd's source has every setting.",
            *([setting("name", title)] if title else []),
            setting("lake", f"{name}-lake", "where results go: a folder, or s3://bucket/prefix"),
            setting(
                "product",
                [self.product.name, *self.others] if self.others else self.product.name,
                f"{self.product.metres:.0f} m pixels",
            ),
            setting("bands", [*self.bands]),
            setting(
                "first_year", self.first_year, "with no last_year, each run goes up to the latest"
            ),
            "",
            *(f"# {line}" for line in about_season),
            setting("first_day", self.season.first_day),
            setting("last_day", self.season.last_day),
        ]
        if self.dates:
            lines.append(setting("dates", self.dates, "the days of your own composites"))
        lines += ["", "[source]"]
        if self.source in _ADVICE:
            lines.append(f"# {_ADVICE[self.source]}")
        lines.append(setting("url", address(self.source)))
        if self.units:
            lines.append(setting("units", self.units, "guessed from the size of the decimals"))
        if self.source == NASA and _is_in_nasas_region():
            lines.append("access = { earthdata = true }  # from S3, since this is AWS us-west-2")
        if self.source == EARTH_SEARCH and self.product.name == "Landsat":
            lines.append("access = { requester_pays = true }  # AWS charges you for what is read")
        if self.box or self.polygons:
            lines += ["", "[region]"]
        if self.box:
            lines.append(setting("box", [*self.box], "west, south, east, north"))
        if self.polygons:
            lines.append(setting("polygons", address(self.polygons)))
        return "\n".join([*lines, ""])


def draft_job(
    source: str | None,
    bounds: Sequence[float] | None,
    polygons: str | None,
    product: str | None,
    suited: tuple[Product, str] | None = None,
) -> Draft:
    """Choose the settings of a first job. Files are sampled, but an archive is never contacted.

    Args:
        source: The address of files or of an archive. If None, an archive is chosen.
        bounds: West, south, east and north, in degrees.
        polygons: The address of a polygon file.
        product: Its name. If None, it is found in the files, or suits the size of the region.
        suited: What to take from an archive instead of that, and why.
    """
    shapes = [box(*bounds)] if bounds else []
    if polygons:
        shapes.append(read_outline(Storage(), polygons, None))
    outline = shapely.intersection_all(shapes) if shapes else None
    if outline is not None and outline.is_empty:
        raise InputError(f"The box and {polygons} have no place in common.")
    chosen = product_called(product) if product else None
    if source and not is_archive(source):
        draft = _from_files(source, chosen, outline)
    else:
        draft = _from_archive(source, chosen, outline, suited)
    return replace(draft, box=bounds, polygons=polygons)


def is_archive(url: str) -> bool:
    return url == NASA or (is_web(url) and "." not in name_of(url))


def _from_archive(
    url: str | None,
    given: Product | None,
    outline: shapely.Geometry | None,
    suited: tuple[Product, str] | None,
) -> Draft:
    named = url and not sensors.names_composites(url) and sensors.of_word(url)
    if named and named not in PRODUCTS:
        raise sensors.refusal(str(url), named)
    if outline is None:
        raise InputError(
            "Say where: --box WEST SOUTH EAST NORTH, --polygons FILE or --source PATH."
        )
    product, comments = given or PRODUCTS.get(named or ""), {}
    if not product:
        product, comments["product"] = suited or _suited_to(outline, url)
    url = url or (
        PLANETARY_COMPUTER if product.stac_collections and product.name != "HLS" else NASA
    )
    if url == NASA and not product.collection:
        if product.stac_collections:
            raise InputError(f"{product.name} is not in NASA's archive. Leave out --source.")
        raise InputError(
            f"{product.name} is in no archive that cpd knows. Give your files with --source PATH."
        )
    if product.is_irregular:
        bands = [band for band in product.bands if band not in INDICES]
        first_year = max(product.first_year, date.today().year - _FIRST_YEARS)
        return Draft(url, product, bands, first_year, _ANY_DATES, comments=comments)
    useful = ["ndvi", "evi"] if "ndvi" in product.bands else ["red", "nir", "swir16", "mir"]
    bands = [band for band in useful if band in product.bands] or [*product.bands]
    return Draft(url, product, bands, product.first_year, _season_at(outline), comments=comments)


def _suited_to(outline: shapely.Geometry, url: str | None) -> tuple[Product, str]:
    """The finest product that the archive has and that is quick to fetch here, and why."""
    square_km = (
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.normalize(outline))[0]) / 1e6
    )
    offered = {NASA: ["MOD13Q1"], EARTH_SEARCH: ["Sentinel-2", "Landsat"]}.get(
        url or "", [*_FINEST_UP_TO]
    )
    name = next((name for name in offered if square_km <= _FINEST_UP_TO[name]), offered[-1])
    return PRODUCTS[name], f"chosen for a region of {square_km:,.0f} km²"


def _from_files(url: str, given: Product | None, outline: shapely.Geometry | None) -> Draft:
    files = find_files(url, Search(Storage()))
    product = given or named_product(files)
    comments = {"bands": "all that the files have"}
    if not (product or names_scenes(files)):
        comments["product"] = "guessed from the dates, bands and pixel size, so check it"
    elif not given:
        comments["product"] = "as the files name it"

    imagery, units, links = None, None, []
    if any(file.size == UNKNOWN_SIZE and scene_of(file) for file in files):
        return _from_scene_links(url, files, comments)
    if product and any(file.size == UNKNOWN_SIZE for file in files):
        links = sort_files(files, [product], Search(Storage()), url).assets
    if product and links:  # they lead to an archive, so only their names are used
        dates, layers = {asset.date for asset in links}, {asset.layer for asset in links}
        bands = [band for band in product.bands if band in layers or None in layers]
        extents = [*{product.grid.window(asset.tile) for asset in links if asset.tile}]
    else:
        contents = read_files(url, files, product)
        imagery, product, units = contents.imagery, contents.product, contents.units
        dates, bands, extents = contents.dates, contents.bands, [*contents.extents]
    grid = imagery.request.selection.grid if imagery else product.grid
    if outline is not None and extents and grid.is_placed:
        extents = _inside(outline, grid, extents)
        if not extents:
            raise InputError(f"{url} lies outside the region. A box is west, south, east, north.")
    if imagery and product.is_irregular:
        selection = imagery.request.selection
        first_year = _first_year(url, selection.season, dates)
        return Draft(
            url,
            product,
            bands,
            first_year,
            _ANY_DATES,
            None,
            units,
            comments,
            others=selection.others,
        )
    season = _season_of_files(product, dates, extents, imagery, bands)
    if not season:
        if outline is None:
            raise InputError(f"The names in {url} give no place to choose a season for. Add --box.")
        season = _season_at(outline)
    first_day, last_day, _ = season
    own = imagery.guess_dates(season_of(product, first_day, last_day)) if imagery else None
    first_year = _first_year(url, season_of(product, first_day, last_day, dates=own), dates)
    return Draft(url, product, bands, first_year, season, own, units, comments)


def _from_scene_links(url: str, files: Sequence[Entry], comments: dict[str, str]) -> Draft:
    """They lead to an archive, so only their names are used."""
    first, *others = products = irregular_products(files)
    links = sort_files(files, products, Search(Storage()), url).assets
    bands = [band for band in first.bands if band in {asset.layer for asset in links}]
    first_year = _first_year(url, season_of(first, 1, 366), {asset.date for asset in links})
    names = [each.name for each in others]
    return Draft(url, first, bands, first_year, _ANY_DATES, comments=comments, others=names)


def _inside(outline: shapely.Geometry, grid: Grid, extents: list[Window]) -> list[Window]:
    region = Region.of(grid, [], [outline])
    parts = (extent & region.window(tile) for extent in extents for tile in grid.tiles(extent))
    return [part for part in parts if part]


def _season_of_files(
    product: Product,
    dates: Collection[date],
    extents: list[Window],
    imagery: Imagery | None,
    bands: Sequence[str],
) -> Proposal | None:
    by_month = imagery.request.selection.season.by_month if imagery else not product.step
    counts = Counter(day_of(when, by_month) for when in dates)
    usual_days = sorted(day for day, count in counts.items() if count > max(counts.values()) / 4)
    season = climate.season_of_dates(usual_days)
    if season or not extents:
        return season
    whole_year = Season(tuple(usual_days[:: len(usual_days) // 48 + 1]), by_month)
    return season_for(extents, product.grid, imagery, bands, whole_year)


def _first_year(url: str, season: Season, dates: Collection[date]) -> int:
    """The first season that has over half as many dates as the fullest."""
    years = Counter(located[0] for located in map(season.locate, dates) if located)
    if len(years) < 2:
        raise InputError(f"{url} has less than two years of imagery, and a change needs two.")
    if isinstance(season, Periods):  # whose early years have few dates, and are still of use
        return min(year for year, count in years.items() if count > 2 or max(years.values()) < 6)
    return max(min(year for year, count in years.items() if count > max(years.values()) / 2), 2000)


def _season_at(outline: shapely.Geometry) -> Proposal:
    points = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(outline)))
    first, *others = (
        climate.season_by_place(*point) for point in np.unique(points.round(1), axis=0)
    )
    if any(other[:2] != first[:2] for other in others):
        return Proposal(1, 366, "The parts of the region have different seasons.")
    return first


def _is_in_nasas_region() -> bool:
    """AWS sets both variables in its containers, so its metadata service need not be asked."""
    return "AWS_EXECUTION_ENV" in os.environ and os.environ.get("AWS_REGION") == "us-west-2"
