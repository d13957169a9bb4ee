"""Which changes are new in the land, and which only look new because the settings changed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.files.retries import MissingError
from cpd_core.lake.changes import write_result
from cpd_core.lake.events import CHANGE, SPELL, every_change, key_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import absent, manifest_of
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run, read_record
from cpd_core.modis.grid import Tile
from cpd_core.modis.season import Season
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.setup import Setup

TABLES = ("new_changes", "revised_changes")
_SAME_CHANGE = ["row", "col", "point_id", *SPELL]
_RUNS_REMEMBERED = 20


@dataclass(frozen=True)
class Earlier:
    """A finished run whose changes can all be read."""

    run_id: str
    blocks: dict[str, list[str]]  # by tile
    has_events: bool


@dataclass(frozen=True)
class Past:
    """What a run is compared with."""

    latest: Earlier | None = None
    alike: Earlier | None = None  # has the same settings and code, so only the imagery differs
    last_dates: dict[str, date] = field(default_factory=dict)  # that any run has seen, by tile

    @property
    def run_ids(self) -> set[str]:
        return {run.run_id for run in (self.latest, self.alike) if run}


def recall(lake: Lake, run_ids: Sequence[str], fingerprint: str, settings: str, year: int) -> Past:
    """From these finished runs, for a run that ends in `year`."""
    runs = []
    for run_id in reversed(run_ids[-_RUNS_REMEMBERED:]):
        with suppress(MissingError):  # a prune has just taken it
            runs.append(read_record(lake, run_id))
    last_dates: dict[str, date] = {}
    for run in runs:
        season = run.job.selection.season
        for unit in run.inputs:
            for when in _dates(season, unit["year"], unit["days"]):
                last_dates[unit["tile"]] = max(when, last_dates.get(unit["tile"], when))
    # To leave years out is a setting too, so only the longest of the records will do.
    alike = [run for run in runs if run.keys.get("settings") == settings]
    alike.sort(key=lambda run: (run.fingerprint != fingerprint, -run.years[-1]))
    if alike and alike[0].years[-1] > year:
        alike = []
    return Past(next(_readable(lake, runs), None), next(_readable(lake, alike), None), last_dates)


def _readable(lake: Lake, runs: Sequence[Run]) -> Iterator[Earlier]:
    for run in runs:
        paths = [path for path in manifest_of(lake, run) if path.startswith(("changes", "events"))]
        if paths and not absent(lake, dict.fromkeys(paths)):
            blocks: dict[str, list[str]] = {}
            for table, _, tile, file in (path.split("/") for path in paths):
                if table == "changes":
                    blocks.setdefault(tile[len("tile=") :], []).append(file[: -len(".parquet")])
            yield Earlier(run.run_id, blocks, run.has_events)


def _dates(season: Season, year: int, days: Sequence[int]) -> list[date]:
    return [when for day, when in zip(season.days, season.dates(year), strict=True) if day in days]


def first_new_year(setup: Setup, past: Past, receipts: Sequence[Ingested], tile: Tile) -> int:
    """The first season with imagery that is later than any run has seen of the tile."""
    season, seen = setup.job.selection.season, past.last_dates.get(str(tile), date.min)
    ours = (receipt for receipt in receipts if receipt.tile == str(tile))
    later = (r.year for r in ours if any(when > seen for when in _dates(season, r.year, r.days)))
    return min(later, default=setup.years[-1] + 1)


def write_news(
    setup: Setup, blocks: Sequence[Block], past: Past, new_from: int
) -> tuple[list[int], list[str]]:
    """One tile's new and revised changes. Returns how many there are of each, and the files."""
    lake, tile = setup.lake, blocks[0].tile
    in_latest = _keys(lake, past.latest, tile)
    in_alike = in_latest if past.alike == past.latest else _keys(lake, past.alike, tile)
    folders = [lake.result(name, setup.run_id, tile) for name in TABLES]
    stale = {file.url for folder in folders for file in lake.storage.children(folder)}
    counts, files = [0, 0], []
    for block in blocks:
        ours = _changes_in(lake, setup.run_id, tile, block.name, True)
        keys = key_of(ours, _SAME_CHANGE)
        differs = pc.invert(pc.is_in(keys, in_latest))
        if past.alike:
            new = pc.invert(pc.is_in(keys, in_alike))
        else:  # nothing says what these settings made of the earlier imagery
            last = pc.max_element_wise(ours["change_year"], ours["recovery_year"])
            new = pc.and_(differs, pc.greater_equal(last, new_from))
        revised = pc.and_(pc.and_not(differs, new), past.latest is not None)
        for index, chosen in enumerate([new, revised]):
            rows, url = ours.filter(chosen), f"{folders[index]}/{block.name}.parquet"
            if len(rows) or block is blocks[0] or url in stale:  # no table is left without a file
                write_result(lake, TABLES[index], setup.run_id, tile, block.name, rows)
                counts[index] += len(rows)
                files.append(url)
    return counts, files


def intact_news(lake: Lake, run: Run) -> list[str]:
    """A run that is rebuilt keeps these if it can, since what it was compared with may be gone."""
    sizes = {path: size for path, size in manifest_of(lake, run).items() if path.startswith(TABLES)}
    return [] if absent(lake, sizes) else [*map(lake.url, sizes)]


def _keys(lake: Lake, run: Earlier | None, tile: Tile) -> pa.Array:
    chunks = [pa.array([], pa.string())]
    if run:
        for block in run.blocks.get(str(tile), []):
            rows = _changes_in(lake, run.run_id, tile, block, run.has_events)
            chunks += key_of(rows, _SAME_CHANGE).chunks
    return pa.concat_arrays(chunks)


def _changes_in(lake: Lake, run_id: str, tile: Tile, block: str, has_events: bool) -> pa.Table:
    def read(table: str, columns: list[str] | None = None) -> pa.Table:
        return lake.read_table(f"{lake.result(table, run_id, tile)}/{block}.parquet", columns)

    return every_change(read("changes", CHANGE), read("events") if has_events else None)
