"""Catalogues that fail, list only a part, or are down."""

import json
import random
import re
import time
from collections import Counter
from datetime import date, timedelta
from urllib.parse import urlsplit

import pytest
import requests

from cpd_core.lake.prune import delete, prunable
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.report.summary import cautions
from cpd_core.sources.find import archive as searching
from cpd_core.sources.find import listing
from flows.cli import main
from flows.commands import options
from tests.archives import services
from tests.archives.services import Nasa, Planetary, reply
from tests.helpers import changes, lake_of, run, run_in_turn, save_job

pytestmark = pytest.mark.usefixtures("no_report")
DOWN = "the catalogue could not be searched"


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    monkeypatch.setattr(services, "PAGE", 3)


@pytest.fixture
def job(archive, held, tmp_path):
    return held.job(archive.url, tmp_path / "lake")


def planned(job):
    return make_plan(job, keep_searches=True)


def files_of(plan):
    return sorted(asset.file.url for unit in plan.tile_years for asset in unit.assets)


def page_of(request):
    return request.path, request.body, request.headers.get("CMR-Search-After")


def is_later(request):
    return b"token" in request.body or "CMR-Search-After" in request.headers


def inject_fault(archive, fault):
    """`fault` sees each request to the catalogue. Returns the pages that are served, counted."""
    served = Counter()

    def answer(request):
        path = urlsplit(request.path).path
        if re.match("/api/stac|/search", path) and (found := fault(request)):
            return found
        served.update([page_of(request)] * ("search" in path))
        return archive.answer(request, path)

    archive.api.choose_fault, archive.timed_out = answer, True
    return served


def today_is(monkeypatch, day):
    class Then(date):
        @classmethod
        def today(cls):
            return day

    for module in searching, listing:
        monkeypatch.setattr(module, "date", Then)


@pytest.mark.parametrize(("attempts", "most_runs"), [(searching._ATTEMPTS, 1), (4, 60)])
def test_when_70_percent_of_requests_fail_no_page_is_got_twice(
    archive, job, attempts, most_runs, monkeypatch
):
    healthy, tries = make_plan(job), Counter()

    def flaky(request):  # the same, whatever the ports and the order of the threads
        page = re.sub(r":\d+/", "", repr(page_of(request)))
        tries[page] += 1
        return 504 if random.Random(f"{page}{tries[page]}").random() < 0.7 else None

    monkeypatch.setattr(searching, "_ATTEMPTS", attempts)
    served, stops = inject_fault(archive, flaky), []
    for _ in range(most_runs):
        try:
            plan = planned(job)
            break
        except ConnectionError as error:
            stops.append(str(error))
    assert len(stops) < most_runs and bool(stops) == (most_runs > 1)
    assert all("HTTP 504" in stop for stop in stops)
    assert (plan.fingerprint, files_of(plan)) == (healthy.fingerprint, files_of(healthy))
    assert set(served.values()) == {1} and len(served) > 4 and not plan.warnings


def test_a_failed_page_stops_the_run_and_the_next_asks_only_for_the_rest(
    archive, job, tmp_path, capsys
):
    path, healthy = save_job(job, tmp_path / "job.toml"), files_of(make_plan(job))
    served = inject_fault(archive, lambda r: is_later(r) and "2002-05" in repr(page_of(r)) and 502)
    assert main(["run", path, "--dry-run"]) == 1
    assert not (tmp_path / "lake").exists()
    served.clear()
    assert main(["run", path]) == 1
    assert "HTTP 502" in capsys.readouterr().err
    rest = inject_fault(archive, lambda request: None)
    assert files_of(planned(job)) == healthy
    assert rest and not rest.keys() & served.keys()
    assert all("2002-05" in repr(page) for page in rest)


def test_an_expired_cursor_costs_one_search(archive, job):
    healthy, begun_again = files_of(make_plan(job)), set()
    inject_fault(archive, lambda request: is_later(request) and 503)
    with pytest.raises(ConnectionError):
        planned(job)

    def expired(request):
        years = set(re.findall(r"(20\d\d)-05", repr(page_of(request))))
        if is_later(request):
            return None if years <= begun_again else 400
        return begun_again.update(years)

    inject_fault(archive, expired)
    assert files_of(planned(job)) == healthy


