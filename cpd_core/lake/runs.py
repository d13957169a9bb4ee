"""Run records. A run exists for readers from the moment that its row in `runs` does."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import date, datetime
from functools import cached_property
from typing import Any

import pyarrow as pa

from cpd_core.errors import InputError, did_you_mean
from cpd_core.grid.choice import grid_as_record, grid_of_record
from cpd_core.grid.grid import Grid
from cpd_core.job.identity import same_job
from cpd_core.job.schema import Job
from cpd_core.lake.concurrency import being_pruned, being_written
from cpd_core.lake.encoding import DamagedError, encode_table
from cpd_core.lake.layout import Lake
from cpd_core.lake.paths import MANIFEST, RUN_ID, name_in
from cpd_core.model.steps import Step
from cpd_core.model.weights import Weights
from cpd_core.products.season import Season
from cpd_core.products.selection import Selection
from cpd_core.storage.retries import MissingError

_ROW_NAME = re.compile(rf"{RUN_ID}\.parquet")


@dataclass(frozen=True)
class Run:
    """The record of a finished run."""

    run_id: str  # its number, and the start of its fingerprint
    fingerprint: str  # a digest of its settings and inputs
    previous: str | None  # the id of the job's run before it
    finished_at: str
    job: Job
    years: list[int]
    points: bool  # the imagery is series at points, and not rasters
    tiles: dict[str, list[int]]  # the window of each tile that has results
    inputs: list[dict[str, Any]]  # each tile-year's tile, year, version, days, files and pixels
    model: str | None  # the key of the class model; None if the job has no labels
    has_trajectories: bool  # its method follows cover year by year, and finds several events
    classes: list[str]
    validation: dict[str, Any]  # of the class model; see `cross_validate`
    weights: Weights
    work: list[str]  # paths under work/ that a later run may reuse
    tallies: list[list[Any]]  # rows of measure, year, class and sum
    scores: dict[str, float | None]  # against the reference
    sizes: str | None  # what an event's size means, if it is not a share of the pixel
    new_changes: int
    revised_changes: int
    new_alerts: int
    compared_with: str | None  # the run with the same settings from which new changes count
    last_dates: dict[str, dict[str, str]]  # the latest imagery so far, by settings key and tile
    warnings: list[str]  # of what could change the answer, the most serious first
    notes: list[str]
    skipped: dict[str, str]  # bad files, with the reasons
    versions: dict[str, str]  # of cpd and its main libraries
    settings_key: str | None
    scoring_key: str
    region_key: str | None
    ingest_redone: str  # changes whenever the user asks for --redo ingest
    # What the imagery decided, where the job left it open.
    found_bands: list[str] = field(default_factory=list)
    own_grid: Grid | None = None
    steps: tuple[Step, ...] = ()
    # Only `upgrade` sets these two.
    match_by_file_names: bool = False  # its job file is unknown, and the inputs may have moved
    converted: list[str] = field(default_factory=list)  # tables to read through `Lake.read_table`

    @cached_property
    def selection(self) -> Selection:
        asked = self.job.selection
        bands = (*self.found_bands,) or asked.bands
        return replace(asked, bands=bands, own_grid=self.own_grid, steps=self.steps)

    @property
    def grid(self) -> Grid:
        return self.selection.grid

    @property
    def pixel_hectares(self) -> float:
        """The mean area of its pixels on the ground."""
        return self.grid.pixel_hectares * (self.tally("area") / self.tally("status") or 1)

    @property
    def season(self) -> Season:
        return self.selection.season

    @property
    def bands(self) -> tuple[str, ...]:
        return self.selection.bands

    @cached_property
    def last_dates_by_tile(self) -> dict[str, str]:
        """The date of each tile's latest image, as ISO text."""
        return self.season.last_dates((u["tile"], u["year"], u["days"]) for u in self.inputs)

    @property
    def last_date(self) -> date:
        return date.fromisoformat(max(self.last_dates_by_tile.values()))

    def is_of(self, job: Job) -> bool:
        """Whether it is a run of this job."""
        return same_job(self.job, job, self.match_by_file_names)

    @property
    def names(self) -> set[str]:
        """The run id and digests in the paths of all the files that it uses."""
        versions = (unit["version"] for unit in self.inputs)
        return {self.run_id, *versions, *filter(None, map(name_in, self.work))}

    def tally(self, measure: str, year: int | None = None, name: str | None = None) -> float:
        """The sum of a measure, for one year or class or for all. See `tally_areas` for units."""
        return sum(
            row[3]
            for row in self.tallies
            if row[0] == measure and year in (None, row[1]) and name in (None, row[2])
        )

    def as_record(self) -> dict[str, Any]:
        job = {"job": self.job.model_dump(mode="json"), "job_file": self.job.file}
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        grid = self.own_grid and grid_as_record(self.own_grid)
        return record | job | {"weights": vars(self.weights), "own_grid": grid}

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Run":
        job = Job.model_validate(record["job"]).from_file(record.pop("job_file", None))
        grid = record["own_grid"] and grid_of_record(record["own_grid"])
        steps = tuple(Step(*step) for step in record["steps"])
        parts = {
            "job": job,
            "weights": Weights(**record["weights"]),
            "own_grid": grid,
            "steps": steps,
        }
        return cls(**record | parts)


