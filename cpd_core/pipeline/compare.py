"""Compare a run with the job's earlier runs, to write `new_changes` and `revised_changes`.

docs/tables.md has the rules.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.lake.changes import write_result
from cpd_core.lake.encoding import DamagedError, decode_table
from cpd_core.lake.events import CHANGE, SEGMENT, all_changes, key_of
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.lake.manifest import blocks_with_results, damaged_files, files_in, manifest_of
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import Run
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.reuse import keys_of
from cpd_core.pipeline.setup import Setup
from cpd_core.products.season import Season
from cpd_core.storage.prefetch import on_threads

LastDates = dict[str, str]  # by tile, as in ISO 8601
_Block = tuple[Window, pa.Table]  # where in the tile one block's changes lie, and those changes

TABLES = ("new_changes", "revised_changes")
_PLACE = ["row", "col", "point_id"]
_SAME_CHANGE = [*_PLACE, *SEGMENT]
_REDATED = 2  # years by which an event may move, and be the same event
RUNS_REMEMBERED = 20


@dataclass(frozen=True)
class Earlier:
    """A finished run whose changes can all be read."""

    run_id: str
    blocks: list[tuple[Tile, str]]


@dataclass(frozen=True)
class Past:
    """The earlier runs that a run is compared with."""

    latest: Earlier | None = None
    same_settings: Earlier | None = None  # differs from this run only in its imagery
    seen: dict[str, LastDates] = field(default_factory=dict)  # as `Run.last_dates`

    @property
    def run_ids(self) -> set[str]:
        return {run.run_id for run in (self.latest, self.same_settings) if run}


def past_of(lake: Lake, earlier: Sequence[Run], fingerprint: str, settings: str) -> Past:
    """Choose the runs to compare with.

    Args:
        lake: The job's lake.
        earlier: The job's runs, with the latest first.
        fingerprint: This run's digest of its settings and inputs.
        settings: This run's settings key.
    """
    # Concurrent runs can share a number. Keep the one that readers saw.
    runs = [*{run.run_id.partition("-")[0]: run for run in reversed(earlier)}.values()][::-1]
    seen: dict[str, LastDates] = {}
    for run in reversed(runs):
        for key, dates in run.last_dates.items():
            seen[key] = later_of(seen.pop(key, {}), dates)
    # A run that left out the latest years on purpose does not count as having the same settings.
    same_settings = [run for run in runs if run.settings_key == settings]
    same_settings = [
        run
        for run in same_settings
        if not _is_behind(run.last_dates_by_tile, run.last_dates.get(settings, {}))
    ]
    same_settings.sort(key=lambda run: run.fingerprint != fingerprint)
    latest = next(_readable(lake, runs), None)
    if latest and same_settings and same_settings[0].run_id == latest.run_id:
        return Past(latest, latest, seen)
    return Past(latest, next(_readable(lake, same_settings), None), seen)


def updated_last_dates(
    past: Past, settings: str, setup: Setup, records: Sequence[IngestRecord]
) -> dict[str, LastDates]:
    """The value of `Run.last_dates` for this run."""
    ours = _last_dates(setup.selection.season, records)
    others = [item for item in past.seen.items() if item[0] != settings][-RUNS_REMEMBERED:]
    return dict(others) | {settings: later_of(past.seen.get(settings, {}), ours)}


def calls_for(
    setup: Setup,
    past: Past,
    settings: str,
    records: Sequence[IngestRecord],
    tiles: Sequence[Sequence[Block]],
) -> list[dict[str, Any]]:
    """The arguments of `compare_tile` for each tile."""
    season, known = setup.selection.season, past.seen.get(settings)
    if known and _is_behind(_last_dates(season, records), known):
        past = replace(past, same_settings=None)
    nothing: LastDates = {}
    seen = known or reduce(later_of, past.seen.values(), nothing)
    calls = []
    for blocks in tiles:
        tile = str(blocks[0].tile)
        ends = {r.year: _last_dates(season, [r]) for r in records if r.tile == tile}
        known_to = seen.get(tile, max(seen.values(), default=""))  # a new tile's past is not new
        later = (year for year, end in ends.items() if end.get(tile, "") > known_to)
        new_from = min(later, default=setup.years[-1] + 1)
        calls.append(
            {
                "setup": setup,
                "blocks": blocks,
                "past": past,
                "new_from": new_from,
                "are_new_settings": not known,
            }
        )
    return calls


def _last_dates(season: Season, records: Iterable[IngestRecord]) -> LastDates:
    return season.last_dates((record.tile, record.year, record.days) for record in records)


def later_of(a: LastDates, b: LastDates) -> LastDates:
    return a | {tile: max(when, a.get(tile, "")) for tile, when in b.items()}


def _is_behind(ours: LastDates, seen: LastDates) -> bool:
    return max(ours.values(), default="") < max(seen.values(), default="")


def _readable(lake: Lake, runs: Sequence[Run]) -> Iterator[Earlier]:
    for run in runs:
        try:
            paths = files_in(manifest_of(lake, run), ["changes", "events"])
        except DamagedError:
            continue
        if paths and not damaged_files(lake, paths):
            yield Earlier(run.run_id, blocks_with_results(paths))


def compare_tile(
    setup: Setup,
    blocks: Sequence[Block],
    past: Past,
    new_from: int,
    are_new_settings: bool,
    threads: int,
) -> tuple[list[int], Checksums]:
    """Write one tile's new and revised changes. Returns the two counts, and the files.

    `new_from` is the first season with later imagery than these settings have seen or, if the
    settings are new, than any settings have seen.
    """
    lake, tile = setup.lake, blocks[0].tile
    earlier = past.same_settings if past.same_settings == past.latest else None
    nothing = None  # stands for every block's rows, if the tile's results are as they were
    if earlier and keys_of(setup, earlier.run_id, blocks) == keys_of(setup, setup.run_id, blocks):
        nothing = _changes_in(lake, setup.run_id, tile, blocks[0].name).slice(0, 0)
    in_latest = _blocks(lake, past.latest if nothing is None else None, tile)
    in_same = (
        in_latest if past.same_settings == past.latest else _blocks(lake, past.same_settings, tile)
    )
    folders = [lake.result(name, setup.run_id, tile) for name in TABLES]
    stale = {file.url for folder in folders for file in lake.storage.children(folder)}

    def compare(block: Block) -> list[tuple[int, Checksums]]:
        """For each table, its length and its file."""
        ours = _changes_in(lake, setup.run_id, tile, block.name) if nothing is None else nothing
        near = _near(ours, in_latest)
        differs = _not_among(ours, near, _SAME_CHANGE)
        if past.same_settings:
            before = _near(ours, in_same)
            # A clearing late in a season may be sure only with the next, and is still new.
            whole = pc.equal(ours["status"].cast(pa.string()), "changed").to_numpy()
            late = whole & _is_new(ours, before, "change_year", new_from - 1)
        else:  # no run shows what these settings found in the earlier imagery
            before, late = near if are_new_settings else near[:0], np.zeros(len(ours), bool)
        lost = late | _is_new(ours, before, "change_year", new_from)
        regrew = _is_new(ours, before, "recovery_year", new_from)
        new = _as_regrowth(ours, regrew & ~lost).filter(lost | regrew)
        # An old loss that is found only now is a revision, even if its regrowth is new.
        only_regrew = regrew & ~(_not_among(ours, near, [*_PLACE, "change_year"]) & _dated(ours))
        revised = ours.filter(differs & ~(lost | only_regrew) & (past.latest is not None))
        written = []
        for table, rows in zip(TABLES, [new, revised], strict=True):
            url, files = lake.result_file(table, setup.run_id, tile, block.name), {}
            if len(rows) or block is blocks[0] or url in stale:  # no table is left without a file
                files = write_result(lake, table, setup.run_id, tile, block.name, rows)
            written.append((len(rows), files))
        return written

    parts = on_threads(compare, blocks, threads)
    counts = [sum(part[n][0] for part in parts) for n in range(len(TABLES))]
    return counts, {path: f for part in parts for _, files in part for path, f in files.items()}


def _is_new(rows: pa.Table, earlier: pa.Table, column: str, since: int) -> np.ndarray:
    """Which rows have a year from `since` on in `column`, and are not an old event moved."""

    def years(table: pa.Table) -> np.ndarray:
        return table[column].fill_null(0).to_numpy()

    def keys(table: pa.Table, shift: int = 0) -> pa.ChunkedArray:
        return key_of(table.append_column("at", [years(table) + shift]), [*_PLACE, "at"])

    recent = np.flatnonzero(years(rows) >= since)
    ours, before = (table.filter(years(table) >= since - _REDATED) for table in (rows, earlier))
    # An earlier event that keeps its year cannot match an event with another year.
    moved = before.filter(pc.invert(pc.is_in(keys(before), keys(ours))))
    known = [keys(before), *(keys(moved, n) for n in range(-_REDATED, _REDATED + 1))]
    chunks = pa.chunked_array([chunk for each in known for chunk in each.chunks], pa.string())
    new = np.zeros(len(rows), bool)
    new[recent] = ~pc.is_in(keys(rows.take(recent)), chunks).to_numpy()
    return new


def _dated(rows: pa.Table) -> np.ndarray:
    return pc.is_valid(rows["change_year"]).to_numpy()


def _as_regrowth(rows: pa.Table, chosen: np.ndarray) -> pa.Table:
    """Blank the loss in the chosen rows, since only their regrowth is new."""
    for name in "change_year", "p_change", "fraction":
        blank = pc.if_else(chosen, None, rows[name])
        rows = rows.set_column(rows.column_names.index(name), name, blank)
    return rows


def intact_comparison(lake: Lake, run: Run) -> Checksums:
    """The run's two tables, if intact. A repair keeps them, since the earlier run may be gone."""
    files: Checksums = {}
    for table, count in zip(TABLES, (run.new_changes, run.revised_changes), strict=True):
        held = {url: lake.read(url) for url in lake.tables_in(lake.result(table, run.run_id))}
        if not held or sum(len(decode_table(data, url)) for url, data in held.items()) != count:
            return {}
        for url, data in held.items():
            files |= lake.checksum_of(url, data)
    return files


