"""Earth Engine's tables of Landsat, Sentinel-2 and HLS, as they come."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from cpd_core import InputError
from cpd_core.pipeline.plan import lake_of
from tests.helpers import query, run_directly
from tests.sensors.made import (
    BANDS,
    CLEAR,
    CLOUD,
    NAMES,
    assert_holds,
    dates_in,
    dn,
    job_for,
    read,
    saved,
    truth,
)

SATELLITES = {"TM": "LT05", "ETM+": "LE07", "OLI": "LC08"}
LANDSATS = truth(
    [(when, "TM") for when in dates_in([1987, 2000])]
    + [(when, "ETM+") for when in dates_in([2000, 2014], (138, 198))]
    + [(when, "OLI") for when in dates_in([2014, 2015])]
)
OLI = truth([(when, "OLI") for when in dates_in([2014, 2015])])
MSI = truth([(when, "MSI") for when in dates_in(range(2020, 2024))])


def image_id(row):
    if row.sensor == "MSI":
        return f"{row.date:%Y%m%d}T140051_{row.date:%Y%m%d}T140412_T21LXH"
    if row.sensor in ("L30", "S30"):
        return f"T21LXH_{row.date:%Y%m%d}T140051"
    return f"{SATELLITES[row.sensor]}_227068_{row.date:%Y%m%d}"


def layers(row):
    """An image's bands in Earth Engine, among them some that are not used."""
    values = np.array([getattr(row, band) for band in BANDS])
    stored, others = {
        "MSI": (values, {"B1": 150, "B8": 2900, "B9": 3000, "SCL": 4, "QA60": 0}),
        "L30": (values / 1e4, {"B1": 0.01, "B9": 0.001, "B10": 24.5, "B11": 23.5, "Fmask": 64}),
        "S30": (values / 1e4, {"B5": 0.07, "B6": 0.2, "B7": 0.25, "B8": 0.29, "Fmask": 64}),
        "OLI": (dn(values), {"SR_B1": 7900, "ST_B10": 44000, "QA_PIXEL": CLEAR, "QA_RADSAT": 0}),
    }.get(row.sensor, (dn(values), {"ST_B6": 44000, "QA_PIXEL": 5440, "QA_RADSAT": 0}))
    return dict(zip(NAMES[row.sensor], stored, strict=True)) | others


def geo(row):
    return json.dumps({"geodesic": False, "type": "Point", "coordinates": [row.lon, row.lat]})


def milliseconds(row):
    return ((row.date - date(1970, 1, 1)).days * 86400 + 50451) * 1000 + 123


def table_of(rows, about):
    return pd.DataFrame([about(row) | layers(row) for row in rows.itertuples()])


def sample_regions(rows):
    """Of merged collections, which put a number before each image's id."""
    return table_of(
        rows,
        lambda r: {"system:index": f"1_2_{image_id(r)}_{r.point_id[1:]}_0", ".geo": geo(r)},
    ).assign(plot_id=rows.point_id.to_numpy())


def get_region(rows):
    return table_of(
        rows,
        lambda r: {
            "id": image_id(r),
            "longitude": r.lon,
            "latitude": r.lat,
            "time": milliseconds(r),
        },
    )


def reduce_regions(rows):
    """Means are decimals, and so are the times that come with them."""
    table = table_of(rows, lambda r: {"system:time_start": milliseconds(r)}).astype(float)
    table["system:time_start"] = [f"{t:.12E}".replace("+", "") for t in table["system:time_start"]]
    table["system:index"] = [f"{image_id(r)}_{0:020}" for r in rows.itertuples()]
    return table.assign(id=rows.point_id.to_numpy(), **{".geo": [*map(geo, rows.itertuples())]})


def to_bands(rows):
    points = {}
    for row in rows.itertuples():
        about = {"system:index": f"{row.point_id[1:]}_0", "id": row.point_id, ".geo": geo(row)}
        cells = {f"1_{image_id(row)}_{name}": value for name, value in layers(row).items()}
        points.setdefault(row.point_id, about).update(cells)
    return pd.DataFrame(points.values())


def by_date(rows):
    """Exported with `selectors`, so that nothing names the satellite."""
    return table_of(rows, lambda r: {"id": r.point_id, "date": r.date})


SHAPES = [sample_regions, get_region, reduce_regions, to_bands]


