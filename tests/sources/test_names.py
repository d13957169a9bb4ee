"""GeoTIFFs, however they are named."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
from affine import Affine

from cpd_core import InputError
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.products import PRODUCTS
from cpd_core.sources.catalogue import survey
from cpd_core.sources.imagery import open_imagery
from cpd_core.sources.request import Request
from cpd_core.storage.store import Storage
from cpd_core.synthetic.granules import granule_name, write_hdf4
from flows.cli import main
from tests.helpers import ingested, records_of, upload

equal = np.testing.assert_array_equal

FILES = {
    "earth engine": "{d:%Y_%m_%d}.NDVI.tif",
    "earth engine, in tiles": "sinop_{d:%Y%m%d}_NDVI-0000000000-0000000000.tif",
    "modistsp": "NDVI/MOD13Q1_NDVI_{d:%Y_%j}.tif",
    "the modis package": "MOD13Q1.A{d:%Y%j}.250m_16_days_NDVI.tif",
    "sits": "TERRA_MODIS_012010_NDVI_{d}.tif",
    "first and last day": "MOD13Q1_006_{d}_{last}_NDVI.tif",
    "terra": "X{d:%Y.%m.%d}_ndvi.TIFF",
    "band in the folder": "ndvi/{d:%Y%j}.tif",
    "date in the folder": "{d}/ndvi.tif",
    "a place first": "red_river_ndvi_doy{d:%Y%j}.tif",
    "nasa's, cut": "MOD13Q1.A{d:%Y%j}.h12v10.061.2021001000000_250m_16_days_NDVI_clip.tif",
}
LAYERS = {
    "earth engine": "{d:%Y_%m_%d}_{band}",
    "terra": "MOD13Q1.A{d:%Y%j}.h12v10.061.250m_16_days_{band}",
    "raster": "{band}.X{d:%Y.%m.%d}",
    "appeears": "MOD13Q1.061__250m_16_days_{band}_doy{d:%Y%j}_aid0001",
}


def each_date(record, form, values=None, **options):
    for when, layer in zip(record.dates, record.ndvi if values is None else values, strict=True):
        record.tiff(form.format(d=when, last=when + timedelta(15)), layer, **options)


@pytest.mark.parametrize("style", FILES)
def test_a_file_for_each_date(record, style):
    each_date(record, FILES[style])
    record.reads_right()


@pytest.mark.parametrize("style", LAYERS)
def test_a_stack_of_interleaved_bands(record, style):
    names = [LAYERS[style].format(d=d, band=b) for d in record.dates for b in ("EVI", "NDVI")]
    both = np.stack([record.ndvi // 2, record.ndvi], axis=1).reshape(-1, *record.window.shape)
    record.tiff("export_2024-03-15.tif", both[::-1], names[::-1])
    record.reads_right()
    equal(
        record.read(bands=["evi"])[record.expected > 0], record.expected[record.expected > 0] // 2
    )


def test_a_file_for_each_date_with_all_its_layers(record):
    flags = np.where(record.ndvi == -3000, 3, 1).astype(np.int16)
    layers = np.stack([np.abs(record.ndvi), flags, flags + 140], axis=1)
    each_date(record, "{d}.tif", layers, names=["NDVI", "SummaryQA", "DayOfYear"])
    record.reads_right()


@pytest.mark.parametrize(
    "flags", ["TERRA_MODIS_012010_CLOUD_{d}.tif", "MOD13Q1_Rely_{d:%Y_%j}.tif"]
)
def test_quality_layers_under_other_tools_names(record, flags):
    each_date(record, FILES["sits"], np.abs(record.ndvi))
    each_date(record, flags, np.uint8(record.ndvi == -3000) * 3)
    record.reads_right()


@pytest.mark.parametrize("form", ["Band {n}", "band_{m}", "Band 1", "NDVI_2003_0{n}"])
def test_numbered_layers_yield_to_the_files_name_and_timeline(record, form):
    record.stack(names=[form.format(n=n + 1, m=n) for n in range(6)])
    record.stack(record.ndvi // 2, "ndvi_smooth.tif")
    record.reads_right()


def test_a_cloud_mask_is_no_reliability_and_composite_numbers_are_no_months(record):
    each_date(record, "NDVI_Red_River_cloud_masked_{d}.tif")
    each_date(record, "cloud_mask_{d}.tif", np.full(record.ndvi.shape, 3, np.uint8))
    record.reads_right()
    record.tiff("NDVI_2003_13.tif", record.ndvi[0])
    with pytest.raises(InputError, match="numbered by composite"):
        record.read()


@pytest.mark.parametrize(
    ("form", "source"),
    [
        (
            "vi_{d:%d-%m-%Y}.tif",
            {"pattern": "{band}_{day}-{month}-{year}", "columns": {"ndvi": "vi"}},
        ),
        ("s{d:%y%j}.tif", {"pattern": "s{yy}{doy}.tif", "band": "NDVI"}),
        ("{d:%Y}/NDVI x {d:%b %d}.tif", {"pattern": "{year}/{band} * {month} {day}"}),
        ("{d}.tif", {"band": "ndvi"}),
    ],
)
def test_any_other_name_is_shown_and_a_setting_reads_it(record, form, source):
    each_date(record, form)
    with pytest.raises(InputError, match=r"If \S.*tif is imagery, a name such as .*source.pattern"):
        record.read()
    record.reads_right(source=source)


def test_a_pattern_knows_the_months_that_a_table_does(record):
    each_date(record, "ndvi_{d:%d-%b-%Y}.tif")
    for file in [*record.folder.glob("*May*")]:
        file.rename(file.with_name(file.name.replace("May", "mai")))
    assert any(record.folder.glob("*mai*"))
    record.reads_right(source={"pattern": "{band}_{day}-{month}-{year}"})


def test_a_derived_layer_is_left_out_with_a_warning(record):
    each_date(record, "ndvi_{d}.tif")
    each_date(record, "ndvi_sd_{d}.tif", record.ndvi // 9)
    record.reads_right()
    request = Request.of(record.job())
    assert "ndvi_sd_2003-05-09.tif" in open_imagery(request, survey(request)).warnings[0]


@pytest.mark.parametrize(
    ("name", "form", "message"),
    [
        (
            "ndvi.tif",
            "MOD13Q1.A{year}{d:%j}_NDVI",
            "'MOD13Q1.A2002129_NDVI' where its timeline has 2003",
        ),
        ("ndvi.tif", "{d}_EVI", "named for ndvi, but has the layer '2003-05-09_EVI'"),
        ("ndvi.tif", "MOD13A1_{d}", "is MOD13A1, and not MOD13Q1"),
        ("x.tif", "{d}_500m_16_days_NDVI", "a band of MOD13A1"),
        ("MOD15A2H_ndvi.tif", "{d}", "is MOD15A2H, which cpd does not read"),
    ],
)
def test_names_of_files_and_layers_must_agree(record, name, form, message):
    record.stack(name=name, names=[form.format(d=d, year=d.year - 1) for d in record.dates])
    with pytest.raises(InputError, match=message):
        record.read()


def test_a_files_date_must_be_its_layers(record):
    each_date(record, "ndvi_{d}.tif", names=["2003_05_09_NDVI"])
    with pytest.raises(InputError, match="'2003_05_09_NDVI' where its name has 2003-05-25"):
        record.read()


@pytest.mark.parametrize(
    "form",
    [
        "{p}_NDVI_{d:%Y_%j}.tif",
        "{s}_MODIS_NDVI_{d}.tif",
        "{s}/ndvi_{d}.tif",
        "{p}_061/ndvi_{d}.tif",
    ],
)
def test_terra_and_aqua_in_one_folder(record, form):
    for p, s, shift in ("MOD13Q1", "TERRA", 0), ("MYD13Q1", "AQUA", 8):
        for when, layer in zip(record.dates, record.ndvi, strict=True):
            record.tiff(
                form.format(p=p, s=s, d=when + timedelta(shift)), layer[:: -1 if shift else 1]
            )
    record.reads_right()
    record.ndvi = record.ndvi[:, ::-1]
    record.reads_right(product="MYD13Q1", last_day=169)


def test_terra_and_aqua_in_one_stack(record):
    dates = [when + timedelta(shift) for when in record.dates for shift in (0, 8)]
    record.tiff("ndvi.tif", record.ndvi.repeat(2, axis=0), [*map(str, dates)])
    record.reads_right()
    names = [f"{'MYD' if n % 2 else 'MOD'}13Q1_NDVI_{when}" for n, when in enumerate(dates)]
    record.tiff("named.tif", record.ndvi.repeat(2, axis=0), names)
    record.reads_right("named.tif")
    assert record.read("ndvi.tif", dates=[129, 137, 145], last_day=145).shape == (48, 6)


@pytest.mark.parametrize(
    ("product", "day", "form"),
    [
        ("MOD13Q1", 15, "ndvi_{d}.tif"),
        ("MOD13A3", 15, "ndvi_{d}.tif"),
        ("MOD13Q1", 1, "NDVI_{d:%Y_%m}.tif"),
    ],
)
def test_monthly_composites_keep_their_dates(record, product, day, form):
    record.dates = [date(year, month, day) for year in (2003, 2004) for month in (5, 6, 7)]
    record.grid = PRODUCTS[product].grid
    record.window = Window(
        top := 10 * record.grid.tile_size, left := 12 * record.grid.tile_size, top + 6, left + 8
    )
    each_date(record, form)
    record.reads_right(product=product, first_day=121, last_day=212)


def test_one_date_off_the_calendar_is_refused(record):
    record.dates[1] += timedelta(1)
    record.stack()
    with pytest.raises(InputError, match="has the date 2003-05-26, but MOD13Q1 comes every 16"):
        record.read()


@pytest.mark.parametrize(
    ("product", "prefix", "days"),
    [
        ("MOD13A1", "500m 16 days", (129, 129)),
        ("MYD13A2", "1 km 16 days", (137, 137)),
        ("MOD13A3", "1 km monthly", (121, 122)),
        ("MYD09Q1", None, (129, 129)),
    ],
)
def test_more_products(record, product, prefix, days):
    grid = PRODUCTS[product].grid
    tile = Tile(12, 10)
    top, left, _, _ = grid.window(tile)
    layers = {
        "sur_refl_b01": [300] * 3,
        "sur_refl_qc_250m": [8 << 8, 8 << 4, 0],
        "sur_refl_state_250m": [8, 8, 9],
    }
    if prefix:
        layers = {
            f"{prefix} red reflectance": [300, -1000, 300],
            f"{prefix} pixel reliability": [1, 0, 3],
        }
    layers = {name: np.int16([values]) for name, values in layers.items()}
    for name in product, PRODUCTS[product].twins[0]:
        for year, day in zip((2003, 2004), days, strict=True):
            path = (
                record.folder
                / f"{granule_name(name, date(year, 1, 1) + timedelta(day - 1), tile)}.hdf"
            )
            write_hdf4(path, grid, Window(top, left, top + 1, left + 3), layers)
    found = record.read(product=product, bands=["red"], first_day=days[0], last_day=days[0])
    equal(found.T, [[300, np.nan, np.nan]] * 2)


@pytest.mark.parametrize(
    "change", [Affine.scale(1 / 3), Affine.translation(0.1, 0.1) @ Affine.scale(1 / 3)]
)
@pytest.mark.parametrize("crs", ["+proj=sinu +R=6371007.181", "+proj=sinu +datum=WGS84"])
def test_a_sinusoidal_raster_off_the_grid_is_sampled(record, change, crs):
    record.stack(
        record.ndvi.repeat(3, 1).repeat(3, 2), transform=record.transform @ change, crs=crs
    )
    record.reads_right()
    assert "was sampled" in records_of(record.job())[1][0].notes[-1]


def test_a_stack_on_s3_is_fetched_once(record, s3, proxy):
    size = record.stack(interleave="pixel").stat().st_size
    upload(Storage(), record.folder, s3)
    record.reads_right(s3)
    assert sum(request.received for request in proxy.fetched("ndvi.tif")) == size


def test_every_page_of_a_stac_result_is_read(record, site):
    each_date(record, "ndvi_{d}.tif")
    items = [{"assets": {"ndvi": {"href": f"ndvi_{when}.tif"}}} for when in record.dates]

    def save(**first):
        (record.folder / "1.json").write_text(json.dumps({"features": items[:2], **first}))
        (record.folder / "2.json").write_text(json.dumps({"features": items[2:]}))

    save(links=[{"rel": "next", "href": site.signed("2.json")}], numberMatched=6)
    record.reads_right("1.json")
    for first in (
        {"numberMatched": 6},
        {"links": [{"rel": "next", "href": "2.json", "method": "POST"}]},
    ):
        save(**first)
        with pytest.raises(InputError, match="Save every page"):
            record.read("1.json")


@pytest.mark.parametrize(
    ("name", "head", "message"),
    [
        ("ndvi.tif", b"\0\0\0\x0cjP  \r\n", "seems to be a JPEG 2000 image"),
        ("ndvi.dat", b"CDF\1\0\0", "seems to be a NetCDF file.*must end in .nc"),
        ("ndvi_2003-05-09.tif", b"<!DOCTYPE html>", "seems to be a web page"),
        ("ndvi.nc", b"II*\0\x08", "seems to be a TIFF"),
        ("ndvi.nc", b"\x89HDF\r\n\x1a\n", "is truncated"),
    ],
)
def test_a_refusal_says_what_the_file_seems_to_be(record, capsys, name, head, message):
    (record.folder / name).write_bytes(head)
    with pytest.raises(InputError, match=message):
        ingested(record.job(name))
    assert main(["inspect", str(record.folder / name)]) == 2
    assert message.partition(".*")[0] in capsys.readouterr().err


def test_numbered_layers_are_bands_only_if_the_file_has_all(record):
    settings = {"product": "MOD09A1", "bands": ["nir"], "dates": [129, 145, 161]}
    values = np.stack([record.ndvi // 2] + [record.ndvi] * 6, axis=1)
    each_date(record, "{d}.tif", values, names=[f"Band {n}" for n in range(1, 8)])
    assert np.nanmin(record.read(**settings)) >= 2000
    each_date(record, "{d}.tif", values[:, :4], names=[f"Band {n}" for n in range(1, 5)])
    with pytest.raises(InputError, match="no date and band can be told"):
        record.read(**settings)


def test_a_place_named_for_a_colour_is_no_band(record):
    record.tiff("Blue_Mountains.tif", names=[f"{when:%Y_%m_%d}_NDVI" for when in record.dates])
    record.reads_right()


def test_an_index_with_a_band_number_is_not_taken_for_red(record):
    each_date(record, "NDVI_{d}_b1.tif")
    with pytest.raises(InputError, match="no date and band can be told"):
        record.read(bands=["red"])
