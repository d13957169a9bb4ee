"""Plots as people save them are the land that was meant, or say why not."""

import csv
import io
import json
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely

from cpd_core.errors import InputError
from cpd_core.files.vectors import shapes
from cpd_core.files.vectors.read import read_outline
from cpd_core.pipeline.plan import make_plan
from cpd_core.plots import columns as plot_columns
from cpd_core.plots.read import read_plots
from cpd_core.storage.store import Storage
from flows.cli import main
from tests.places.conftest import GRID, shape_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def corners(shape):
    return shapely.get_coordinates(shape).tolist()


# Its centre and its edge are in forest, and the clearing of 2008 lies within it.
FARM = corners(shape_at(1.5, 8.5, 11.5, 17.5))
CLEARED, STANDING = corners(shape_at(1, 11, 4, 14)), corners(shape_at(14, 2, 18, 6))
LON, LAT = corners(shape_at(8.5, 13.5, 8.5, 13.5))[0]
LOSS_90, LOSS_9, NO_LOSS_16 = ("loss", "", 90), ("loss", "", 9), ("no_loss", "", 16)


@pytest.fixture
def check(forest, capsys):
    """Each plot's verdict, reason and area in pixels. The rest is kept in its attributes."""

    def run(path, *flags):
        flags = "--after", "2006", "--lake", forest.lake, "--csv", *flags
        assert main(["check", str(path), *flags]) == 0
        printed = capsys.readouterr()
        rows = list(csv.DictReader(io.StringIO(printed.out)))
        run.ids, run.notes = [row["plot_id"] for row in rows], printed.err
        run.hectares = [float(row["plot_hectares"] or 0) for row in rows]
        return [
            (row["verdict"], row["reason"], round(hectares / GRID.pixel_hectares))
            for row, hectares in zip(rows, run.hectares, strict=True)
        ]

    return run


