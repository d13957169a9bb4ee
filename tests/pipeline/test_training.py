import json

import numpy as np
import pytest
import shapely

from cpd_core import InputError, train
from cpd_core.assess.validation import cross_validate, deal_places
from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.lake.models import ModelFile
from cpd_core.pipeline import train as training
from cpd_core.pipeline.ingest import blocks_of, ingest
from cpd_core.pipeline.plan import make_plan
from cpd_core.storage.store import Storage
from cpd_core.synthetic.series import draw_years, synthetic_classes
from tests.helpers import across_cells, scene_job, stored

NAMES = np.array(synthetic_classes(5).classes)


def trained(job):
    plan = make_plan(job)
    setup, lake = plan.setup, plan.setup.lake
    blocks = blocks_of(lake, setup.years, [ingest(lake, unit) for unit in plan.tile_years])
    return ModelFile.read(
        lake.storage,
        lake.model(
            training.train(lake, plan.labels, plan.training_key, plan.region, setup.years, blocks)
        ),
    )


def test_labelled_points_are_sampled_from_the_lake(scene, scene_folder, tmp_path):
    lon, lat = modis_grid(2400).centres(*scene.window.pixels())
    labels, x = NAMES[scene.classes[..., 3].ravel()], stored(scene.x)[:, 3]
    rows = [f"{a},{b},{label},2004" for a, b, label in zip(lon, lat, labels, strict=True)]
    (tmp_path / "labels.csv").write_text("\n".join(["lon,lat,class,year", *rows]))
    settings = {"series": None, "labels": str(tmp_path / "labels.csv")}
    model = trained(scene_job(scene_folder, tmp_path / "lake", training=settings)).model
    np.testing.assert_allclose(model.means, train(x, labels).means, atol=1e-6)


def test_polygons_give_one_sample_however_the_region_is_cut(scene, tmp_path):
    scene, scene_folder = across_cells(scene), tmp_path / "scene"
    scene.write(Storage(), str(scene_folder))
    lon, lat = (a.reshape(16, 24) for a in modis_grid(2400).centres(*scene.window.pixels()))
    features = []
    for label, row, col in ("Forest", 1, 12), ("Pasture", 9, 0):
        shape = shapely.Point(lon[row, col], lat[row, col]).buffer(0.009)
        properties = {"label": label, "first_year": 2001, "last_year": 2003}
        geometry = json.loads(shapely.to_geojson(shape))
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    path = tmp_path / "labels.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    settings = {"series": None, "labels": str(path), "per_class": 20}
    whole, cut = (
        trained(
            scene_job(scene_folder, tmp_path / "lake", training=settings, compute={"block_size": n})
        )
        for n in (200, 40)
    )
    assert whole.validation["samples"] == [20, 20]
    np.testing.assert_array_equal(whole.model.means, cut.model.means)
    with pytest.raises(InputError, match=r"No label of .* falls on imagery"):
        trained(scene_job(scene_folder, tmp_path / "lake", training=settings, first_year=2005))


def test_labels_that_repeat_contradict_or_miss(scene, scene_folder, tmp_path):
    lon, lat = (a.reshape(16, 24) for a in modis_grid(2400).centres(*scene.window.pixels()))
    features = []
    for label, row, year in [
        *(("forest", 2, year) for year in range(2001, 2005)),
        *(("Pasture", row, 2001) for row in (2, 12)),
        ("Water", None, 2001),
    ]:
        centre = shapely.Point(lon[row, 5], lat[row, 5]) if row else shapely.Point(0, 0)
        geometry = json.loads(shapely.to_geojson(centre.buffer(0.0075)))
        properties = {"label": label, "year": year}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    path = tmp_path / "labels.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    settings = {"series": None, "labels": str(path)}
    report = trained(scene_job(scene_folder, tmp_path / "lake", training=settings)).validation
    forest, pasture = report["samples"]
    assert forest == 3 * pasture
    assert report["few"]["Forest"] == [forest, 1]
    assert report["left_out"] == ["Water"]


def test_a_place_is_never_on_both_sides_of_a_split(rng):
    places = rng.integers(40, size=500)
    folds = deal_places(places % 3, places, 4)
    assert all(len(set(folds[places == place])) == 1 for place in range(40))
    assert all(len(set(folds[places % 3 == label])) == 4 for label in range(3))


def test_warnings_for_a_small_class_and_for_one_like_the_background(rng):
    x = draw_years(synthetic_classes(3, 2, 4), np.repeat([0, 0, 1, 2], [60, 60, 60, 8]), rng)
    labels = np.repeat(["Forest", "Old forest", "Pasture", "Cropland"], [60, 60, 60, 8])
    report = cross_validate(train(x, labels), x, labels, np.arange(len(x)))
    assert (report["few"], [*report["confused"]]) == ({"Cropland": [8, 8]}, ["Old forest"])
    assert np.sum(report["confusion"], axis=1).tolist() == report["samples"] == [60, 8, 60, 60]
