import csv

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod, Transformer

from cpd_core import InputError
from cpd_core.assess.references import ReferenceReader
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import window_of
from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.grid.window import Window
from cpd_core.sources.rasters.resample import bounding_window
from tests.helpers import scene_job, write_tiff

GRID, YEARS, NAN = modis_grid(2400), range(2005, 2011), np.nan
WINDOW = Window(24100, 29000, 24101, 29002)
LAYERS = np.uint8([[[4]], [[7]]])
close = np.testing.assert_allclose


def fractions(url, kind, pixels=None, years=YEARS, job=None, **options):
    reference = {"url": str(url), "kind": kind, "background": [], **options}
    job = scene_job("x", "y", reference=reference, **{"last_day": 265} | (job or {}))
    return ReferenceReader.of(job).open(years)(pixels or Pixels(*WINDOW.pixels()))


def quarters(path, codes, **profile):
    """A raster with four cells to each of two pixels."""
    return write_tiff(path, np.uint8(codes), GRID.transform(WINDOW) @ Affine.scale(0.5), **profile)


def test_a_fraction_is_over_the_valid_cells(tmp_path):
    quarters(tmp_path / "cover_2006.tif", [[4, 1, 255, 255], [4, 255, 255, 255]], nodata=255)
    found = fractions(tmp_path, "class_maps", background=[4])
    close(found, [[NAN, 1 / 3, NAN, NAN, NAN, NAN], [NAN] * 6])


def test_codes_that_may_be_fill(tmp_path):
    quarters(tmp_path / "cover_2005.tif", [[0, 1, 0, 0], [0, 255, 0, 0]], nodata=0)
    with pytest.raises(InputError, match="holds 255, which may be fill"):
        fractions(tmp_path, "class_maps", background=[0])
    for nodata, share in ([255], 1 / 3), ([], 1 / 2):
        close(fractions(tmp_path, "class_maps", background=[0], nodata=nodata)[:, 0], [share, 0])


def test_a_map_on_the_modis_grid_stays_there_though_labelled_wgs84(tmp_path):
    quarters(tmp_path / "2005.tif", [[4, 1, 4, 4], [4, 4, 4, 4]], crs="+proj=sinu +datum=WGS84")
    close(fractions(tmp_path, "class_maps", background=[4])[:, 0], [0.25, 0])


def test_each_file_of_a_mosaic_has_its_own_layers(tmp_path):
    for col, names in enumerate([["2005", "2006"], ["2006", "2007"]]):
        place = GRID.transform(WINDOW) @ Affine.translation(col, 0)
        with rasterio.open(write_tiff(tmp_path / f"{col}.tif", LAYERS, place), "r+") as tiff:
            tiff.descriptions = names
    close(fractions(tmp_path, "class_maps", background=[4])[:, :3], [[0, 1, NAN], [NAN, 0, 1]])
    quarters(tmp_path / "confidence_2006.tif", np.full((2, 4), 90))
    with pytest.raises(InputError, match="overlaps another raster"):
        fractions(tmp_path, "class_maps", background=[4])


def test_hansen_is_read_from_its_loss_layer(tmp_path):
    path = write_tiff(tmp_path / "gfc.tif", LAYERS, GRID.transform(WINDOW))
    with pytest.raises(InputError, match="no layer named lossyear"):
        fractions(path, "hansen", last_year=2010)
    with rasterio.open(path, "r+") as tiff:
        tiff.descriptions = ["treecover2000", "lossyear"]
    close(fractions(path, "hansen", last_year=2010)[0], [0, 0, 1, 1, 1, 1])


