import sys
from argparse import Namespace

from cpd_core.assess.scores import SCORE_DESCRIPTIONS
from cpd_core.job.schema import Job
from cpd_core.lake.runs import Run, read_run
from cpd_core.pipeline.plan import Plan, make_plan
from cpd_core.pipeline.versions import Stage
from cpd_core.preview.dry_run import preview
from cpd_core.report import summary
from cpd_core.report.layers import PLAIN

from .options import job_from


def main(options: Namespace) -> None:
    if options.dry_run:
        plan = make_plan(job_from(options), options.redo)
        print(preview(plan) + "\nNothing was written." * bool(plan.tile_years))
    else:
        run_job(job_from(options), options.redo)


def run_plan(plan: Plan, redo: Stage | None = None) -> Run:
    """Run a plan, with its progress on standard error. Returns the job's latest run."""
    run_id = plan.setup.run_id
    if plan.rebuilds:
        print(f"Files of run {run_id} are missing or damaged. Rebuilding it.", file=sys.stderr)
    if plan.tile_years:
        print("Starting Prefect…", file=sys.stderr)
        from .. import pipeline
        from ..progress import console
        from ..server import end_own_server_with_this_process, require_server

        if not require_server():
            end_own_server_with_this_process()
        console.quiet = False
        run_id = pipeline.run_planned(plan, redo)
    return read_run(plan.setup.lake, run_id)


def run_job(job: Job, redo: Stage | None = None) -> None:
    plan = make_plan(job, redo, keep_searches=True)
    lake = plan.setup.lake
    if not plan.tile_years:
        print(f"Nothing is new since run {plan.setup.run_id}.")
    run = run_plan(plan, redo)
    print(_describe(run))
    for warning in plan.warnings:
        if warning not in run.warnings:  # as when nothing is new
            print(f"Warning: {warning}")
    print(f"\nResults: {lake.result('changes', run.run_id)}\nReport:  {lake.report(run.run_id)}")


def _describe(run: Run) -> str:
    counts = summary.status_counts(run)
    lines = ["", run.job.name, *filter(None, [summary.headline(run), run.sizes]), ""]
    lines.append(f"  {'status':<20}{'points' if run.points else 'pixels':>10}")
    lines += [f"  {name:<20}{count:>10,}  {PLAIN[name]}" for name, count in counts.items() if count]
    if run.previous:
        lines += ["", f"New changes since the run before: {run.new_changes:,}"]
    lines += filter(None, [summary.new_alerts(run)])
    if scores := summary.known_scores(run):
        lines += [
            "",
            "Against the reference (a partial loss counts as no change, except where it is named):",
        ]
        lines += [
            f"  {name:<20}{value:>10.3f}  {SCORE_DESCRIPTIONS[name]}"
            for name, value in scores.items()
        ]
    remarks = [f"Warning: {caution}" for caution in summary.cautions(run)]
    remarks += [f"Note: {note}" for note in summary.notes(run)]
    lines += ["", *remarks] if remarks else []
    return "\n".join(lines)
