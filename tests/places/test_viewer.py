"""The map: its server, and its page in headless Chromium."""

import http.client
import io
import json
import re
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib.colors import to_hex
from PIL import Image
from playwright.sync_api import expect

from cpd_core import read_table
from cpd_core.files.storage import Storage
from cpd_core.inquiry.notebook import open_lake
from cpd_core.lake.runs import read_run
from cpd_core.report.layers import QUIET
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.server import Viewer
from infra.servers import answers, background, free_ports
from tests.helpers import ROOT, run_in_turn, upload
from tests.places.conftest import SCRIPT, shape_at


@contextmanager
def viewing(url):
    lake = open_lake(str(url))
    with Viewer(Atlas(lake, read_run(lake)), 0) as viewer:
        threading.Thread(target=viewer.serve_forever, args=[0.02], daemon=True).start()
        yield viewer
        viewer.shutdown()


def ask(viewer, path, method="GET", **headers):
    connection = http.client.HTTPConnection(*viewer.server_address)
    connection.request(method, path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read()


def colour_at(viewer, lon, lat, layer, first, last):
    x, y = 2**13 * np.array(
        [lon / 360 + 0.5, 0.5 - np.arcsinh(np.tan(np.radians(lat))) / 2 / np.pi]
    )
    _, data = ask(viewer, f"/tiles/13/{int(x)}/{int(y)}.png?layer={layer}&from={first}&to={last}")
    return to_hex(np.array(Image.open(io.BytesIO(data)))[int(y % 1 * 256), int(x % 1 * 256)] / 255)


def test_each_layer_has_its_colours_in_the_right_places_on_s3(forest, s3):
    upload(Storage(), forest.folder / "lake", s3)
    with viewing(s3) as viewer:
        colours = {name: legend.colours for name, (_, legend) in viewer.atlas.layers.items()}

        def at(row, col, *choice):
            return colour_at(viewer, *shape_at(row, col, row, col).coords[0], *choice)

        assert at(5.8, 15.8, "loss_year", 2002, 2010) == colours["loss_year"][2008]
        assert at(5.8, 5.8, "loss_year", 2002, 2010) == colours["loss_year"][2004]
        assert (
            at(6.2, 5.8, "loss_year", 2002, 2010) == at(5.8, 5.8, "loss_year", 2005, 2010) == QUIET
        )
        assert at(2.5, 2.5, "probability", 2002, 2010) == colours["probability"][100]
        assert at(2.5, 2.5, "probability", 2006, 2008) == colours["probability"][0]
        cover = read_table(forest.lake, "from trajectories where row = 802 and col = 4790")
        for year in 2003, 2004:
            code = round(100 * cover["cover"][year - 2001].as_py())
            assert at(2.5, 2.5, "cover", 2002, year) == colours["cover"][code]
        assert at(2.5, 2.5, "status", 2002, 2010) == colours["status"][1]
        assert b"Zones that lost most" in ask(viewer, "/report.html")[1]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_lakes_of_every_format_are_shown(version):
    with viewing(ROOT / f"tests/lake/format_{version}") as viewer:
        about = json.loads(ask(viewer, "/run.json")[1])
        (south, west), (north, east), years = *about["bounds"], about["years"]
        lon, lat = (west + east) / 2, (south + north) / 2
        assert "class" in about["layers"]
        for layer in about["layers"]:
            assert colour_at(viewer, lon, lat, layer, years[1], years[-1]) != "#000000"
        assert ask(viewer, f"/pixel.svg?lon={lon}&lat={lat}")[0] == 200


def test_it_serves_only_its_own_pages_to_its_own_name(forest):
    with viewing(forest.lake) as viewer:
        assert viewer.server_address[0] == "127.0.0.1"
        assert ask(viewer, "/", Host="localhost:1")[0] == 200
        for host in "forest.invalid", "127.0.0.1.forest.invalid", "":
            assert ask(viewer, "/run.json", Host=host)[0] == 403
        for path in "/../ndvi.tif", "/lake.json", "//etc/hosts", "/%2e%2e/timeline.txt":
            assert ask(viewer, path)[0] == 404
        for query in "layer=x&from=2002&to=2003", "layer=cover&from=2002&to=1;drop", "":
            assert ask(viewer, f"/tiles/1/0/0.png?{query}")[0] == 400
        assert ask(viewer, "/pixel.json?lon=nan&lat=0")[0] == 400
        assert {ask(viewer, "/", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}


@pytest.mark.slow
def test_a_click_shows_a_pixel_and_the_address_brings_it_back(page, forest, tmp_path):
    url = f"http://127.0.0.1:{(port := free_ports(1)[0])}/"
    command = [sys.executable, "-m", "flows", "view", "--lake", forest.lake, "--no-browser"]
    with background([*command, "--port", str(port)], tmp_path / "log", lambda: answers(url)):
        clearing = shape_at(2.5, 12.5, 2.5, 12.5)
        page.goto(f"{url}#at=14_{clearing.y}_{clearing.x}")
        expect(page.locator("h1")).to_have_text(SCRIPT)
        expect(page.locator("#legend")).to_contain_text("already cleared")
        expect(page.locator(".leaflet-control-scale")).to_be_visible()
        expect(page.get_by_label("Zones")).to_be_visible()
        page.locator("#map").click()
        expect(page.locator("#verdict")).to_contain_text("cleared from 2008")
        expect(page.locator("#events")).to_contain_text("2008: loss")
        expect(page.locator("#figure")).to_be_visible()
        page.locator("#map").hover(position={"x": 380, "y": 520})
        expect(page.locator(".leaflet-tooltip")).to_contain_text(SCRIPT)
        page.locator("#layer").select_option("probability")
        with page.expect_response(re.compile("tiles/.*probability&from=2007")):
            page.locator("#from").select_option("2007")

        shared = page.url
        page.goto("about:blank")
        page.goto(shared)
        expect(page.locator("#events")).to_contain_text("2008: loss")
        expect(page.locator("#from")).to_have_value("2007")
        assert not page.strays
        with page.expect_request(re.compile("openstreetmap")):  # which the fixture turns away
            page.get_by_label("Basemap").check()


@pytest.mark.slow
def test_a_point_is_clicked(page, forest, tmp_path, no_report):
    rows = [
        f"<b>{row}</b>,{place.x},{place.y},{day},{forest.ndvi[n, row, 2]}"
        for row in range(24)
        for place in [shape_at(row + 0.5, 2.5, row + 0.5, 2.5)]
        for n, day in enumerate(forest.dates)
    ]
    (tmp_path / "points.csv").write_text("\n".join(["id,lon,lat,date,ndvi", *rows]))
    run_in_turn(forest.job(tmp_path / "lake", source={"url": str(tmp_path / "points.csv")}))
    with viewing(tmp_path / "lake") as viewer:
        place = shape_at(3.5, 2.5, 3.5, 2.5)
        with page.expect_response(re.compile("points.json")):
            page.goto(f"{viewer.url}#at=15_{place.y}_{place.x}")
        page.wait_for_timeout(500)
        page.locator("#map").click()
        expect(page.locator("#verdict")).to_contain_text("Point <b>3</b>")
        expect(page.locator("#events")).to_contain_text("2004: loss")
