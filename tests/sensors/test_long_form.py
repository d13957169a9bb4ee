"""The view `observations`."""

from datetime import date

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cpd_core.lake.long_form import create_view
from cpd_core.lake.runs import read_run
from tests.helpers import query
from tests.sensors.made import job_for


def test_a_modis_lake_has_a_row_for_each_value(scene_lake):
    bands = read_run(scene_lake).selection.bands
    wide = query(scene_lake, "from pixel_years").to_pandas().set_index(["row", "col", "year"])
    long = query(scene_lake, "from observations").to_pandas()
    assert {*long.sensor} == {"MCD43A4"}
    assert (pd.to_datetime(long.date).dt.year == long.year).all()
    long["day"] = pd.to_datetime(long.date).dt.day_of_year
    again = long.pivot(index=["row", "col", "year"], columns="day", values=[*bands])
    again.columns = [f"{band}_{day}" for band, day in again.columns]
    expected = wide.filter(regex=r"_\d{3}$").dropna(how="all").sort_index()
    pd.testing.assert_frame_equal(again, expected, check_like=True, check_dtype=False)


def test_many_tile_years_each_with_its_own_images(tmp_path):
    files, expected = [], []
    for tile in range(10):
        for year in range(1985, 2025):
            path = tmp_path / f"tile={tile}/year={year}/version=a/p0000.parquet"
            path.parent.mkdir(parents=True)
            place = {"row": 0, "col": 0, "lon": 0.0, "lat": 0.0, "point_id": "a"}
            cells = {f"{band}_{tile + 1:03}_oli": year + tile for band in ("red", "nir")}
            pq.write_table(pa.Table.from_pylist([place | cells]), path)
            files.append(str(path))
            expected.append((tile, date(year, 1, tile + 1), "OLI", year + tile))
    connection = duckdb.connect()
    create_view(connection, files, job_for("unused", "Landsat", bands=["red", "nir"]).selection)
    found = connection.sql("select tile, date, sensor, nir from observations order by all")
    assert found.fetchall() == expected