def feature(kind, coordinates, **properties):
    geometry = kind and {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def geojson(folder, *features, **members):
    whole = {"type": "FeatureCollection", "features": features, **members}
    (folder / "p.geojson").write_text(json.dumps(whole))
    return folder / "p.geojson"


def table(folder, *rows):
    with open(folder / "p.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder / "p.csv"


def written(ring, form, between):
    return between.join(form.format(x=x, y=y) for x, y in ring)


def latitude_first(ring):
    return [[y, x] for x, y in ring]


def write(path, geometries, crs="EPSG:4326", **fields):
    cells = [np.array(each, object) for each in fields.values()]
    wkb = shapely.to_wkb(geometries)
    pyogrio.raw.write(
        str(path), wkb, cells, [*fields], geometry_type=geometries[0].geom_type, crs=crs
    )


def test_outlines_that_can_be_repaired(check, tmp_path):
    inner = corners(shape_at(15, 3, 17, 5))
    cases = [
        ("Polygon", [FARM[:-1]], LOSS_90),
        ("Polygon", FARM, LOSS_90),
        ("Polygon", [[FARM]], LOSS_90),
        ("MultiPolygon", [FARM], LOSS_90),
        ("Polygon", [FARM, FARM], LOSS_90),
        ("Polygon", [FARM + FARM], LOSS_90),
        ("polygon", [[[str(x), str(y), 0] for x, y in FARM]], LOSS_90),
        ("Polygon", [[[x + 360 * (x < 0), y] for x, y in FARM]], LOSS_90),
        ("MultiPolygon", [[STANDING], CLEARED], ("loss", "", 25)),
        ("Polygon", [STANDING, CLEARED], ("loss", "", 25)),
        ("Polygon", [corners(shape_at(3.5, 11, 10, 14)), CLEARED], ("loss", "", 27)),
        ("Polygon", [STANDING, inner], ("no_loss", "", 12)),
        ("Polygon", [inner, STANDING], ("no_loss", "", 12)),
        ("LineString", FARM, LOSS_90),
        ("LineString", FARM[:-1], LOSS_90),
        ("MultiLineString", [FARM[:3], FARM[2:]], LOSS_90),
        ("MultiLineString", [FARM[:2], FARM[3:], FARM[1:4]], LOSS_90),
        ("MultiLineString", [STANDING[:-1], CLEARED], ("loss", "", 25)),
        ("MultiPoint", FARM, LOSS_90),
    ]
    found = check(geojson(tmp_path, *(feature(kind, nest) for kind, nest, _ in cases)))
    assert found == [expected for *_, expected in cases]


def test_an_error_affects_only_its_plot_and_rules_out_no_loss(check, tmp_path):
    broken, far = [*CLEARED[:2], [None, 1], *CLEARED[2:]], [[7e5, 8e6], [8e5, 8e6], [8e5, 9e6]]
    cases = [
        ("Polygon", [STANDING], "no_loss", ""),
        ("Polygon", [broken], "cannot_tell", shapes.UNREADABLE),
        ("Polygon", "see the map", "cannot_tell", shapes.UNREADABLE),
        ("MultiPolygon", [[STANDING], [broken]], "cannot_tell", shapes.UNREADABLE),
        ("MultiPolygon", [[STANDING], None], "cannot_tell", shapes.UNREADABLE),
        ("MultiPolygon", [[CLEARED], [broken]], "loss", ""),
        ("MultiPolygon", [[STANDING], [far]], "cannot_tell", shapes.OUTSIDE_CRS),
        ("MultiPolygon", [[CLEARED], [far]], "loss", ""),
        ("Polygon", [STANDING[:2]], "cannot_tell", shapes.FEW_CORNERS),
        ("Polygon", [[*STANDING[:2], STANDING[0]]], "cannot_tell", shapes.FLAT),
        ("Polygon", [[*STANDING[:2], [0, 0], *STANDING[2:]]], "cannot_tell", shapes.OUTLIER),
        ("Polygon", [[*STANDING[:3], [0, 0], [9, 9], STANDING[3]]], "cannot_tell", shapes.OUTLIER),
        ("LineString", STANDING[:2], "cannot_tell", "a line that is no outline"),
        ("LineString", STANDING[:3], "cannot_tell", "a line that is no outline"),
        ("Polygon", [[STANDING[n] for n in (0, 1, 3, 2)]], "no_loss", ""),
        ("Polygon", [], "cannot_tell", "no shape in the file"),
        (None, None, "cannot_tell", "no shape in the file"),
    ]
    found = check(geojson(tmp_path, *(feature(kind, nest) for kind, nest, *_ in cases)))
    assert [row[:2] for row in found] == [case[2:] for case in cases]
    assert f"5 plot(s) have {shapes.UNREADABLE}: row 2, row 3, row 4" in check.notes
    assert check(geojson(tmp_path, feature("Polygon", [broken])))[0][1] == shapes.UNREADABLE


def test_corners_in_the_wrong_order_do_not_hide_a_loss(check, tmp_path):
    # The two lobes are in forest, and the land between them reaches the clearing.
    places = (5, 7), (11, 8.5), (5, 19), (11, 17.5)
    a, b, c, d = (corners(shape_at(row, col, row, col))[0] for row, col in places)
    path = geojson(tmp_path, feature("Polygon", [[a, b, c, d]]))
    assert check(path)[0][:2] == ("cannot_tell", shapes.SELF_CROSSING)


def test_a_collection_keeps_each_member_but_a_pin_on_its_outline(check, tmp_path):
    def collection(*members):
        geometries = [{"type": kind, "coordinates": nest} for kind, nest in members]
        return feature(None, None) | {
            "geometry": {"type": "GeometryCollection", "geometries": geometries}
        }

    outline = "Polygon", [STANDING]
    path = geojson(
        tmp_path,
        collection(outline, ("Point", STANDING[0]), ("LineString", STANDING[:2])),
        collection(outline, ("LineString", CLEARED)),
        collection(outline, ("Polygon", [[["?", "?"]]])),
    )
    assert check(path) == [NO_LOSS_16, ("loss", "", 25), ("cannot_tell", shapes.UNREADABLE, 16)]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("polygon", json.dumps(FARM)),
        ("polygon", json.dumps(latitude_first(FARM))),
        ("polygon", str([*map(tuple, FARM)])),
        ("WKT", shapely.Polygon(FARM).wkt),
        ("geometry", f"SRID=4326;MULTIPOLYGON Z ((({written(FARM[:-1], '{x} {y} 0', ',')})))"),
        ("anything", f"POLYGON (({written(FARM, '{x} {y}', ', ')}))"),
        ("the_geom", shapely.Polygon(FARM).wkb_hex),
        (".geo", shapely.to_geojson(shapely.Polygon(FARM))),
        ("geo", str({"type": "Polygon", "coordinates": [FARM]})),
        ("Walk around the farm", written(FARM, "{y} {x} 310.0 4.5", ";") + ";"),
        ("group/trace", written(FARM[:-1], "{y} {x} 0 0", "; ")),
        ("coordinates", written(FARM, "{x},{y},0", " ")),
        ("boundary", written(FARM, "{y}, {x}", "; ")),
        ("wkt", shapely.segmentize(shapely.Polygon(FARM), 1e-5).wkt),
    ],
    ids=lambda value: value[:12],
)
def test_an_outline_in_a_table(check, tmp_path, header, cell):
    beside = table(tmp_path, ["id", "lat", "lon", header], ["a", LAT, LON, cell])
    assert check(beside) == [LOSS_90]
    if cell != json.dumps(latitude_first(FARM)):
        assert check(table(tmp_path, ["farm", header], ["a", cell])) == [LOSS_90]


