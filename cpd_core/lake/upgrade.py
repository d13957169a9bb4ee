"""Bring the files of an older lake up to date. No other module looks at a format's number.

Files are upgraded as they are read, and never rewritten. So a read-only lake opens too, and an old
run stays exactly as it was published. docs/tables.md says what each format added.
"""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Protocol

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from cpd_core.job.schema import Job
from cpd_core.lake import encoding
from cpd_core.lake.encoding import FORMAT, DamagedError, decode_table, encode_json, encode_table
from cpd_core.lake.paths import MANIFEST, OUTPUT, RUN_ID, name_in
from cpd_core.storage.store import Storage

_CURRENT_JSON = re.compile(rb'\{\s*"format": %d,' % FORMAT)


class Files(Protocol):
    """The part of a `Lake` that an upgrade reads."""

    @property
    def storage(self) -> Storage: ...
    def url(self, *parts: str) -> str: ...
    def path(self, url: str) -> str: ...
    def read_json(self, url: str) -> dict[str, Any] | None: ...
    def read_table(self, url: str, columns: list[str] | None = None) -> pa.Table: ...


def upgrade(lake: Files, url: str, data: bytes | None) -> bytes | None:
    """A file as this release would have written it.

    Args:
        lake: The lake that holds the file.
        url: The file's address.
        data: Its stored bytes, or None if there is no such file.

    Returns:
        Bytes in today's format, or None if the file is really missing. Damage is raised as
        DamagedError, either here or by the decoder.
    """
    path = lake.path(url)
    if data is None:
        return _missing_file(lake, path)
    if path.endswith(".json"):
        return data if _CURRENT_JSON.match(data) else _json(url, data)
    if path.endswith(".npy") and not data.startswith(encoding.ARRAYS_MARK):  # before format 5
        return encoding.arrays_header(data) + data
    if path.startswith("runs/") and (version := _format_of(data)) < FORMAT:
        row = decode_table(data, url)
        record = _run(json.loads(row["record"][0].as_py()), version)
        row = row.drop_columns("record").append_column("record", [[json.dumps(record)]])
        return encode_table(row)
    if path.startswith("changes/") and _format_of(data) == 1:
        return encode_table(_changes(lake, path, decode_table(data, url)))
    if path.startswith("events/") and _format_of(data) < 8:
        return encode_table(_undated(decode_table(data, url)))
    if path.endswith("/zones.gpkg") and b"with_loss" not in data:  # before format 5
        return _zones(url, data)
    return data


