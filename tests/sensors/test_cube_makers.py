"""Cubes in the shapes that odc-stac 0.5, stackstac 0.5 and Xee give them."""

from datetime import date

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from affine import Affine

from cpd_core import InputError, detect_cube
from cpd_core.cube import _job_of
from cpd_core.observations import MISSING
from cpd_core.pipeline.plan import lake_of
from cpd_core.sources.cubes import Cube
from tests.helpers import query, run_directly
from tests.sensors.made import (
    BANDS,
    CLEAR,
    CLOUD,
    NAMES,
    dates_in,
    dn,
    forest,
    job_for,
    saved,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATES, SHAPE = dates_in(range(2018, 2024)), (5, 6)
TRUE = forest(np.random.default_rng(1), DATES, 30, 3, date(2021, 1, 1))
TIMES = pd.to_datetime(DATES) + pd.Timedelta(hours=14)
KEYS = ["blue", "green", "red", "nir08", "swir16", "swir22"]
WEST, NORTH = 600_000, 8_800_020
SEASON = {"first_day": 121, "last_day": 265}


def stored(product, offset=0):
    """Values (time, band, y, x) with the mask last. The last pixel of the first image is cloud."""
    bands, good, bad = (dn(TRUE), CLEAR, CLOUD) if product == "Landsat" else (TRUE + offset, 4, 9)
    mask = np.full((len(DATES), 30, 1), good)
    mask[0, -1] = bad
    return np.concatenate([bands, mask], axis=2).transpose(0, 2, 1).reshape(-1, 7, *SHAPE)


def axes(at=0.5, shift=0):
    return {
        "y": NORTH + shift - 30.0 * (np.arange(SHAPE[0]) + at),
        "x": WEST + shift + 30.0 * (np.arange(SHAPE[1]) + at),
    }


def odc(product, offset=0):
    """Integers as the files have them. Nothing names the sensor."""
    names = [*KEYS, "qa_pixel" if product == "Landsat" else "scl"]
    layers = {
        name: (("time", "y", "x"), values, {"nodata": int(name == "qa_pixel")})
        for name, values in zip(
            names, stored(product, offset).astype("u2").swapaxes(0, 1), strict=True
        )
    }
    crs = pyproj.CRS(32721)
    reference = (), 32721, crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    return xr.Dataset(layers, axes() | {"time": TIMES, "spatial_ref": reference})


def stackstac(product, offset=0, shift=0):
    """One array of floats, scaled by `raster:bands`, with the corners of pixels as coordinates."""
    values, is_landsat = stored(product, offset).astype(float), product == "Landsat"
    values[:, :6] = values[:, :6] * 2.75e-5 - 0.2 if is_landsat else values[:, :6] * 1e-4 - 0.1
    form = "LC08_L2SP_227068_{:%Y%m%d}_02_T1" if is_landsat else "S2A_21LXH_{:%Y%m%d}_0_L2A"
    coords = axes(0, shift) | {
        "time": TIMES,
        "id": ("time", [form.format(when) for when in DATES]),
        "band": [*KEYS, "qa_pixel" if is_landsat else "scl"],
        "raster:bands": ("band", [{"nodata": 0}] * 7),
        "platform": "landsat-8" if is_landsat else "sentinel-2a",
        "proj:shape": np.array({*SHAPE}),
        "epsg": 32721,
    }
    transform = Affine(30, 0, WEST + shift, 0, -30, NORTH + shift)
    attrs = {"spec": object(), "crs": "epsg:32721", "transform": transform, "resolution": 30.0}
    return xr.DataArray(values, coords, ("time", "band", "y", "x"), "stackstac-2a5a1e93", attrs)


def xee(product, sensor="OLI", old=False):
    """Floats with Earth Engine's names. Its `scale_factor` is the size of a pixel."""
    names = [*NAMES[sensor], "QA_PIXEL"] if product == "Landsat" else [*NAMES["MSI"], "SCL"]
    layers = dict(zip(names, stored(product).astype("f4").swapaxes(0, 1), strict=True))
    if product == "Landsat":
        others = ["SR_B1", "ST_B10"] if sensor == "OLI" else ["ST_B6"]
        layers |= dict.fromkeys(others, layers["SR_B2"])
    variables = {
        name: xr.Variable(
            ("time", "y", "x"), values, {"id": name, "crs": "EPSG:32721"}, {"scale_factor": 30.0}
        )
        for name, values in layers.items()
    }
    cube = xr.Dataset(variables, axes() | {"time": TIMES}, {"crs": "EPSG:32721"})
    return (
        cube.isel(y=slice(None, None, -1)).rename(x="X", y="Y").transpose("time", "X", "Y")
        if old
        else cube
    )


SINCE_2022 = 1000 * (TIMES > "2022-01-25")[:, None, None]
CUBES = {
    "odc-stac, Landsat": ("Landsat", lambda: odc("Landsat")),
    "odc-stac, Planetary Computer": ("Sentinel-2", lambda: odc("Sentinel-2", SINCE_2022)),
    "stackstac, Landsat": ("Landsat", lambda: stackstac("Landsat")),
    "stackstac, offset taken out once": ("Sentinel-2", lambda: stackstac("Sentinel-2", 1000)),
    "stackstac, twice from 2022": (
        "Sentinel-2",
        lambda: stackstac("Sentinel-2", 1000 - SINCE_2022),
    ),
    "Xee, Landsat 8": ("Landsat", lambda: xee("Landsat")),
    "Xee, Landsat 7": ("Landsat", lambda: xee("Landsat", "ETM+")),
    "Xee before 0.1, Sentinel-2": ("Sentinel-2", lambda: xee("Sentinel-2", old=True)),
}


def values_read(data, **settings):
    """(date, pixel, band) as `detect_cube` reads them, with north up."""
    cube = Cube.of(data)
    found, _ = cube.observations(*_job_of(settings, cube, False))
    assert (found.dates, found.bands) == (DATES, (*BANDS,))
    north_first = np.argsort(-data[cube.axes[0]].values)
    return (
        found.values.reshape(6, -1, *SHAPE)[:, :, north_first].reshape(6, -1, 30).transpose(1, 2, 0)
    )


def expected():
    values = TRUE.copy()
    values[0, -1] = MISSING
    return values


def save(cube, path):
    """With what neither format can hold left out, as a user must."""
    cube = cube.drop_vars([name for name, c in cube.coords.items() if c.dtype == object])
    cube.attrs.pop("spec", None)
    if "transform" in cube.attrs:
        cube.attrs["transform"] = [*cube.attrs["transform"][:6]]
    if path.suffix == ".nc":
        cube.to_netcdf(path, engine="h5netcdf")
    else:
        cube.to_zarr(path, zarr_format=2)
    return path


def run_on(path, product):
    job = job_for(path, product, path.parent / "lake", first_year=2018, **SEASON)
    run_directly(job)
    (status,) = path.parent.glob("lake/maps/*/*_status.tif")
    with rasterio.open(status) as file:
        return lake_of(job), file.transform


@pytest.mark.parametrize("name", CUBES)
def test_detect_cube_needs_no_setting(name):
    cube = CUBES[name][1]()
    np.testing.assert_array_equal(values_read(cube), expected())
    found = detect_cube(cube, **SEASON).first_loss_year
    years = found.sortby(found.dims[0], ascending=False).fillna(0).values.ravel()
    assert years.tolist() == [2021] * 3 + [0] * 27


@pytest.mark.parametrize(
    ("name", "suffix"), [(name, (".nc", ".zarr")[n % 2]) for n, name in enumerate(CUBES)]
)
def test_a_job_reads_the_saved_cube(tmp_path, no_report, name, suffix):
    product, make = CUBES[name]
    lake, transform = run_on(save(make(), tmp_path / f"cube{suffix}"), product)
    found = query(lake, f"select {', '.join(BANDS)} from observations order by date, row, col")
    np.testing.assert_array_equal(found.to_pandas(), np.delete(TRUE.reshape(-1, 6), 29, axis=0))
    assert transform.almost_equals(Affine(30, 0, WEST, 0, -30, NORTH))


def test_stackstacs_corners_on_landsats_own_edges(tmp_path, no_report):
    _, transform = run_on(save(stackstac("Landsat", shift=15), tmp_path / "cube.nc"), "Landsat")
    assert transform.almost_equals(Affine(30, 0, WEST + 15, 0, -30, NORTH + 15))


def test_the_result_for_a_stackstac_cube_can_be_saved(tmp_path):
    result = detect_cube(stackstac("Landsat"))
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "result.nc", engine="h5netcdf") as again:
        xr.testing.assert_equal(again.first_loss_year, result.first_loss_year)


