"""The real flows on a synthetic tile, or on its first rows, beside merely reading its granules."""

import argparse
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from pyhdf.SD import SD

from benchmarks.granules import YEARS, compile_kernels, job_in, write_source
from benchmarks.process import Cost, run_flow, workbench
from benchmarks.tables import heading, row

_PARTS = {
    "pixel_years": ["pixel_years"],
    "work kept for reuse": ["work"],
    "result tables": ["changes", "events", "alerts", "trajectories", "posteriors"],
}


def gigabytes(*folders: Path) -> float:
    return sum(p.stat().st_size for f in folders for p in f.rglob("*") if p.is_file()) / 1e9


def read_granule(path: Path) -> None:
    file = SD(str(path))
    for name, (_, shape, *_) in file.datasets().items():
        file.select(name).get((0, 0), shape)
    file.end()


def seconds_to_read(folder: Path) -> float:
    """The HDF4 library alone, in two processes."""
    start = time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(read_granule, folder.glob("granules/*")))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    parser.add_argument("--banks", action="store_true", help="cloud in banks, and not at random")
    asked = parser.parse_args()
    with workbench() as folder:
        write_source(folder, asked.rows, YEARS, banks=asked.banks)
        compile_kernels(folder / "tiny", "adaptive")
        peer, size = seconds_to_read(folder), gigabytes(folder / "granules")
        ingest, rest = (run_flow(stage, job_in(folder, "lake")) for stage in ("ingest", "run"))
        title = f"{asked.rows * 2400:,} pixels in {size:.1f} GB of granules, on two workers"
        heading(title, ["What", "Time and memory", "Times the reading"])
        row("pyhdf reads the granules", f"{peer:.0f} s", 1)
        both = Cost(ingest.seconds + rest.seconds, max(ingest.peak, rest.peak))
        for name, cost in {"granules to report": both, "ingest": ingest, "the rest": rest}.items():
            row(name, cost, f"{cost.seconds / peer:.1f}")
        for name, parts in _PARTS.items():
            row(name, f"{gigabytes(*(folder / 'lake' / part for part in parts)):.2f} GB", "")
        shutil.rmtree(folder / "lake")


if __name__ == "__main__":
    main()