def _format_of(parquet: bytes) -> int:
    with suppress(pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        metadata = pq.read_metadata(pa.BufferReader(parquet)).metadata
        return int(metadata[encoding.FORMAT_KEY.encode()])
    return FORMAT


def _json(url: str, data: bytes) -> bytes:
    try:
        content = json.loads(data)
        version, crc = content.pop("format"), content.pop("crc32", None)
        if version >= FORMAT:
            return data
    except (ValueError, KeyError, AttributeError, TypeError):
        return data
    if (version >= 5 or crc is not None) and crc != encoding.json_crc(content):
        raise DamagedError(url)
    try:
        if "fingerprint" in content:
            content = _run(content, version)
        elif "blocks" in content:  # a record of ingest
            content.pop("sample_size", None)
        elif url.endswith(MANIFEST) and version < 5:
            content["files"] = {path: [size] for path, size in content["files"].items()}
    except (ValueError, KeyError, TypeError):
        raise DamagedError(url) from None
    return encode_json(content)


def _run(record: dict[str, Any], version: int) -> dict[str, Any]:
    """A run's record. If a job's key is ever renamed, rename it here in `record["job"]`."""
    if version < 2:
        settled = [["settled", *row[1:]] for row in record["tallies"] if row[0] == "cleared"]
        record["tallies"] += settled
        record |= {"sizes": None, "converted": ["changes", "events"]}
    if version < 3:
        season = Job.model_validate(record["job"]).selection.season
        record |= {"routine": 0, "revised_changes": 0, "compared_with": None}
        record["work"] = [path for path in record["work"] if not path.endswith("/None.npy")]
        record["keys"] = {"scoring": record["versions"]["cpd"]}
        inputs = ((unit["tile"], unit["year"], unit["days"]) for unit in record["inputs"])
        record["seen"] = {"": season.last_dates(inputs)}
    if version < 5:
        record |= {"job_file": None, "match_by_file_names": True}
        record["inputs"] = [unit | {"pixels": 0} for unit in record["inputs"]]
        if record["points"] and any(row[0] == "in_part" for row in record["tallies"]):
            kept = (row for row in record["tallies"] if row[0] != "partial")
            record["tallies"] = [["partial" if m == "in_part" else m, *rest] for m, *rest in kept]
    if version < 6:
        keys, warnings = record.pop("keys"), record["warnings"]
        count = len(warnings) - record.pop("routine")
        record |= {
            "warnings": warnings[:count],
            "notes": warnings[count:],
            "validation": upgrade_validation(record["validation"]),
            "last_dates": record.pop("seen"),
            "settings_key": keys.get("settings"),
            "scoring_key": keys["scoring"],
            "region_key": keys.get("region"),
            "ingest_redone": keys.get("redone", ""),
        }
    if version < 7:
        record |= {"own_grid": None, "steps": []}
    if version < 8:
        record |= {"has_trajectories": bool(record["weights"].pop("local", None)), "new_alerts": 0}
        record.pop("calibration", None)
    return record


def upgrade_validation(validation: dict[str, Any]) -> dict[str, Any]:
    """A model's cross-validation. It stands apart, since a model may lie outside any lake."""
    if "warnings" not in validation:  # before format 6, weak classes were stored as sentences
        return validation
    text = "\n".join(validation.pop("warnings"))
    few = re.findall(r"The class '(.*)' has only (\d+) samples from (\d+) places", text)
    confused = re.findall(r"The class '(.*)' is confused with the background in (\d+)%", text)
    return validation | {
        "few": {name: [int(samples), int(places)] for name, samples, places in few},
        "confused": {name: int(per_cent) / 100 for name, per_cent in confused},
        "left_out": re.findall(r"The class '(.*)' is left out", text),
    }


def _undated(events: pa.Table) -> pa.Table:
    for name in "first_seen", "last_intact", "confirmed":
        events = events.append_column(name, pa.nulls(len(events), pa.date32()))
    return events


def _zones(url: str, geopackage: bytes) -> bytes:
    try:
        meta, zones = pyogrio.read_arrow(geopackage)
    except (DataSourceError, DataLayerError):
        raise DamagedError(url) from None
    zones = zones.append_column("seen", zones["observed"])
    zones = zones.append_column("with_loss", pa.nulls(len(zones), pa.float64()))
    shapes = {key: meta[key] for key in ("geometry_name", "geometry_type", "crs")}
    pyogrio.write_arrow(zones, stream := io.BytesIO(), layer="zones", driver="GPKG", **shapes)
    return stream.getvalue()


def _missing_file(lake: Files, path: str) -> bytes | None:
    """Format 1 has no table of events, and formats 1 and 2 have no manifests."""
    wanted = re.match(rf"events/run_id=({RUN_ID})/|reports/({RUN_ID})/{MANIFEST}", path)
    if not wanted or not lake.storage.exists(
        row := lake.url("runs", f"{wanted[1] or wanted[2]}.parquet")
    ):
        return None
    version = _format_of(lake.storage.read(row))
    if wanted[1] and version == 1:
        return encode_table(_undated(_events(lake, path)))
    if wanted[2] and version <= 2:
        paths = _files_of(lake, _record_of(lake, wanted[2]), version)
        return encode_json({"files": {path: [] for path in paths}})
    return None


def _record_of(lake: Files, run_id: str) -> dict[str, Any]:
    return json.loads(lake.read_table(lake.url("runs", f"{run_id}.parquet"))["record"][0].as_py())


def _files_of(lake: Files, run: dict[str, Any], version: int) -> Iterator[str]:
    """The files that the run must have, by its records of ingest, and the others that it has."""
    run_id, tables = run["run_id"], ["changes", "posteriors"]
    if version == 2:
        tables += ["events", "trajectories"] if run["has_trajectories"] else ["events"]
    yield from (f"{table}/run_id={run_id}/part.parquet" for table in ("areas", "inputs"))
    if run["model"]:
        yield f"models/{run['model']}.json"
    for path in run["work"]:
        if path.startswith("work/ingested/") and (unit := lake.read_json(lake.url(path))):
            for block in unit["blocks"]:
                imagery = "tile={tile}/year={year}/version={version}".format(**unit)
                yield f"pixel_years/{imagery}/{block}.parquet"
                yield from (
                    f"{t}/run_id={run_id}/tile={unit['tile']}/{block}.parquet" for t in tables
                )
    optional = "accuracy", "scores", "estimates", "new_changes"
    for folder in (
        f"maps/{run_id}",
        f"reports/{run_id}",
        *(f"{t}/run_id={run_id}" for t in optional),
    ):
        paths = (lake.path(file.url) for file in lake.storage.walk(lake.url(folder)))
        yield from filter(OUTPUT.fullmatch, paths)


def _changes(lake: Files, path: str, changes: pa.Table) -> pa.Table:
    """A block of format 1, with the later columns. A pixel counts as seen in the last year."""
    last_year = _record_of(lake, str(name_in(path)))["years"][-1]
    database = duckdb.connect()
    database.register("changes", changes)
    return database.sql(f"""select *,
        if(observed_years > 0, {last_year:d}, null) as last_observed_year,
        to_class as settled_class, (change_year is not null)::int as losses,
        change_year as first_loss_year from changes""").to_arrow_table()


def _events(lake: Files, path: str) -> pa.Table:
    """The events of a block of format 1, where a pixel has at most one loss and one regrowth."""
    database = duckdb.connect()
    for table in "changes", "posteriors":
        database.register(table, lake.read_table(lake.url(table + path.removeprefix("events"))))
    return database.sql("""with pixels as (
            select c.*, p_change_year, p_recovery_year from changes c join posteriors p
            on (c.row, c.col, c.point_id) is not distinct from (p.row, p.col, p.point_id)
        ), dated as (
            select *, 'loss' as kind, change_year as year, p_change_year as chance from pixels
            union all select *, 'regrowth', recovery_year, p_recovery_year from pixels
        ), events as (
            select *, list_sum(map_values(chance)) as total, kind = 'loss' as main,
                [year] || [e.key for e in map_entries(chance) if e.value > total / 20] as years
            from dated where year is not null
        )
        select row, col, lon, lat, point_id, kind, year,
            list_min(years) as first_year, list_max(years) as last_year,
            least(total, 1)::float as probability, coalesce(fraction, 1) as size,
            fraction_sd as size_sd, status != 'partial' as whole, false as further, main,
            if(main, recovery_year, null) as recovery_year, if(main, to_class, null) as to_class,
            if(main, to_class, null) as settled_class, provisional
        from events order by row, col, point_id, year""").to_arrow_table()
