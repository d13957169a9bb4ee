"""Values that do not suit what they are said to be."""

import numpy as np
import pytest
import rasterio

from cpd_core import InputError
from cpd_core.modis.region import Region
from cpd_core.pipeline.gaps import gap_warnings
from tests.helpers import receipts_of


def warnings_of(record):
    setup, receipts = receipts_of(record.job())
    return " ".join(gap_warnings(setup, Region(record.grid), receipts))


@pytest.mark.parametrize("fill", [0, -1, -999, 9999])
@pytest.mark.parametrize("kind", [np.int16, np.float32])
def test_fill_that_is_not_declared_stops_the_run(record, fill, kind):
    record.stack(np.where(record.ndvi == -3000, fill, record.ndvi).astype(kind))
    with pytest.raises(InputError, match=rf"set source.nodata = \[{fill}\]"):
        record.read()
    record.reads_right(source={"nodata": fill})
    assert (record.read(source={"nodata": []}) == fill).sum() == (record.ndvi == -3000).sum()


@pytest.mark.parametrize("fill", [-32767, -9999, -999, 65535, 6.5535, -3.4e38, -0.3])
def test_any_usual_fill_among_fractions(record, fill):
    record.stack(np.float32(np.nan_to_num(record.fractions, nan=fill)))
    record.reads_right()


def test_nodata_spares_the_quality_layers_zeros(record):
    record.stack(record.ndvi.clip(0))
    record.stack(np.zeros_like(record.ndvi), "reliability.tif", nodata=0)
    record.reads_right(source={"nodata": [0]})


@pytest.mark.parametrize(
    ("factor", "kind", "message"),
    [
        (0.01, np.int16, "too low for land.*source.scale"),
        (0.1, np.int16, "too low for land"),
        (0.01, np.int8, "holds bytes"),
        (0.01, np.float32, "units cannot be told"),
        (1e-8, np.float64, "too low for land"),
        (10, np.int32, "too high"),
        (1e4, np.int32, "too high"),
        (1e4, np.float64, "terra.*1e-8"),
    ],
)
def test_another_scale_is_refused_until_it_is_given(record, factor, kind, message):
    record.ndvi = record.ndvi // 100 * 100
    stored = record.ndvi * float(factor)
    record.stack(stored.astype(kind) if factor < 1e-4 else stored.round().astype(kind))
    with pytest.raises(InputError, match=message):
        record.read()
    record.reads_right(source={"scale": 1e-4 / factor})


def test_a_files_own_scale_and_offset_are_applied(record):
    record.ndvi = np.where(record.ndvi < 0, -3000, record.ndvi // 40 * 40)
    stored = np.where(record.ndvi < 0, 255, (record.ndvi + 800) // 40).astype(np.uint8)
    with rasterio.open(record.stack(stored, nodata=255), "r+") as tiff:
        tiff.scales, tiff.offsets = [0.004] * 6, [-0.08] * 6
    record.reads_right()


def test_one_date_in_per_cent_stops_the_run(record):
    record.ndvi[4] = np.where(record.ndvi[4] < 0, -3000, record.ndvi[4] // 100)
    record.stack()
    with pytest.raises(InputError, match="on 2004-05-24, all of ndvi lies from 1 to 100"):
        record.read()


def test_zeros_in_one_band_alone_are_fill_too(record):
    record.stack(record.ndvi.clip(0), "nir.tif")
    record.stack(np.abs(record.ndvi) // 9, "red.tif")
    with pytest.raises(InputError, match="of nir is exactly 0"):
        record.read(bands=["red", "nir"])


def test_a_quality_word_that_was_saved_as_floats(record):
    record.stack(record.ndvi, "nir.tif")
    record.stack(np.full(record.ndvi.shape, 2**30 + 3, np.float32), "QA.tif")
    with pytest.raises(InputError, match="lost its lowest bits"):
        record.read(product="MOD09Q1", bands=["nir"])


def test_one_year_in_another_scale_is_pointed_out(record):
    record.ndvi[3:] = np.where(record.ndvi[3:] < 0, -3000, record.ndvi[3:] // 10)
    record.stack()
    assert "In 2004, ndvi is under a seventh" in warnings_of(record)


@pytest.mark.parametrize(
    ("codes", "message"),
    [([0, 1e-4, 3e-4], "must be whole numbers"), ([2112, 2116, 2181], "codes run from 0 to 4")],
)
def test_a_quality_layer_that_is_scaled_or_is_another(record, rng, codes, message):
    record.stack()
    record.stack(rng.choice(np.float32(codes), record.ndvi.shape), "reliability.tif")
    with pytest.raises(InputError, match=f"reliability.tif, reliability of .*{message}"):
        record.read()


def test_a_quality_layer_whose_zeros_were_masked(record, rng):
    record.stack()
    record.stack(rng.choice([np.nan] * 9 + [1], record.ndvi.shape), "reliability.tif")
    assert "The quality checks left only" in warnings_of(record)


def test_metres_that_are_said_to_be_degrees(record):
    record.stack(crs="EPSG:4326")
    with pytest.raises(InputError, match="coordinates that do not fit its CRS"):
        record.read()
