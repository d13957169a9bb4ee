"""The flows. Each runs the pipeline as far as its stage, and skips work that the lake has."""

from contextvars import ContextVar
from itertools import groupby
from typing import Literal

from prefect import flow, get_run_logger

from cpd_core.assess.scores import add_up
from cpd_core.job.load import anchored
from cpd_core.job.schema import Job
from cpd_core.lake.runs import heartbeat
from cpd_core.pipeline.decide import surroundings, weights_for
from cpd_core.pipeline.gaps import tiles_under_way
from cpd_core.pipeline.ingest import blocks_of
from cpd_core.pipeline.plan import Plan, make_plan
from cpd_core.pipeline.publish import Outcome
from flows import tasks
from flows.artifacts import show_run
from flows.fan_out import Workers, start_workers

Stage = Literal["ingest", "train", "detect", "publish"]

# `cpd run` plans before Prefect starts, to fail early. This spares the flow a second listing.
ready_plan: ContextVar[Plan | None] = ContextVar("ready_plan", default=None)


@flow(name="cpd")
def run(job: Job) -> str:
    """Find land cover change, and publish the tables, maps and report."""
    return _advance(job, "publish")


@flow(name="cpd-ingest")
def ingest(job: Job) -> str:
    """Bring the pixel-year table up to date with the imagery."""
    return _advance(job, "ingest")


@flow(name="cpd-train")
def train(job: Job) -> str:
    """Ingest what is new, and fit the class model if the job has labels."""
    return _advance(job, "train")


@flow(name="cpd-detect")
def detect(job: Job) -> str:
    """Decide every pixel, without yet showing the results to readers."""
    return _advance(job, "detect")


@flow(name="cpd-publish")
def publish(job: Job) -> str:
    """Finish whatever the other stages left, and show the results to readers."""
    return _advance(job, "publish")


def _advance(job: Job, until: Stage) -> str:
    """Returns the run's id."""
    plan = ready_plan.get() or make_plan(anchored(job))
    setup = plan.setup
    if not plan.tile_years:
        get_run_logger().info("Nothing is new since run %s.", setup.run_id)
        return setup.run_id
    setup.lake.claim(setup.job.product, plan.collection)
    with heartbeat(setup.lake, setup.run_id), start_workers(setup.job.compute) as workers:
        _run_stages(plan, workers, until)
    return setup.run_id


def _run_stages(plan: Plan, workers: Workers, until: Stage) -> None:
    setup = plan.setup
    calls = [{"setup": setup, "unit": unit} for unit in plan.tile_years]
    receipts = workers.each("ingest", tasks.ingest_tile_year, calls)
    blocks = blocks_of(setup.lake, setup.years, receipts)
    if until == "ingest":
        return

    model_key = workers.one(
        "train", tasks.train_model, setup=setup, training_key=plan.training_key, blocks=blocks
    )
    if until == "train":
        return

    detector = workers.one(
        "calibrate", tasks.calibrate_region, setup=setup, model_key=model_key, receipts=receipts
    )
    workers.each("score", tasks.score_block, [{"detector": detector, "block": b} for b in blocks])
    weights = workers.one("reduce", tasks.reduce_region, detector=detector, blocks=blocks)
    under_way = tiles_under_way(setup, receipts)
    calls = [
        {
            "detector": detector,
            "block": block,
            "around": around,
            "weights": weights_for(setup, block, weights),
            "under_way": str(block.tile) in under_way,
        }
        for block, around in zip(blocks, surroundings(setup, blocks), strict=True)
    ]
    tally = add_up(workers.each("decide", tasks.decide_block, calls))
    if until == "detect":
        return

    shared = {
        "detector": detector,
        "previous": plan.previous_id,
        "trajectories": bool(weights.local),
    }
    calls = [shared | {"blocks": list(part)} for _, part in groupby(blocks, lambda b: b.tile)]
    new_changes = sum(workers.each("map", tasks.publish_tile, calls))
    outcome = Outcome(detector, receipts, blocks, weights, tally)
    published = workers.one(
        "publish", tasks.publish_run, plan=plan, outcome=outcome, new_changes=new_changes
    )
    show_run(setup.lake, published)
