"""The real flows on synthetic Landsat scenes, beside GDAL merely reading their files."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from scipy.ndimage import gaussian_filter, zoom

from benchmarks.process import Cost, run_flow, workbench
from benchmarks.tables import heading, row
from benchmarks.tile import gigabytes

YEARS, DATES, CLEARED_IN = range(2014, 2024), 35, 2019
_FOREST = np.array([200, 450, 280, 3100, 1450, 550])
_FIELD = np.array([550, 850, 1100, 2600, 2900, 1800])
_LAYERS = [*(f"SR_B{number}" for number in range(2, 8)), "QA_PIXEL"]
_CLEAR, _CLOUD = 21824, 22280


def _patches(seed: int, side: int, share: float) -> np.ndarray:
    """A mask of blobs about a kilometre across."""
    coarse = gaussian_filter(np.random.default_rng(seed).normal(size=(side // 10 + 1,) * 2), 2)
    field = zoom(coarse, 10, order=1)[:side, :side]
    return field < np.quantile(field, share)


def write_scene(folder: Path, side: int, key: tuple[int, bool]) -> None:
    """One date of the year, before or after a tenth of the land is cleared. 40% is cloud."""
    number, after = key
    rng, cloud = np.random.default_rng(number + 1), _patches(number + 1, side, 0.4)
    cleared, texture = (
        _patches(0, side, 0.1) & after,
        np.random.default_rng(0).normal(1, 0.05, cloud.shape),
    )
    place = {"crs": "EPSG:32621", "transform": Affine(30, 0, 600_015, 0, -30, -1_200_015)}
    options = {"compress": "deflate", "predictor": 2, "overviews": "NONE", "blocksize": 256}
    for band, layer in enumerate(_LAYERS):
        values = np.where(cloud, _CLOUD, _CLEAR)
        if layer != "QA_PIXEL":
            land = np.where(cleared, _FIELD[band], _FOREST[band]) * texture
            values = (np.where(cloud, 5000, land) + rng.normal(0, 60, land.shape) + 2000) / 0.275
        path = folder / f"{number}-{after}-{layer}"
        with rasterio.open(
            path, "w", "COG", side, side, 1, dtype="uint16", **place, **options
        ) as file:
            file.write(values.astype(np.uint16), 1)


def write_source(folder: Path, side: int, years: range = YEARS) -> dict[str, Any]:
    """Write the scenes and return their job. Years share files by hard links, to save disk."""
    (folder / "scenes").mkdir(parents=True)
    with ProcessPoolExecutor(2) as pool:
        keys = [(number, after) for number in range(DATES) for after in (False, True)]
        list(pool.map(partial(write_scene, folder, side), keys))
    for year in years:
        for number, other in enumerate(np.random.default_rng(year).permutation(DATES)):
            when = date(year, 1, 3) + timedelta(10 * number + year % 7)
            for layer in _LAYERS:
                name = f"LC08_L2SP_227068_{when:%Y%m%d}_20240101_02_T1_{layer}.TIF"
                os.link(folder / f"{other}-{year >= CLEARED_IN}-{layer}", folder / "scenes" / name)
    settings = {"product": "Landsat", "first_year": years[0], "last_year": years[-1]}
    return settings | {"lake": f"{folder}/lake", "source": {"url": f"{folder}/scenes"}}


def read_file(path: Path) -> None:
    with rasterio.open(path) as file:
        file.read(1)


def seconds_to_read(folder: Path) -> float:
    """GDAL alone, in two processes, without its look for other files in the folder."""
    os.environ["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    start = time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(read_file, folder.glob("scenes/*"), chunksize=20))
    del os.environ["GDAL_DISABLE_READDIR_ON_OPEN"]
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="3162 is ten times the area")
    parser.add_argument("--dask", action="store_true", help="on a local cluster")
    asked = parser.parse_args()
    with workbench() as folder:
        run_flow("run", write_source(folder / "tiny", 40, YEARS[3:7]))  # compiles the kernels
        job = write_source(folder, asked.side) | {"compute": {"workers": 2}}
        job["compute"] |= {"dask": "local"} if asked.dask else {}
        peer, size = seconds_to_read(folder), gigabytes(folder / "scenes")
        whole: Cost = run_flow("run", job)
        title = f"{asked.side**2:,} pixels in {size:.1f} GB of COGs, on two workers"
        heading(title, ["What", "Time and memory", "Times the reading"])
        row("GDAL reads the files", f"{peer:.0f} s", 1)
        row("scenes to report", whole, f"{whole.seconds / peer:.1f}")
        row("the lake", f"{gigabytes(folder / 'lake'):.2f} GB", "")


if __name__ == "__main__":
    main()