def test_invalid_wkt_is_reported_and_the_point_beside_it_does_not_pass(check, tmp_path):
    one_bracket = f"POLYGON ({written(FARM, '{x} {y}', ', ')})"
    curved = "010800000003000000" + np.float64([0, 0, 1, 1, 2, 0]).tobytes().hex()  # as WKB
    rows = [[name, LAT, LON, cell] for name, cell in zip("ab", [one_bracket, curved], strict=True)]
    path = table(tmp_path, ["id", "lat", "lon", "anything"], *rows)
    assert check(path) == [("cannot_tell", shapes.UNREADABLE, 0)] * 2


def test_outlines_in_two_columns_are_parcels_of_one_plot(check, tmp_path):
    closed_points = shapely.MultiPoint(CLEARED).wkt
    rows = [
        ["a", closed_points, json.dumps(STANDING)],
        ["b", json.dumps(STANDING), json.dumps(STANDING)],
    ]
    assert check(table(tmp_path, ["id", "one", "two"], *rows)) == [("loss", "", 25), NO_LOSS_16]


def test_rows_with_no_outline_or_a_bad_one(check, tmp_path):
    x, y = corners(shapely.Polygon(STANDING).centroid)[0]
    path = table(
        tmp_path,
        ["remote_id", "farm_size", "latitude", "longitude", "polygon", "accuracyArray", "gps"],
        ["blank", 9 * GRID.pixel_hectares, y, x, "", "[3.512, 4.251]", "near 1.234 and 5.678"],
        ["point", "", y, x, json.dumps([[x, y]]), "", ""],
        ["empty", "", y, x, "POINT EMPTY", "", ""],
        ["cut", "", y, x, json.dumps(FARM)[:70], "", ""],
        ["no centre", "", "ask", "", json.dumps(STANDING), "", ""],
        ["typo", "", y, "12.3.4", "[]", "", ""],
        ["half", "", y, "", "", "", ""],
    )
    unread = ("cannot_tell", shapes.UNREADABLE, 0)
    assert check(path) == [
        ("no_loss", "", 9),
        ("no_loss", "", 0),
        ("no_loss", "", 0),
        unread,
        NO_LOSS_16,
        unread,
        unread,
    ]
    assert check.ids[:2] == ["blank", "point"]
    rows = [["a", y, x, json.dumps([[x, y]])], ["b", y, x, json.dumps(FARM)[:70]]]
    assert check(table(tmp_path, ["id", "lat", "lon", "polygon"], *rows))[1] == unread


