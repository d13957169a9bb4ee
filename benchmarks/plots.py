"""The verdicts of `cpd check` on real imagery: at labelled pixels, and on made-up outlines."""

import tempfile
from collections import Counter
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from benchmarks.sites import data, job_of, labels_of, truth_of
from cpd_core import read_table
from cpd_core.grid.choice import POINTS_TILE_SIZE
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.utm import UtmZones
from cpd_core.job.schema import Job
from cpd_core.lake.runs import Run, read_run
from cpd_core.plots.check import check
from cpd_core.query.tables import open_lake
from flows.commands.run import run_job

VERDICTS = ("loss", "cannot_tell", "no_loss")
# A cut block's year may be a year late.
AFTER = {"bolivia": 2004, "british_columbia": 2010, "para": 2013, "sinop": 2008}
SITES = (*AFTER, "sinop, no labels")
_HECTARES = {"bolivia": (1, 10), "british_columbia": (25, 100), "para": (), "sinop": (100, 500)}
_WIDTH = 34  # of the made-up map of Bolivia's points

Counts = dict[tuple[str, str], Counter[str]]  # by what the reference says, and the kind of plot


def score(site: str, folder: str, run: Callable[[Job], object] = run_job) -> Counts:
    """Run one of the SITES in `folder`, and check its plots."""
    name, _, no_labels = site.partition(",")
    job = _bolivia(folder) if name == "bolivia" else job_of(name, folder)
    run(job.model_copy(update={"training": None}) if no_labels else job)
    return verdicts(name, job.lake, date(AFTER[name], 12, 31))


def verdicts(name: str, url: str, after: date | int) -> Counts:
    """From a site's finished lake."""
    lake = open_lake(url)
    run = read_run(lake)
    plots = plots_of(name, url, run)
    kinds = [kind for kind, shapes in plots.items() for _ in shapes]
    rows = check(lake, run, [""] * len(kinds), np.concatenate([*plots.values()]), after)
    counts: Counts = {kind: Counter() for kind in sorted(plots)}
    for kind, row in zip(kinds, rows, strict=True):
        counts[kind][row.verdict] += 1
    return counts


def plots_of(name: str, url: str, run: Run) -> dict[tuple[str, str], np.ndarray]:
    """Each labelled pixel as a point, and a square wherever one fits on land of one kind.

    A square "with a clearing" has a cleared pixel in its middle, and any land around that.
    """
    places = read_table(url, "from changes where observed_years > 0")
    lon, lat = places["lon"].to_numpy(), places["lat"].to_numpy()
    pixels = Pixels(*run.grid.pixel_at(lon, lat))
    kinds = _kinds(name, run, pixels, places["point_id"].to_pylist())
    plots = {}
    for kind in {*kinds.tolist()} - {""}:
        plots[kind, "point"] = shapely.points(lon, lat)[kinds == kind]
        for hectares in _HECTARES[name]:
            side, window = (hectares / run.grid.pixel_hectares) ** 0.5, pixels.window
            at, land = (pixels.rows - window.top, pixels.cols - window.left), np.zeros(window.shape)
            is_cleared = kind not in ("intact", "old fields")
            land[at] = is_cleared or kinds == kind
            reach = 2 * int(np.ceil((side - 1) / 2)) + 1
            fits = (ndimage.minimum_filter(land, reach, mode="constant")[at] > 0) & (kinds == kind)
            rows, cols, half = pixels.rows[fits], pixels.cols[fits], side / 2
            squares = shapely.box(cols - half, rows - half, cols + half, rows + half)
            if len(squares):
                plots[kind, f"{hectares} ha"] = shapely.transform(
                    squares, lambda x, y: run.grid.centres(y, x), interleaved=False
                )
    return plots


def _kinds(name: str, run: Run, pixels: Pixels, ids: list[str]) -> np.ndarray:
    if name == "bolivia":
        dates = pd.read_csv(data(name, "truth.csv"), index_col=0).first_seen_cleared
        return np.where(dates[ids].isna(), "intact", "cleared")
    if name == "para":
        labels = labels_of(name)
        return np.where([labels[i]["label"] == "primary_forest" for i in ids], "intact", "cleared")
    truth = truth_of(name, run.job, pixels, np.array(run.years))
    if name == "british_columbia":
        return np.array(["", "intact", "cut block", "fire"])[truth[:, 0]]
    off, start = truth >= 0.5, run.years.index(AFTER[name]) + 1
    cleared = ~off[:, :start].any(axis=1) & off[:, -3:].all(axis=1)
    return np.select(
        [~off.any(axis=1), off.all(axis=1), cleared], ["intact", "old fields", "cleared"], ""
    )


def _bolivia(folder: str) -> Job:
    """The points have no coordinates, so each gets a pixel: the intact ones first, side by side."""
    job = job_of("bolivia", folder)
    order = pd.read_csv(data("bolivia", "truth.csv")).fillna("").sort_values("first_seen_cleared")
    rows, cols = np.divmod(np.arange(len(order)), _WIDTH)
    grid = UtmZones.of(30, POINTS_TILE_SIZE, edge=job.products[0].edge)
    top, left = grid.pixel_at(np.array([-62.5]), np.array([-18.4]))
    order["lon"], order["lat"] = grid.centres(top - top % 40 + rows, left - left % 40 + cols)
    table = pd.read_csv(job.source.url).merge(order[["point_id", "lon", "lat"]])
    table.to_parquet(url := f"{folder}/points.parquet")
    return job.model_copy(update={"source": job.source.model_copy(update={"url": url})})


def main() -> None:
    lines = [f"| Site | Reference | Plot | Count | {' | '.join(VERDICTS)} |", "|---" * 7 + "|"]
    for site in SITES:
        with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
            for (kind, plot), counts in score(site, folder).items():
                shares = " | ".join(f"{counts[each] / counts.total():.1%}" for each in VERDICTS)
                lines.append(f"| {site} | {kind} | {plot} | {counts.total():,} | {shares} |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