@pytest.fixture
def reading(tmp_path):
    def values_of(table, product, name="export.csv", **changes):
        return read(job_for(saved(table, tmp_path / name), product, **changes))

    return values_of


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("product", "rows"),
    [
        ("Landsat", LANDSATS),
        ("Landsat", LANDSATS[LANDSATS.date > date(2014, 1, 1)]),
        ("Sentinel-2", MSI),
        ("HLS", OLI.assign(sensor="L30")),
        ("HLS", MSI.assign(sensor="S30")),
        ("HLS", pd.concat([OLI.assign(sensor="L30"), MSI.assign(sensor="S30")])),
    ],
    ids=["Landsat 5 to 8", "Landsat 7 and 8", "Sentinel-2", "L30", "S30", "L30 and S30"],
)
def test_each_shape_gives_each_instruments_own_bands(reading, shape, product, rows):
    assert_holds(reading(shape(rows), product), rows)


def test_the_view_has_what_the_table_had(tmp_path, no_report):
    job = job_for(saved(sample_regions(LANDSATS), tmp_path / "a.csv"), "Landsat", tmp_path / "lake")
    run_directly(job)
    found = query(lake_of(job), "from observations").to_pandas()
    assert_holds(found, LANDSATS)
    both = found.merge(LANDSATS, on=["point_id", "date", "sensor", "red"])
    assert len(both) == len(LANDSATS)
    np.testing.assert_allclose(both[["lon_x", "lat_x"]], both[["lon_y", "lat_y"]], atol=2e-4)


def test_a_time_with_few_digits_is_exact_unless_a_spreadsheet_rounded_it(reading):
    rows = truth([(date(2001, 1, 1), "TM"), (date(2002, 1, 1), "TM")], points=1)
    table = by_date(rows).drop(columns="date")
    assert_holds(reading(table.assign(time=["9.783072E11", "1.0098432E12"]), "Landsat"), rows)
    with pytest.raises(InputError, match="is not a date"):
        reading(table.assign(time=["9.78307E+11", "1.00984E+12"]), "Landsat")


@pytest.mark.parametrize("since", [1985, 2014])
def test_with_no_ids_the_empty_band_6_tells_the_older_landsats(reading, since):
    rows = LANDSATS[LANDSATS.date > date(since, 1, 1)]
    assert_holds(reading(by_date(rows), "Landsat"), rows.replace("ETM+", "TM"))


def test_band_numbers_that_fit_two_instruments_are_refused_until_they_are_named(reading):
    table = by_date(OLI)[["id", "date", "SR_B4", "SR_B5", "QA_PIXEL"]]
    with pytest.raises(InputError, match="does not say which instrument"):
        reading(table, "Landsat")
    named = reading(table, "Landsat", source={"columns": {"red": "SR_B4", "nir": "SR_B5"}})
    assert_holds(named, OLI.assign(sensor="Landsat"), ["red", "nir"])


@pytest.mark.parametrize("name", ["L5", "T2", "S2", "landsat7"])
def test_a_plots_name_says_nothing_of_its_sensor(reading, name):
    assert_holds(reading(reduce_regions(OLI).replace("p1", name), "Landsat"), OLI)


def test_placeholders_masked_rows_and_clouds_leave_no_value(reading):
    table = sample_regions(OLI)
    bands = [name for name in table if name.startswith(("SR_", "ST_", "QA_"))]
    table.loc[0, bands] = 0
    table.loc[1, bands] = np.nan
    table.loc[2, "QA_PIXEL"] = CLOUD
    table.loc[3, "QA_PIXEL"] = CLEAR | 16  # shadow, with the bit "clear" still set
    table.loc[4, "QA_RADSAT"] = 8
    assert_holds(reading(table, "Landsat"), OLI[5:])


def test_tier_2_is_used_only_if_there_is_nothing_else(reading):
    table = sample_regions(OLI).assign(COLLECTION_CATEGORY="T2")
    assert_holds(reading(table, "Landsat"), OLI)
    table.loc[3:, "COLLECTION_CATEGORY"] = "T1"
    assert_holds(reading(table, "Landsat"), OLI[3:])


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_one_date_count_once_in_any_order(reading, seed):
    cloudy = get_region(OLI).assign(QA_PIXEL=CLOUD, SR_B4=7300)
    brighter = get_region(OLI.assign(**{band: OLI[band] + 5 for band in BANDS}))
    table = pd.concat([cloudy, brighter, get_region(OLI), get_region(OLI)])
    assert_holds(reading(table.sample(frac=1, random_state=seed), "Landsat"), OLI)


