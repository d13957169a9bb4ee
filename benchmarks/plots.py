"""The verdicts of `cpd check` on real sites, with each labelled pixel as a point plot."""

import tempfile
from collections import Counter

import numpy as np
import shapely

from benchmarks.sites import job_of, labels_of, truth_of
from cpd_core import read_table
from cpd_core.grid.pixels import Pixels
from cpd_core.lake.runs import read_run
from cpd_core.query.check import check
from cpd_core.query.tables import open_lake
from flows.commands.run import run_job

VERDICTS = ("loss", "cannot_tell", "no_loss")
AFTER = {"para": 2013, "british_columbia": 2010}  # a cut block's year may be a year late


def verdicts(name: str, url: str, after: int) -> dict[str, Counter[str]]:
    """By what the reference says of a plot, from a site's finished lake."""
    lake = open_lake(url)
    run, places = read_run(lake), read_table(url, "from changes where observed_years > 0")
    lon, lat = places["lon"].to_numpy(), places["lat"].to_numpy()
    if run.points:
        labels = labels_of(name)
        names = (labels[point]["label"] for point in places["point_id"].to_pylist())
        kinds = ["forest" if label == "primary_forest" else "cleared" for label in names]
    else:
        pixels = Pixels(*run.job.selection.grid.pixel_at(lon, lat))
        codes = truth_of(name, run.job, pixels, np.array(run.years))[:, 0]
        kinds = np.array(["", "no record", "cut block", "fire"])[codes].tolist()
    rows = check(lake, run, kinds, shapely.points(lon, lat), after)
    return {
        kind: Counter(row.verdict for row in rows if row.plot_id == kind)
        for kind in sorted({*kinds} - {""})
    }


def main() -> None:
    lines = [f"| Site | Reference | Plots | {' | '.join(VERDICTS)} |", "|---" * 6 + "|"]
    for name in AFTER:
        with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
            run_job(job := job_of(name, folder))
            for kind, counts in verdicts(name, job.lake, AFTER[name]).items():
                shares = " | ".join(f"{counts[each] / counts.total():.1%}" for each in VERDICTS)
                lines.append(f"| {name} | {kind} | {counts.total():,} | {shares} |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
