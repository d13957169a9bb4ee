"""Alerts and dates, on synthetic land and on real records."""

import numpy as np
import pytest

from benchmarks.records import Record, load_record
from cpd_core import InputError, detect
from cpd_core.model.adaptive.line import CANOPY_AND_GROUND, Line
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.adaptive.monitor import Images
from cpd_core.model.kernels.constants import CELL, SMALLEST
from cpd_core.model.kernels.filter import Times
from cpd_core.model.places import cells_of
from cpd_core.model.settings import DetectSettings

equal = np.testing.assert_array_equal
BANDS, YEARS, SLOTS = ["red", "nir", "swir16"], 7, 23
DATES = np.arange("2001", "2008", dtype="M8[Y]")[:, None] + np.arange(0, 365, 16).astype("m8[D]")
WHEN = DATES.ravel()
LOSS = 4 * SLOTS + 9  # the first image that shows the usual loss
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def flat(n_pixels):
    """Levels (pixel, image) of intact land."""
    return np.zeros((n_pixels, len(WHEN)))


def imagery(levels, rng, noise=60, cloud=0.0, bands=BANDS):
    line, levels = Line.of_vegetation(bands, SLOTS), levels.reshape(-1, YEARS, 1, SLOTS)
    x = line.origin + np.where(rng.random(levels.shape) < cloud, np.nan, levels) * line.direction
    return (x + noise * rng.normal(size=x.shape)).astype(np.float32)


