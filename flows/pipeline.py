"""The flows. Each runs the pipeline as far as its stage, and skips work that the lake has."""

from prefect import flow, get_run_logger

from cpd_core.job.load import anchored
from cpd_core.job.schema import Job
from cpd_core.pipeline.plan import Plan, make_plan
from cpd_core.pipeline.versions import Stage

from .alerts import announce
from .artifacts import show_run
from .fan_out import start_workers
from .form import JobOrFile
from .stages import carry_out
from .workplace import require_lasting


@flow(name="cpd")
def run(job: JobOrFile, redo: Stage | None = None) -> str:
    """Find land cover change, and publish the tables, maps and report.

    Args:
        job: The settings, or the path of a job file.
        redo: Do this stage and the later ones again, whatever the lake holds.
    """
    return _advance(job, "publish", redo)


@flow(name="cpd-ingest")
def ingest(job: JobOrFile, redo: Stage | None = None) -> str:
    """Bring the pixel-year table up to date with the imagery."""
    return _advance(job, "ingest", redo)


@flow(name="cpd-train")
def train(job: JobOrFile, redo: Stage | None = None) -> str:
    """Ingest what is new, and fit the class model if the job has labels."""
    return _advance(job, "train", redo)


@flow(name="cpd-detect")
def detect(job: JobOrFile, redo: Stage | None = None) -> str:
    """Find the changes, without yet publishing them."""
    return _advance(job, "detect", redo)


@flow(name="cpd-publish")
def publish(job: JobOrFile, redo: Stage | None = None) -> str:
    """Do whatever work is missing, and publish the results."""
    return _advance(job, "publish", redo)


def run_planned(plan: Plan, redo: Stage | None) -> str:
    """The flow `cpd`, for `cpd run`. That plans before Prefect starts, to fail early."""

    @flow(name=run.name, description=run.description)
    def planned(job: JobOrFile, redo: Stage | None) -> str:
        return _carry_out(plan, "publish")

    return planned(plan.asked, redo)


def _advance(job: Job | str, until: Stage, redo: Stage | None) -> str:
    job = anchored(job)
    require_lasting(job.lake)
    return _carry_out(make_plan(job, redo, keep_searches=True), until)


def _carry_out(plan: Plan, until: Stage) -> str:
    """Returns the run's id."""
    for warning in plan.warnings:
        get_run_logger().warning("%s", warning)
    if not plan.tile_years:
        get_run_logger().info("Nothing is new since run %s.", plan.setup.run_id)
        return plan.setup.run_id
    with start_workers(plan.job.compute) as workers:
        run_id, published = carry_out(plan, workers, until)
        # At once, since no later run tells of these losses.
        if published and published.new_alerts and not plan.rebuilds:
            announce(plan.setup.lake, published)
    if published:
        show_run(plan.setup.lake, published)
    return run_id
