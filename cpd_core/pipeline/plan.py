"""Check a job's inputs, and work out what a run must do. Only catalogue searches are written."""

import uuid
from dataclasses import dataclass, field, replace
from itertools import chain, islice

from cpd_core.assess.references import ReferenceReader
from cpd_core.errors import InputError
from cpd_core.grid.region import Region
from cpd_core.job.identity import may_continue
from cpd_core.job.schema import Job
from cpd_core.lake import concurrency
from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.layout import Lake
from cpd_core.lake.repair import damage_in, damage_in_work
from cpd_core.lake.runs import Run, finished_runs, next_run_id, published_runs, read_runs
from cpd_core.pipeline import compare, train
from cpd_core.pipeline.ending import stopped_warnings
from cpd_core.pipeline.inputs import Inputs
from cpd_core.pipeline.setup import Setup
from cpd_core.pipeline.space import require_space
from cpd_core.pipeline.versions import Stage, read_redone, stage_keys
from cpd_core.places.zones import ZoneReader
from cpd_core.sources.imagery import archive_gap_warnings, open_imagery
from cpd_core.sources.labels.training import Labels
from cpd_core.sources.tile_year import TileYear
from cpd_core.storage.digest import digest
from cpd_core.storage.store import Storage
from cpd_core.storage.urls import protocol_of


@dataclass(frozen=True)
class Plan:
    """What a run will do. If `tile_years` is empty, nothing is new since the job's latest run."""

    asked: Job
    job: Job  # the same, with any `dates` that were found in the imagery
    setup: Setup
    region: Region
    fingerprint: str  # of all that could change anything that the run writes
    tile_years: list[TileYear] = field(default_factory=list)
    points: bool = False
    labels: Labels | None = None
    reference: ReferenceReader | None = None
    zones: ZoneReader | None = None
    training_key: str = ""
    settings_key: str = ""  # a digest of all that could change a result, apart from the imagery
    past: compare.Past = field(default_factory=compare.Past)
    earlier: list[Run] = field(default_factory=list)  # the job's runs, the latest first
    region_key: str = ""
    ingest_redone: str = ""
    rebuilds: Run | None = None  # the latest, if nothing is new but some of its files are bad
    damaged: list[str] = field(default_factory=list)  # paths to clear first
    redo: dict[str, str] = field(default_factory=dict)  # the stage to do again, and a fresh mark
    collection: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def lake_of(job: Job) -> Lake:
    return Lake(job.lake, Storage(job.lake_access))


