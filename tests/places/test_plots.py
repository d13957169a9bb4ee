"""`cpd check`."""

import csv
import io
from functools import cache

import pytest
import shapely

from benchmarks import plots
from flows.cli import main
from tests.helpers import run_in_turn
from tests.places.conftest import GRID, save_shapes, shape_at

CASES = {
    "cleared since": (shape_at(1, 11, 4, 14), "loss", ""),
    "cleared before": (shape_at(1, 1, 4, 4), "no_loss", "not forest at the cut-off"),
    "standing": (shape_at(14.5, 2.5, 18.5, 6.5), "no_loss", ""),
    "standing, over two tiles": (shape_at(16, 10, 18, 14), "no_loss", ""),
    "a point in the clearing": (shape_at(2.5, 12.5, 2.5, 12.5), "loss", ""),
    "a point in the forest": (shape_at(15.5, 3.5, 15.5, 3.5), "no_loss", ""),
    "cleared, and half outside": (shape_at(-3, 11, 3, 14), "loss", ""),
    "a sliver of a neighbour's clearing": (
        shape_at(5.8, 11, 9, 14),
        "cannot_tell",
        "a loss too small or too near the edge to be sure",
    ),
    "a fresh dip": (shape_at(12.5, 12.5, 12.5, 12.5), "cannot_tell", "too close to call"),
    "a garden": (shape_at(15.4, 3.4, 15.6, 3.6), "cannot_tell", "too small for the pixel"),
    "a long hedge": (shape_at(15.4, 1, 15.45, 23), "cannot_tell", "too small for the pixel"),
    "clouded": (shape_at(18, 18, 23, 23), "cannot_tell", "not observed"),
    "half outside": (shape_at(14, -2, 17, 2), "cannot_tell", "outside the imagery"),
    "two points, one outside": (
        shape_at(15.5, 3.5, 15.5, 3.5) | shapely.Point(9, 9),
        "cannot_tell",
        "outside the imagery",
    ),
    "on a corner of four cleared pixels": (shape_at(1.4, 11.4, 2.6, 12.6), "loss", ""),
    "a small parcel is cleared": (
        shape_at(14, 2, 18, 6) | shape_at(2.2, 12.2, 2.4, 12.4),
        "loss",
        "",
    ),
    "a point of it is cleared": (
        shape_at(14, 2, 18, 6) | shape_at(2.5, 12.5, 2.5, 12.5),
        "loss",
        "",
    ),
    "drawn twice": (
        shapely.MultiPolygon([shape_at(1, 11, 4, 14), shape_at(2, 12, 3, 13)]),
        "loss",
        "",
    ),
    "elsewhere": (shapely.Point(9, 9), "cannot_tell", "outside the imagery"),
    "=blank()": (None, "cannot_tell", "no shape in the file"),
}


def check(capsys, lake, path, after, *flags):
    assert main(["check", str(path), "--after", str(after), "--lake", lake, "--csv", *flags]) == 0
    printed = capsys.readouterr()
    assert "screening at 232 m, not proof" in printed.err
    return list(csv.DictReader(io.StringIO(printed.out)))


def test_every_plot_gets_its_verdict_in_order(forest, tmp_path, capsys):
    shapes = [(name, shape) for name, (shape, *_) in CASES.items()]
    rows = check(capsys, forest.lake, save_shapes(tmp_path / "p.geojson", shapes, "plot_id"), 2006)
    found = [(row["plot_id"].lstrip("'"), row["verdict"], row["reason"]) for row in rows]
    assert found == [(name, *expected) for name, (_, *expected) in CASES.items()]
    cleared, _, standing, *_ = rows
    assert (cleared["first_year"], cleared["last_year"], cleared["p_loss"]) == (
        "2008",
        "2008",
        "1.0",
    )
    assert float(cleared["lost_hectares"]) == pytest.approx(9 * GRID.pixel_hectares, rel=0.01)
    assert rows[-3]["lost_hectares"] == cleared["lost_hectares"]
    assert standing["last_observed_year"] == "2010" and rows[11]["last_observed_year"] == "2007"
    assert 0 < float(standing["smallest_visible_hectares"]) < GRID.pixel_hectares / 2