def alter_pages(archive, change):
    """Each page of a search goes through `change`, with its headers."""

    def fault(request):
        if "search" in (path := urlsplit(request.path).path):
            _, headers, body = archive.answer(request, path)
            change(page := json.loads(body), headers)
            return reply(page, **headers)
        return None

    inject_fault(archive, fault)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Nasa, lambda _, headers: headers.update({"CMR-Timed-Out": "true"}), "ran out of time"),
        (Nasa, lambda _, headers: headers.update({"CMR-Time-Out": "true"}), "ran out of time"),
        (Nasa, lambda _, headers: headers.pop("CMR-Search-After"), "only 3 of the 5"),
        (Nasa, lambda page, _: page["items"].clear(), "only 0 of the 5"),
        (Planetary, lambda page, _: page.update(numberMatched=9, links=[]), "only 3 of the 9"),
        (Planetary, lambda page, _: page.update(context={"matched": 99}), "of the 99"),
        (Planetary, lambda page, _: [x["body"].pop("token") for x in page["links"]], "same page"),
    ],
)
def test_a_partial_listing_is_never_taken_for_whole(
    open_archive, held, tmp_path, kind, change, cause, monkeypatch
):
    monkeypatch.setattr(searching, "_ATTEMPTS", 3)
    archive = open_archive(kind, held)
    job = held.job(archive.url, tmp_path / "lake")
    healthy = files_of(make_plan(job))
    alter_pages(archive, change)
    for _ in range(2):
        with pytest.raises(ConnectionError, match=cause):
            planned(job)
    inject_fault(archive, lambda request: None)
    assert files_of(planned(job)) == healthy


def test_an_empty_page_does_not_end_a_search(stac, held, tmp_path):
    job = held.job(stac.url, tmp_path / "lake")
    healthy = files_of(make_plan(job))

    def empty_first(request):
        if request.body and not is_later(request):
            link = {"href": "search", "method": "POST", "body": {"token": "0"}, "merge": True}
            return reply({"features": [], "links": [{"rel": "next", **link}]})
        return None

    inject_fault(stac, empty_first)
    assert files_of(planned(job)) == healthy


@pytest.mark.parametrize(
    "fault",
    [503, 403, (503, {"Retry-After": 600}), (200, {"Content-Type": "text/html"}), "closed"],
    ids=str,
)
def test_any_outage_falls_back_on_the_lakes_listing(archive, job, fault, monkeypatch):
    today_is(monkeypatch, date(2004, 7, 1))  # four dates are recent, and one is yet to come
    before = planned(job)
    today_is(monkeypatch, date(2004, 8, 1))
    inject_fault(archive, lambda request: fault)
    if fault == "closed":
        archive.close()  # it would still serve the connections that are open
        monkeypatch.setattr("cpd_core.storage.http._session.adapters", requests.Session().adapters)
    after = planned(job)
    assert (after.fingerprint, files_of(after)) == (before.fingerprint, files_of(before))
    assert re.match(f"On 2004-08-01 {DOWN} .* ends at 2004-06-25", after.warnings[0])


def test_a_job_goes_on_from_the_lake_while_the_catalogue_is_down(
    archive, job, tmp_path, monkeypatch, capsys
):
    today_is(monkeypatch, date(2004, 7, 1))
    first = run_in_turn(job)
    delete(lake_of(job), prunable(lake_of(job), 1))
    today_is(monkeypatch, date(2004, 8, 1))
    inject_fault(archive, lambda request: 503)
    archive.forget()
    assert main(["run", save_job(job, tmp_path / "job.toml")]) == 0
    output = capsys.readouterr().out
    assert f"Nothing is new since run {first}" in output
    assert f"Warning: On 2004-08-01 {DOWN} (HTTP 503 Service Unavailable)" in output

    other = job.model_copy(update={"detect": job.detect.model_copy(update={"kappa_0": 4e4})})
    published = read_run(lake_of(job), run_in_turn(other))
    assert published.run_id != first and any(DOWN in each for each in cautions(published))
    assert changes(lake_of(job))["change_year"].to_pylist().count(2003) == 36
    assert not archive.store.requests