def test_points_as_forms_and_people_write_them(tmp_path):
    for header, cells in [
        (["Centroid_lon", "Centroid_lat"], ["-55,5", "-11,25"]),
        (["_gps_longitude", "_gps_latitude"], [304.5, -11.25]),
        (["lon", "lat"], ["55°30'00\"W", "11° 15' S"]),
        (["Where is it?"], ["-11.2500 -55.5000 310 5"]),
        (["location"], ["-11.2500, -55.5000"]),
    ]:
        path = table(tmp_path, ["id", *header], ["a", *cells])
        assert corners(read_plots(str(path), None, None).shapes) == [[-55.5, -11.25]]
    with pytest.raises(InputError, match="not degrees on Earth"):
        read_plots(str(table(tmp_path, ["id", "x", "y"], ["a", 7e5, 8e6])), None, None)
    with pytest.raises(InputError, match="outlines as WKT"):
        read_plots(str(table(tmp_path, ["id", "crop"], ["a", "soy"])), None, None)


def test_a_row_for_each_corner(check, tmp_path):
    rows = [["a", *xy] for xy in FARM] + [["b", *xy] for xy in STANDING]
    assert check(table(tmp_path, ["id", "lon", "lat"], *rows)) == [LOSS_90, NO_LOSS_16]
    ring = corners(shape_at(3.5, 8.5, 9.5, 17.5))[:-1]
    rows = [["a", *xy, n] for n, xy in enumerate(ring)]
    assert check(table(tmp_path, ["id", "lon", "lat", "vertex"], *rows)) == [("loss", "", 54)]
    unsure = ("cannot_tell", "points that may be the corners of an outline", 0)
    assert check(table(tmp_path, ["id", "lon", "lat", "trees"], *rows)) == [unsure] * 4
    cells = [f"{y} {x} 0 5" for x, y in ring]
    assert check(table(tmp_path, ["id", *"ABCD"], ["a", *cells])) == [unsure]


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({"Area": 300}, 300),
        ({"Area": "300,5 ha"}, 300.5),
        ({"area_m2": 3e6}, 300),
        ({"Farm size (acres)": "1,000.0"}, 404.69),
        ({"Area": 3, "Unit": "km2", "loss_area_ha": 1}, 300),
        ({"plot/area": 300}, 300),
        ({"area_ha": None, "area_km2": 3}, 300),
        ({"Area": 3e6}, plot_columns.NO_UNIT),
        ({"Area": "3 or 4"}, plot_columns.UNREADABLE_AREA),
        ({"area_alqueires": 50}, plot_columns.UNREADABLE_AREA),
        ({"Area": -300}, plot_columns.UNREADABLE_AREA),
        ({"Area": "North"}, ""),
        ({"Area": 0}, ""),
    ],
    ids=str,
)
def test_a_point_with_an_area(check, tmp_path, properties, expected):
    ((verdict, reason, _),) = check(geojson(tmp_path, feature("Point", [LON, LAT], **properties)))
    if isinstance(expected, str):
        assert (verdict, reason) == ("cannot_tell" if expected else "no_loss", expected)
    else:
        assert verdict == "loss" and check.hectares == [pytest.approx(expected, abs=0.02)]


def test_several_points_share_their_area(check, tmp_path):
    points = [corners(shape_at(row, 3, row, 3))[0] for row in (15, 22.5)]  # near the edge
    path = geojson(tmp_path, *(feature("MultiPoint", points, Area=n) for n in (30, 60)))
    assert [row[:2] for row in check(path)] == [
        ("no_loss", ""),
        ("cannot_tell", "several points with one area"),
    ]
    assert check.hectares == pytest.approx([30, 60], abs=0.02)


def test_ids(check, tmp_path):
    plot = feature("Polygon", [STANDING])
    check(geojson(tmp_path, plot | {"id": 101}, plot | {"id": 205}))
    assert check.ids == ["101", "205"]
    path = geojson(tmp_path, feature("Polygon", [STANDING], ProductionPlace="Sítio") | {"id": 7})
    for flags, expected in ((), "Sítio"), (("--id", "id"), "7"):
        check(path, *flags)
        assert check.ids == [expected]


def test_swapped_axes(check, tmp_path):
    assert check(geojson(tmp_path, feature("Point", [LAT, LON])))[0][1] == "outside the imagery"
    assert "would be inside with longitude and latitude swapped: row 1" in check.notes
    check(geojson(tmp_path, feature("Point", [9, 9])))
    assert "swapped" not in check.notes
    plots = read_plots(str(geojson(tmp_path, feature("Point", [-2, 110]))), None, None)
    assert corners(plots.shapes) == [[110, -2]] and plots.plots[0].issues == {shapes.SWAPPED}


