"""Many events in one pixel, years that were not seen, no labels, and unlike districts."""

import numpy as np
import pytest

from cpd_core import ClassModel, InputError, detect
from cpd_core.synthetic.series import draw_histories, draw_land, hide, synthetic_classes

MODEL, BANDS = synthetic_classes(6, 4, 8), ["red", "nir", "blue", "green"]
TOWARD_CROPS = MODEL.means[2] - MODEL.means[0]
CLASSES = {".": 0, "P": 1, "C": 2, "S": 3, "B": 4, "W": 5}
both_ways = pytest.mark.parametrize("model", [MODEL, None], ids=["labels", "no labels"])


def land(rng, *stories, each=100):
    """A story has a letter of CLASSES for each year."""
    history = np.repeat([[CLASSES[letter] for letter in story] for story in stories], each, axis=0)
    return history, hide(draw_land(MODEL, history, rng), rng, 0.2)


def events_of(found, pixel):
    events = found[pixel : pixel + 1].events
    return [*zip(events.kind.tolist(), events.year.tolist(), strict=True)]


def share_with(found, pixels, expected):
    return np.mean([events_of(found, pixel) == expected for pixel in pixels])


@both_ways
def test_any_number_of_losses_and_regrowths_from_any_start(rng, model):
    stories = {
        "..CCC...CCCC": ([("loss", 2), ("regrowth", 5), ("loss", 8)], "changed", 8, -1),
        "CCCCCC......": ([("regrowth", 6)], "never_background", -1, 6),
        "CCC.....CC..": ([("regrowth", 3), ("loss", 8), ("regrowth", 10)], "recovered", 8, 10),
        "............": ([], "stable", -1, -1),
    }
    history, x = land(rng, *stories)
    found = detect(model, x, bands=BANDS)
    for number, (events, status, year, back) in enumerate(stories.values()):
        pixels = np.arange(100) + 100 * number
        assert share_with(found, pixels, events) > 0.95
        right = (
            (found.status == status) & (found.change_year == year) & (found.recovery_year == back)
        )
        assert right[pixels].mean() > 0.95
    assert (found.changed == (history > 0)).all(axis=1).mean() > 0.98
    assert np.abs(found.cover - (history == 0)).mean() < 0.05
    assert (found.to_class >= 0).any() == bool(model)
    assert found.p_change_year[:100, 8].mean() > 0.95 < found.p_loss[:100, 2].mean()


def test_a_staircase_is_a_partial_loss_and_then_a_whole_one(rng):
    _, x = land(rng, "." * 12, each=400)
    x[:100] += np.repeat([0, 0.15, 0.8], 4)[:, None, None] * TOWARD_CROPS
    found = detect(MODEL, x)
    assert share_with(found, range(100), [("loss", 4), ("loss", 8)]) > 0.9
    events = found[:100].events
    assert (events.whole == (events.year == 8)).mean() > 0.95
    assert (found.change_year[:100] == 8).mean() > 0.95


def test_a_partial_loss_can_regrow(rng):
    _, x = land(rng, "." * 12, each=400)
    x[:100, 3:8] += 0.18 * TOWARD_CROPS  # about 0.3 of a clearing
    found = detect(MODEL, x)
    events = found[:100].events
    assert events.kind.tolist() == ["loss", "regrowth"] * 100
    true = np.where(events.regrowth, 8, 3)
    assert (events.year == true).mean() > 0.9
    assert ((events.first_year <= true) & (true <= events.last_year)).mean() > 0.95
    assert (found.status[:100] == "partial").mean() > 0.9


@both_ways
def test_each_pixel_may_green_or_thin_slowly(rng, model):
    _, x = land(rng, "." * 20, each=600)
    x += np.outer(rng.uniform(-0.008, 0.008, 600), np.arange(20))[..., None, None] * TOWARD_CROPS
    assert len(detect(model, x, bands=BANDS).events.year) <= 6


def test_a_patchy_drought_is_no_loss(rng):
    places, (_, x) = np.indices((60, 60)).reshape(2, -1), land(rng, "." * 12, each=3600)
    patch = np.exp(-((places - 20) ** 2).sum(axis=0) / 400)
    x[:, 6] += 0.18 * patch[:, None, None] * TOWARD_CROPS
    assert (detect(MODEL, x, places=places).status == "stable").mean() > 0.995