@pytest.mark.slow
def test_prefects_log_says_that_the_catalogue_is_down(stac, held, tmp_path, prefect, caplog):
    run_in_turn(job := held.job(stac.url, tmp_path / "lake"))
    inject_fault(stac, lambda request: 503)
    run(job)
    logged = [r.getMessage() for r in caplog.records if r.name == "prefect.flow_runs"]
    assert any(f"{DOWN} (HTTP 503" in line for line in logged)
    assert any("Nothing is new" in line for line in logged)


def test_a_slow_catalogue_does_not_hold_up_a_cached_job(stac, held, tmp_path, monkeypatch):
    planned(job := held.job(stac.url, tmp_path / "lake"))
    clock, waited = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(waited))
    inject_fault(stac, lambda request: waited.append(30) or 504)
    assert DOWN in planned(job).warnings[0] and waited == [30]


def test_a_job_that_never_had_its_listing_stops(archive, job):
    planned(job.model_copy(update={"last_year": 2003}))
    inject_fault(archive, lambda request: 503)
    with pytest.raises(ConnectionError, match="HTTP 503"):
        planned(job)


@pytest.mark.parametrize("redo", [None, "ingest"])
def test_a_date_that_is_no_longer_listed_stays_in_the_answer(archive, job, redo, monkeypatch):
    today_is(monkeypatch, date(2004, 8, 1))
    before = files_of(planned(job))
    archive.granules = [each for each in archive.granules if each.date < date(2004, 6, 20)]
    for later in 1, 200, 201:
        today_is(monkeypatch, date(2004, 8, 1) + timedelta(later))
        plan = make_plan(job, redo, keep_searches=True)
        assert files_of(plan) == before
        assert "no longer lists 2004-06-25, 2004-07-11" in plan.warnings[0]


@pytest.mark.parametrize("damage", ['{"format": 4, "dat', '{"format": 4, "dates": {"x": 1}}', ""])
def test_a_damaged_listing_costs_only_a_new_search(archive, job, damage, tmp_path):
    before = files_of(planned(job))
    (file,) = (tmp_path / "lake/work/searches").iterdir()
    file.write_text(damage)
    assert files_of(planned(job)) == before
    archive.forget()
    assert files_of(planned(job)) == before and not archive.searches


def test_the_listing_of_an_earlier_release_is_still_read(archive, job, tmp_path):
    before = files_of(planned(job))
    (file,) = (tmp_path / "lake/work/searches").iterdir()
    dates = json.loads(file.read_text())["dates"]
    file.write_text(json.dumps({"format": 4, "version": "older", "dates": dates}))
    archive.granules = []
    assert files_of(planned(job)) == before


def test_a_signature_in_a_listing_is_asked_for_again_and_never_stored(stac, held, tmp_path):
    def sign(page, _):
        for asset in (a for item in page["features"] for a in item["assets"].values()):
            asset["href"] += "?sig=SECRET"

    alter_pages(stac, sign)
    planned(job := held.job(stac.url, tmp_path / "lake"))
    assert "SECRET" not in next((tmp_path / "lake/work/searches").iterdir()).read_text()
    stac.forget()
    planned(job)
    assert len(set(stac.searches)) == 4


@pytest.mark.slow
def test_months_that_a_mirror_lacks_lead_to_nasa(stac, nasa, held, tmp_path, monkeypatch, prefect):
    stac.granules = [each for each in stac.granules if f"{each.date:%Y-%m}" != "2003-06"]
    job = held.job(stac.url, tmp_path / "lake")
    output = cautions(read_run(lake_of(job), run_in_turn(job)))
    assert any(re.search("lacks imagery of 2003-06.*`--source nasa`", each) for each in output)
    monkeypatch.setitem(options._ARCHIVES, "nasa", nasa.url)
    assert main(["run", save_job(job, tmp_path / "job.toml"), "--source", "nasa"]) == 0
    assert not any("lacks" in each for each in cautions(read_run(lake_of(job))))
    assert len({request.path.partition("?")[0] for request in nasa.fetched}) == 20