def test_land_across_180_degrees(check, tmp_path):
    def ring(west, east):
        return [[west, -16.8], [east, -16.8], [east, -16.803], [west, -16.803], [west, -16.8]]

    rings = ring(179.998, -179.998), ring(179.998, 180.002), ring(-180.002, -179.998)
    features = [feature("Polygon", [each]) for each in rings] + [feature("LineString", rings[0])]
    path = geojson(tmp_path, *features, feature("Point", [180, -16.8], Area=14.2))
    assert {row[1] for row in check(path)} == {"outside the imagery"}
    assert check.hectares == pytest.approx([14.2] * 5, abs=0.02)
    move = pyproj.Transformer.from_crs(4326, 32760, always_xy=True).transform
    metres = shapely.Polygon([move(*xy) for xy in rings[0]])
    write(tmp_path / "p.gpkg", [metres], "EPSG:32760", name=["a"])
    for path in tmp_path / "p.gpkg", geojson(tmp_path, features[0]):
        assert read_outline(Storage(), str(path), None).area == pytest.approx(12e-6, rel=0.01)
    for box in (-180, -90, 180, 90), (-120, -23, 160, 23):
        path = geojson(tmp_path, feature("Polygon", [corners(shapely.box(*box))]))
        assert read_outline(Storage(), str(path), None).area == pytest.approx(
            shapely.box(*box).area
        )


def test_tracks_in_gpx_and_kml(check, tmp_path):
    point = '<trkpt lon="{x}" lat="{y}"/>'
    pieces = (f"<trkseg>{written(each, point, '')}</trkseg>" for each in (FARM[:3], FARM[2:]))
    (tmp_path / "p.gpx").write_text(
        f'<?xml version="1.0"?><gpx version="1.1"><trk><name>a</name>{"".join(pieces)}</trk></gpx>'
    )
    assert check(tmp_path / "p.gpx") == [LOSS_90] and check.ids == ["a"]

    def polygon(ring):
        ring = (
            f"<LinearRing><coordinates>{written(ring, '{x},{y}', ' ')}</coordinates></LinearRing>"
        )
        return f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"

    walked = written(FARM, "{x},{y}", " ")
    marks = {
        "path": f"<LineString><coordinates>{walked}</coordinates></LineString>",
        "open": polygon(STANDING[:-1]),
        "half": f"<MultiGeometry>{polygon(STANDING)}{polygon([])}</MultiGeometry>",
    }
    text = "".join(f"<Placemark><name>{n}</name>{mark}</Placemark>" for n, mark in marks.items())
    with zipfile.ZipFile(tmp_path / "p.kmz", "w") as archive:
        archive.writestr("doc.kml", f"<kml><Document>{text}</Document></kml>")
    assert check(tmp_path / "p.kmz") == [
        LOSS_90,
        NO_LOSS_16,
        ("cannot_tell", shapes.UNREADABLE, 16),
    ]
    assert check.ids == [*marks]


def test_zips_within_a_zip(check, tmp_path):
    with zipfile.ZipFile(tmp_path / "car.zip", "w") as outer:
        for name, ring in ("Area_do_Imovel", FARM), ("Reserva", STANDING), ("Sem_prj", STANDING):
            write(tmp_path / f"{name}.shp", [shapely.Polygon(ring)], "EPSG:4674", recibo=["MT-1"])
            with zipfile.ZipFile(data := io.BytesIO(), "w") as inner:
                for part in tmp_path.glob(f"{name}.*"):
                    if part.name != "Sem_prj.prj":
                        inner.write(part, part.name)
            outer.writestr(f"{name}.zip", data.getvalue())
        outer.writestr("about.json", '{"made": 2024}')
        outer.writestr("more.json", json.dumps(feature("Polygon", [CLEARED])))
    path = tmp_path / "car.zip"
    assert check(path) == [LOSS_90, NO_LOSS_16, ("cannot_tell", "no CRS", 0), LOSS_9]
    assert "layers Area_do_Imovel (1), Reserva (1)" in check.notes and check.ids[0] == "MT-1"
    assert check(path, "--layer", "Reserva") == [NO_LOSS_16]
    assert read_outline(Storage(), str(path), "Reserva").area == pytest.approx(
        shapely.Polygon(STANDING).area
    )


