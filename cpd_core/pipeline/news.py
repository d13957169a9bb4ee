"""Which changes are new in the land, and which only look new because the settings changed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.errors import InputError
from cpd_core.files.prefetch import on_threads
from cpd_core.files.retries import MissingError
from cpd_core.lake.changes import write_result
from cpd_core.lake.events import CHANGE, SPELL, every_change, key_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import absent, manifest_of
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run, read_record
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.season import Season
from cpd_core.pipeline.carried import keys_of
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.setup import Setup

LastDates = dict[str, str]  # by tile, as in ISO 8601
_Keys = tuple[Window, pa.ChunkedArray]  # of one block's changes, and where in the tile those lie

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
    seen: dict[str, LastDates] = field(default_factory=dict)  # by settings; it outlives a prune

    @property
    def run_ids(self) -> set[str]:
        return {run.run_id for run in (self.latest, self.alike) if run}


def recall(lake: Lake, run_ids: Sequence[str], fingerprint: str, settings: str) -> Past:
    """From these finished runs. Of two that ran at once, only the one that readers saw counts."""
    shown = {run_id.partition("-")[0]: run_id for run_id in run_ids}
    runs = []
    for run_id in [*shown.values()][: -_RUNS_REMEMBERED - 1 : -1]:
        with suppress(MissingError):  # a prune has just taken it
            runs.append(read_record(lake, run_id))
    seen: dict[str, LastDates] = {}
    for run in reversed(runs):
        for key, dates in (run.seen or {"": _last_dates_of(run)}).items():
            seen[key] = _later(seen.pop(key, {}), dates)
    # To leave out the latest years is a setting too.
    alike = [run for run in runs if run.keys.get("settings") == settings]
    alike = [
        run for run in alike if not _is_behind(_last_dates_of(run), run.seen.get(settings, {}))
    ]
    alike.sort(key=lambda run: run.fingerprint != fingerprint)
    return Past(next(_readable(lake, runs), None), next(_readable(lake, alike), None), seen)


def seen_since(
    past: Past, settings: str, setup: Setup, receipts: Sequence[Ingested]
) -> dict[str, LastDates]:
    """What the run's record hands on."""
    ours = _last_dates(setup.selection.season, [(r.tile, r.year, r.days) for r in receipts])
    others = [item for item in past.seen.items() if item[0] != settings][-_RUNS_REMEMBERED:]
    return dict(others) | {settings: _later(past.seen.get(settings, {}), ours)}


def calls_for(
    setup: Setup,
    past: Past,
    settings: str,
    receipts: Sequence[Ingested],
    tiles: Sequence[Sequence[Block]],
) -> list[dict[str, Any]]:
    """What `write_news` is given of each tile."""
    season, known = setup.selection.season, past.seen.get(settings)
    if known and _is_behind(
        _last_dates(season, [(r.tile, r.year, r.days) for r in receipts]), known
    ):
        past = replace(past, alike=None)
    nothing: LastDates = {}
    seen = known or reduce(_later, past.seen.values(), nothing)
    calls = []
    for blocks in tiles:
        tile = str(blocks[0].tile)
        ends = {
            r.year: _last_dates(season, [(tile, r.year, r.days)])
            for r in receipts
            if r.tile == tile
        }
        later = (year for year, end in ends.items() if end.get(tile, "") > seen.get(tile, ""))
        new_from = min(later, default=setup.years[-1] + 1)
        calls.append(
            {
                "setup": setup,
                "blocks": blocks,
                "past": past,
                "new_from": new_from,
                "is_trial": not known,
            }
        )
    return calls


def _last_dates(season: Season, units: Iterable[tuple[str, int, Sequence[int]]]) -> LastDates:
    ends = (
        {tile: str(season.date_of(year, max(map(season.days.index, days))))}
        for tile, year, days in units
        if days
    )
    return reduce(_later, ends, {})


def _last_dates_of(run: Run) -> LastDates:
    units = ((unit["tile"], unit["year"], unit["days"]) for unit in run.inputs)
    return _last_dates(run.job.selection.season, units)


def _later(a: LastDates, b: LastDates) -> LastDates:
    return a | {tile: max(when, a.get(tile, "")) for tile, when in b.items()}


def _is_behind(ours: LastDates, seen: LastDates) -> bool:
    return max(ours.values(), default="") < max(seen.values(), default="")