def test_land_settles_into_a_class_other_than_its_first(rng):
    found = detect(MODEL, land(rng, "...BBPPPPPPP", "............")[1])
    assert (found.to_class[:100] == CLASSES["B"]).mean() > 0.95
    assert (found.settled_class[:100] == CLASSES["P"]).mean() > 0.95


@pytest.mark.parametrize("letter", "SW")
def test_a_class_off_the_line_to_cleared_land_is_found(rng, letter):
    history, x = land(rng, "....." + letter * 5, "." * 10, "." * 10)
    assert (detect(MODEL, x).class_by_year == history).mean() > 0.99


def test_years_not_seen_keep_their_prior(rng):
    history = draw_histories(1000, 12, 3, rng, changed=0.8)
    history[:20] = 0
    x = draw_land(MODEL, history, rng)
    x[:20, 2:] = np.nan
    found = detect(MODEL, x)
    assert set(found.last_observed_year[:20]) == {1}
    np.testing.assert_allclose(found.p_loss[:20, 2:].mean(), found.p_loss[20:, 2:].mean(), rtol=0.1)
    assert found.p_change[:20].min() > 0.5
    assert set(found.status[:20]) == {"no_data"}
    assert np.isnan(found.cover[:20, 2:]).all()
    assert not len(found[:20].events.year)


def test_a_loss_inside_a_gap_gets_a_range_of_years(rng):
    history, x = land(rng, "....CCCCCC", "..CCCCCCCC", "......CCCC", "." * 10)
    x[:20] = draw_land(MODEL, history[:20], rng)
    x[:20, 3:6] = np.nan
    events = detect(MODEL, x)[:20].events
    assert events.year.tolist() == events.last_year.tolist() == [6] * 20
    assert np.median(events.first_year) == events.first_year.max() == 3
    assert events.probability.min() > 0.95


def test_a_lone_cloudy_date_is_no_clearing(rng):
    _, x = land(rng, "." * 12, each=500)
    x[:10, 5, :, 1:] = np.nan
    x[:10, 5, :, 0] = MODEL.means[0, :, 0] + 2000
    assert set(detect(None, x[:, :, :1], bands=["red"]).status[:10]) == {"stable"}


@pytest.mark.parametrize("band", range(4))
def test_any_one_band_will_do_without_labels(rng, band):
    history, x = land(rng, "....." + "BW"[band == 1] * 5, "." * 10, "." * 10)
    found = detect(None, x[:, :, band : band + 1], bands=BANDS[band : band + 1])
    assert (found.changed == (history > 0)).mean() > 0.98


def test_classes_that_are_too_close_do_no_harm(rng):
    """Here the other class is a little greener, so it points away from any loss."""
    means = [MODEL.means[0], MODEL.means[0] - 0.02 * TOWARD_CROPS]
    close = ClassModel(["Forest", "Plantation"], means, MODEL.spectral, MODEL.temporal[:2])
    history, x = land(rng, ".....CCCCC", "." * 10)
    assert (detect(close, x, bands=BANDS).changed == (history > 0)).mean() > 0.99


def test_each_district_has_its_own_noise_and_year_effects(rng):
    _, x = land(rng, "." * 12, each=600)
    x[:300] += rng.normal(0, 0.06, (300, 12, 1, 1)) * TOWARD_CROPS
    x[:300, 8:10] += 0.15 * TOWARD_CROPS
    x[300:350, 5:] += 0.15 * TOWARD_CROPS  # as large as the other district's drought
    places = np.arange(600) * 7 + 9600 * (np.arange(600) >= 300), np.arange(600) * 5
    found = detect(MODEL, x, places=places)
    assert (found.status[:300] == "stable").mean() > 0.98
    assert (found.change_year[300:350] == 5).mean() > 0.9


@both_ways
def test_a_region_that_is_nearly_all_cleared(rng, model):
    history, x = land(rng, *["C" * 10] * 12, *["..CCCCCCCC"] * 7, "." * 10, each=30)
    assert (detect(model, x, bands=BANDS).changed == (history > 0)).mean() > 0.99


def test_the_priors_can_forbid_regrowth_and_old_clearing(rng):
    _, x = land(rng, "..CCC.....", "C" * 10, "." * 10)
    assert not detect(MODEL, x, pi_r=0).events.regrowth.any()
    assert set(detect(MODEL, x, pi_never=0).change_year[100:200]) == {1}


