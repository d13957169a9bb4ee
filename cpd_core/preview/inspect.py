"""The text that `cpd inspect` prints."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cpd_core.errors import InputError, listed
from cpd_core.grid.grid import parse_crs
from cpd_core.job.schema import Job
from cpd_core.preview.contents import Contents, named_product, read_files, read_job
from cpd_core.preview.sensors import names_scenes
from cpd_core.products import product_called
from cpd_core.products.product import mixed_collections
from cpd_core.products.season import Season, day_of
from cpd_core.sources.find import find_files
from cpd_core.sources.find.search import Search
from cpd_core.sources.guess.value_checks import check_values
from cpd_core.storage.store import Storage

_MOST_BAD_FILES = 20  # that are listed


def inspect_job(job: Job) -> str:
    """Describe the imagery that a job would use, and what its seasons lack."""
    contents = read_job(job)
    season = contents.imagery.request.selection.season
    return "\n".join(_lines(contents, season, job.first_year, job.last_year))


def inspect_path(url: str, product_name: str | None) -> str:
    """Describe the imagery in a folder, prefix or file. With no name, the product is guessed."""
    product = product_called(product_name) if product_name else None
    files = find_files(url, Search(Storage()))
    product = product or named_product(files)
    contents = read_files(url, files, product)
    calendar = contents.imagery.request.selection.season
    days = sorted({day_of(when, calendar.by_month) for when in contents.dates})
    if len(calendar.days) < 365:
        days = [day for day in calendar.days if days[0] <= day <= days[-1]]
    season = calendar if contents.product.is_irregular else Season(tuple(days), calendar.by_month)
    lines = list(_lines(contents, season, None, None))
    if not (product or names_scenes(files)):
        lines[0] += " (a guess from dates, bands and pixels; --product names another)"
    return "\n".join(lines)


def _lines(
    contents: Contents, season: Season, first: int | None, last: int | None
) -> Iterator[str]:
    product, is_irregular = contents.imagery.request.selection.title, contents.product.is_irregular
    if collections := contents.imagery.found.collections:
        product += f", collection {', '.join(sorted(collections))}"
    yield f"Product  {product}"
    yield f"Found    {contents.kind}"
    yield f"Bands    {', '.join(contents.bands)}"
    yield f"Tiles    {listed(sorted(contents.tiles), 40) or 'none: the points have no coordinates'}"
    if is_irregular and not contents.imagery.data.are_points:
        grid = contents.grid
        names = sorted({parse_crs(grid.sheet(window).crs).name for window in contents.extents})
        yield f"Pixels   {grid.pixel_metres:.0f} m, in {listed(names)}"
    if is_irregular:
        yield f"Days     {season.days[0]}–{season.last_day} ({len(season.days)} periods)"
    else:
        yield f"Days     {_ranges(season.days, season)} ({len(season.days)} a year)"
    share = contents.missing / contents.cells
    yield f"Missing  {share:.1%} of values are fill or bad, in {contents.measured_on}"
    if contents.clipped:
        share = contents.clipped / (contents.clipped + contents.cells)
        yield f"Unseen   {share:.1%} of pixels, around the rest, have no value in any of those"

    present = defaultdict(list)
    for year, slot in filter(None, map(season.locate, contents.dates)):
        present[year].append(season.days[slot])
    yield "\nYear  Dates  " + (
        "Periods with none, by their first days" if is_irregular else "Days absent"
    )
    for year in range(first or min(present, default=1), (last or max(present, default=0)) + 1):
        absent = [day for day in season.days if day not in present[year]]
        yield f"{year}  {len(present[year]):>5}  {_ranges(absent, season) or '-'}"
    if remarks := [*_remarks(contents)]:
        yield "\n".join(["", *remarks])


def _remarks(contents: Contents) -> Iterator[str]:
    request, found = contents.imagery.request, contents.imagery.found
    yield from (f"Bad: {message}" for message in [*found.bad.values()][:_MOST_BAD_FILES])
    if len(found.bad) > _MOST_BAD_FILES:
        yield f"Bad: {len(found.bad) - _MOST_BAD_FILES} more files."
    if len(found.collections) > 1:
        warning = f"Warning: {mixed_collections(request.source.url, found.collections)}"
        if contents.imagery.data.are_points:
            warning += " Of a table with both, only the newer is shown."
        yield warning
    try:
        check_values(contents.samples, request.selection.scaling, request.source.url, "source")
    except InputError as error:
        yield f"Warning: {error}"
    yield from (f"Warning: {warning}" for warning in (*contents.log.warnings, *found.unreadable))
    yield from (f"Note: {note}" for note in contents.notes)
    yield from found.left_out()


def _ranges(days: Sequence[int], season: Season) -> str:
    """Write days that follow each other in the season as a range, such as "129–161, 209"."""
    runs: list[list[int]] = []
    for day in days:
        if runs and season.days.index(day) == season.days.index(runs[-1][-1]) + 1:
            runs[-1].append(day)
        else:
            runs.append([day])
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
