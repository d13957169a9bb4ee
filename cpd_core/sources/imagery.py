"""The imagery of a job's source, whether rasters or tables hold it."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from cpd_core.errors import InputError, listed
from cpd_core.grid.grid import Tile
from cpd_core.products.product import mixed_collections
from cpd_core.products.season import Dates, Season, season_of
from cpd_core.sources.catalogue import UNNAMED, Catalogue
from cpd_core.sources.find import is_mirror
from cpd_core.sources.guess.calendars import off_calendar_dates, own_dates, twin_dates
from cpd_core.sources.rasters.source import Rasters
from cpd_core.sources.rasters.tile_year import RasterYear
from cpd_core.sources.request import Request
from cpd_core.sources.tables.source import Points
from cpd_core.sources.tile_year import TileYear
from cpd_core.storage.store import UNKNOWN_SIZE

USUAL_LAG = timedelta(60)  # from a composite's first day until an archive has it
_TRY_NASA = (
    "NASA's own archive may have what this copy lacks: run the job with `--source nasa`. That "
    "needs an Earthdata Login, and fetches every year again, as whole granules."
)


@dataclass
class Imagery:
    """An opened source.

    Attributes:
        request: With the bands, the grid and the dates that the imagery decides.
        found: The files, with the reasons why some are not used.
        dates: The days of those composites, if the job left them to be guessed.
    """

    request: Request
    data: Rasters | Points
    found: Catalogue
    dates: Dates | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def tile_years(self, version: str = "") -> list[TileYear]:
        """List the tile-years that have data. `version` goes into the version of each."""
        request, selection = self.request, self.request.selection
        recipe = version, selection.product_name, selection.bands, selection.season
        if len(self.found.collections) > 1:
            raise mixed_collections(request.source.url, self.found.collections)
        units = self.data.tile_years(request, (*recipe, request.block_size)) if self.data else []
        request.refuse_bad_files(self.found.bad)
        if not units:
            raise nothing_found(request, self.found, self.notes)
        rasters = (unit for unit in units if isinstance(unit, RasterYear))
        if days := {a.date for unit in rasters for a in unit.assets if a.offset is None}:
            self.notes.append(
                f"Sentinel-2 scenes of {listed([*map(str, sorted(days))], 3)} were left out: cloud "
                "hid the part that shows whether they hold ESA's offset, and the others differ."
            )
        return units

    def guess_dates(self, season: Season) -> Dates | None:
        """Find the days of the user's own composites, for a job with this season and no `dates`."""
        if self.found.assets:  # files with standard names are the product's
            return None
        return own_dates(self.request.selection.product, season, self.data.dates)


def open_imagery(request: Request, found: Catalogue, version: str = "") -> Imagery:
    """Read the tables, or the headers of the rasters that have no standard name.

    Args:
        version: A new value makes this process fetch again what it has cached of these files.
    """
    request.refuse_bad_files(found.bad)
    found.unopened = [replace(file, stamp=file.stamp + version) for file in found.unopened]
    data = _rasters_or_points(request, found)
    imagery = Imagery(data.request, data, found)
    if errors := sorted(found.unreadable):
        imagery.warnings.append(f"{len(errors)} raster(s) were left out. {errors[0]}")
    if unnamed := found.left_out(UNNAMED):  # each may be a date that is now missing
        (imagery.warnings if found.half_named else imagery.notes).append(" ".join(unnamed))
    if not (request.dates_given or request.selection.product.is_irregular):
        _choose_calendar(imagery)
    imagery.warnings += archive_gap_warnings(request, found)
    return imagery


def _rasters_or_points(request: Request, found: Catalogue) -> Rasters | Points:
    rasters = Rasters(request, found)
    if not rasters:
        request.refuse_bad_files(found.bad)
        return Points(request, found)
    if found.tables and len({when.year for when in rasters.dates}) == 1:  # too few to be the record
        with suppress(InputError):
            if points := Points(request, found):
                reason = "a raster beside a table of series"
                found.ignored |= {file.url: reason for file in found.unopened}
                return points
    found.ignored |= {file.url: "a table beside rasters" for file in found.tables}
    return rasters


def _choose_calendar(imagery: Imagery) -> None:
    request, files = imagery.request, imagery.data.dates
    product = request.selection.product
    if own := imagery.guess_dates(request.selection.season):
        season = season_of(product, *request.span, dates=own)
        if season.days:
            imagery.request = replace(request, selection=replace(request.selection, season=season))
            imagery.dates = own
            imagery.notes.append(
                f"The imagery's dates are not {product.name}'s, and were taken for composites of "
                f"your own: {len(season.days)} in each season. To choose others, set `dates`."
            )
        return
    for when in off_calendar_dates(product, files):
        imagery.found.bad.setdefault(files[when], str(product.off_calendar(when, files[when])))
    if others := twin_dates(product, files):
        imagery.notes.append(
            f"{len(others):,} dates are the other satellite's, and were left out. To use both, "
            "list their days in `dates`."
        )


def archive_gap_warnings(request: Request, found: Catalogue) -> list[str]:
    """Warn if an archive has stopped, or a mirror lacks some months. Either could hide a loss."""
    by_tile: dict[Tile | None, set[date]] = defaultdict(set)
    for asset in found.assets:
        if (
            asset.file.size == UNKNOWN_SIZE and not asset.area
        ):  # a user's own files may end anywhere
            by_tile[asset.tile].add(asset.date)
    if not by_tile:
        return []
    newest = max(map(max, by_tile.values()))
    wanted = (when for year in request.years for when in request.selection.season.dates(year))
    due = [when for when in wanted if when < date.today() - USUAL_LAG]
    sentences = []
    if late := [when for when in due if when > newest]:
        sentences.append(
            f"The source has nothing after {newest}, and lacks the {len(late)} dates since."
        )
    if is_mirror(request.source.url):
        months: set[str] = set()
        for dates in by_tile.values():
            months |= {f"{d:%Y-%m}" for d in {*due} - dates if min(dates) < d <= newest}
        if months:
            latest_first = sorted(months, reverse=True)
            sentences.append(f"The source lacks imagery of {listed(latest_first, 6)}.")
        if sentences:
            sentences.append(_TRY_NASA)
    return [" ".join(sentences)] if sentences else []


def nothing_found(request: Request, found: Catalogue, notes: Sequence[str] = ()) -> InputError:
    """Make the error for a source that has no data for the request, with the likely causes."""
    season, years = request.selection.season, request.years
    why = [*found.left_out(), *[*found.bad.values(), *found.unreadable][:1]]
    why += [note for note in notes if UNNAMED not in note]
    if request.region.outline is not None:
        why.append("A box is west, south, east, north.")
    return InputError(
        f"{request.source.url} has no {request.selection.title} data for days {season.days[0]} to "
        f"{season.last_day} from {years.start} to {years.stop - 1} in the job's region. "
        + " ".join([*why, "`cpd inspect` shows what it holds."])
    )
