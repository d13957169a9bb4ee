"""The real flows on a synthetic tile, or on its first rows, beside the release."""

import argparse
import shutil
from pathlib import Path
from typing import Any

from benchmarks.granules import YEARS, compile_kernels, job_in, write_source
from benchmarks.tables import heading, row
from benchmarks.turns import Entrant, run_in_turns
from benchmarks.versions import HERE, Cost, release, run_flow, workbench

_EXACT = {"detect": {"method": "exact"}}
_PARTS = {
    "pixel-years": ["pixel_years"],
    "work kept for reuse": ["work"],
    "result tables": ["changes", "events", "trajectories", "posteriors"],
}


def gigabytes(*folders: Path) -> float:
    return sum(p.stat().st_size for f in folders for p in f.rglob("*") if p.is_file()) / 1e9


def compare(name: str, ours: Cost, theirs: Cost) -> None:
    row(name, ours, theirs, f"{theirs.seconds / ours.seconds:.2f}")


def rival_job(folder: Path, workers: int = 2) -> dict[str, Any]:
    """On a copy of the granules, or what one flow left in the disk's cache would sway the other."""
    if not (copy := folder / "copy").exists():
        shutil.copytree(folder / "granules", copy)
    return job_in(folder, "other", workers, source={"url": str(copy)})


def beside_the_release(folder: Path, title: str) -> None:
    lakes = folder / "lake", folder / "other"
    entrants = Entrant(HERE, job_in(folder, "lake"), 2), Entrant(release(), rival_job(folder), 4)
    ingest, rest = run_in_turns("ingest", *entrants), run_in_turns("run", *entrants)
    both = zip(ingest, rest, strict=True)
    heading(title, ["What", "Now", "The release", "Times as fast"])
    compare(
        "granules to report", *(Cost(a.seconds + b.seconds, max(a.peak, b.peak)) for a, b in both)
    )
    compare("of that, ingest", *ingest)
    compare("of that, Parquet to report", *rest)
    for name, parts in _PARTS.items():
        row(name, *(f"{gigabytes(*(lake / part for part in parts)):.2f} GB" for lake in lakes), "")
    for lake in lakes:
        shutil.rmtree(lake)


def by_workers(folder: Path) -> None:
    two, one = job_in(folder, "lake"), rival_job(folder, workers=1)
    heading("Workers", ["What", "Two", "One", "Times as fast"])
    compare("ingest", *run_in_turns("ingest", Entrant(HERE, two, 2), Entrant(HERE, one, 4)))
    shutil.rmtree(folder / "other")
    row("Parquet to report, `exact`", run_flow(HERE, "run", two | _EXACT), "", "")


def one_after_another(folder: Path) -> None:
    """Each has the disk and its cache to itself. A rival is set against the runs on either side."""

    def alone(tree: Path, workers: int, *stages: str) -> list[Cost]:
        costs = [run_flow(tree, stage, job_in(folder, "lake", workers)) for stage in stages]
        shutil.rmtree(folder / "lake")
        return costs

    def between(name: str, *runs: list[Cost]) -> None:
        before, rival, after = (sum(cost.seconds for cost in costs) for costs in runs)
        cells = (" + ".join(map(str, costs)) for costs in runs)
        row(name, *cells, f"{2 * rival / (before + after):.2f}")

    heading("One after another", ["Rival", "Now", "The rival", "Now again", "Times as fast"])
    first, lone = alone(HERE, 2, "ingest"), alone(HERE, 1, "ingest")
    second, theirs, third = (alone(tree, 2, "ingest", "run") for tree in (HERE, release(), HERE))
    between("one worker, in ingest", first, lone, second[:1])
    between("the release", second, theirs, third)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    parser.add_argument("--banks", action="store_true", help="cloud in banks, and not at random")
    parser.add_argument("--rounds", type=int, default=1, help="with a table each")
    asked = parser.parse_args()
    with workbench() as folder:
        write_source(folder, asked.rows, YEARS, banks=asked.banks)
        size = gigabytes(folder / "granules")
        title = f"{asked.rows * 2400:,} pixels in {size:.1f} GB of granules, on two workers"
        for tree in HERE, release():
            compile_kernels(tree, folder / "tiny", "adaptive", "exact")
        for _ in range(asked.rounds):
            beside_the_release(folder, title)
        if not asked.banks:
            one_after_another(folder)
            by_workers(folder)


if __name__ == "__main__":
    main()