def test_a_shapefile_that_is_cut_short_or_has_a_blank(check, tmp_path):
    path = tmp_path / "p.shp"
    write(path, [shapely.Polygon(STANDING), None], name=["a", "b"])
    assert check(path) == [NO_LOSS_16, ("cannot_tell", "no shape in the file", 0)]
    write(path, [shapely.Polygon(STANDING)] * 2, name=["a", "b"])
    path.write_bytes(path.read_bytes()[:-20])
    assert check(path) == [NO_LOSS_16, ("cannot_tell", shapes.UNREADABLE, 0)]


def test_geoparquet_and_geojson_in_another_crs(check, tmp_path):
    move = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    metres = [move(*xy) for xy in FARM]
    about = {"primary_column": "geometry", "columns": {"geometry": {}}}
    about["columns"]["geometry"]["crs"] = pyproj.CRS(3857).to_json_dict()
    cells = pa.table({"id": ["a"], "geometry": [shapely.Polygon(metres).wkb]})
    pq.write_table(
        cells.replace_schema_metadata({"geo": json.dumps(about)}), tmp_path / "p.parquet"
    )
    assert check(tmp_path / "p.parquet") == [LOSS_90]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    assert check(geojson(tmp_path, feature("Polygon", [metres]), crs=crs)) == [LOSS_90]
    with pytest.raises(InputError, match="outside its CRS"):
        read_plots(str(geojson(tmp_path, feature("Polygon", [metres]))), None, None)


def test_other_forms_of_json(check, tmp_path):
    plot = feature("Polygon", [FARM])
    esri = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 4326}}
    esri["features"] = [{"attributes": {"id": 1}, "geometry": {"rings": [FARM]}}]
    for items in [plot, plot], [[plot]], [plot["geometry"]], [plot | {"geometry": plot}], [esri]:
        (tmp_path / "p.json").write_text("\n".join(map(json.dumps, items)))
        assert check(tmp_path / "p.json") == [LOSS_90] * len(items)
    (tmp_path / "p.json").write_text(json.dumps(plot)[:-9])
    with pytest.raises(InputError, match=r"not valid JSON.*line 1"):
        read_plots(str(tmp_path / "p.json"), None, None)


def test_a_region_is_repaired_or_refused_with_the_cause(tmp_path):
    path = geojson(tmp_path, feature("MultiPolygon", [[STANDING[:-1]], CLEARED]))
    both = shapely.Polygon(STANDING) | shapely.Polygon(CLEARED)
    assert read_outline(Storage(), str(path), None).area == pytest.approx(both.area)
    path = geojson(tmp_path, feature("Polygon", [FARM]), feature("MultiPolygon", [[FARM], [[[1]]]]))
    with pytest.raises(InputError, match=f"{shapes.UNREADABLE} in feature 2"):
        read_outline(Storage(), str(path), None)


@pytest.mark.parametrize(
    ("rings", "fields", "warning"),
    [
        ([CLEARED, STANDING], [{"state": "AA"}, {"state": "BB"}], "named a differ in state"),
        ([CLEARED, STANDING], [{}, {}], "named a lie apart"),
        ([CLEARED, STANDING], [{"code": 7, "ha": 1.5}, {"code": 7, "ha": 2.5}], None),
        ([CLEARED, FARM], [{}, {}], None),
        ([latitude_first(FARM)], [{}], "longitude and latitude swapped: a"),
    ],
)
def test_warnings_of_zones(forest, tmp_path, rings, fields, warning):
    zones = [feature("Polygon", [r], name="a", **f) for r, f in zip(rings, fields, strict=True)]
    job = forest.job(tmp_path / "lake", zones={"url": str(geojson(tmp_path, *zones))})
    found = [each for each in make_plan(job).warnings if "zone" in each]
    assert [warning in each for each in found] == ([True] if warning else [])
