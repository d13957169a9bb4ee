"""DuckDB over a lake, with a view of each table for one finished run."""

import re
from collections.abc import Iterator
from typing import Any

import duckdb
import pyarrow as pa

from cpd_core.errors import InputError, did_you_mean
from cpd_core.grid.grid import Tile
from cpd_core.lake import long_form
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import (
    FileRecord,
    blocks_with_results,
    files_in,
    manifest_of,
    require_intact,
)
from cpd_core.lake.paths import RUN_TABLES
from cpd_core.lake.runs import Run, finished_runs, read_run, run_url
from cpd_core.storage.access import filesystem
from cpd_core.storage.urls import protocol_of

_TABLES = {*RUN_TABLES, "runs", "pixel_years", "observations"}
_NEEDS = {
    **dict.fromkeys(["accuracy", "scores"], "It needs a [reference] in the job."),
    "zone_areas": "It needs [zones] in the job.",
    "patches": "It needs a new run on rasters, since points have no area.",
    **dict.fromkeys(
        ["estimates", "loss_estimates"], "It needs a labelled sample: see `cpd sample`."
    ),
    **dict.fromkeys(
        ["trajectories", "alerts", "new_alerts"], "It needs a new run with the method adaptive."
    ),
}


def connect(lake: Lake, run: Run | None = None, query: str = "") -> duckdb.DuckDBPyConnection:
    """DuckDB with a view of each table, once its files have been checked for damage.

    Args:
        lake: The lake to read.
        run: The run that the views show. The default is the latest.
        query: If given, only the tables that it names get a view. `observations` must be named.
    """
    run = run or read_run(lake)
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false")
    connection.execute("SET enable_external_file_cache = false")  # it would fetch small files whole
    if protocol_of(lake.root) != "file":
        connection.register_filesystem(filesystem(protocol_of(lake.root), lake.storage.access))
    named = _TABLES & set(re.findall(r"\w+", query.lower())) or _TABLES - {"observations"}
    tables = {name: _files(lake, run, name) for name in named}
    found = {lake.path(url): FileRecord() for files in tables.values() for url in files}
    require_intact(lake, {**found, **files_in(manifest_of(lake, run), named)})
    for name, files in tables.items():
        if name in run.converted:
            connection.register(name, _in_memory(lake, run, name))
        elif files:
            # DuckDB takes these characters for wildcards, wherever they stand in a path.
            literal = [re.sub(r"[*?\[]", r"[\g<0>]", url) for url in files]
            if name == "observations":
                long_form.create_view(connection, literal, run.selection)
                continue
            # A file has columns only for the images that saw its pixels.
            varies = name == "pixel_years" and run.selection.has_any_images
            connection.read_parquet(
                literal, hive_partitioning=name != "runs", union_by_name=varies
            ).create_view(name)
    return connection


def _files(lake: Lake, run: Run, table: str) -> list[str]:
    if table == "runs":
        return [run_url(lake, run_id) for run_id in finished_runs(lake)]
    folders = [lake.result(table, run.run_id)]
    if table in ("pixel_years", "observations"):
        folders = [
            lake.pixel_years(Tile.parse(u["tile"]), u["year"], u["version"]) for u in run.inputs
        ]
    return [url for folder in folders for url in lake.tables_in(folder)]


def _in_memory(lake: Lake, run: Run, table: str) -> pa.Table:
    parts = []
    for tile, block in blocks_with_results(manifest_of(lake, run)):
        part = lake.read_table(lake.result_file(table, run.run_id, tile, block))
        for name, value in ("run_id", run.run_id), ("tile", str(tile)):
            part = part.append_column(name, pa.repeat(value, len(part)))
        parts.append(part)
    return pa.concat_tables(parts)


def ask(connection: duckdb.DuckDBPyConnection, query: str) -> duckdb.DuckDBPyRelation | None:
    """Run a user's query. If it names a table that the run lacks, the error says why."""
    try:
        return connection.sql(query)
    except duckdb.CatalogException as error:
        message = str(error).splitlines()[0]
        if missing := re.search(r"Table with name (\w+)", message):
            name = missing[1].lower()
            hint = "This run has none." if name in _TABLES else did_you_mean(name, sorted(_TABLES))
            message += f" {_NEEDS.get(name, hint)}"
        raise InputError(message) from None


def rows_of(result: Any) -> Iterator[tuple[Any, ...]]:
    """A query's rows. They are read through Arrow, since DuckDB's own rows need pytz."""
    shapes = [n for n, kind in enumerate(result.types, 1) if str(kind).startswith("GEOMETRY")]
    if shapes:  # as WKT
        count = len(result.types)
        result = result.project(
            ", ".join(f"#{n}{'::text' * (n in shapes)}" for n in range(1, count + 1))
        )
    for batch in result.to_arrow_reader(10_000):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
