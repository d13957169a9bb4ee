"""Working in the map, in headless Chromium: imagery, shapes, search, keyboard and phone."""

import io
import threading

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from cpd_core.job.schema import Zones
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.features import checked_plots
from cpd_core.viewer.server import Viewer
from flows.cli import main
from tests.helpers import lake_of, run_directly
from tests.places.conftest import SCRIPT, save_shapes
from tests.places.farms import CLEARINGS, box
from tests.places.test_map_page import wait_until_drawn

pytestmark = pytest.mark.slow
CLEARING = box(*CLEARINGS["ragged"][0]).centroid
AT_THE_CLEARING = f"at=17_{CLEARING.y}_{CLEARING.x}"


@pytest.fixture(scope="module")
def url(frontier, tmp_path_factory):
    """Its run is an update, so the losses of 2022 are alerts."""
    folder = tmp_path_factory.mktemp("work")
    zones = [("São Félix", box(0, 0, 80, 40)), (f"São {SCRIPT}", box(0, 40, 80, 80))]
    changes = {
        "lake": f"{folder}/lake",
        "zones": Zones(url=save_shapes(folder / "z.geojson", zones)),
    }
    run_directly(frontier.model_copy(update=changes | {"last_year": 2021}))
    run = run_directly(job := frontier.model_copy(update=changes))
    farms = [("quiet", box(40, 40, 60, 60)), (SCRIPT, box(1, 1, 14, 12.2))]
    asked = [save_shapes(folder / "farms.geojson", farms), "--after", "2020", "--lake", job.lake]
    out = f"{folder}/verdicts.gpkg"
    assert main(["check", *asked, "--out", out]) == 0
    with Viewer(Atlas(lake_of(job), run), 0, checked_plots(out)) as viewer:
        threading.Thread(target=viewer.serve_forever, daemon=True).start()
        yield viewer.url
        viewer.shutdown()


def wait_for_the_middle(page, is_green):
    for _ in range(50):
        shot = np.array(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB"))
        red, green, _ = shot[len(shot) // 2 + 20, shot.shape[1] // 2 + 20]
        if red < 230 and (green > red) == is_green:
            return
        page.wait_for_timeout(100)
    pytest.fail(f"The middle of the map is {red, green}")


def test_the_slider_moves_between_before_and_after_by_keyboard(page, url):
    page.goto(f"{url}#layer=imagery&before=2020&{AT_THE_CLEARING}")
    page.locator("#slider").press("End")
    wait_for_the_middle(page, is_green=True)
    page.locator("#slider").press("Home")
    wait_for_the_middle(page, is_green=False)
    page.locator("#after").select_option("2021")
    wait_for_the_middle(page, is_green=True)
    page.locator("#after").select_option("latest")
    wait_for_the_middle(page, is_green=False)
    assert not page.strays


def test_zones_are_labelled_and_plots_have_their_verdicts_colours(page, url):
    page.goto(url)
    expect(page.locator(".label")).to_have_text(["São Félix", f"São {SCRIPT}"])
    expect(page.locator("#verdicts")).to_contain_text("1 loss0 cannot tell1 no loss")
    for colour in "#d7191c", "#1a9bd7", "#e6007e":
        wait_until_drawn(page, colour)
    page.get_by_label("Zones").uncheck()
    expect(page.locator(".label")).to_have_count(0)


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (f"{CLEARING.y}, {CLEARING.x}", "Patch 2022"),
        (f"{CLEARING.x} {CLEARING.y}", "Patch 2022"),
        (f"{-CLEARING.y:.5f}°S {-CLEARING.x:.5f}°W", "Patch 2022"),
        ("QUIET", "Plot quiet: no loss after 2020-12-31"),
        ("sao felix", "Zone São Félix: "),
        (SCRIPT, f"Plot {SCRIPT}: loss of"),
    ],
)
def test_a_place_is_found_by_keyboard(page, url, text, answer):
    page.goto(url)
    expect(page.locator("#legend")).to_contain_text("Year of loss")
    page.keyboard.press("/")
    page.keyboard.type(f"{text}\n")
    expect(page.locator("#shapes")).to_contain_text(answer)


def test_several_matches_are_listed_and_none_is_said(page, url):
    page.goto(url)
    expect(page.locator("#legend")).to_contain_text("Year of loss")
    for text, where, expected in ("são", "#found button", 2), ("Atlantis", "#status:visible", 1):
        page.locator("#text").fill(text)
        page.locator("#text").press("Enter")
        expect(page.locator(where)).to_have_count(expected)


def test_the_keyboard_asks_about_the_middle_and_goes_to_an_alert(page, url):
    page.goto(f"{url}#{AT_THE_CLEARING}")
    expect(page.locator("#alerts-list")).to_be_visible()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_contain_text("Cleared in 2022")
    page.keyboard.press("Escape")
    expect(page.locator("#shapes")).to_be_empty()
    page.locator("#alerts-list summary").press("Enter")
    page.locator("#alerts-list button", has_text="confirmed on 2022-1").first.press("Enter")
    expect(page.locator("#shapes")).to_contain_text("first seen on 2022-1")
    expect(page.locator("#before")).to_have_value("2021")


@pytest.mark.parametrize("size", [(360, 640), (740, 360)])
def test_on_a_phone_a_taps_answer_is_in_view(page, url, size):
    viewport = dict(zip(["width", "height"], size, strict=True))
    phone = page.context.browser.new_page(viewport=viewport, has_touch=True, is_mobile=True)
    phone.goto(f"{url}#{AT_THE_CLEARING}")
    expect(phone.locator("#legend")).to_contain_text("Year of loss")
    phone.locator("#map").tap()
    expect(phone.locator("#verdict")).to_contain_text("Cleared in 2022")
    for part in "#shapes p >> nth=0", "#verdict", "#map":
        expect(phone.locator(part)).to_be_in_viewport(ratio=0.99)
    assert phone.evaluate("document.documentElement.scrollWidth") <= size[0]
