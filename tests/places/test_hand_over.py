"""The files that `cpd check --out` writes."""

import base64
import csv
import io
import json
import re

import geopandas
import numpy as np
import pyarrow as pa
import pytest
import shapely
from PIL import Image

from cpd_core.files.export import geopackage
from flows.cli import main
from tests.places.conftest import SCRIPT
from tests.places.farms import CROPS, box

FIELDS = {
    "owner": SCRIPT,
    "code": "007",
    "sum": "=1+1",
    "Verdict": "mine",
    "fid": "x",
    "organic": True,
}
FARMS = {
    "forest": box(40, 40, 50, 50),
    SCRIPT: box(1, 1, 14, 12.2),
    "crops": box(*CROPS),
    "pin": box(60, 60, 61, 61).centroid,
    "large": box(22, 4, 79, 66),
    "lost sheet": None,
}
VERDICTS = ["no_loss", "loss", "no_loss", "no_loss", "loss", "cannot_tell"]


@pytest.fixture
def farms(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "Area": 2, **FIELDS},
            "geometry": shape and shape.__geo_interface__,
        }
        for name, shape in FARMS.items()
    ]
    path = tmp_path / "farms.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture
def check(frontier, farms):
    def run(*flags, plots=farms):
        asked = [plots, "--after", "2020-12-31", "--lake", frontier.lake, *flags]
        return main(["check", *map(str, asked)])

    return run


@pytest.mark.parametrize("suffix", ["geojson", "gpkg"])
def test_the_users_fields_and_shapes_stand_beside_the_verdicts(check, tmp_path, suffix):
    out = tmp_path / f"out.{suffix}"
    assert check("--out", out) == 0
    found = geopandas.read_file(out)
    assert (found.plot_id.tolist(), found.verdict.tolist()) == ([*FARMS], VERDICTS)
    own = found.rename(columns={"input_Verdict": "Verdict"}).iloc[0]
    assert own[[*FIELDS]].to_dict() == FIELDS
    assert (str(own.cutoff)[:10], own.imagery) == ("2020-12-31", "Landsat, 30 m")
    assert (shapely.hausdorff_distance(found.geometry[:5], [*FARMS.values()][:5]) < 1e-9).all()
    assert found.plot_hectares[3] == pytest.approx(2, rel=0.01) and found.geometry[5] is None
    assert out.with_suffix(".html").exists()


def test_a_csv_file_runs_no_formula_and_can_be_checked_again(check, tmp_path, capsys):
    out = tmp_path / "out.csv"
    assert check("--out", out) == 0
    rows = list(csv.DictReader(out.read_text("utf-8-sig").splitlines()))
    assert [rows[1][name] for name in ("plot_id", "code", "sum")] == [SCRIPT, "007", "'=1+1"]
    assert float(rows[1]["loss_lon"]) < 0 and shapely.from_wkt(rows[1]["geometry"]).area
    capsys.readouterr()
    assert check("--csv", plots=out) == 0
    again = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [row["verdict"] for row in again] == VERDICTS


def test_only_its_own_files_are_replaced(check, farms, tmp_path, capsys):
    assert check("--out", tmp_path / "a.gpkg") == check("--out", tmp_path / "a.gpkg") == 0
    (mine := tmp_path / "b.html").write_text("mine")
    before = farms.read_bytes()
    for out, why in (farms, "plots itself"), ("b.csv", "b.html exists"), ("c.xlsx", "must end in"):
        assert check("--out", tmp_path / out) == 2
        assert why in capsys.readouterr().err
    assert (mine.read_text(), farms.read_bytes()) == ("mine", before)


def test_a_layer_that_the_user_added_is_not_lost(check, tmp_path):
    out = tmp_path / "a.gpkg"
    assert check("--out", out) == 0
    geopandas.read_file(out)[["geometry"]].to_file(out, layer="visits")
    assert check("--out", out) == 2


def test_long_ids_beside_nulls_and_line_breaks_come_back_whole(check, tmp_path):
    fields = {"id": [51079090000000001, None], "paid": [True, None], "note": ["a\r=1+1", "b"]}
    shapes = {"geometry": shapely.to_wkb([FARMS["forest"]] * 2)}
    (plots := tmp_path / "in.gpkg").write_bytes(
        geopackage(pa.table(fields | shapes), "a", "2020-01-01")
    )
    assert check("--out", tmp_path / "out.csv", plots=plots) == 0
    first, _ = csv.DictReader(
        io.StringIO((tmp_path / "out.csv").read_bytes().decode("utf-8-sig"), "")
    )
    assert [first[n] for n in ("plot_id", *fields)] == ["51079090000000001"] * 2 + [
        "True",
        "a\r=1+1",
    ]


def pictures_in(page):
    found = re.findall(r"data:image/jpeg;base64,([^\"]+)", page)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(each)))) for each in found]


def test_a_page_shows_the_clearing_and_what_produced_it(check, frontier, tmp_path):
    out = tmp_path / "dossier.html"
    assert check("--out", out) == 0
    text = out.read_text()
    _, cleared, large, *others, method = text.split("<section")
    assert len(others) == 3 and "land was not forest on 31 December 2020" in text
    before, after = (picture[128, 128].astype(int) for picture in pictures_in(cleared))
    assert before[1] > before[0] and after[0] > after[1] > before[1]  # green, and then brown
    assert re.search(r"Before: \d+ \w+ 2020.*After: \d+ \w+ 202[23]", cleared, re.DOTALL)
    assert re.search(r"6\.\d\d ha \(\d\.\d\d to \d\.\d\d\)", cleared)
    assert "true colour" in cleared and "not proof" in cleared and "of cpd 0." in cleared
    assert len(pictures_in(large)) == 4  # a small loss in a large farm gets a closer look
    assert "landsat.nc of 2022" in method and "first_year" in method
    assert frontier.lake.rpartition("/")[0] not in text


def test_beyond_the_limit_it_says_what_is_left_out(check, tmp_path, capsys):
    out = tmp_path / "dossier.html"
    assert check("--out", out, "--pages", 1) == 0
    assert "pages for 1 of 5 plots" in capsys.readouterr().err
    text = " ".join(out.read_text().split())
    assert text.count('<section id="plot') == 1 and text.count('<td><b class="badge') == 6
    assert "no page for 4 plots: 1 with “Loss”, 3 with “No loss”." in text


@pytest.mark.slow
def test_it_opens_offline_keeps_text_as_text_and_prints_a_sheet_for_a_plot(check, page, tmp_path):
    out = tmp_path / "dossier.html"
    assert check("--out", out) == 0
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(out.as_uri())
    assert [url for url in asked if not url.startswith("data:")] == [out.as_uri()]
    assert page.locator("#plot-2 h2").inner_text().endswith(SCRIPT)
    assert page.locator("img, script").count() == 0
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.evaluate("document.querySelector('#method').remove()")
    for paper in "A4", "Letter":
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1 + 5