def test_overlapping_scenes_of_a_wide_table_count_once(reading):
    table = to_bands(OLI)
    beside = table.filter(like="227068").rename(columns=lambda c: c.replace("227068", "227069"))
    beside[[name for name in beside if "SR_B" in name]] += 20
    assert_holds(reading(pd.concat([table, beside], axis=1), "Landsat"), OLI)


@pytest.mark.parametrize("form", ["DN", "0-1", "x10000", "stated"])
def test_landsat_in_any_units(reading, form):
    rows = OLI.assign(nir=OLI.nir + 5000) if form == "stated" else OLI  # as high as a DN
    stored = {"DN": dn(rows[BANDS]), "0-1": rows[BANDS] / 1e4}.get(form, rows[BANDS])
    table = get_region(rows)
    table[NAMES["OLI"]] = np.asarray(stored)
    source = {"units": "x10000"} if form == "stated" else {}
    assert_holds(reading(table, "Landsat", source=source), rows)


def test_a_bright_band_has_the_units_of_the_dark_ones(reading):
    rows = OLI.assign(nir=OLI.nir + 2200)  # a crop at its peak
    table = get_region(rows)
    table[NAMES["OLI"]] = rows[BANDS].to_numpy()
    assert_holds(reading(table, "Landsat"), rows)


def with_offset(rows, since=date(2022, 1, 25)):
    return rows.assign(**{band: rows[band] + 1000 * (rows.date >= since) for band in BANDS})


@pytest.mark.parametrize("shape", [sample_regions, to_bands])
@pytest.mark.parametrize("since", [date.min, date(2022, 1, 25), date.max])
def test_sentinel_2_is_the_same_with_or_without_its_offset(reading, shape, since):
    assert_holds(reading(shape(with_offset(MSI, since)), "Sentinel-2"), MSI)


def test_bare_land_cannot_show_the_offset_so_the_job_must(reading):
    bare = MSI.assign(**{band: MSI.blue + 1500 + 200 * n for n, band in enumerate(BANDS)})
    table = get_region(with_offset(bare))
    with pytest.raises(InputError, match=r"cannot be told.*source\.offset"):
        reading(table, "Sentinel-2")
    assert_holds(reading(table, "Sentinel-2", source={"offset": "since-2022"}), bare)
    assert_holds(reading(get_region(bare), "Sentinel-2", source={"units": "x10000"}), bare)


def without_sr(table):
    return table.rename(columns=lambda name: name.replace("SR_", ""))


def as_level_1c(table):
    return table.rename(columns=lambda name: name.replace("SCL", "B10"))


@pytest.mark.parametrize(
    ("table", "product", "cause"),
    [
        (without_sr(get_region(OLI)), "Landsat", "Level 1"),
        (without_sr(to_bands(OLI)), "Landsat", "Level 1"),
        (get_region(OLI).rename(columns={"QA_PIXEL": "pixel_qa"}), "Landsat", "Collection 1"),
        (get_region(OLI).assign(COLLECTION_NUMBER=1), "Landsat", "Collection 1"),
        (as_level_1c(get_region(MSI)), "Sentinel-2", "Level 1C"),
        (as_level_1c(to_bands(MSI)), "Sentinel-2", "Level 1C"),
        (get_region(MSI), "Landsat", 'product = "Sentinel-2"'),
        (to_bands(OLI), "Sentinel-2", 'product = "Landsat"'),
        (get_region(OLI), "MOD13Q1", 'product = "Landsat"'),
    ],
)
def test_other_levels_collections_and_sensors_are_refused(reading, table, product, cause):
    with pytest.raises(InputError, match=cause):
        reading(table, product)


@pytest.mark.parametrize("shape", [sample_regions, to_bands, by_date])
def test_landsat_and_sentinel_2_in_one_table(reading, shape):
    rows = pd.concat([OLI, MSI])
    assert_holds(reading(shape(rows), ["Landsat", "Sentinel-2"]), rows)


def test_a_second_sensor_far_down_a_table_of_common_names(reading):
    rows = pd.concat(
        truth([(when, sensor) for when in dates_in([2020, 2021], range(first, 360, 4))])
        for first, sensor in [(1, "OLI"), (2, "MSI")]
    )
    table = rows.drop(columns="sensor").assign(image=[*map(image_id, rows.itertuples())])
    assert_holds(reading(table, ["Landsat", "Sentinel-2"]), rows)
