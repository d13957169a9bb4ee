"""The map's server: its colours, legends and panel."""

import http.client
import io
import json
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from affine import Affine
from matplotlib.colors import to_hex
from PIL import Image

from cpd_core import read_table
from cpd_core.job.schema import Job
from cpd_core.lake.runs import read_run
from cpd_core.products import PRODUCTS
from cpd_core.query.tables import open_lake
from cpd_core.report.layers import GREY, INTACT
from cpd_core.report.maps import draw_maps
from cpd_core.report.page import render_report
from cpd_core.report.pixel import Finding
from cpd_core.report.pixel_figure import draw_pixel
from cpd_core.storage.store import Storage
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.queries import Choice
from cpd_core.viewer.server import Viewer
from flows.cli import main
from tests.helpers import ROOT, run_in_turn, upload, write_tiff
from tests.places.conftest import GRID, WINDOW, Forest, shape_at


@contextmanager
def viewing(url):
    lake = open_lake(str(url))
    with Viewer(Atlas(lake, read_run(lake)), 0) as viewer:
        threading.Thread(target=viewer.serve_forever, args=[0.02], daemon=True).start()
        yield viewer
        viewer.shutdown()


@pytest.fixture(scope="module")
def patchwork(forest, tmp_path_factory):
    """A viewer, for a method, of the forest with more histories and more gaps."""
    folder, ndvi = tmp_path_factory.mktemp("patchwork"), forest.ndvi.copy()
    years = np.array([day.year for day in forest.dates])
    ndvi[years >= 2003, 7:9, 16:] -= 900  # two partial losses, the first of them larger
    ndvi[years >= 2008, 7:9, 16:] -= 700
    ndvi[np.isin(years, [2003, 2004, 2009, 2010]), 10:13, 18:] -= 4000  # cleared twice
    ndvi[:, 21:, :4] -= 3000  # cleared before the record
    ndvi[years >= 2003, 21:, 6:10] -= 2500
    ndvi[years >= 2004, 21:, :4] -= 2500  # both fall further
    ndvi[years >= 2008, 21:, 6:10] -= 2500
    ndvi[:, 10:13, :4] = ndvi[np.isin(years, [2005, 2006]), 16:19, 12:16] = -3000
    write_tiff(folder / "ndvi.tif", ndvi, GRID.transform(WINDOW))
    (folder / "timeline.txt").write_text("\n".join(map(str, forest.dates)))
    samples = [
        f"{label}{n},{n},{level},{label},{day},{level + noise:.4f}"
        for label, level in [("Forest", 0.84), ("Pasture", 0.44)]
        for n, noises in enumerate(np.random.default_rng(8).normal(0, 0.02, (60, 8)))
        for day, noise in zip(forest.dates, noises, strict=False)
    ]
    (folder / "training.csv").write_text("\n".join(["id,lon,lat,label,date,ndvi", *samples]))

    @cache
    def viewer(method):
        training = {"series": str(folder / "training.csv"), "background": "Forest"}
        labelled = {"detect": {"method": method}, "training": training}
        settings = Forest(folder, forest.dates, ndvi).job(folder / method).model_dump()
        run_in_turn(Job.model_validate(settings | (labelled if method == "exact" else {})))
        return stack.enter_context(viewing(folder / method))

    with ExitStack() as stack:
        yield viewer


