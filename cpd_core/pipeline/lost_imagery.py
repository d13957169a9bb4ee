"""Stop a run whose source has lost imagery that the job's earlier runs used."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cpd_core.errors import InputError, listed
from cpd_core.grid.grid import Tile
from cpd_core.job.schema import Job
from cpd_core.lake.runs import Run
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.plan import Plan
from cpd_core.products.season import day_of


def refuse_lost_imagery(plan: Plan, records: Sequence[IngestRecord]) -> None:
    """Otherwise losses would vanish from the results, and a prune would delete the last copy."""
    for run in plan.earlier:
        if (
            run.ingest_redone != plan.ingest_redone
        ):  # the user has since accepted the source as it is
            return
        gone: dict[str, dict[str, None]] = defaultdict(dict)
        for what, when in _gone(plan, run, records):
            gone[what][when] = None
        if parts := [f"{what} of {listed([*when], 5)}" for what, when in gone.items()]:
            raise InputError(
                f"{plan.job.source.url} no longer has imagery that run {run.run_id} used: "
                f"{listed(parts, 4, '; ')}. The lake keeps that run and its imagery. Restore the "
                "files or, to go on without them, run with --redo ingest."
            )


def _gone(plan: Plan, run: Run, records: Sequence[IngestRecord]) -> Iterator[tuple[str, str]]:
    """What the run had, the job still asks for, and the source now lacks; each with its date."""
    request, tiles, before = plan.tile_years[0].request, plan.region.tiles, run.season
    now = {(record.tile, record.year): record for record in records}
    seasons = {record.year for record in records if record.blocks}
    # A run may have no key, if it was made before keys were recorded.
    same_region = run.region_key == plan.region_key or (
        run.region_key is None and run.job.region == plan.job.region
    )
    same_region &= run.grid == plan.region.grid
    alike = _reading(run.job) == _reading(plan.job)
    for unit in run.inputs:
        if (
            run.grid == plan.region.grid
            and tiles is not None
            and Tile.parse(unit["tile"]) not in tiles
        ):
            continue
        for when in (before.date_on(unit["year"], day) for day in unit["days"]):
            if not (slot := request.slot_of(when)):
                continue
            year, day = slot[0], day_of(when, request.selection.season.by_month)
            record, here = now.get((unit["tile"], year)), f"in {unit['tile']},"
            if not same_region:
                if year not in seasons:
                    yield "all", str(year)
            elif record and record.skipped:  # the job asks to go on, and is warned of each file
                continue
            elif not (record and record.blocks):
                yield f"{here} all", str(year)
            elif plan.skipped or (plan.points and not alike):
                # For points, the dates with data depend on the quality settings.
                continue
            elif day not in record.days:
                yield f"{here} the dates", str(when)
            elif alike and record.pixels < unit["pixels"]:
                yield f"{here} some places", str(year)


def _reading(job: Job) -> object:
    source = job.source.model_dump(exclude={"url", "timeline", "access", "skip_bad_files"})
    return source, job.bands, job.span, job.product
