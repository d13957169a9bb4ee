import csv
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from cpd_core.assess.olofsson import estimate, part_of
from cpd_core.assess.scores import Comparison, paper_accuracies, scores_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import read_run
from cpd_core.storage.store import Storage
from flows.cli import main
from tests.helpers import changes, query
from tests.places.conftest import forest  # noqa: F401

close = np.testing.assert_allclose


def test_the_worked_example_of_olofsson_2014():
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    found = estimate(counts, 0.09 * np.array([200_000, 150_000, 3_200_000, 6_450_000]))
    close(found.area, [21_158, 11_686, 285_770, 581_386], atol=1)
    close(found.area_margin, [6_158, 3_756, 15_510, 16_282], atol=1)
    close(found.users, [0.88, 0.73, 0.93, 0.96], atol=0.005)
    close(found.users_margin, [0.07, 0.10, 0.04, 0.02], atol=0.005)
    close(found.producers, [0.75, 0.85, 0.93, 0.96], atol=0.005)
    close([found.overall, found.overall_margin], [0.95, 0.02], atol=0.005)


def test_margins_match_the_spread_over_repeated_samples(rng):
    truth, mapped = np.array([[0.8, 0.2], [0.05, 0.95]]), np.array([2e3, 8e3])
    draws = [estimate(rng.multinomial(300, truth), mapped) for _ in range(2000)]
    for name in "area", "users", "producers":
        margin = np.mean([getattr(draw, f"{name}_margin") for draw in draws], axis=0)
        close(margin, 1.96 * np.std([getattr(draw, name) for draw in draws], axis=0), rtol=0.06)


@pytest.mark.filterwarnings("error")
def test_absent_classes_keep_their_rows():
    found = estimate(np.array([[8, 2, 0], [0, 0, 0], [5, 0, 0]]), np.array([100.0, 0, 10]))
    close(found.area, [90, 20, 0])
    close(found.users, [0.8, np.nan, 0])
    close(found.producers, [80 / 90, 0, np.nan])


def test_the_papers_measures_by_hand():
    changed = np.array([[0, 0, 1, 1], [0, 0, 0, 0]], bool)
    fractions = np.array([[0, 0.6, 0.8, 1], [0, 0, 0.2, np.nan]])
    comparison = Comparison(changed, changed.any(axis=1), fractions)
    close(paper_accuracies(changed, comparison.truth), [[2 / 3, 0], [1, 0], [0.75, 1]])
    close(comparison.concordance, [(1 + 0.4 + 0.8 + 1) / 4, 2.8 / 3])
    scores = scores_of(comparison.tally())
    assert (scores["found"], scores["year_within_1"], scores["false_alarms"]) == (1, 1, 0)
    assert (scores["agreement"], scores["old_clearing_dated"]) == (6 / 7, None)


def test_a_labelled_sample_gives_estimates(scene_lake, tmp_path, capsys):
    lake = Lake(str(shutil.copytree(scene_lake.root, tmp_path / "lake")), Storage())
    path, at = tmp_path / "sample.csv", ["--lake", lake.root]
    assert main(["sample", str(path), "--per-stratum", "10", *at]) == 0
    assert main(["sample", str(path), *at]) == 2
    assert main(["assess", str(path), *at]) == 2
    assert "line 2: the label is empty" in capsys.readouterr().err

    mapped = {(r["tile"], r["row"], r["col"]): r["status"] for r in changes(lake).to_pylist()}
    rows = list(csv.DictReader(path.read_text().splitlines()))
    for row in rows:
        row["label"] = (
            mapped[row["tile"], int(row["row"]), int(row["col"])].replace("_", " ").title()
        )
    stable = [row for row in rows if row["label"] == "Stable"]
    assert len(stable) == 10
    stable[0]["label"] = "changed"
    rows.remove(stable[1])
    with path.open("w", encoding="utf-16") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)
    assert main(["assess", str(path), *at]) == 0

    printed = capsys.readouterr().out
    assert "was wrong, yet up to" in printed
    assert f"Only {len(rows)} of the {len(rows) + 1} pixels" in printed

    found = {row["status"]: row for row in query(lake, "from estimates").to_pylist()}
    missed = found["stable"]["mapped_hectares"] / 9
    assert found["changed"]["hectares"] == pytest.approx(
        found["changed"]["mapped_hectares"] + missed
    )
    assert found["changed"]["hectares_margin"] == pytest.approx(1.96 * missed)
    assert b"Olofsson" in lake.storage.read(lake.report(read_run(lake).run_id))


def test_a_part_has_olofssons_area_and_an_interval_that_covers_even_a_rare_one(rng):
    drawn, mapped = np.array([50, 50, 50]), np.array([9000.0, 800, 200])
    truth = np.array(
        [[0.02, 0.9, 0.5], [0, 1, 0], [0.002, 0.1, 0.05], [0, 0.01, 0], [0.001, 0.98, 0.3]]
    )
    for shares in *truth, np.array([0, 0.9, 0]), np.array([0, 0.96, 0]):
        hits = rng.binomial(drawn, shares, (2000, 3))
        area, low, high = part_of(hits, drawn, mapped)
        counts = np.column_stack([hits[0], drawn - hits[0], 0 * drawn])
        assert area[0] == pytest.approx(estimate(counts, mapped).area[0])
        assert np.mean(low > shares @ mapped) < 0.05
        assert np.mean((low <= shares @ mapped) & (shares @ mapped <= high)) > 0.94
    large = np.full(3, 20_000)
    (area, low, high), hits = part_of((large * truth[:1]), large, mapped)[:, 0], large * truth[0]
    margin = estimate(np.column_stack([hits, large - hits, 0 * large]), mapped).area_margin[0]
    close([area - low, high - area], margin, rtol=0.05)


def test_losses_are_estimated_by_year_and_zone(forest, tmp_path, capsys):  # noqa: F811
    lake = Lake(str(shutil.copytree(forest.lake, tmp_path / "lake")), Storage())
    path, at = tmp_path / "sample.csv", ["--lake", lake.root]
    assert main(["sample", str(path), "--per-stratum", "72", *at]) == 0  # every cleared pixel
    mapped = changes(lake).to_pandas()[["tile", "row", "col", "status", "change_year"]]
    sample = pd.read_csv(path).drop(columns="change_year").merge(mapped)
    sample["label"] = sample.status
    sample.loc[sample.index[sample.change_year == 2008][0], "change_year"] = None
    sample.to_csv(path, index=False)
    assert main(["assess", str(path), *at]) == 0
    assert re.search(
        r"Loss by year.*2004 +193 +193 \(.*Loss by zone.*west", capsys.readouterr().out, re.S
    )

    found = query(lake, "from loss_estimates").to_pandas().fillna({"zone": ""})
    found = found.set_index(["zone", "period"])
    pixels = (found.hectares / read_run(lake).pixel_hectares).round(6)
    assert pixels[""][lambda each: each > 0].to_dict() == {
        "all years": 72,
        "2004": 36,
        "2008": 35,
        "year not labelled": 1,
    }
    assert pixels["west", "all years"] == pixels["west", "2004"] == 18
    assert (found.hectares_low <= found.hectares).all()
    assert found.hectares_high["", "2006"] > 0 == found.hectares_high["far away", "all years"]
    assert "Loss by zone" in lake.storage.read(lake.report(read_run(lake).run_id)).decode()