def ask(viewer, path, method="GET", **headers):
    connection = http.client.HTTPConnection(*viewer.server_address)
    connection.request(method, path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read()


def colour_at(viewer, lon, lat, layer, first, last):
    x, y = 2**15 * np.array(
        [lon / 360 + 0.5, 0.5 - np.arcsinh(np.tan(np.radians(lat))) / 2 / np.pi]
    )
    _, data = ask(viewer, f"/tiles/15/{int(x)}/{int(y)}.png?layer={layer}&from={first}&to={last}")
    return to_hex(np.array(Image.open(io.BytesIO(data)))[int(y % 1 * 256), int(x % 1 * 256)] / 255)


def get_json(viewer, page, layer, first, last, lon=0, lat=0):
    query = f"layer={layer}&from={first}&to={last}&lon={lon}&lat={lat}"
    status, answer = ask(viewer, f"/{page}.json?{query}")
    assert status == 200, answer
    return json.loads(answer)


def centre(row, col):
    return shape_at(row + 0.5, col + 0.5, row + 0.5, col + 0.5).coords[0]


def meaning_at(viewer, lon, lat, *choice):
    """What a reader of the legend takes the colour there to mean."""
    key, colour = get_json(viewer, "legend", *choice), colour_at(viewer, lon, lat, *choice)
    if colour in key["ramp"]:
        return key["ramp"].index(colour) + (int(key["ends"][0]) if choice[0] == "loss_year" else 0)
    (label,) = [label for label, swatch in key["swatches"] if swatch == colour]
    return int(label) if label.isdigit() else label


def test_each_layer_has_its_colours_in_the_right_places_on_s3(forest, s3):
    upload(Storage(), forest.folder / "lake", s3)
    with viewing(s3) as viewer:

        def at(row, col, *choice):
            return meaning_at(viewer, *shape_at(row, col, row, col).coords[0], *choice)

        assert at(5.8, 15.8, "loss_year", 2002, 2010) == 2008
        assert at(5.8, 5.8, "loss_year", 2002, 2010) == 2004
        assert at(6.2, 5.8, "loss_year", 2002, 2010) == "no loss"
        assert at(2.5, 2.5, "probability", 2002, 2010) == 100
        assert at(2.5, 2.5, "probability", 2006, 2008) == 0
        cover = read_table(forest.lake, "from trajectories where row = 802 and col = 4790")
        for year in 2001, 2003, 2004:
            code = round(100 * cover["cover"][year - 2001].as_py())
            assert at(2.5, 2.5, "cover", year, year) == code
        assert at(2.5, 2.5, "status", 2002, 2010) == "cleared"
        assert b"Zones that lost most" in ask(viewer, "/report.html")[1]


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_lakes_of_every_format_are_shown(version):
    lake = ROOT / f"tests/lake/format_{version}"
    row = read_table(str(lake), "from changes where status = 'changed' limit 1").to_pylist()[0]
    place, year = (row["lon"], row["lat"]), row["change_year"]
    with viewing(lake) as viewer:
        about = json.loads(ask(viewer, "/run.json")[1])
        assert "class" in about["layers"]
        for layer in about["layers"]:
            for years in (about["years"][1], about["years"][-1]), (year, year):
                panel = get_json(viewer, "pixel", layer, *years, *place)
                assert colour_at(viewer, *place, layer, *years) == panel["colour"] != GREY
                assert f"Cleared in {year}" in panel["verdict"]
        assert ask(viewer, "/pixel.svg?lon={}&lat={}".format(*place))[0] == 200


@pytest.mark.parametrize("method", ["adaptive", "exact"])
@pytest.mark.parametrize(
    ("place", "first", "last", "meaning", "words"),
    [
        ((2, 2), 2002, 2010, 2004, "Cleared in 2004."),
        ((2, 2), 2004, 2004, 2004, "a loss in 2004 is over 99%"),
        ((2, 2), 2005, 2010, "loss before 2005", "It had a loss in 2004, and none"),
        ((2, 12), 2002, 2006, "loss after 2006", "from 2002 to 2006 is under 1%"),
        ((14, 14), 2003, 2009, "no loss", "No loss was found from 2003 to 2009."),
        ((22, 22), 2002, 2007, "no loss", "No loss was found from 2002 to 2007."),
        ((22, 22), 2002, 2010, "unsure", "not seen in 2008, 2009 and 2010."),
        ((22, 22), 2008, 2010, "not seen", "Not seen from 2008 to 2010."),
        ((17, 13), 2005, 2006, "not seen", "Not seen from 2005 to 2006."),
        ((11, 2), 2002, 2010, "not seen", "Not seen: "),
    ],
)
def test_colour_and_panel_follow_the_years(patchwork, method, place, first, last, meaning, words):
    viewer, asked = patchwork(method), ("loss_year", first, last)
    assert meaning_at(viewer, *centre(*place), *asked) == meaning
    panel = get_json(viewer, "pixel", *asked, *centre(*place))
    assert words in panel["verdict"]
    assert panel["reading"].endswith(f": {meaning}")


def test_the_legend_has_the_chosen_years_alone(patchwork):
    viewer = patchwork("adaptive")
    key = get_json(viewer, "legend", "loss_year", 2003, 2009)
    assert (key["ends"], len(key["ramp"])) == (["2003", "2009"], 7)
    labels = [label for label, _ in get_json(viewer, "legend", "loss_year", 2009, 2010)["swatches"]]
    assert [label for label in labels if "20" in label] == ["2009", "2010", "loss before 2009"]


def test_of_two_losses_the_colour_and_the_panel_have_the_same(patchwork):
    viewer, lake = patchwork("adaptive"), patchwork("adaptive").atlas.lake.root
    twice = """select lon, lat, list(year order by year) as years, max(year) filter (main) as main
        from events where kind = 'loss' and not further group by all having count(*) = 2"""
    rows = read_table(lake, twice).to_pylist()
    by_main = {row["years"].index(row["main"]): row for row in rows}
    assert by_main.keys() == {0, 1}
    for row in by_main.values():
        place, (one, two) = (row["lon"], row["lat"]), row["years"]
        for years, year in ((2002, 2010), row["main"]), ((2002, one), one), ((two, 2010), two):
            assert meaning_at(viewer, *place, "loss_year", *years) == year
            panel = get_json(viewer, "pixel", "loss_year", *years, *place)
            assert f"leared in {year}" in panel["verdict"].partition(".")[0]
            assert meaning_at(viewer, *place, "probability", *years) > 50


@pytest.mark.parametrize("method", ["adaptive", "exact"])
def test_a_narrower_range_never_raises_a_chance(patchwork, method, rng):
    atlas = patchwork(method).atlas

    def chances(first, last):
        choice = Choice("probability", int(first), int(last))
        return np.concatenate([atlas._cached_codes(choice, tile).ravel() for tile in atlas.windows])

    whole = chances(2002, 2010)
    published = read_table(atlas.lake.root, "from changes where status != 'no_data'")["p_change"]
    assert sorted(whole[whole <= 100]) == sorted(np.rint(100 * published.to_numpy().astype(float)))
    for a, b, c, d in np.sort(rng.integers(2002, 2011, (15, 4))):
        for narrow, wide in (chances(b, c), chances(a, d)), (chances(a, d), whole):
            seen = narrow <= 100
            assert (narrow[seen] <= wide[seen]).all()


def test_a_further_loss_on_cleared_land_is_not_drawn_as_a_loss(patchwork):
    viewer = patchwork("adaptive")
    further = """select lon, lat, year, status from events join changes using (lon, lat)
        where further and kind = 'loss' and probability > 0.9
        and p_change not between 0.01 and 0.99"""
    rows = {row["status"]: row for row in read_table(viewer.atlas.lake.root, further).to_pylist()}
    assert rows.keys() == {"changed", "never_background"}
    for row in rows.values():
        place, asked = (row["lon"], row["lat"]), ("probability", row["year"], row["year"])
        assert meaning_at(viewer, *place, *asked) == 0
        panel = get_json(viewer, "pixel", *asked, *place)
        assert "is under 1%" in panel["verdict"]
        assert "already counted as cleared" in panel["events"][-1]


def test_a_product_on_a_fine_utm_grid_is_drawn_in_the_right_place(forest, monkeypatch):
    """The lake is read as if its rows and columns were 10 m pixels."""
    grid = replace(GRID, crs="EPSG:32721", affine=Affine(10, 0, 0, 0, -10, 9_200_000))
    monkeypatch.setitem(PRODUCTS, "MOD13Q1", replace(PRODUCTS["MOD13Q1"], grid=grid))
    with viewing(forest.lake) as viewer:
        for col, meaning in (2, 2004), (12, 2008), (20, "no loss"):
            place = grid.centres(WINDOW.top + 2, WINDOW.left + col)
            asked = "loss_year", 2002, 2010
            assert get_json(viewer, "pixel", *asked, *place)["reading"].endswith(str(meaning))
            assert meaning_at(viewer, *place, *asked) == meaning
        for far_away in (10, 50), (33, 0):
            assert "outside" in get_json(viewer, "pixel", *asked, *far_away)["verdict"]
        page = render_report(viewer.atlas.lake, viewer.atlas.run)
        assert "A pixel is 0.01 ha" in page and "0.72 ha of vegetation were lost" in page
        drawn = draw_maps(viewer.atlas.lake, viewer.atlas.run, np.empty(0, object))["status"]
        assert "cleared" in dict(drawn.swatches)
        assert ">0.05 km<" in drawn.svg.decode()


def test_a_likely_loss_with_no_year_is_never_called_no_loss(patchwork):
    story = patchwork("adaptive")._story(centre(14, 14))
    assert story.verdict().startswith("No loss was found")
    assert story.verdict(Finding(2002, 2010, None, 0.647)).startswith(
        "Unsure: a loss is more likely"
    )
    viewer = patchwork("adaptive")
    with viewing(viewer.atlas.lake.root) as edited:
        tables = edited.atlas._tables
        tables.execute("create table likely as select * replace (0.647 as p_change) from changes")
        tables.execute("create or replace view changes as from likely")
        for layer in "loss_year", "status":
            assert meaning_at(edited, *centre(14, 14), layer, 2002, 2010) == "unsure"
            assert colour_at(viewer, *centre(14, 14), layer, 2002, 2010) == INTACT


@pytest.mark.parametrize("method", ["adaptive", "exact"])
def test_unseen_land_is_no_data_on_every_layer(patchwork, method, tmp_path, capsys):
    viewer, (lon, lat) = patchwork(method), centre(11, 2)
    for layer in viewer.atlas.layers:
        assert meaning_at(viewer, lon, lat, layer, 2002, 2010) == "not seen"
        assert not get_json(viewer, "pixel", layer, 2002, 2010, lon, lat)["figure"]
    assert b"fitted" not in ask(viewer, f"/pixel.svg?lon={lon}&lat={lat}")[1]
    assert "outside" in get_json(viewer, "pixel", "status", 2002, 2010, *centre(30, 2))["verdict"]
    place = [f"--lon={lon}", f"--lat={lat}", "--out", str(tmp_path / "pixel.png")]
    assert main(["explain", "--lake", viewer.atlas.lake.root, *place]) == 0
    assert ": Not seen: " in capsys.readouterr().out


def test_a_click_and_explain_give_the_dates_of_a_loss(forest, tmp_path, capsys):
    lon, lat = centre(2, 12)
    dates = "Last intact on 2007-08-29, first seen on 2008-05-08, confirmed on 2008-07-11"
    with viewing(forest.lake) as viewer:
        (line,) = get_json(viewer, "pixel", "loss_year", 2002, 2010, lon, lat)["events"]
        marks = []
        draw_pixel(viewer._story((lon, lat)), save=lambda f: marks.extend(f.axes[-1].collections))
    assert line.endswith(dates)
    assert [mark.get_label() for mark in marks] == ["loss first seen\n2008-05-08"]
    assert marks[0].get_segments()[0][0, 0] == pytest.approx(2008 - 0.38)
    place = ["--lon", str(lon), "--lat", str(lat), "--out", str(tmp_path / "pixel.png")]
    assert main(["explain", "--lake", forest.lake, *place]) == 0
    assert line in capsys.readouterr().out


def test_no_series_is_fitted_to_unseen_years(patchwork):
    lines = []
    story = patchwork("adaptive")._story(centre(17, 13))
    draw_pixel(story, save=lambda drawn: lines.extend(drawn.axes[-1].lines))
    assert {"fitted", "background"} <= {line.get_label() for line in lines}
    for line in lines:
        when, value = line.get_data()
        assert {*np.rint(when[np.isfinite(value)])} == {*range(2001, 2011)} - {2005, 2006}


def test_it_serves_only_its_own_pages_to_its_own_name(forest):
    with viewing(forest.lake) as viewer:
        assert viewer.server_address[0] == "127.0.0.1"
        assert ask(viewer, "/", Host="localhost:1")[0] == 200
        for host in "forest.invalid", "127.0.0.1.forest.invalid", "":
            assert ask(viewer, "/run.json", Host=host)[0] == 403
        for path in "/../ndvi.tif", "/lake.json", "//etc/hosts", "/%2e%2e/timeline.txt":
            assert ask(viewer, path)[0] == 404
        for query in "layer=x&from=2002&to=2003", "layer=cover&from=2002&to=1;drop", "to=2001":
            assert ask(viewer, f"/tiles/1/0/0.png?{query}")[0] == 400
        assert ask(viewer, "/pixel.json?lon=nan&lat=0")[0] == 400
        assert {ask(viewer, "/", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
