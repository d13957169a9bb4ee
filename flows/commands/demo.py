import json
import sys
from argparse import Namespace

from cpd_core.job.load import load_job
from cpd_core.lake.runs import finished_runs, read_run
from cpd_core.pipeline.plan import lake_of, make_plan
from cpd_core.report.alerts import message_of
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import farms_of, make_scene

from ..cli import build_parser
from . import check
from .options import here
from .run import run_job, run_plan

_JOB = """\
# Made by `cpd demo`. All of this folder is synthetic.
name = "Demo (synthetic data)"
lake = {lake}
product = "MCD43A4"
first_year = 2001
last_year = 2010

[source]
url = "granules"

[training]
series = "training.csv"
background = "Forest"

[reference]
url = "truth.tif"
kind = "class_maps"
background = [0]
"""


def main(options: Namespace) -> None:
    lake, scene = here(options.lake or "cpd-demo/lake"), here(options.scene or "cpd-demo/scene")
    job = load_job(write_demo(Storage(), scene, lake), {"lake": lake})
    if not finished_runs(lake_of(job)):  # so that the last year's losses are news
        print("First, the imagery up to 2009…", file=sys.stderr)
        run_plan(make_plan(job.model_copy(update={"last_year": 2009}).from_file(job.file)))
    run_job(job)
    if (run := read_run(lake_of(job))).new_alerts:
        print(f"Alert:   {message_of(lake_of(job), run)['text']}")
    print("\nWere these made-up farms cleared after 2006?", flush=True)
    Storage().write(farms := f"{scene}/farms.geojson", farms_of(make_scene().window).encode())
    asked = [farms, "--after", "2006", "--lake", lake, "--out", f"{scene}/verdicts.gpkg"]
    check.main(build_parser().parse_args(["check", *asked]))


def write_demo(storage: Storage, scene: str, lake: str) -> str:
    """Returns the job file."""
    job_file = f"{scene}/demo.toml"
    if not storage.exists(job_file):  # written last, so the scene is whole
        print(f"Writing a synthetic scene to {scene}…", file=sys.stderr)
        make_scene(hard=True).write(storage, scene)
        storage.write(job_file, _JOB.format(lake=json.dumps(lake, ensure_ascii=False)).encode())
    return job_file
