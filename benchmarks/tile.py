"""The real flows on a synthetic tile, or on its first rows: time, memory and bytes."""

import argparse
import multiprocessing
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyhdf.SD import SD

from benchmarks.tables import heading, row
from cpd_core.files.storage import Storage
from cpd_core.job.schema import Job
from cpd_core.modis.grid import Grid, Tile, Window
from cpd_core.modis.season import Season
from cpd_core.pipeline.ingest import ingest
from cpd_core.pipeline.plan import make_plan
from cpd_core.synthetic.granules import granule_name, nbar_layers, write_hdf4
from cpd_core.synthetic.scene import make_scene, training_table
from cpd_core.synthetic.series import draw_histories, draw_land, hide, synthetic_classes
from infra.servers import prefect_server

GRID, TILE, SEASON = Grid(2400), Tile(12, 10), Season.between(121, 265, 8, 121)
YEARS = range(2001, 2012)
_STRIP = 16  # rows that are drawn, and then repeated; too far apart for any compressor to notice
_TABLES = ("changes", "events", "trajectories", "posteriors")
_DISK_BYTES_A_PIXEL = 5500


def strip() -> np.ndarray:
    rng = np.random.default_rng(0)
    history = draw_histories(_STRIP * 2400, len(YEARS), 11, rng)
    return hide(draw_land(synthetic_classes(), history, rng), rng, 0.3)