def test_a_plot_is_seen_no_better_than_its_worst_parcel(forest, tmp_path, capsys):
    clear, fields = shape_at(14, 2, 18, 6), shape_at(1, 1, 5, 5)
    others = shape_at(20, 20, 24, 24), shape_at(50, 50, 54, 54), fields
    path = save_shapes(tmp_path / "p.geojson", [("a", clear | other) for other in others])
    rows = check(capsys, forest.lake, path, 2006)
    assert [(r["reason"], r["last_observed_year"], r["forest_share"]) for r in rows] == [
        ("not observed", "2007", "1.0"),
        ("outside the imagery", "2010", "1.0"),
        ("", "2010", "0.5"),
    ]
    for row in rows:
        assert float(row["plot_hectares"]) == pytest.approx(32 * GRID.pixel_hectares, rel=0.001)


def test_a_row_with_no_place_is_kept(forest, tmp_path, capsys):
    (tmp_path / "p.csv").write_text("id,lon,lat\na,,NA\nb,9,9\n")
    rows = check(capsys, forest.lake, tmp_path / "p.csv", 2005)
    assert [row["reason"] for row in rows] == ["no shape in the file", "outside the imagery"]


def test_a_table_of_points_with_repeated_and_blank_ids(forest, tmp_path, capsys):
    point = shape_at(2.5, 2.5, 2.5, 2.5)
    lines = [f"{name},{point.x},{point.y}\n" for name in ("007", "007", "")]
    (tmp_path / "p.csv").write_text("".join(["farm,lon,lat\n", *lines]))
    for after, verdict in (2003, "loss"), (2004, "no_loss"):
        rows = check(capsys, forest.lake, tmp_path / "p.csv", after, "--id", "farm")
        assert [(row["plot_id"], row["verdict"]) for row in rows] == [
            (n, verdict) for n in ("007", "007", "row 3")
        ]
    assert main(["check", str(tmp_path / "p.csv"), "--after", "2003", "--lake", forest.lake]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["row", "1"]
    for year in "2000", "2010":
        assert main(["check", str(tmp_path / "p.csv"), "--after", year, "--lake", forest.lake]) == 2
        assert "must be from 2001 to 2009" in capsys.readouterr().err


@pytest.fixture(scope="module")
def shares(data, tmp_path_factory):
    """By the reference's kind and the kind of plot, the share of each verdict at a site."""

    @cache
    def of(site):
        counts = plots.score(site, str(tmp_path_factory.mktemp("site")), run_in_turn)
        return {key: {v: n[v] / n.total() for v in plots.VERDICTS} for key, n in counts.items()}

    return of


@pytest.mark.xdist_group("plots")
@pytest.mark.parametrize("site", plots.SITES)
def test_real_plots_get_the_right_verdict(shares, no_report, site):
    for (kind, plot), found in shares(site).items():
        if kind in ("intact", "old fields"):
            is_one_large_pixel = plot == "point" and site != "bolivia"
            assert found["loss"] <= 0.015
            assert found["no_loss"] >= (0.4 if is_one_large_pixel else 0.85)
        else:
            assert found["no_loss"] <= (0.03 if site == "bolivia" else 0.1)
            assert site == "para" or found["loss"] > 0.4


@pytest.mark.xdist_group("plots")
@pytest.mark.xfail(strict=True, reason="many show no fall, or one under the least size of a loss")
@pytest.mark.parametrize(
    ("site", "kind", "verdict", "low", "high"),
    [
        ("british_columbia", "cut block", "no_loss", 0, 0.03),
        ("para", "cleared", "no_loss", 0, 0.05),
        ("para", "cleared", "loss", 0.4, 1),
    ],
)
def test_aims_for_clearings_at_250_m(shares, no_report, site, kind, verdict, low, high):
    assert low <= shares(site)[kind, "point"][verdict] <= high