@pytest.mark.parametrize("estimator", ["mode", "accuracy"])
@pytest.mark.parametrize("seed", range(4))
def test_events_agree_with_the_status_and_years(seed, estimator):
    rng = np.random.default_rng(seed)
    n_years = [2, 5, 12, 25][seed]
    level = rng.choice([0, 0, 0, 0, 0.2, 0.7, -0.3, -0.7], (800, n_years)).cumsum(axis=1).clip(0, 1)
    x = land(rng, "." * n_years, each=800)[1]
    x += (level + rng.normal(0, 0.1, level.shape))[..., None, None] * TOWARD_CROPS
    x[rng.random(level.shape) < 0.25] = np.nan
    found = detect(MODEL, x, places=np.divmod(np.arange(800), 30), estimator=estimator)
    events, seen = found.events, found.observed > 0
    assert len(events.year) > 20

    steps = np.zeros(level.shape, int)
    np.add.at(steps, (events.pixel, events.year), events.whole * np.where(events.regrowth, -1, 1))
    np.testing.assert_array_equal(steps[:, 1:], np.diff(found.cleared.astype(int)))
    assert seen[events.pixel, events.year].all()
    assert ((events.first_year > 0) & (events.first_year <= events.year)).all()
    assert (events.year <= events.last_year).all()
    assert ((events.probability >= 0) & (events.probability <= 1)).all()
    from_background = ~events.regrowth & ~found.cleared[events.pixel, events.year - 1]
    lost = np.isin(np.arange(800), events.pixel[from_background])
    np.testing.assert_array_equal(found.change_year >= 0, lost)
    assert found.changed[lost, found.change_year[lost]].all()
    known = seen.any(axis=1)
    np.testing.assert_allclose(
        found.p_change_year.sum(axis=1)[known], found.p_change[known], atol=1e-4
    )
    assert (found.p_loss.max(axis=1) <= found.p_change + 1e-5)[known & ~found.cleared[:, 0]].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "a name in `bands` for each band"),
        ({"bands": ["red", "nir", "blue", "grene"]}, "Did you mean 'green'"),
        ({"bands": BANDS, "method": "exact"}, "method exact needs a model"),
        ({"bands": BANDS, "change_classes": ["Pasture"]}, "change_classes needs a model"),
    ],
)
def test_what_needs_labels_is_refused_by_name(rng, arguments, message):
    with pytest.raises(InputError, match=message):
        detect(None, land(rng, "...")[1], **arguments)


def greenness(rng, ndvi):
    """Eight dates a year around each NDVI (pixel, year)."""
    years = ndvi[..., None, None] * 10000 + rng.normal(0, 100, (*ndvi.shape, 1, 1))
    return years + rng.normal(0, 200, (*ndvi.shape, 1, 8))


@pytest.mark.parametrize(
    ("years", "shift"),
    [
        ([5, 6], 0.1),
        ([5], 0.15),
        ([10], 0.1),
        ([4, 5, 6], 0.08),
        ([6], -0.15),
        ([1], -0.1),
        ([0], 0.08),
    ],
)
def test_a_wet_or_dry_period_that_ends_is_no_event(rng, years, shift):
    ndvi = np.full((400, 12), 0.7)
    ndvi[:, years] += shift
    assert len(detect(None, greenness(rng, ndvi), bands=["ndvi"]).events.year) <= 4


@pytest.mark.parametrize("n_years", [2, 3])
def test_a_short_record_of_a_region_that_is_mostly_cleared(rng, n_years):
    ndvi = np.full((400, n_years), 0.85)
    ndvi[:320, -1] = 0.4
    found = detect(None, greenness(rng, ndvi), bands=["ndvi"])
    assert (found.status == np.repeat(["changed", "stable"], [320, 80])).mean() > 0.98


@pytest.mark.parametrize("apart", [0, 1000])
def test_a_less_green_forest_can_be_cleared_too(rng, apart):
    ndvi, (rows, cols) = (
        np.repeat([[0.85] * 12, [0.65] * 12], 400, axis=0),
        np.divmod(np.arange(800), 20),
    )
    ndvi[700:, 6:] = 0.25
    places = rows + apart * (np.arange(800) >= 400), cols
    found = detect(None, greenness(rng, ndvi), bands=["ndvi"], places=places)
    assert set(found.change_year[700:]) == {6}
    assert (found.status[400:700] == ("stable" if apart else "never_background")).mean() > 0.98
    assert found.p_never[found.status == "stable"].max() < 0.5


def test_the_papers_tiny_prior_does_not_hide_plain_clearings(rng):
    history, x = land(rng, ".....PPPPP", "." * 10)
    assert (detect(MODEL, x, pi_0=1e-20).changed == (history > 0)).mean() > 0.99