def write_granules(folder: Path, rows: int, years: range) -> None:
    x, corner = strip().reshape(_STRIP, 2400, len(YEARS), 7, 19), GRID.window(TILE)
    window = Window(corner.top, corner.left, corner.top + rows, corner.right)
    # Each repeat is shifted sideways, so that no block holds a pixel twice.
    at = (
        np.arange(rows)[:, None] % _STRIP,
        (np.arange(2400) + np.arange(rows)[:, None] // _STRIP * 200) % 2400,
    )
    for year in years:
        for slot, when in enumerate(SEASON.dates(year)):
            layers = nbar_layers(np.moveaxis(x[:, :, year - YEARS[0], :, slot], 2, 0))
            path = folder / f"{granule_name('MCD43A4', when, TILE)}.hdf"
            write_hdf4(path, GRID, window, {name: layer[at] for name, layer in layers.items()})


def run_flow(stage: str, job: Job) -> None:
    from flows import pipeline

    getattr(pipeline, stage)(job)


def ingest_one_year(job: Job) -> None:
    plan = make_plan(job)
    ingest(plan.setup.lake, plan.tile_years[0])


def only_decode_and_write(folder: Path, out: Path) -> None:
    """The least that ingesting a year can cost: every layer decoded, and the same Parquet."""
    cells = []
    packing = {
        "use_dictionary": False,
        "column_encoding": "DELTA_BINARY_PACKED",
        "compression": "none",
    }
    for path in sorted(folder.glob(f"*.A{YEARS[0]}*")):
        file = SD(str(path))
        layers = {name: file.select(name).get() for name in file.datasets()}
        cells += [values for name, values in layers.items() if name.startswith("Nadir")]
    for top in range(0, len(cells[0]), 200):
        for left in range(0, 2400, 200):
            block = (layer[top : top + 200, left : left + 200].ravel() for layer in cells)
            columns = {str(n): pa.array(v, mask=v == 32767) for n, v in enumerate(block)}
            pq.write_table(pa.table(columns), out, **packing, write_statistics=False)


def compile_kernels(folder: Path) -> None:
    """On a tiny scene, so that no timed step includes the first run's compilation."""
    make_scene((8, 8), YEARS[:3]).write(Storage(), str(folder))
    for method in "exact", "adaptive":
        run_flow("run", job_in(folder, method=method))


def job_in(folder: Path, lake: str = "lake", method: str = "exact", workers: int = 2) -> Job:
    settings = {
        "lake": str(folder / lake),
        "first_year": YEARS[0],
        "source": {"url": str(folder / "granules")},
        "training": {"series": str(folder / "training.csv")},
        "detect": {"method": method},
        "compute": {"workers": workers},
    }
    return Job.model_validate(settings)


def sccd_seconds_a_pixel() -> float:
    from benchmarks import peers, speed

    call = peers.sccd(strip()[:3000], peers.calendar(SEASON, YEARS))
    return speed.microseconds({"S-CCD": (call, 3000)})["S-CCD"] / 1e6


def _timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    if call is run_flow:
        import flows.pipeline  # noqa: F401
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def measured(call: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Seconds, and peak GB, in a process of its own."""
    with processes(1) as pool:
        return pool.submit(_timed, call, *arguments).result()


def gigabytes(folder: Path) -> str:
    return f"{sum(path.stat().st_size for path in folder.rglob('*') if path.is_file()) / 1e9:.2f}"


def steps(folder: Path) -> Iterator[tuple[str, float, float]]:
    yield (
        "one year: only decode and write",
        *measured(only_decode_and_write, folder / "granules", folder / "block"),
    )
    yield "one year: ingest, 1 worker", *measured(ingest_one_year, job_in(folder, "one_year"))
    yield "ingest, 2 workers", *measured(run_flow, "ingest", job_in(folder))
    yield "train", *measured(run_flow, "train", job_in(folder))
    for method, workers in product(("exact", "adaptive"), (1, 2)):
        for stale in (
            "runs",
            *(f"work/{kind}" for kind in ("scores", "summaries", "weights", "decided")),
        ):
            shutil.rmtree(folder / "lake" / stale, ignore_errors=True)
        for stale in *_TABLES, "new_changes", "maps", "reports":
            shutil.rmtree(folder / "lake" / stale, ignore_errors=True)
        name = f"Parquet to report, {method}, {workers} worker{'s' * (workers > 1)}"
        yield name, *measured(run_flow, "run", job_in(folder, method=method, workers=workers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    parser.add_argument("--keep-report", type=Path, metavar="FILE.html")
    options = parser.parse_args()
    pixels = options.rows * 2400
    if shutil.disk_usage(tempfile.gettempdir()).free < pixels * _DISK_BYTES_A_PIXEL:
        raise SystemExit(f"This needs {pixels * _DISK_BYTES_A_PIXEL / 1e9:.0f} GB free in TMPDIR.")
    with tempfile.TemporaryDirectory(prefix="cpd-") as name, prefect_server(Path(name)) as url:
        os.environ |= {"PREFECT_API_URL": url, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
        folder = Path(name)
        (folder / "granules").mkdir()
        (folder / "training.csv").write_text(training_table(SEASON, n_classes=11))
        with processes(2) as pool:
            list(
                pool.map(
                    write_granules,
                    [folder / "granules"] * 2,
                    [options.rows] * 2,
                    [YEARS[::2], YEARS[1::2]],
                )
            )
            pool.submit(compile_kernels, folder / "tiny").result()
            peer = pool.submit(sccd_seconds_a_pixel).result() * pixels
        title = f"{pixels:,} synthetic pixels; S-CCD in memory would take {peer:.0f} s on one core"
        heading(title, ["Step", "Seconds", "Peak GB", "Times S-CCD's rate on as many cores"])
        for step, seconds, peak in steps(folder):
            ratio = f"{peer / seconds / (1 + step.endswith('workers')):.1f}" * step.startswith(
                "Parquet"
            )
            row(step, f"{seconds:.1f}", f"{peak:.2f}", ratio)
        parts = [
            "granules",
            *(f"lake/{part}" for part in ("pixel_years", "work", *_TABLES)),
        ]
        heading("GB stored", [*parts, "report, MB"])
        report = next((folder / "lake/reports").rglob("report.html"))
        row(*(gigabytes(folder / part) for part in parts), f"{report.stat().st_size / 1e6:.1f}")
        if options.keep_report:
            shutil.copy(report, options.keep_report)


if __name__ == "__main__":
    main()
