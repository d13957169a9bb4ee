"""The real flows on a synthetic tile, or on its first rows, beside the release."""

import argparse
import shutil
from pathlib import Path

from benchmarks.granules import YEARS, compile_kernels, forget_results, job_in, write_source
from benchmarks.tables import heading, row
from benchmarks.versions import HERE, Cost, release, run_flow, workbench

_PARTS = {
    "pixel-years": ["pixel_years"],
    "work kept for reuse": ["work"],
    "result tables": ["changes", "events", "trajectories", "posteriors"],
}


def gigabytes(*folders: Path) -> float:
    return sum(p.stat().st_size for f in folders for p in f.rglob("*") if p.is_file()) / 1e9


def measure(tree: Path, folder: Path, every_step: bool) -> dict[str, Cost | str]:
    compile_kernels(tree, folder / "tiny", "adaptive", "exact")
    job, lake = job_in(folder, "lake"), folder / "lake"
    ingest, rest = run_flow(tree, "ingest", job), run_flow(tree, "run", job)
    found: dict[str, Cost | str] = {
        "granules to report": Cost(ingest.seconds + rest.seconds, max(ingest.peak, rest.peak)),
        "of that, ingest": ingest,
        "of that, Parquet to report": rest,
    }
    for name, parts in _PARTS.items():
        found[name] = f"{gigabytes(*(lake / part for part in parts)):.2f} GB"
    if every_step:
        forget_results(lake)
        found["Parquet to report, `exact`"] = run_flow(
            tree, "run", job | {"detect": {"method": "exact"}}
        )
        shutil.rmtree(lake)
        alone = found["ingest, one worker"] = run_flow(tree, "ingest", job_in(folder, "lake", 1))
        found["one worker over two"] = f"{alone.seconds / ingest.seconds:.2f}"
    shutil.rmtree(lake)
    return found


def show(title: str, ours: dict[str, Cost | str], theirs: dict[str, Cost | str]) -> None:
    heading(title, ["What", "Now", "The release", "Times as fast"])
    for name, now in ours.items():
        then = theirs.get(name, "")
        timed = isinstance(now, Cost) and isinstance(then, Cost)
        row(name, now, then, f"{float(then[0]) / float(now[0]):.2f}" if timed else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    parser.add_argument("--banks", action="store_true", help="cloud in banks, and not at random")
    parser.add_argument("--rounds", type=int, default=1, help="taken in turn, with a table each")
    asked = parser.parse_args()
    with workbench() as folder:
        write_source(folder, asked.rows, YEARS, banks=asked.banks)
        size = gigabytes(folder / "granules")
        title = f"{asked.rows * 2400:,} pixels in {size:.1f} GB of granules, on two workers"
        for number in range(asked.rounds):
            ours = measure(HERE, folder, number == 0 and not asked.banks)
            show(title, ours, measure(release(), folder, False))


if __name__ == "__main__":
    main()
