"""Short ways to make jobs, run them and read what they wrote."""

import csv
import io
import json
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import rasterio

from cpd_core.grid.pixels import Pixels
from cpd_core.grid.sinusoidal import CRS
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job
from cpd_core.lake.pixel_years import read_block
from cpd_core.lake.runs import read_run
from cpd_core.lake.sql import connect
from cpd_core.model.kernels.constants import CELL
from cpd_core.pipeline.ingest import blocks_of, check_imagery_values, ingest
from cpd_core.pipeline.plan import lake_of, make_plan
from cpd_core.pipeline.setup import Setup
from cpd_core.sources.catalogue import survey
from cpd_core.sources.imagery import open_imagery
from cpd_core.sources.request import Request

ROOT = Path(__file__).parent.parent
READER_SECRET = "reader-secret-5f1c9a"


def answer_to(api, path, **body):
    """Prefect's server says 503 while its database is locked, and its own client tries again."""
    from prefect.client.base import PrefectHttpxSyncClient  # slow to import

    with PrefectHttpxSyncClient(trust_env=False, timeout=60) as client:
        return client.post(f"{api}/{path}", json=body)


def post(api, path, **body):
    return answer_to(api, path, **body).json()


def merged(base, changes):
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both else value
    return result


def scene_job(folder, lake, **changes):
    settings = {
        "name": "Synthetic scene",
        "lake": str(lake),
        "first_year": 2001,
        "first_day": 121,
        "last_day": 153,
        "source": {"url": f"{folder}/granules"},
        "training": {"series": f"{folder}/training.csv"},
        "reference": {"url": f"{folder}/truth.tif", "kind": "class_maps", "background": [0]},
    }
    return Job.model_validate(merged(settings, changes))


def source_job(source_url, lake, **changes):
    """A job that is only ever ingested."""
    base = {"source": {"url": str(source_url)}, "reference": None, "last_year": 2030}
    return scene_job("unused", lake, **merged(base, changes))


def save_job(job, path):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
        return json.dumps(value)

    settings = job.model_dump(mode="json", exclude_defaults=True)
    Path(path).write_text("".join(f"{key} = {toml(value)}\n" for key, value in settings.items()))
    return str(path)


def run(job):
    """Through the real flow. The test needs the `prefect` fixture."""
    from flows import pipeline

    return read_run(lake_of(job), pipeline.run(job))


class InTurn:
    """Workers that call each step at once, in this thread and with no Prefect server."""

    threads = 1

    def with_threads(self, calls):
        return [call | {"threads": self.threads} for call in calls]

    def each(self, stage, task, calls, most=1):
        from flows.tasks import Calls

        return task.fn(Calls(calls))

    def one(self, stage, task, **call):
        return self.each(stage, task, [call])[0]


def run_in_turn(job, until="publish", redo=None):
    """Returns the run's id."""
    from flows.stages import carry_out

    plan = make_plan(job, redo, keep_searches=True)
    return carry_out(plan, InTurn(), until)[0] if plan.tile_years else plan.setup.run_id


def run_directly(job):
    """The run's record. For tests that are not about Prefect, which would add seconds to each."""
    return read_run(lake_of(job), run_in_turn(job))


def query(lake, sql):
    return connect(lake, query=sql).sql(sql).to_arrow_table()


def changes(lake):
    return query(lake, "select * exclude (run_id) from changes order by tile, row, col, point_id")


def assert_same_changes(found, expected):
    """Verdicts are equal, and probabilities equal to rounding."""
    assert found.schema == expected.schema
    for name, column in zip(found.column_names, found.columns, strict=True):
        if column.type == "float":
            np.testing.assert_allclose(column.to_numpy(), expected[name].to_numpy(), atol=1e-5)
        else:
            assert column.equals(expected[name]), name


def records_of(job):
    request = Request.of(job)
    units = open_imagery(request, survey(request)).tile_years()
    years = tuple(sorted({unit.year for unit in units}))
    setup = Setup(lake_of(job), units[0].request.selection, job.detect, years, "unused")
    records = [ingest(setup.lake, unit) for unit in units]
    check_imagery_values(request, records)
    return setup, records