def _blocks(lake: Lake, run: Earlier | None, tile: Tile) -> list[_Block]:
    if not run:
        return []
    blocks = [name for of_tile, name in run.blocks if of_tile == tile]
    tables = (_changes_in(lake, run.run_id, tile, block) for block in blocks)
    return [(_window_of(rows), rows.select(_SAME_CHANGE)) for rows in tables if len(rows)]


def _near(rows: pa.Table, earlier: Sequence[_Block]) -> pa.Table:
    """Only the blocks that overlap are searched, or a tile's time would grow with its square."""
    here, none = _window_of(rows), rows.select(_SAME_CHANGE)[:0]
    near = (table.cast(none.schema) for window, table in earlier if window & here)
    return pa.concat_tables([none, *near])


def _not_among(rows: pa.Table, earlier: pa.Table, columns: Sequence[str]) -> np.ndarray:
    return ~pc.is_in(key_of(rows, columns), key_of(earlier, columns)).to_numpy()


def _window_of(changes: pa.Table) -> Window:
    if not len(changes):
        return Window(0, 0, 0, 0)
    return Window.around(changes["row"].to_numpy(), changes["col"].to_numpy())


def _changes_in(lake: Lake, run_id: str, tile: Tile, block: str) -> pa.Table:
    def read(table: str, columns: list[str] | None = None) -> pa.Table:
        return lake.read_table(lake.result_file(table, run_id, tile, block), columns)

    return all_changes(read("changes", CHANGE), read("events"))
