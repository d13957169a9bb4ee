import logging
import sys
from argparse import Namespace
from typing import Any

from cpd_core.assess.scores import MEANINGS
from cpd_core.job.schema import Job
from cpd_core.lake.runs import Run, read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.report import summary
from flows.commands.options import job_from


def main(options: Namespace) -> None:
    run_job(job_from(options))


def run_job(job: Job) -> None:
    plan = make_plan(job)
    lake = plan.setup.lake
    if plan.tile_years:
        print("Starting Prefect…", file=sys.stderr)
        from flows import pipeline
        from flows.server import require_server

        require_server()
        progress = logging.getLogger("cpd.progress")
        progress.handlers, progress.propagate = [_ProgressBar()], False
        progress.setLevel(logging.INFO)
        token = pipeline.ready_plan.set(plan)
        try:
            pipeline.run(job)
        finally:
            pipeline.ready_plan.reset(token)
    else:
        print(f"Nothing is new since run {plan.setup.run_id}.")
    run = read_run(lake, plan.setup.run_id)
    print(_describe(run))
    print(f"\nResults: {lake.result('changes', run.run_id)}\nReport:  {lake.report(run.run_id)}")


def _describe(run: Run) -> str:
    counts = summary.status_counts(run)
    lines = ["", run.job.name, *filter(None, [summary.headline(run), run.sizes]), ""]
    lines += [f"  {status:<20}{count:>10,}" for status, count in counts.items() if count]
    if run.previous:
        lines.append(f"  {'new since last run':<20}{run.new_changes:>10,}")
    if scores := summary.known_scores(run):
        lines += ["", "Against the reference (a partial change counts as background unless said):"]
        lines += [f"  {name:<20}{value:>10.3f}  {MEANINGS[name]}" for name, value in scores.items()]
    if notes := [*run.warnings, *(f"Skipped: {message}" for message in run.skipped.values())]:
        lines += ["", *(f"Note: {note}" for note in notes)]
    return "\n".join(lines)


class _ProgressBar(logging.Handler):
    """Redrawn on a terminal; in a log file, one line as each stage ends."""

    def emit(self, record: Any) -> None:
        finished, filled = record.done == record.total, 24 * record.done // record.total
        line = f"  {record.getMessage():<10}{'#' * filled:.<24} {record.done}/{record.total}"
        if sys.stderr.isatty():
            print(f"\r{line}", end="\n" if finished else "", file=sys.stderr, flush=True)
        elif finished:
            print(line, file=sys.stderr, flush=True)
