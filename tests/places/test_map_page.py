"""The map's page, in headless Chromium."""

import io
import re
import sys

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from playwright.sync_api import expect

from cpd_core.report.layers import GREY, INTACT
from infra.servers import answers, background, free_ports
from tests.helpers import run_in_turn
from tests.places.conftest import SCRIPT, shape_at
from tests.places.test_viewer import centre, viewing

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def url(forest):
    with viewing(forest.lake) as viewer:
        yield viewer.url


def wait_until_drawn(page, colour):
    """Until the screen itself has a patch of that colour."""
    for _ in range(50):
        shot = Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")
        if (np.array(shot) == np.rint(255 * np.array(to_rgb(colour)))).all(axis=2).sum() > 20:
            return
        page.wait_for_timeout(100)
    pytest.fail(f"{colour} is not on the map at {page.url}")


def zoom_of(page):
    return float(re.search(r"[&#]at=([\d.]+)", page.url)[1])


@pytest.mark.parametrize(("width", "height"), [(390, 844), (844, 340), (1280, 560)])
def test_it_is_drawn_at_a_fractional_zoom_whatever_changes(page, url, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.goto(url)
    wait_until_drawn(page, INTACT)
    assert zoom_of(page) % 1
    page.locator("#from").select_option("2008")
    wait_until_drawn(page, GREY)
    page.set_viewport_size({"width": height + 300, "height": width})
    page.locator("#layer").select_option("status")
    wait_until_drawn(page, "#d55e00")
    page.locator("#map").click()
    expect(page.locator("#reading")).to_be_in_viewport()
    expect(page.locator("#problem")).to_be_hidden()


@pytest.mark.parametrize(("zoom", "colour"), [(0.25, "#d55e00"), (9.5, INTACT), (16.75, INTACT)])
def test_the_region_can_be_found_at_any_zoom(page, url, zoom, colour):
    page.goto("{}#zones=0&at={}_{lat}_{lon}".format(url, zoom, **place(14, 14)))
    wait_until_drawn(page, colour)
    expect(page.locator("#problem")).to_be_hidden()


def place(row, col):
    return dict(zip(["lon", "lat"], centre(row, col), strict=True))


def test_the_legend_and_the_panel_follow_the_years_and_cover_has_its_own(page, url):
    page.goto("{}#lat={lat}&lon={lon}".format(url, **place(2, 2)))
    expect(page.locator("#verdict")).to_contain_text("Cleared in 2004")
    page.locator("#from").select_option("2006")
    expect(page.locator("#legend")).to_contain_text("2006 to 2010")
    expect(page.locator("#reading")).to_contain_text("loss before 2006")
    expect(page.locator("#events")).to_contain_text("outside the chosen years")
    page.locator("#layer").select_option("cover")
    page.locator("#year").select_option("2001")
    expect(page.locator("#reading")).to_have_text(re.compile(r"Cover in 2001: (9\d|100)%"))
    page.locator("#layer").select_option("probability")
    expect(page.locator("#reading")).to_have_text("Chance of a loss, 2006 to 2010: under 1%")


def test_a_pasted_address_replaces_the_whole_view(page, url):
    page.goto(
        "{}#layer=probability&from=2003&zones=0&lat={lat}&lon={lon}".format(url, **place(2, 2))
    )
    expect(page.locator("#figure")).to_be_visible()
    page.goto("{}#layer=status&at=12_{lat}_{lon}".format(url, **place(14, 14)))
    expect(page.locator("#panel")).to_have_text(re.compile(r"^\W*Click the map to see what"))
    expect(page.locator("#legend")).to_contain_text("What became of")
    expect(page.locator("#figure")).to_be_hidden()
    expect(page.locator(".picked")).to_have_count(0)
    expect(page.locator("#from")).to_have_value("2002")
    expect(page.get_by_label("Zones")).to_be_checked()
    assert zoom_of(page) == 12


@pytest.mark.parametrize(
    "path", ["run.json", "legend.json", "zones.json", "tiles/", "pixel.json", "pixel.svg"]
)
def test_a_failed_request_shows_its_cause(page, url, path):
    failure = {"status": 500, "json": {"error": "The disk is gone; mount it."}}
    page.route(re.compile(path), lambda route: route.fulfill(**failure))
    page.goto("{}#lat={lat}&lon={lon}".format(url, **place(2, 2)))
    expect(page.get_by_text("The disk is gone; mount it.")).to_be_visible()


def test_a_stopped_server_is_named(page, forest):
    with viewing(forest.lake) as viewer:
        page.goto(viewer.url)
        wait_until_drawn(page, INTACT)
    page.locator("#from").select_option("2005")
    expect(page.locator("#problem")).to_contain_text("Start cpd view again")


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
        expect(page.locator("#verdict")).to_contain_text("Cleared in 2008")
        expect(page.locator("#events")).to_contain_text("2008: loss")
        expect(page.locator("#figure")).to_be_visible()
        expect(page.locator("#shapes")).to_contain_text(f"Zone {SCRIPT}: ")
        expect(page.locator("#shapes")).to_contain_text("193.19 ha cleared")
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
        expect(page.locator("#place")).to_contain_text("Point <b>3</b>")
        expect(page.locator("#events")).to_contain_text("2004: loss")