def test_the_rows_of_one_pass_fill_each_others_gaps():
    north, south = stackstac("Landsat"), stackstac("Landsat")
    north[:, :, 3:], south[:, :, :2] = np.nan, np.nan
    south["time"] = TIMES + pd.Timedelta(seconds=24)
    both = xr.concat([north, south], "time", coords="minimal", compat="override").sortby("time")
    np.testing.assert_array_equal(values_read(both), expected())


def test_a_cloudy_image_of_reflectance_is_not_taken_for_landsats_own_values():
    cube, values = odc("Landsat"), expected()
    for n, key in enumerate(KEYS):
        cube[key][:] = TRUE[..., n].reshape(-1, *SHAPE)
        cube[key][4, 1:] = 8000
    cube["qa_pixel"][4, 1:], values[4, SHAPE[1] :] = CLOUD, MISSING
    np.testing.assert_array_equal(values_read(cube), values)


def test_the_wrong_product_is_refused():
    with pytest.raises(InputError, match='Set product = "Sentinel-2"'):
        detect_cube(stackstac("Sentinel-2"), product="Landsat")
    with pytest.raises(InputError, match='Set product = "Landsat"'):
        detect_cube(odc("Landsat"), product="MOD09A1")


def test_a_landsat_jobs_model_works_on_a_cube(tmp_path, rng, no_report):
    dates = dates_in([2019, 2020])
    samples = pd.DataFrame(
        dn(forest(rng, dates, 60, 30, date.min)).reshape(-1, 6), columns=NAMES["OLI"]
    ).assign(date=np.repeat(dates, 60), id=[*range(60)] * 6, SPACECRAFT_ID="LANDSAT_8")
    samples["label"] = np.where(samples.id < 30, "Pasture", "Forest")
    job = job_for(
        save(odc("Landsat"), tmp_path / "cube.nc"),
        "Landsat",
        tmp_path / "lake",
        first_year=2018,
        step_days=48,
        training={"series": str(saved(samples, tmp_path / "samples.csv"))},
        **SEASON,
    )
    model = lake_of(job).model(run_directly(job).model)
    found = detect_cube(stackstac("Landsat"), model)
    assert found.to_class.values.ravel().tolist() == ["Pasture"] * 3 + [""] * 27
    assert found.change_year.values[0, :3].tolist() == [2021] * 3
    of_job = query(lake_of(job), "select p_change from changes order by row, col")
    np.testing.assert_allclose(found.p_change.values.ravel(), of_job[0], atol=1e-4)