def next_run_id(finished: list[str], fingerprint: str) -> str:
    """The id of the next run. A killed run gets the same id again, and so resumes."""
    return f"r{int(finished[-1][1:7]) + 1 if finished else 1:06}-{fingerprint[:8]}"


def row_of(run: Run) -> bytes:
    """The run's Parquet file in the table `runs`."""
    record = run.as_record()
    alpha = list(zip(run.classes[1:], run.weights.alpha, strict=True)) if run.model else []
    row = {
        "run_id": [run.run_id],
        "finished_at": [datetime.fromisoformat(run.finished_at)],
        "name": [run.job.name],
        "method": [run.job.detect.method],
        "first_year": [run.years[0]],
        "last_year": [run.years[-1]],
        "pixel_hectares": pa.array([None if run.points else run.pixel_hectares], pa.float64()),
        "alpha": pa.array([alpha], pa.map_(pa.string(), pa.float64())),
        "iterations": [run.weights.iterations],
        "record": [json.dumps(record, ensure_ascii=False)],
    }
    return encode_table(pa.table(row), shared=True)


def run_url(lake: Lake, run_id: str) -> str:
    return lake.url("runs", f"{run_id}.parquet")


def finished_runs(lake: Lake) -> list[str]:
    """The ids of the finished runs, with the latest last."""
    names = (entry.name for entry in lake.storage.children(lake.url("runs"), "r"))
    return sorted(name[: -len(".parquet")] for name in names if _ROW_NAME.fullmatch(name))


def published_runs(lake: Lake) -> list[str]:
    """As `finished_runs`, with any run that has a manifest but has lost its row in `runs`."""
    finished = finished_runs(lake)
    reported = {entry.name for entry in lake.storage.children(lake.url("reports"), "r")}
    if others := {name for name in reported - {*finished} if re.fullmatch(RUN_ID, name)}:
        others = {name for name in others if lake.storage.exists(lake.report(name, MANIFEST))}
        others -= being_written(lake) | being_pruned(lake)
    return sorted([*finished, *others])


def read_run(lake: Lake, run_id: str | None = None) -> Run:
    """A finished run. The default is the latest run of `lake.job`, or else of any job."""
    lake.check()
    finished = published_runs(lake)
    if not finished:
        raise InputError(f"{lake.root} has no finished run. Check the path, or `cpd run` its job.")
    if run_id and run_id not in finished:
        raise InputError(f"{lake.root} has no run '{run_id}'. {did_you_mean(run_id, finished)}")
    if lake.job and not run_id:
        own = (run for run in read_runs(lake, reversed(finished)) if run.is_of(lake.job))
        if (run := next(own, None)) is None:
            raise InputError(
                f"{lake.root} has no finished run of the job {lake.job.file}, only of other jobs. "
                "`cpd run` it or, to read another job's run, name the lake's own address."
            )
        run_id = run.run_id
    return read_record(lake, run_id or finished[-1])


def read_record(lake: Lake, run_id: str) -> Run:
    table = lake.read_table(run_url(lake, run_id), ["record"])
    return Run.of_record(json.loads(table["record"][0].as_py()))


def read_runs(lake: Lake, run_ids: Iterable[str]) -> Iterator[Run]:
    """The records of these runs. If a row in `runs` is bad, its copy in run.json is used."""
    for run_id in run_ids:
        try:
            yield read_record(lake, run_id)
        except (DamagedError, MissingError) as error:
            copy = None
            with suppress(DamagedError):
                copy = lake.read_json(lake.report(run_id, "run.json"))
            if copy:
                yield Run.of_record(copy)
            elif isinstance(error, DamagedError):  # else a prune has just taken it
                raise InputError(
                    f"{error.url} is damaged, and has no copy. Delete it, and run its job."
                ) from None
