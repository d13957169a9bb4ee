"""`cpd check`: from a file of plots to verdicts and a dossier."""

import os
import shlex
import sys
import tempfile
from argparse import Namespace
from collections import Counter
from datetime import date

import pyarrow as pa

from cpd_core.errors import InputError, counted
from cpd_core.files.export import write_csv
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.plots.check import check, remarks_on
from cpd_core.plots.cutoff import Cutoff, parse_cutoff
from cpd_core.plots.export import DOSSIER, encode, outputs_for, verdicts_table
from cpd_core.plots.forest_map import ForestMap
from cpd_core.plots.read import Plots, read_plots
from cpd_core.report import summary
from cpd_core.storage.store import Storage
from cpd_core.storage.urls import name_of

from .options import here, run_from, source_from

_HEADS = {
    "plot_id": "Plot",
    "verdict": "Verdict",
    "plot_hectares": "Plot ha",
    "forest_hectares": "Forest ha",
    "lost_hectares": "Lost ha",
    "first_year": "From",
    "last_year": "To",
    "first_seen": "First seen",
    "reason": "Remark",
}


def main(options: Namespace) -> None:
    after, url, lake_url = parse_cutoff(options.after), here(options.plots), _lake_of(options)
    name, urls = os.path.splitext(name_of(url))[0], [*map(here, options.out)]
    folder = here(f"{name}-check")
    outputs = outputs_for(urls or ([] if lake_url else [f"{folder}/verdicts.gpkg"]), url)
    plots, forest = read_plots(url, options.id, options.layer), None
    if options.forest:
        forest = ForestMap.open(
            [*map(here, options.forest)], options.forest_codes, plots.shapes, after
        )
    found = run_from(options) if lake_url else _fetch(options, folder, plots, after)
    if not found:
        return
    lake, run = found
    rows = plots.verdicts(lambda ids, shapes: check(lake, run, ids, shapes, after, forest))
    cutoff, imagery = Cutoff.of(run, after), [Window(*each) for each in run.tiles.values()]
    notes = [*plots.remarks(run.grid, imagery), *remarks_on(rows, cutoff, forest)]
    table = verdicts_table(rows, cutoff)
    for out, suffix in outputs.items():  # first, since a reader such as `head` may end the printing
        if suffix == DOSSIER:
            from cpd_core.dossier.page import render_dossier

            data = render_dossier(lake, cutoff, plots, rows, notes, name, options.pages).encode()
        else:
            data = encode(suffix, table, plots)
        Storage().write(out, data)

    _print(table, options.csv)
    counts = ", ".join(f"{n:,} {name}" for name, n in Counter(r.verdict for r in rows).items())
    _say(
        f"\n{counts}, after {cutoff.day} and up to {run.last_date}. This is screening at "
        f"{run.grid.pixel_metres:.0f} m, not proof.",
        *notes,
        *(f"Warning: {caution}" for caution in summary.cautions(run)),
    )
    if outputs and (paged := sum(row.p_loss is not None for row in rows)) > options.pages:
        _say(f"The dossier has pages for {options.pages:,} of {paged:,} plots. --pages sets that.")
    for out, suffix in outputs.items():
        _say(f"Dossier:  {out}" if suffix == DOSSIER else f"Verdicts: {out}")
    for out in [out for out, suffix in outputs.items() if suffix != DOSSIER][:1]:
        view = ["cpd", "view", "--lake", lake_url or f"{folder}/job.toml", "--plots", out]
        _say(f"Map:      {shlex.join(view)}")


def _lake_of(options: Namespace) -> str | None:
    """None if the command is to fetch its own imagery."""
    fetches = options.source or options.product or options.dry_run
    if fetches and (options.lake or options.run):
        raise InputError("--source, --product and --dry-run are for a check with no --lake.")
    url = None if fetches else options.lake or os.environ.get("CPD_LAKE")
    if options.run and not url:
        raise InputError("--run needs --lake.")
    if options.forest_codes and not options.forest:
        raise InputError("--forest-codes needs --forest.")
    if options.pages < 0:
        raise InputError("--pages must be 0 or more.")
    return url


def _fetch(
    options: Namespace, folder: str, plots: Plots, after: date | int
) -> tuple[Lake, Run] | None:
    """Bring the plots' own job up to date. None in a dry run."""
    from cpd_core.pipeline.plan import make_plan
    from cpd_core.plots.job import job_for
    from cpd_core.preview.dry_run import preview

    from .run import run_plan

    year = after if isinstance(after, int) else after.year
    with tempfile.TemporaryDirectory(prefix="cpd-") as scratch:
        asked = source_from(options), options.product, scratch if options.dry_run else None
        job = job_for(folder, plots.shapes, year, *asked)
        _say(f"Looking for imagery around {counted(len(plots.plots), 'plot')}…")
        plan = make_plan(job, keep_searches=not options.dry_run)
        _say(preview(plan), "Nothing was written." if options.dry_run else f"Job      {job.file}")
    return None if options.dry_run else (plan.setup.lake, run_plan(plan))


def _say(*lines: str) -> None:
    """Standard output is for the table alone."""
    print(*lines, sep="\n", file=sys.stderr)


def _print(table: pa.Table, as_csv: bool) -> None:
    if as_csv:
        return write_csv(
            sys.stdout, table.column_names, zip(*table.to_pydict().values(), strict=True)
        )
    columns = [
        [head, *("-" if cell is None else str(cell) for cell in table[name].to_pylist())]
        for name, head in _HEADS.items()
    ]
    widths = [max(map(len, column)) for column in columns]
    for line in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    return None