def run(x, until=None, bands=BANDS, **options):
    """On the imagery up to the image `until`."""
    dates = DATES[:, : x.shape[3]]
    if until is not None:
        dates = dates[: until // SLOTS + 1]
        x = np.where((dates <= WHEN[until])[:, None], x[:, : len(dates)], np.nan)
    return detect(None, x, bands=bands, dates=dates, **options)


def losses(found):
    return found.events.take(~found.events.regrowth)


def rows(table, chosen):
    """The pixel and the dates of the chosen rows."""
    columns = table.pixel, table.first_seen, table.last_intact, table.confirmed
    return {*zip(*(column[chosen].tolist() for column in columns), strict=True)}


def assert_no_hindsight(whole, cut, day):
    """Returns how many alerts were compared."""
    then, now = cut.alerts, whole.alerts
    known, confirmed = rows(now, now.confirmed <= day), ~np.isnat(then.confirmed)
    assert known <= rows(then, confirmed)
    # An alert can leave the table only for a later one of its pixel and season.
    later = now.take(~(now.confirmed <= day))
    replaced = np.isin(then.pixel * 1000 + then.year, later.pixel * 1000 + later.year)
    assert rows(then, confirmed & ~replaced) == known
    assert (confirmed & replaced).sum() <= 1 + len(known) / 10
    assert rows(then, confirmed & ~then.withdrawn) == rows(cut.events, cut.events.confirmed <= day)
    return len(known)


def test_a_loss_gets_the_dates_of_the_looks_around_it(rng):
    levels, starts = flat(300), rng.integers(2 * SLOTS, 6 * SLOTS, 60)
    levels[:60] = np.arange(len(WHEN)) >= starts[:, None]
    x = imagery(levels, rng, cloud=0.3)
    found, seen = losses(run(x)), np.isfinite(x[:60, :, 0]).reshape(60, -1)
    equal(found.pixel, np.arange(60))
    for pixel, start in enumerate(starts):
        looks = WHEN[seen[pixel]]
        before, after = looks[looks < WHEN[start]], looks[looks >= WHEN[start]]
        assert (found.last_intact[pixel], found.first_seen[pixel]) == (before[-1], after[0])
        assert found.confirmed[pixel] in after[1:3]


def test_a_loss_is_provisional_and_then_confirmed_or_withdrawn(rng):
    levels = flat(100)
    levels[0, LOSS:] = levels[1, LOSS] = levels[2, LOSS : LOSS + 2] = 1
    x = imagery(levels, rng)
    assert not len(run(x, LOSS - 1).alerts.year)
    first, second, last = (run(x, until) for until in (LOSS, LOSS + 1, None))
    for found in first, second, last:
        equal(found.alerts.pixel, [0, 1, 2])
        equal(found.alerts.first_seen, WHEN[LOSS])
    assert np.isnat(first.alerts.confirmed).all()
    assert not first.alerts.withdrawn.any()
    equal(second.alerts.confirmed[[0, 2]], WHEN[LOSS + 1])
    equal(losses(second).pixel, [0, 2])
    equal(last.alerts.confirmed, second.alerts.confirmed)
    equal(last.alerts.withdrawn, [False, True, True])
    equal(losses(last).pixel, [0])


def test_confirmed_has_no_hindsight(rng):
    levels, images = flat(200), np.arange(len(WHEN))
    starts, lengths = rng.integers(SLOTS, len(WHEN), (120, 1)), rng.choice([2, 5, 999], (120, 1))
    levels[:120] = rng.uniform(0.2, 1, (120, 1)) * (images >= starts) * (images < starts + lengths)
    x = imagery(levels + rng.normal(0, 0.05, len(WHEN)), rng, cloud=0.3)
    whole, cuts = run(x), [*range(SLOTS, len(WHEN), 7), 3 * SLOTS - 1, 3 * SLOTS]
    assert max(assert_no_hindsight(whole, run(x, cut), WHEN[cut]) for cut in cuts) > 50


@pytest.mark.parametrize("name", ["bolivia", "myanmar", "british_columbia"])
def test_confirmed_has_no_hindsight_in_real_records(data, monkeypatch, name):
    monkeypatch.setenv("CPD_DATA", str(data))
    record = Record.of(*load_record(name))
    whole = record.detect()
    days, compared = np.sort(whole.alerts.confirmed[~np.isnat(whole.alerts.confirmed)]), 0
    for day in np.unique(days[np.linspace(0, len(days) - 1, 6).astype(int)]):
        seasons = [
            Images(values[:, kept], Times(*(array[kept] for array in times)))
            for values, times in record.seasons
            for kept in [times.days <= day.astype(int)]
        ]
        while not len(seasons[-1].times.days):
            seasons.pop()
        compared += assert_no_hindsight(whole, record._replace(seasons=seasons).detect(), day)
    assert compared > 50


@pytest.mark.parametrize("looks", [1, 2])
@pytest.mark.parametrize("gap", [5, 30, 50])
def test_a_gap_neither_loses_an_alert_nor_doubles_it(rng, looks, gap):
    levels, start = flat(100), 3 * SLOTS - 3
    levels[:10, start:] = 1
    levels[:, start + looks : start + looks + gap] = np.nan
    found = run(imagery(levels, rng))
    for table in found.alerts, losses(found):
        equal(table.pixel, np.arange(10))
        equal(table.first_seen, WHEN[start])
        equal(table.confirmed, WHEN[start + 1 + gap * (looks == 1)])
        assert not table.withdrawn.any()


def test_a_confirmed_alert_stays_in_its_season_when_the_loss_deepens(rng):
    levels = flat(200)
    levels[:20, 4 * SLOTS - 3 :], levels[:20, 4 * SLOTS :] = 0.3, 1.5
    alerts = run(imagery(levels, rng, noise=20)).alerts
    equal(alerts.pixel, np.arange(20))
    assert (alerts.confirmed < DATES[4, 0]).all()
    assert not alerts.withdrawn.any()


def test_two_images_on_one_day_confirm_nothing(rng):
    levels, dates = flat(50), DATES.copy()
    levels[0, LOSS:], dates.flat[LOSS + 1] = 1, WHEN[LOSS]
    alerts = detect(None, imagery(levels, rng), bands=BANDS, dates=dates).alerts
    assert rows(alerts, slice(None)) == {(0, *WHEN[[LOSS, LOSS - 1, LOSS + 2]].tolist())}


def test_a_fire_over_a_whole_cell_is_confirmed(rng):
    levels, places = flat(CELL**2), np.divmod(np.arange(CELL**2), CELL)
    levels[:, LOSS:] = rng.uniform(0.7, 1.1, (CELL**2, 1))
    x = imagery(levels, rng)
    for found in map(losses, (run(x, LOSS + 2, places=places), run(x, places=places))):
        equal(found.pixel, np.arange(CELL**2))
        equal(found.first_seen, WHEN[LOSS])
        assert (found.confirmed <= WHEN[LOSS + 2]).all()


def test_a_shared_drought_is_not_confirmed(rng):
    levels = flat(400)
    levels[:, LOSS : LOSS + 12] = rng.normal(0.25, 0.03, (400, 1))
    x = imagery(levels, rng)
    for found in run(x, LOSS + 6), run(x):
        assert np.isnat(found.alerts.confirmed).all()
        assert not len(found.events.year)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_loss_has_a_least_size_however_quiet_the_land(rng, noise):
    levels = flat(400)
    levels[:20, LOSS:], levels[20:40, LOSS:] = 0.8 * SMALLEST, 3 * SMALLEST
    found = run(imagery(levels, rng, noise))
    equal(losses(found).pixel, np.arange(20, 40))
    equal(found.alerts.pixel, np.arange(20, 40))


def test_a_lone_point_gets_a_sound_answer(rng):
    levels = flat(20) + 0.1 * np.sin(2 * np.pi * np.arange(len(WHEN)) / SLOTS)
    levels[:10, LOSS:] += 0.8
    for pixel, x in enumerate(imagery(levels, rng)):
        found = losses(run(x[None]))
        assert found.first_seen.tolist() == [WHEN[LOSS].item()] * (pixel < 10)
        assert (found.confirmed <= WHEN[LOSS + 3]).all()


def two_cells(rng):
    """Imagery and places. The first 300 pixels are in one cell."""
    levels = flat(600) + np.repeat(rng.normal(0, 0.05, (2, len(WHEN))), 300, axis=0)
    starts = rng.integers(SLOTS, 4 * len(WHEN), (600, 1))
    levels += rng.uniform(0.1, 1, (600, 1)) * (np.arange(len(WHEN)) >= starts)
    return imagery(levels, rng, cloud=0.3), np.array(np.divmod(np.arange(100, 700), 10))


def test_a_result_depends_on_the_cell_alone_and_not_on_the_order(rng):
    (x, places), order = two_cells(rng), rng.permutation(300)
    together, alone = run(x, places=places)[:300], run(x[:300], places=places[:, :300])
    assert len(alone.alerts.year) > 30
    for name in "events", "alerts", "p_loss", "cover", "status":
        np.testing.assert_equal(getattr(together, name), getattr(alone, name))
    equal(run(x[order], places=places[:, order]).p_loss, alone.p_loss[order])


def test_stored_state_gives_the_scores_of_a_fresh_run(rng):
    x, places = two_cells(rng)
    method, places = Adaptive(None, DetectSettings(), YEARS, BANDS), tuple(places)
    seasons = [
        Images(x[:, year].transpose(1, 2, 0), Times(days, np.arange(SLOTS), np.arange(SLOTS) % 2))
        for year, days in enumerate(DATES.astype(int))
    ]
    fresh, restored = (method.start(cells_of(places, False), SLOTS, 2) for _ in range(2))
    method.read(fresh, seasons[:-1], None, 0)
    restored.restore([array.copy() for array in fresh.arrays()])
    for record in fresh, restored:
        method.read(record, seasons[-1:], None, YEARS - 1)
    np.testing.assert_equal(restored.arrays(), fresh.arrays())
    np.testing.assert_equal(method.smooth(restored, places), method.smooth(fresh, places))


def three_kinds(rng, bands=BANDS):
    levels = flat(100)
    levels[:20, LOSS:] = levels[20:40] = 1
    statuses = np.repeat(["changed", "never_background", "stable"], [20, 20, 60])
    return imagery(levels, rng, bands=bands), statuses


@pytest.mark.parametrize(
    ("where", "value"),
    [
        pytest.param(np.s_[:, :, 0], np.nan, id="a band is never present"),
        pytest.param(np.s_[:, :, 0], 0, id="a band is stuck"),
        pytest.param(np.s_[:, 0], np.nan, id="no first year"),
        pytest.param(np.s_[:, -1], np.nan, id="no last year"),
        pytest.param(np.s_[:, 1:3], np.nan, id="a gap of years"),
    ],
)
def test_damaged_imagery_gives_the_same_answer(rng, where, value):
    x, statuses = three_kinds(rng)
    x[where] = value
    found = run(x)
    equal(found.status, statuses)
    equal(losses(found).first_seen, WHEN[LOSS])


@pytest.mark.parametrize("n_dates", [1, SLOTS])
@pytest.mark.parametrize("bands", [["ndvi"], [*CANOPY_AND_GROUND]], ids=len)
def test_any_number_of_bands_and_dates_will_do(rng, bands, n_dates):
    x, statuses = three_kinds(rng, bands)
    found = run(x[..., :n_dates], bands=bands)
    equal(found.status, statuses)
    equal(found.alerts.pixel, np.arange(20))


def test_no_pixels_and_no_looks_give_no_alerts(rng):
    x, _ = three_kinds(rng)
    assert not len(run(x[:0]).alerts.year)
    assert set(run(x * np.nan).status) == {"no_data"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e30])
@pytest.mark.parametrize("year", [0, 3, YEARS - 1])
def test_an_infinite_value_is_refused(rng, value, year):
    x, _ = three_kinds(rng)
    x[1, year, 0, 3] = value
    with pytest.raises(InputError, match="infinite"):
        run(x)