def make_plan(job: Job, redo: Stage | None = None, keep_searches: bool = False) -> Plan:
    """List the inputs, check them, and compare them with the job's latest run.

    Args:
        job: The settings, with absolute addresses.
        redo: Do this stage and the later ones again, whatever the lake holds.
        keep_searches: Cache the catalogue's answers in the lake. A dry run does not.
    """
    lake = _open_lake(job)
    mark: dict[str, str] = {redo: uuid.uuid4().hex} if redo else {}
    redone = read_redone(lake, job.name) | mark
    keys = stage_keys(job.selection.product, redone)
    inputs = Inputs.of(job, lake, keys["ingest"], keep_searches)
    request, catalogue = inputs.request, inputs.catalogue
    deciding_key = inputs.deciding_key(keys["publish"])
    fingerprint = digest(deciding_key, catalogue.identity)

    finished = published_runs(lake)
    own_runs = (run for run in read_runs(lake, reversed(finished)) if run.is_of(job))
    latest = next(own_runs, None)
    same = latest if latest and latest.fingerprint == fingerprint else None
    damage = (damage_in if same else damage_in_work)(lake, latest) if latest else {}
    if same and not damage:
        setup = Setup(lake, same.selection, job.detect, tuple(same.years), same.run_id)
        warnings = inputs.listings.warnings + archive_gap_warnings(request, catalogue)
        dates = (
            same.season.date_on(unit["year"], day) for unit in same.inputs for day in unit["days"]
        )
        warnings += stopped_warnings(job, catalogue, dates)
        return Plan(job, same.job, setup, request.region, fingerprint, warnings=warnings)

    imagery = open_imagery(request, catalogue, keys["ingest"])
    tile_years = imagery.tile_years(keys["ingest"])
    require_space(lake, tile_years)
    inputs, request = inputs.as_found(imagery.request), imagery.request
    collection = next(iter(catalogue.collections), None)
    _check(lake, job, collection)
    dated = job
    if imagery.dates:
        dated = job.model_copy(update={"dates": imagery.dates, "step_days": None})
    years = _years(job, tile_years)
    warnings = [*inputs.listings.warnings, *imagery.warnings, *inputs.check(years, tile_years)]
    warnings += stopped_warnings(
        job, catalogue, (when for unit in tile_years for when in unit.dates)
    )

    # Files that a prune is deleting cannot be reused or written again, so they get new names.
    pruned = sorted(concurrency.being_pruned(lake))
    rebuilds = same if same and same.run_id not in pruned else None
    if rebuilds:
        earlier = [*islice(own_runs, compare.RUNS_REMEMBERED)]
        run_id, previous_id = rebuilds.run_id, rebuilds.previous
    else:
        similar = (run for run in read_runs(lake, reversed(finished)) if may_continue(job, run.job))
        earlier = [
            *islice(chain([latest], own_runs) if latest else similar, compare.RUNS_REMEMBERED)
        ]
        run_id = next_run_id(finished, digest(fingerprint, pruned) if pruned else fingerprint)
        previous_id = earlier[0].run_id if earlier else None
    scoring_key, settings_key = digest(keys["detect"], pruned), inputs.settings_key()
    labels = inputs.labels
    return Plan(
        asked=job,
        job=dated,
        setup=Setup(
            lake,
            request.selection,
            job.detect,
            years,
            run_id,
            scoring_key,
            deciding_key,
            previous_id,
        ),
        region=request.region,
        fingerprint=fingerprint,
        tile_years=[_renamed(unit, pruned) for unit in tile_years],
        points=imagery.data.are_points,
        labels=labels,
        reference=inputs.reference,
        zones=inputs.zones,
        training_key=train.key_of(labels, inputs.label_files, keys["train"]) if labels else "",
        settings_key=settings_key,
        past=compare.past_of(lake, earlier, fingerprint, settings_key),
        earlier=earlier,
        region_key=inputs.region_key(),
        ingest_redone=redone.get("ingest", ""),
        rebuilds=rebuilds,
        damaged=[path for path, fault in damage.items() if fault != "missing"],
        redo=mark,
        collection=collection,
        skipped=catalogue.bad,
        warnings=warnings,
        notes=imagery.notes,
    )


def _years(job: Job, tile_years: list[TileYear]) -> tuple[int, ...]:
    with_data = {unit.year for unit in tile_years}
    if len(with_data) < 2:
        raise InputError(
            f"{job.source.url} has data for {with_data.pop()} alone. A change needs two years."
        )
    return tuple(range(job.first_year, max(with_data) + 1))


def _renamed(unit: TileYear, pruned: list[str]) -> TileYear:
    while unit.version in pruned:
        unit = replace(unit, version=digest(unit.version))
    return unit


def _open_lake(job: Job) -> Lake:
    lake, protocol = lake_of(job), protocol_of(job.lake)
    if protocol not in ("file", "s3"):
        raise InputError(f"The lake {job.lake} must be a folder or an s3:// prefix.")
    if protocol == "s3" and not lake.storage.has_bucket(job.lake):
        raise InputError(f"The bucket of the lake {job.lake} does not exist. Create it first.")
    if lake.storage.exists(job.lake) and not lake.storage.entry(job.lake).is_folder:
        raise InputError(f"The lake {job.lake} is a file. Name a folder.")
    _check(lake, job, None)
    return lake


def _check(lake: Lake, job: Job, collection: str | None) -> None:
    try:
        lake.check(job.products[0].name, collection)
    except DamagedError as error:  # if the folder has runs, it is a lake, and is repaired
        if not finished_runs(lake):
            raise InputError(
                f"{error.url} is {error.fault}. Move it, or name another lake."
            ) from None