def test_ids_that_match_by_chance(tmp_path):
    lon, lat = GRID.centres(*WINDOW.pixels())
    path, points = tmp_path / "labels.csv", Pixels(*WINDOW.pixels(), np.array(["1", "2"]))
    path.write_text(
        f"id,lon,lat,label\nx,{lon[0]},{lat[0]},cut2008\ny,{lon[1]},{lat[1]},forest2006"
    )
    close(fractions(path, "points", points), [[0, 0, 0, 1, 1, 1], [0] * 6])
    path.write_text(f"id,lon,lat,label\n1,{lon[0]},{lat[0] + 0.1},Forest")
    with pytest.raises(InputError, match="'1' 25 pixels from"):
        fractions(path, "points", points)


def test_hansen_years_and_a_nodata_tag_of_zero(tmp_path):
    path = tmp_path / "Hansen_GFC-2009-v1.0_lossyear_00N_060W.tif"
    quarters(path, [[0, 7, 0, 0], [9, 2, 0, 0]], nodata=0)
    close(fractions(path, "hansen"), [[0.25, 0.25, 0.5, 0.5, 0.75, NAN], [0] * 5 + [NAN]])
    early = fractions(path, "hansen", job={"first_day": 1, "last_day": 60})
    close(early[0], [0.25, 0.25, 0.25, 0.5, 0.5, 0.75])


def test_the_prodes_baseline_is_no_event(tmp_path):
    path = quarters(tmp_path / "prodes.tif", [[7, 7, 9, 100], [7, 7, 9, 101]])
    entries = {7: "7 d2007", 9: "9 d2009", 10: "d2010", 100: "100 Floresta", 101: "Não Floresta"}
    with pytest.raises(InputError, match="needs its legend"):
        fractions(path, "prodes")
    style = "".join(f'<paletteEntry value="{k}" label="{v}"/>' for k, v in entries.items())
    (tmp_path / "prodes.qml").write_text(f"<qgis>{style}</qgis>")
    close(fractions(path, "prodes"), [[NAN, NAN, 1, 1, 1, 1], [0, 0, 0, 0, 2 / 3, 2 / 3]])
    with pytest.raises(InputError, match="holds the code 9"):
        fractions(path, "prodes", legend={"7": "d2007"})


def test_a_september_clearing_belongs_to_the_next_prodes_year(tmp_path):
    lon, lat = GRID.centres(*WINDOW.pixels())
    shape = shapely.to_wkb([shapely.Point(lon[0], lat[0]).buffer(0.02)])
    fields = {"image_date": np.array(["2007-09-10"], object), "year": np.array([2008])}
    path = str(tmp_path / "prodes.gpkg")
    pyogrio.raw.write(
        path, shape, list(fields.values()), list(fields), geometry_type="Polygon", crs="EPSG:4674"
    )
    close(fractions(path, "prodes", last_year=2009)[0], [0, 0, 0, 1, 1, NAN])
    assert np.isnan(fractions(path, "prodes", Pixels(*np.array([[25000], [29000]])))).all()


def test_labelled_points_by_id_and_by_place(tmp_path):
    lon, lat = GRID.centres(*WINDOW.pixels())
    path = tmp_path / "labels.csv"
    path.write_text(f"ID;Lon;Lat;Label\na;{lon[0]};{lat[0]};cut 2008\nb;{lon[1]};{lat[1]};FOREST\n")
    close(fractions(path, "points"), [[0, 0, 0, 1, 1, 1], [0] * 6])
    path.write_text("id,year,label\nb,2006,Forest\nb,2007,Soy\n")
    points = Pixels(*WINDOW.pixels(), np.array(["a", "b"]))
    close(fractions(path, "points", points), [[NAN] * 6, [NAN, 0, 1, NAN, NAN, NAN]])
    path.write_text("id,year,label\nb,2006,Forest\nb,2007,Forrest\n")
    with pytest.raises(InputError, match=r"line 3: 'Forrest' .* a typo for 'Forest'"):
        fractions(path, "points", points)
    path.write_text("id,year,label\nb,2006,Forest\nb,2006,Soy\n")
    with pytest.raises(InputError, match="contradicts"):
        fractions(path, "points", points)