def _readable(lake: Lake, runs: Sequence[Run]) -> Iterator[Earlier]:
    for run in runs:
        paths = [path for path in manifest_of(lake, run) if path.startswith(("changes", "events"))]
        if paths and not absent(lake, dict.fromkeys(paths)):
            blocks: dict[str, list[str]] = {}
            for table, _, tile, file in (path.split("/") for path in paths):
                if table == "changes":
                    blocks.setdefault(tile[len("tile=") :], []).append(file[: -len(".parquet")])
            yield Earlier(run.run_id, blocks, run.has_events)


def write_news(
    setup: Setup, blocks: Sequence[Block], past: Past, new_from: int, is_trial: bool, threads: int
) -> tuple[list[int], list[str]]:
    """One tile's new and revised changes. Returns how many there are of each, and the files.

    `new_from` is the first season with later imagery than these settings have seen or, if they
    are on trial, than any have.
    """
    lake, tile = setup.lake, blocks[0].tile
    earlier = past.alike if past.alike == past.latest else None
    nothing = None  # stands for every block's rows, if the tile's results are as they were
    if earlier and keys_of(setup, earlier.run_id, blocks) == keys_of(setup, setup.run_id, blocks):
        nothing = _changes_in(lake, setup.run_id, tile, blocks[0].name, True).slice(0, 0)
    in_latest = _keys(lake, past.latest if nothing is None else None, tile)
    in_alike = in_latest if past.alike == past.latest else _keys(lake, past.alike, tile)
    folders = [lake.result(name, setup.run_id, tile) for name in TABLES]
    stale = {file.url for folder in folders for file in lake.storage.children(folder)}

    def compare(block: Block) -> list[tuple[str, str, int]]:
        """The table, URL and length of each file that is written."""
        ours = (
            _changes_in(lake, setup.run_id, tile, block.name, True) if nothing is None else nothing
        )
        differs = _not_among(ours, in_latest)
        if past.alike:
            new = differs if in_alike is in_latest else _not_among(ours, in_alike)
        else:  # nothing says what these settings made of the earlier imagery
            last = pc.max_element_wise(ours["change_year"], ours["recovery_year"])
            new = pc.and_(pc.or_(differs, not is_trial), pc.greater_equal(last, new_from))
        revised = pc.and_(pc.and_not(differs, new), past.latest is not None)
        written = []
        for table, chosen in zip(TABLES, [new, revised], strict=True):
            rows, url = ours.filter(chosen), lake.result_file(table, setup.run_id, tile, block.name)
            if len(rows) or block is blocks[0] or url in stale:  # no table is left without a file
                write_result(lake, table, setup.run_id, tile, block.name, rows)
                written.append((table, url, len(rows)))
        return written

    files = [file for part in on_threads(compare, blocks, threads) for file in part]
    counts = [sum(count for table, _, count in files if table == name) for name in TABLES]
    return counts, [url for _, url, _ in files]


def intact_news(lake: Lake, run: Run) -> list[str]:
    """A run that is rebuilt keeps these if it can, since what it was compared with may be gone."""
    files = []
    for table, count in zip(TABLES, (run.new_changes, run.revised_changes), strict=True):
        urls = lake.tables_in(lake.result(table, run.run_id))
        try:
            if not urls or sum(len(lake.read_table(url)) for url in urls) != count:
                return []
        except InputError:
            return []
        files += urls
    return files


def _keys(lake: Lake, run: Earlier | None, tile: Tile) -> list[_Keys]:
    if not run:
        return []
    blocks = run.blocks.get(str(tile), [])
    tables = (_changes_in(lake, run.run_id, tile, block, run.has_events) for block in blocks)
    return [(_window_of(rows), key_of(rows, _SAME_CHANGE)) for rows in tables if len(rows)]


def _not_among(rows: pa.Table, earlier: Sequence[_Keys]) -> pa.ChunkedArray:
    """Only the blocks that overlap are searched, or a tile's time would grow with its square."""
    here = _window_of(rows)
    near = [chunk for window, keys in earlier if window & here for chunk in keys.chunks]
    return pc.invert(pc.is_in(key_of(rows, _SAME_CHANGE), pa.chunked_array(near, pa.string())))


def _window_of(changes: pa.Table) -> Window:
    if not len(changes):
        return Window(0, 0, 0, 0)
    return Window.around(changes["row"].to_numpy(), changes["col"].to_numpy())


def _changes_in(lake: Lake, run_id: str, tile: Tile, block: str, has_events: bool) -> pa.Table:
    def read(table: str, columns: list[str] | None = None) -> pa.Table:
        return lake.read_table(lake.result_file(table, run_id, tile, block), columns)

    return every_change(read("changes", CHANGE), read("events") if has_events else None)
