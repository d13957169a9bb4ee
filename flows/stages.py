"""The stages of a run, in order, each fanned out over its tile-years, blocks or tiles."""

from dataclasses import replace
from itertools import groupby

from cpd_core.assess.scores import add_up
from cpd_core.lake.concurrency import heartbeat, writing
from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.layout import Checksums, MissingFileError
from cpd_core.lake.manifest import PrunedError
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.repair import remove_damaged
from cpd_core.lake.runs import Run
from cpd_core.pipeline import compare, decide
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.ingest import IngestRecord, blocks_of, check_imagery_values, finished
from cpd_core.pipeline.lost_imagery import refuse_lost_imagery
from cpd_core.pipeline.plan import Plan, make_plan
from cpd_core.pipeline.publish import Outcome
from cpd_core.pipeline.versions import Stage, write_redone

from . import tasks
from .fan_out import Workers

_FRESH_PLANS = 3
_BLOCKS_A_TASK, _POINT_SETS_A_TASK = 6, 200


def carry_out(plan: Plan, workers: Workers, until: Stage) -> tuple[str, Run | None]:
    """Run the stages up to `until`. Returns the run's id, and its record if it was published.

    If a file of the lake turns out to be damaged or pruned, it plans again and makes that file.
    """
    job, lake = plan.asked, plan.setup.lake
    remove_damaged(lake, plan.damaged)
    lake.claim(job.products[0].name, plan.collection)
    write_redone(lake, job.name, plan.redo)
    plans_left, repaired = _FRESH_PLANS, set()
    while plan.tile_years:
        run_id, versions = plan.setup.run_id, {unit.version for unit in plan.tile_years}
        try:
            with (
                heartbeat(lake, run_id, plan.past.run_ids),
                writing(lake, run_id, {run_id, *versions}),
            ):
                return run_id, _run_stages(plan, workers, until)
        except DamagedError as error:
            if error.url in repaired:
                raise
            repaired.add(error.url)
            remove_damaged(lake, [lake.path(error.url)])
        except (PrunedError, MissingFileError):
            if not plans_left:
                raise
            plans_left -= 1
        plan = make_plan(job, keep_searches=True)
    return plan.setup.run_id, None


def _run_stages(plan: Plan, workers: Workers, until: Stage) -> Run | None:
    setup = plan.setup
    # A tile of rasters gets a task of its own. Tiles of points are small, so they are batched.
    by_tile, by_block = [_POINT_SETS_A_TASK] * 2 if plan.points else (1, _BLOCKS_A_TASK)
    records = _ingest(plan, workers, by_tile)
    refuse_lost_imagery(plan, records)
    blocks = blocks_of(setup.lake, setup.years, records)
    check_imagery_values(plan.tile_years[0].request, records)
    if until == "ingest":
        return None

    if setup.selection.has_any_images:
        setup = workers.one("match", tasks.match_sensors, setup=setup, records=records)
        plan = replace(plan, setup=setup)
    model_key = None
    if plan.labels:
        labels = {
            "labels": plan.labels.for_imagery(setup.selection),
            "key": plan.training_key,
            "region": plan.region,
        }
        model_key = workers.one(
            "train", tasks.train_model, lake=setup.lake, **labels, years=setup.years, blocks=blocks
        )
    if until == "train":
        return None

    detector = Detector(setup, model_key)
    calls = [{"detector": detector, "block": block} for block in blocks]
    workers.each("score", tasks.score_block, calls, by_block)
    weights = workers.one("reduce", tasks.reduce_region, detector=detector, blocks=blocks)
    calls = [
        c | {"reference": plan.reference, "zones": plan.zones}
        for c in decide.calls_for(detector, blocks, weights, records)
    ]
    tallies, tables = zip(*workers.each("decide", tasks.decide_block, calls, by_block), strict=True)
    if until == "detect":
        return None

    tiles = [list(part) for _, part in groupby(blocks, lambda block: block.tile)]
    shared = {"detector": detector, "scored": bool(plan.reference)}
    calls = workers.with_threads([shared | {"blocks": tile} for tile in tiles])
    maps = [] if plan.points else workers.each("map", tasks.map_tile, calls)
    counts, since, compared = _compare(plan, workers, tiles, records, by_tile)
    files = {path: file for part in (*tables, *maps, compared) for path, file in part.items()}
    outcome = Outcome(detector, records, blocks, weights, add_up([*tallies]), counts, since, files)
    # The tile-years of points hold their values, which Dask would send.
    plan = replace(plan, tile_years=[], earlier=[])
    return workers.one("publish", tasks.publish_run, plan=plan, outcome=outcome)


def _ingest(plan: Plan, workers: Workers, most: int) -> list[IngestRecord]:
    lake, stored = plan.setup.lake, finished(plan.setup.lake, plan.tile_years)
    due = [unit for unit, record in zip(plan.tile_years, stored, strict=True) if not record]
    calls = workers.with_threads([{"lake": lake, "unit": unit} for unit in due])
    fresh = iter(workers.each("ingest", tasks.ingest_tile_year, calls, most))
    return [record or next(fresh) for record in stored]


def _compare(
    plan: Plan, workers: Workers, tiles: list[list[Block]], records: list[IngestRecord], most: int
) -> tuple[list[int], str | None, Checksums]:
    """How many changes are new and how many revised, since which run, and their files."""
    if (run := plan.rebuilds) and (files := compare.intact_comparison(plan.setup.lake, run)):
        return [run.new_changes, run.revised_changes], run.compared_with, files
    calls = compare.calls_for(plan.setup, plan.past, plan.settings_key, records, tiles)
    calls = workers.with_threads(calls)
    counts, parts = zip(*workers.each("compare", tasks.compare_tile, calls, most), strict=True)
    same_settings, files = (
        calls[0]["past"].same_settings,
        {path: f for part in parts for path, f in part.items()},
    )
    return [*map(sum, zip(*counts, strict=True))], same_settings and same_settings.run_id, files