def test_real_prodes_polygons_keep_their_area(data):
    path = data / "prodes/PRODES_cropped.shp"
    meta, _, shapes, fields = pyogrio.raw.read(path)
    to_degrees = Transformer.from_crs(meta["crs"], 4326, always_xy=True).transform
    shapes = shapely.transform(shapely.from_wkb(shapes), to_degrees, interleaved=False)
    areas = np.array([abs(Geod(ellps="WGS84").geometry_area_perimeter(s)[0]) for s in shapes])
    placed = shapely.transform(shapes, lambda x, y: GRID.place(x, y)[::-1], interleaved=False)
    pixels = Pixels(*window_of(shapely.union_all(placed)).grown(2).pixels())
    found = fractions(path, "prodes", pixels, range(2016, 2020)).sum(axis=0) * GRID.pixel_metres**2
    years = fields[list(meta["fields"]).index("YEAR")]
    close(found, [areas[years <= year].sum() for year in range(2016, 2020)], rtol=0.01)


def test_real_prodes_raster_keeps_its_area(data):
    path = next((data / "prodes").glob("*.tif"))
    dated = {6 + n: 2007 + n for n in range(12)} | {27: 2019, 29: 2020, 33: 2021}
    late = {18 + n: 2010 + n for n in range(9)} | {28: 2019, 31: 2020, 34: 2021}
    legend = {str(code): "forest" for code in (1, 2, 3, 4, 32)}  # so that every cell counts
    legend |= {str(c): f"d{y}" for c, y in dated.items()} | {
        str(c): f"r{y}" for c, y in late.items()
    }
    with rasterio.open(path) as raster:
        codes, window = (
            raster.read(1),
            bounding_window(Grid(raster.crs.to_wkt(), raster.transform, raster.shape), GRID),
        )
        lat = np.radians(raster.xy(np.arange(raster.height), np.zeros(raster.height))[1])
        cell = np.prod(np.radians(raster.res)) * 6371007.181**2 * np.cos(lat)[:, None]
    found = fractions(path, "prodes", Pixels(*window.pixels()), [2021], legend=legend)
    close(
        np.nansum(found) * GRID.pixel_metres**2,
        (np.isin(codes, [*dated, *late]) * cell).sum(),
        0.01,
    )


def test_real_class_maps_and_labels(data):
    path, grid = data / "sinop/landcover_2001_2016.tif", modis_grid(4800)
    with rasterio.open(path) as maps:
        codes, window = maps.read().reshape(16, -1).T, grid.snap(maps.transform, maps.shape)
    job = {"product": "MOD13Q1"}
    found = fractions(
        path, "class_maps", Pixels(*window.pixels()), range(2001, 2017), job, background=[4]
    )
    np.testing.assert_array_equal(found, codes != 4)

    path = data / "santa_carmem/labels.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    points = Pixels(*np.zeros((2, len(rows)), int), np.array([row["point_id"] for row in rows]))
    found = fractions(path, "points", points, range(2001, 2017))
    for row, years in zip(rows, found, strict=True):
        assert years[int(row["year"]) - 2001] == (row["label"] != "Forest")


def test_a_year_before_the_record_is_cleared_before_the_first_year(tmp_path):
    path = tmp_path / "JRC_TMF_DeforestationYear_INT_1982_2023_SAM_ID30_S10_W60.tif"
    codes = np.uint16([[1995, 2000, 0, 0], [1982, 2007, 0, 2015]])
    write_tiff(path, codes, GRID.transform(WINDOW) @ Affine.scale(0.5))
    close(fractions(path, "hansen"), [[0.75, 0.75, 1, 1, 1, 1], [0] * 6])
    path = quarters(tmp_path / "prodes.tif", [[1, 1, 2, 3], [1, 1, 3, 3]])
    legend = {"1": "d1997", "2": "d2010", "3": "forest"}
    close(fractions(path, "prodes", legend=legend), [[1] * 6, [0] * 5 + [0.25]])
