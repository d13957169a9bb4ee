"""Warnings and notes about gaps in the imagery."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from cpd_core.errors import listed
from cpd_core.grid.grid import Tile
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.products.season import Periods, Season
from cpd_core.products.selection import Selection
from cpd_core.sources.guess.value_checks import low_year_warnings

_SPARSE = 1 / 3  # of a season's dates absent


def tiles_under_way(
    season: Season, years: Sequence[int], records: Sequence[IngestRecord]
) -> dict[str, int]:
    """For each tile whose last season is unfinished, how many of its dates have passed."""
    # Far from the equator, some periods never have imagery.
    end = max(_usual_slots(season, [r for r in records if r.year < years[-1]]), default=0)
    reached = {
        r.tile: max(season.slots_of(r.days)) for r in records if r.year == years[-1] and r.days
    }
    return {tile: slot + 1 for tile, slot in reached.items() if slot < end}


def _usual_slots(season: Season, records: Sequence[IngestRecord]) -> set[int]:
    """All of a regular season. Of periods, those that have imagery in most years."""
    if not isinstance(season, Periods):
        return {*range(len(season.days))}
    seen = {(record.year, slot) for record in records for slot in season.slots_of(record.days)}
    counts, years = Counter(slot for _, slot in seen), len({year for year, _ in seen})
    return {slot for slot, count in counts.items() if count > years / 2}


def gap_warnings(
    selection: Selection,
    years: Sequence[int],
    records: Sequence[IngestRecord],
    tiles: Sequence[Tile] | None = None,
) -> Iterator[str]:
    """The gaps that could change the answer, the most serious first. `tiles` are the region's."""
    yield from _absent_seasons(years, records, tiles or [])
    yield from low_year_warnings([(record.year, record.profiles) for record in records])
    dates, absent = _absent_dates(selection.season, years, records)
    if sparse := [(n, place) for n, place in absent if n > _SPARSE * dates]:
        kind = "usual periods" if selection.product.is_irregular else "dates"
        seasons = [f"{place} lacks {n} of its {dates} {kind}" for n, place in sparse]
        yield (
            f"The season of {listed(seasons, 4, '; ')}. A loss there may be missed, or dated a "
            "year late. Fetch the absent dates if the archive has them."
        )
    if zeroed := sorted(
        {
            str(record.year)
            for record in records
            if record.zeros > 0.01 and selection.scaling.nodata is None
        }
    ):
        yield (
            f"Many values of {listed(zeroed)} are 0 in every band, and were taken as real. If "
            "they are gaps, set source.nodata = [0]."
        )
    sampled = [record.profiles for record in records if record.profiles]
    empty = [band for band in selection.bands if not any(p[band]["count"] for p in sampled)]
    if sampled and empty:
        yield f"The imagery has no usable value of {listed(empty)}. Check that it was exported."
    values, passed = (sum(getattr(r, name) for r in records) for name in ("values", "passed"))
    if passed < values / (20 if selection.product.is_irregular else 5):  # composites are clearer
        yield (
            f"The quality checks left only {passed / values:.0%} of the values. Check that the "
            "quality layers keep their zeros, or loosen source.quality."
        )
    yield from dict.fromkeys(warning for record in records for warning in record.warnings)
    if layers := sorted({layer for record in records for layer in record.absent_quality}):
        unchecked = sum(len(set().union(*r.absent_quality.values())) for r in records)
        share = unchecked / max(sum(len(record.days) for record in records), 1)
        which = "The imagery" if share == 1 else f"{share:.0%} of the imagery"
        yield f"{which} lacks quality layers ({listed(layers, 2)}), so clouds may be left in it."


def gap_notes(
    selection: Selection,
    years: Sequence[int],
    records: Sequence[IngestRecord],
    last_year: int | None,
) -> Iterator[str]:
    """The small gaps that every archive has. `last_year` is the job's setting."""
    if (last_year or 0) > years[-1]:
        yield f"The imagery ends in {years[-1]}, before the job's last_year."
    dates, absent = _absent_dates(selection.season, years, records)
    few = [place for n, place in absent if n <= _SPARSE * dates]
    if few and not selection.product.is_irregular:
        yield f"A few dates are absent from the seasons of {listed(few)}."
    yield from dict.fromkeys(note for record in records for note in record.notes)


def _absent_seasons(
    years: Sequence[int], records: Sequence[IngestRecord], wanted: Sequence[Tile]
) -> Iterator[str]:
    present = {(record.tile, record.year) for record in records if record.days and record.pixels}
    tiles, lacking = sorted({tile for tile, _ in present}), defaultdict(list)
    if empty := sorted({*map(str, wanted)} - {*tiles}):
        yield f"The source has nothing for these tiles of the region: {listed(empty)}."
    for tile in tiles:
        if absent := [str(year) for year in years if (tile, year) not in present]:
            lacking[listed(absent)].append(tile)
    is_cloudy = any(r.days and not r.pixels and r.tile in tiles for r in records)
    sentences = [
        f"There is no {'clear ' * is_cloudy}imagery at all for {absent}"
        + ("." if some == tiles else f" in {listed(some)}.")
        for absent, some in lacking.items()
    ]
    if len(sentences) > 3:
        sentences[3:] = ["The report's data gaps list the other tiles."]
    if sentences:
        yield " ".join(sentences)


def _absent_dates(
    season: Season, years: Sequence[int], records: Sequence[IngestRecord]
) -> tuple[int, list[tuple[int, str]]]:
    """A season's number of dates; and for each year the most that a tile lacks, and where."""
    found, usual = [], _usual_slots(season, records)
    dates = len(usual)
    for year in years:
        days = {
            r.tile: season.slots_of(r.days) & usual for r in records if r.year == year and r.pixels
        }
        if days and records[0].dates_are_shared:
            days = {"": set().union(*days.values())}
        fewest = min(map(len, days.values()), default=dates)
        if fewest < dates:
            worst = [tile for tile, seen in days.items() if len(seen) == fewest]
            where = f" ({listed(worst, 3)})" if len(worst) < len(days) else ""
            found.append((dates - fewest, f"{year}{where}"))
    return dates, sorted(found, key=lambda each: -each[0])