def ingested(job):
    """Pixels in reading order, the years with data, and x, as the lake holds them."""
    setup, records = records_of(job)
    years = setup.years
    parts = [
        read_block(lake_of(job), block, setup.selection)
        for block in blocks_of(lake_of(job), years, records)
    ]
    pixels = Pixels.join([part.pixels for part in parts])
    order = np.argsort(pixels.places, kind="stable")
    return pixels[order], years, np.concatenate([part.series() for part in parts])[order]


def stored(x):
    """The scene's values (row, col, ...) as the lake should hold them."""
    return np.rint(x).reshape(-1, *x.shape[2:])


def write_tiff(path, values, transform, crs=CRS, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **profile
    ) as dataset:
        dataset.write(values)
    return path


def upload(storage, folder, prefix):
    for path in Path(folder).rglob("*"):
        if path.is_file():
            storage.write(f"{prefix}/{path.relative_to(folder)}", path.read_bytes())


def results_of(job):
    """The bytes of the latest run's tables and maps, apart from its news."""
    lake = lake_of(job)
    run_id = read_run(lake).run_id
    tables = "changes", "events", "alerts", "trajectories", "posteriors", "accuracy", "areas"
    folders = [*(lake.result(name, run_id) for name in tables), lake.url("maps", run_id)]
    return [[path.read_bytes() for path in sorted(Path(f).rglob("*.*"))] for f in folders]


def across_cells(scene):
    """The scene, moved so that its middle row begins a cell, and so a block of the least size."""
    top, left, bottom, right = scene.window
    down = -(top + bottom) // 2 % CELL
    return replace(scene, window=Window(top + down, left, bottom + down, right))


class Plots:
    """A table of forest points that grows: w0 to w11 in one tile, and e0 to e11 in the next.

    Dates are written as year and day. `losses` has the date on which a point's NDVI falls.
    """

    DATES = tuple(f"{year}-{day}" for year in range(2001, 2006) for day in range(129, 242, 16))

    def __init__(self, folder, losses):
        self.folder, self.losses, self.lake = folder, losses, str(folder / "lake")
        self.places = {
            f"{side}{n}": (lon + n / 10, -11.5 + n / 100)
            for side, lon in (("w", -56), ("e", -48))
            for n in range(12)
        }

    def job(self, until, east_until=None, lacks=(), **changes):
        """Write the table as it stood on a date, and return its job."""
        rows = [["id", "lon", "lat", "date", "ndvi", "evi"]]
        for name, place in self.places.items():
            last = east_until if east_until and name.startswith("e") else until
            series = self._series(name, self.losses.get(name, "9999"))
            rows += [[name, *place, *row] for on, row in series if on <= last and on not in lacks]
        settings = {"product": "MOD13Q1", "bands": ["ndvi"], "first_day": 129, "last_day": 241}
        settings |= {"training": None, "lake": self.lake}
        settings = merged(settings, changes)
        return source_job(self._write("points.csv", rows), settings.pop("lake"), **settings)

    def training(self):
        rows = [["sample_id", "longitude", "latitude", "label", "date", "ndvi", "evi"]]
        for n in range(40):
            label, lost = ("Forest", "9999") if n % 2 else ("Pasture", "0")
            rows += [[n, n / 10, 0, label, *row] for _, row in self._series(str(n), lost)[8:16]]
        return {"series": str(self._write("training.csv", rows))}

    def _series(self, name, lost):
        ndvi = np.where(np.array(self.DATES) >= lost, 0.35, 0.85)
        values = np.column_stack([ndvi, np.append(0.85, ndvi[:-1]) - 0.25])
        values += np.random.default_rng([*name.encode()]).normal(0, 0.01, values.shape)
        return [
            (on, [datetime.strptime(on, "%Y-%j").date(), *row])
            for on, row in zip(self.DATES, values.round(4), strict=True)
        ]

    def _write(self, name, rows):
        """An unchanged file keeps its time, or it would count as new."""
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        if not (path := self.folder / name).exists() or path.read_text() != text.getvalue():
            path.write_text(text.getvalue())
        return path
