"""A job for MODIS or VIIRS refuses other sensors by their names, and never its own."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from pyproj import Transformer
from rasterio.warp import Resampling, reproject
from scipy import ndimage

from cpd_core import InputError, detect_cube
from cpd_core.grid.sinusoidal import CRS
from cpd_core.pipeline.plan import make_plan
from cpd_core.preview.draft import draft_job
from cpd_core.preview.inspect import inspect_path
from tests.helpers import ingested, source_job

UTM = "EPSG:32721"
PASSES = [date(2019, 1, 3) + timedelta(16 * n) for n in range(46)]


def assert_refused(path, message):
    """By a job for MODIS or VIIRS. A sensor that cpd does not read is refused with no job too."""
    asks = [
        lambda name=name: make_plan(source_job(path, "no-lake", product=name, training=None))
        for name in ("MCD43A4", "MOD13Q1", "VNP13A1")
    ]
    if not any(f"imagery of {name}" in message for name in ("Landsat", "Sentinel-2", "HLS")):
        asks.append(lambda: inspect_path(str(path), None))
        asks.append(lambda: draft_job(str(path), None, None, None))
    for ask in asks:
        with pytest.raises(InputError, match=message):
            ask()


def in_utm(record, name, values, metres=463, **options):
    place = Affine(metres, 0, 660_000, 0, -metres, 8_700_000)
    return record.tiff(name, values, transform=place, crs=UTM, **options)


@pytest.mark.parametrize(
    ("sensor", "form", "layers"),
    [
        ("Landsat", "LC08_L2SP_227068_{d:%Y%m%d}_20210101_02_T1_{}.TIF", ["SR_B4", "SR_B5"]),
        ("Landsat", "LE7227068{d:%Y%j}CUB00_{}.tif", ["B3", "B4"]),
        ("Landsat", "{d}/{}.tif", ["SR_B4", "QA_PIXEL"]),
        ("Landsat", "landsat8_{d}_{}.tif", ["ndvi"]),
        ("HLS", "HLS.S30.T21LXH.{d:%Y%j}T140051.v2.0.{}.tif", ["B04", "B8A"]),
        ("HLS", "HLSL30.020_{}_doy{d:%Y%j}_aid0001_21N.tif", ["B04", "B05"]),
        ("Sentinel-2", "S2B_21LXH_{d:%Y%m%d}_0_L2A/{}.tif", ["B02", "B04", "AOT"]),
        ("Sentinel-2", "S2B_T21LXH_{d:%Y%m%d}T140051_L2A/{}.tif", ["red", "nir"]),
        ("Sentinel-2", "T21LXH_{d:%Y%m%d}T140051_{}_10m.jp2", ["B02", "B04"]),
        ("Sentinel-2", "SENTINEL2A_{d:%Y%m%d}-090107-511_L2A_T21LXH_C_V1-0_FRE_{}.tif", ["B4"]),
        ("Sentinel-2", "farm_{d}_{}.tif", ["B02", "B04", "B08"]),
        ("CBERS", "CBERS-4_WFI_022024_{}_{d}.tif", ["NDVI"]),
    ],
)
def test_folders_even_with_pixels_of_our_size(record, sensor, form, layers):
    for when, layer in ((when, layer) for when in PASSES[9:11] for layer in layers):
        in_utm(record, form.format(layer, d=when), record.ndvi[0])
    fix = ", which cpd does not read" if sensor == "CBERS" else f'. Set product = "{sensor}"'
    assert_refused(record.folder, f"imagery of {sensor}{fix}")


@pytest.mark.parametrize(
    ("sensor", "name", "header", "row"),
    [
        ("Landsat", "points.csv", "SR_B4,SR_B5", "8000,20000"),
        ("Landsat", "points.csv", "system:index,ndvi", "LC08_227068_{d:%Y%m%d}_0,0.8"),
        ("Landsat", "points.csv", "satellite,red,nir", "LANDSAT_8,300,3000"),
        ("Landsat", "points.csv", "band,value", "SR_B4,8000"),
        ("Landsat", "landsat.csv", "red,nir", "300,3000"),
        ("Sentinel-2", "points.csv", "B2,B4,B8", "200,300,3000"),
        ("Sentinel-2", "points.csv", "red,nir,scl", "300,3000,4"),
        ("HLS", "points.csv", "HLSS30_020_B04,HLSS30_020_Fmask", "0.03,64"),
    ],
)
def test_tables(tmp_path, sensor, name, header, row):
    rows = [f"-55,-11,{when},{row.format(d=when)}" for when in PASSES]
    (tmp_path / name).write_text("\n".join([f"lon,lat,date,{header}", *rows]))
    assert_refused(tmp_path / name, f"{name} is imagery of {sensor}")


def test_a_table_that_is_older_than_modis(tmp_path):
    rows = [f"-55,-11,{when - timedelta(7400)},300" for when in PASSES]
    (tmp_path / "points.csv").write_text("\n".join(["lon,lat,date,red", *rows]))
    assert_refused(tmp_path, "imagery of Landsat")


@pytest.mark.parametrize(
    ("sensor", "layers", "attrs"),
    [
        ("Sentinel-2", ["B4", "B8A"], {}),
        ("Landsat", ["red", "qa_pixel"], {}),
        ("Landsat", ["red"], {"platform": "landsat-8"}),
        ("SPOT-5 VEGETATION", ["ndvi"], {"platform": "SPOT-5", "sensor": "VEGETATION"}),
    ],
)
def test_cubes(record, sensor, layers, attrs):
    cube = xr.Dataset(dict.fromkeys(layers, record.cube().ndvi), attrs=attrs)
    cube.to_netcdf(record.folder / "cube.nc", engine="h5netcdf")
    assert_refused(record.folder / "cube.nc", f"cube.nc is imagery of {sensor}")
    with pytest.raises(InputError, match=f"The cube is imagery of {sensor}"):
        detect_cube(cube, product="MOD13Q1")


@pytest.mark.parametrize(
    ("sensor", "item"),
    [
        ("Sentinel-2", {"id": "S2B_21LXH_20190529_0_L2A"}),
        ("Landsat", {"id": "7", "properties": {"platform": "LANDSAT_7"}}),
        ("terra aster", {"properties": {"platform": "terra", "instruments": ["aster"]}}),
    ],
)
def test_stac_items_before_any_asset_is_asked_for(tmp_path, sensor, item):
    assets = {"red": {"href": "absent/red.tif"}}
    (tmp_path / "item.json").write_text(json.dumps(item | {"assets": assets}))
    assert_refused(tmp_path / "item.json", f"imagery of {sensor}")


def test_a_list_of_links_and_a_collection(tmp_path):
    (tmp_path / "links.txt").write_text("absent/LC08_L2SP_227068_20190529_20200101_02_T1_SR_B4.TIF")
    assert_refused(tmp_path / "links.txt", "imagery of Landsat")
    draft = draft_job("http://127.0.0.1/collections/sentinel-2-l2a", [0, 0, 1, 1], None, None)
    assert draft.product.name == "Sentinel-2"
    with pytest.raises(InputError, match="imagery of CBERS"):
        draft_job("http://127.0.0.1/collections/cbers4-mux", [0, 0, 1, 1], None, None)


@pytest.mark.parametrize(
    ("sensor", "paths"),
    [
        ("Landsat", ["bolivia", "noatak", "myanmar/series/landsat*", "stac/*_L[CET]0*"]),
        ("Sentinel-2", ["romania", "myanmar/series/sentinel*", "stac/*_S2*"]),
        ("HLS", ["stac/*HLS*"]),
    ],
)
def test_real_files(data, sensor, paths):
    for pattern in paths:
        found = [*data.glob(pattern)]
        assert found
        for path in found:
            with pytest.raises(InputError, match=f"imagery of {sensor}"):
                make_plan(source_job(path, "no-lake", training=None))


@pytest.mark.parametrize(
    "name",
    [
        "Sentinel_Peak/ndvi.tif",
        "sentinel-2/ndvi.tif",
        "HLS_S30_comparison/ndvi.tif",
        "LC08_L2SP_227068_20190529_20200101_02_T1/ndvi.tif",
        "landsat_plots_ndvi.tif",
        "SCL_ndvi.tif",
        "S2_B8_ndvi.tif",
    ],
)
def test_a_name_that_only_resembles_another_sensors(record, name):
    record.tiff(name, names=[f"{when}_NDVI" for when in record.dates])
    record.tiff("fmask.tif", record.ndvi[0])
    record.reads_right()


def test_a_scene_beside_our_imagery_is_left_out(record):
    record.stack()
    in_utm(record, "LT05_L2SP_227068_20030509_20200101_02_T1_SR_B4.TIF", record.ndvi[0], 30)
    record.reads_right()
    assert "Ignored (imagery of Landsat" in inspect_path(str(record.folder), None)


def test_our_series_at_places_that_were_labelled_from_landsat(record):
    rows = [f"-55,-11,{when},8000,Landsat8,LC82270682019149LGN00,SCL" for when in record.dates]
    header = "lon,lat,date,ndvi,satellite,scene_id,scl"
    (record.folder / "landsat_plots.csv").write_text("\n".join([header, *rows]))
    assert record.read().tolist() == [[8000] * 6]


@pytest.mark.parametrize("smooth", [0, 1])
@pytest.mark.parametrize("name", ["ndvi.tif", "MOD13Q1_ndvi.tif"])
def test_detail_at_30_m_is_never_thinned(record, rng, name, smooth):
    land = ndimage.gaussian_filter(rng.normal(7000, 500, (6, 100, 100)), (0, smooth, smooth))
    in_utm(record, name, np.int16(land), 30, names=[f"{when}_NDVI" for when in record.dates])
    for ask in record.read, lambda: inspect_path(str(record.folder), None):
        with pytest.raises(InputError, match=r"has 30 m pixels.*only one in 59 would be kept"):
            ask()


def test_a_30_m_clip_in_one_corner_of_its_raster(record, rng):
    land = np.full((6, 600, 600), -9999, np.int16)
    land[:, :40, -40:] = rng.integers(6000, 9000, (6, 40, 40))
    in_utm(record, record.stack().name, land, 30)
    with pytest.raises(InputError, match="has 30 m pixels"):
        record.read()


def test_a_plain_30_m_stack_is_not_taken_for_enlarged_modis(record):
    in_utm(record, record.stack().name, np.full((6, 100, 100), 8000, np.int16), 30)
    with pytest.raises(InputError, match="has 30 m pixels"):
        record.read()


@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic"])
@pytest.mark.parametrize(("crs", "size"), [(UTM, 30), ("EPSG:4326", 0.00027), (UTM, 60)])
def test_modis_that_was_exported_at_a_finer_scale(record, rng, method, crs, size):
    record.ndvi = rng.integers(6000, 9000, (6, 24, 24), np.int16)
    middle = Transformer.from_crs(CRS, crs, always_xy=True).transform(*record.transform @ (12, 12))
    side = 40 if size == 60 else 80
    place = Affine.translation(*middle) @ Affine.scale(size, -size)
    place @= Affine.translation(-side / 2, -side / 2)
    export = np.zeros((6, side, side), np.int16)
    places = {"src_transform": record.transform, "dst_transform": place, "src_crs": CRS}
    reproject(record.ndvi, export, dst_crs=crs, resampling=Resampling[method], **places)
    record.stack(export, transform=place, crs=crs)
    pixels, _, x = ingested(record.job())
    own = record.ndvi[:, pixels.rows - record.window.top, pixels.cols - record.window.left]
    assert len(pixels) > 90
    assert np.abs(x.reshape(-1, 6) - own.T).mean() <= (0 if method == "nearest" else 150)


@pytest.mark.parametrize(("metres", "product"), [(250, "13Q1"), (500, "13A1"), (1000, "13A3")])
def test_the_guessed_product_has_the_files_pixels(record, metres, product):
    months = [f"2003-{month:02}-01_NDVI" for month in range(4, 10)]
    in_utm(record, "ndvi.tif", record.ndvi, metres, names=months)
    assert f"Product  MOD{product}" in inspect_path(str(record.folder), None)


def test_250_m_is_not_thinned_to_1_km(record):
    record.stack()
    with pytest.raises(InputError, match=r"232 m pixels.*one in 16.*Set `product`"):
        record.read(product="MOD13A2")
