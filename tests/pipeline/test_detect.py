import os
import shutil
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from cpd_core import InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.lake.pixel_years import Block
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.detect import reduce
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.plan import make_plan
from cpd_core.report.summary import cautions, notes
from tests.helpers import run_directly, scene_job


def peak_of_reducing(detector, blocks):
    tracemalloc.start()
    assert reduce(detector, blocks).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.fixture
def summarised(scene_folder, scene_lake, tmp_path, rng):
    setup = make_plan(scene_job(scene_folder, tmp_path, detect={"method": "exact"})).setup
    lake, key = setup.lake, read_run(scene_lake).model
    lake.storage.write(lake.model(key), scene_lake.storage.read(scene_lake.model(key)))
    detector = Detector(setup, key)
    blocks = [
        Block(Tile(12, 10), str(n), Window(0, 0, 1, 1), (2001,), (str(n),), (None,))
        for n in range(50)
    ]
    evidence = rng.dirichlet(np.full(len(detector.method.model.classes), 0.1), 10_000)
    for block in blocks:
        lake.write_arrays(detector.summary_url(block), evidence)
    return detector, blocks


def test_a_damaged_summary_is_named(summarised):
    detector, blocks = summarised
    os.truncate(url := detector.summary_url(blocks[1]), 500)
    with pytest.raises(InputError, match=f"{url} is damaged"):
        reduce(detector, blocks)


def test_fifty_blocks_take_no_more_memory_than_five(summarised):
    detector, blocks = summarised
    # In a process of its own: tracemalloc counts every thread, and here Prefect's are at work.
    # The first call also imports and fills caches, which would flatter the five.
    with ProcessPoolExecutor(1, get_context("spawn")) as apart:
        _, five, fifty = apart.map(
            peak_of_reducing, [detector] * 3, [blocks[:1], blocks[:5], blocks]
        )
    assert fifty < 1.2 * five


def test_years_to_come_and_a_wrong_background_are_pointed_out(scene_folder, tmp_path):
    job = scene_job(scene_folder, tmp_path, last_year=2020, reference={"background": [44]})
    finished = run_directly(job)
    assert finished.years[-1] == 2006
    assert notes(finished) == ["The imagery ends in 2006, before the job's last_year."]
    assert "Check reference.background" in cautions(finished)[-1]


@pytest.mark.usefixtures("no_report")
def test_a_change_of_settings_between_runs_is_pointed_out(scene_folder, scene_lake, tmp_path):
    lake = shutil.copytree(scene_lake.root, tmp_path / "lake")

    def warns(**changes):
        finished = run_directly(scene_job(scene_folder, lake, **changes))
        assert finished.previous
        return any("The settings differ" in warning for warning in finished.notes)

    assert not warns(reference=None)
    assert warns(detect={"pi_0": 0.01})
