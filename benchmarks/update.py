"""The cost of one new image beside a fresh run; and memory by the number of tiles."""

import argparse
import os
import shutil
from pathlib import Path
from typing import Any

from benchmarks import scenes
from benchmarks.granules import SEASON, compile_kernels, forget_results, job_in, write_source
from benchmarks.process import run_flow, workbench
from benchmarks.tables import heading, row
from cpd_core.grid.grid import Tile

_TILES, _YEARS = [Tile(h, v) for h in (11, 12) for v in (10, 11)], range(2001, 2026)
_RESULTS = ("changes", "events", "alerts", "trajectories", "posteriors", "maps")


def latest_results(lake: Path) -> dict[Path, bytes]:
    folders = (max((lake / name).iterdir()) for name in _RESULTS if (lake / name).exists())
    return {
        Path(f.parent.name, p.relative_to(f)): p.read_bytes()
        for f in folders
        for p in f.rglob("*.*")
    }


def one_new_image(title: str, folder: Path, job: dict[str, Any], new: list[Path]) -> None:
    """`new` are the files of the record's last date, which cover every block."""

    def into(lake: str) -> dict[str, Any]:
        return job | {"lake": str(folder / lake)}

    for path in new:
        path.rename(folder / path.name)
    run_flow("run", into("updated"))
    for path in new:
        (folder / path.name).rename(path)
    # A lake's files are replaced and never written to, so links will do.
    shutil.copytree(folder / "updated", folder / "ingested", copy_function=os.link)
    run_flow("ingest", into("ingested"))
    heading(title, ["Both runs", "The update", "A fresh run", "Share", "Results"])
    for name, lake in ("with their ingest", "updated"), ("without it", "ingested"):
        update, afresh = run_flow("run", into(lake)), run_flow("run", into("fresh"))
        same = latest_results(folder / lake) == latest_results(folder / "fresh")
        share = f"{update.seconds / afresh.seconds:.2f}"
        row(name, update, afresh, share, "the same bytes" if same else "DIFFERENT")
        shutil.rmtree(folder / lake)
        forget_results(folder / "fresh")
    shutil.rmtree(folder / "fresh")


def landsat(folder: Path, side: int, years: range = scenes.YEARS) -> None:
    run_flow("run", scenes.write_source(folder / "tiny", 40, years[:3]))  # compiles the kernels
    job = scenes.write_source(folder, side, years) | {"compute": {"workers": 2}}
    last = max(folder.glob("scenes/*")).name.partition("_T1_")[0]
    title = f"One new Landsat scene of {side**2:,} pixels, in {len(years)} years"
    one_new_image(title, folder, job, [*folder.glob(f"scenes/{last}*")])
    shutil.rmtree(folder)


def modis(folder: Path, rows: int, years: range = _YEARS) -> None:
    compile_kernels(folder / "tiny", "adaptive")
    write_source(folder, rows, years, _TILES)
    new = [*folder.glob(f"granules/*.A{SEASON.dates(years[-1])[-1]:%Y%j}.*")]
    title = f"One new MODIS date of {rows * 2400 * len(_TILES):,} pixels, in {len(years)} years"
    one_new_image(title, folder, job_in(folder, "lake"), new)


def memory(folder: Path) -> None:
    heading("Granules to report", ["Tiles", "Two threads", "Two Dask workers"])
    for tiles in _TILES[:1], _TILES:
        costs, region = [], {"tiles": [*map(str, tiles)]}
        for compute in {"workers": 2}, {"workers": 2, "dask": "local"}:
            job = job_in(folder, "lake", region=region, compute=compute, last_year=2011)
            costs.append(run_flow("run", job))
            shutil.rmtree(folder / "lake")
        row(len(tiles), *costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200, help="of each tile")
    parser.add_argument("--side", type=int, default=1000, help="of the Landsat scenes")
    asked = parser.parse_args()
    with workbench() as folder:
        landsat(folder / "landsat", asked.side)
        modis(folder, asked.rows)
        memory(folder)


if __name__ == "__main__":
    main()
