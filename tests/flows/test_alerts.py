"""A run that confirms a loss reaches people, by the automation that the docs show."""

import json
import re
import time
from pathlib import Path

import pytest

from tests.helpers import ROOT, Plots, post, run

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_report")]
NAME, POINT = 'Lot "7" {{ 6 * 7 }} <b>[a](b)</b> é', '=1+1 <i>"x"</i> {{ 6 * 7 }}'


def wait_for(find):
    deadline = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


@pytest.fixture
def automation(prefect, site, monkeypatch):
    from prefect.automations import Automation

    section = (ROOT / "docs/operations.md").read_text().partition("\n## Alerts\n")[2]
    site.choose_fault = lambda request: 200
    monkeypatch.setenv("ALERTS_WEBHOOK", f"{site.url}/hook")
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], {})
    yield
    Automation.read(name="cpd alerts").delete()


def test_a_confirmed_loss_reaches_a_webhook_once(prefect, automation, site, tmp_path):
    plots = Plots(tmp_path, {"w0": "2003-161", POINT: "2004-161", "w2": "2004-209"})
    plots.places[POINT] = -55.55, -11.4
    run(plots.job("2004-145", name=NAME))
    record = run(plots.job("2004-177", name=NAME))
    (request,) = wait_for(lambda: site.requests)
    text = f"{NAME}: a new loss is confirmed at 1 point."
    assert (request.method, request.path) == ("POST", "/hook")
    assert request.headers["Content-Type"] == "application/json"
    assert json.loads(request.body) == {"text": text}

    def events():
        only = {"event": {"name": ["cpd.loss.confirmed"]}, "order": "ASC"}
        found = post(prefect, "events/filter", filter=only)["events"]
        return [event["payload"] for event in found if event["payload"]["job"] == NAME]

    (payload,) = wait_for(events)
    assert Path(payload.pop("report")).exists()
    (place,) = places = payload.pop("places")
    facts = {"text": text, "job": NAME, "run_id": record.run_id, "count": 1, "hectares": None}
    assert payload == facts
    assert (place.pop("lon"), place.pop("lat")) == pytest.approx((-55.55, -11.4), abs=0.002)
    assert places == [{"point_id": POINT, "first_seen": "2004-06-09", "confirmed": "2004-06-25"}]

    latest = {"artifacts": {"key": {"any_": ["alerts"]}}, "sort": "CREATED_DESC", "limit": 1}
    (artifact,) = post(prefect, "artifacts/filter", **latest)
    assert [row["point_id"] for row in json.loads(artifact["data"])] == [POINT]
    assert r"&lt;b&gt;\[a\](b)&lt;/b&gt;" in artifact["description"]

    # A repair and a run with nothing new say nothing, so the next message is of the next loss.
    next(Path(plots.lake).glob(f"new_alerts/*{record.run_id}/*")).unlink()
    for until in "2004-177", "2004-177", "2004-241":
        run(plots.job(until, name=NAME))
    wait_for(lambda: site.requests[1:] and events()[1:])
    assert [[place["point_id"] for place in e["places"]] for e in events()] == [[POINT], ["w2"]]
    assert len(site.requests) == 2
