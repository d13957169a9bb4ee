"""Prefect's UI and the report, in headless Chromium."""

import signal
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import read_run
from cpd_core.storage.store import Storage
from infra.servers import HOST, answers, background, free_ports
from tests.helpers import changes, post, save_job, scene_job

pytestmark = pytest.mark.slow


def field(page, label):
    header = page.get_by_text(label, exact=True).first
    return header.locator("xpath=ancestor::div[contains(@class, 'p-label ')][1]").locator(
        "input, textarea"
    )


def submit(page):
    """The server's answer to the form."""
    page.wait_for_timeout(3000)  # the form passes its values on after a pause
    with page.expect_response("**/create_flow_run") as sent:
        page.get_by_role("button", name="Submit").click()
    return sent.value


def test_the_report_is_whole_offline_and_fits_a_phone(page, scene_lake):
    page.goto(f"file://{scene_lake.report(read_run(scene_lake).run_id)}")
    expect(page.locator(".answer")).to_contain_text("ha of Forest were lost")
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 13
    assert not page.strays
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_run_starts_from_the_form(page, prefect, scene_folder, scene_lake, tmp_path):
    job = scene_job(scene_folder, tmp_path / "unused", name="From the form", schedule="0 3 1 1 *")
    command = [sys.executable, "-m", "flows", "serve", save_job(job, tmp_path / "job.toml")]

    def deployments():
        return post(prefect, "deployments/filter", deployments={"name": {"any_": [job.name]}})

    hurried = {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with background(command, tmp_path / "serve.log", lambda: len(deployments()) == 5, hurried):
        (whole,) = [deployment for deployment in deployments() if deployment["schedules"]]
        page.goto(f"{prefect.removesuffix('/api')}/deployments/deployment/{whole['id']}/run")
        expect.set_options(timeout=30_000)
        expect(page.get_by_text("Folder or s3:// prefix for everything")).to_be_visible()
        assert field(page, "First Year").bounding_box()["y"] < 2000
        assert page.get_by_role("button", name="Submit").bounding_box()["y"] < 4500
        field(page, "First Year").fill("1970")
        assert not submit(page).ok
        refusal = page.get_by_text("less than the minimum of 1982")
        expect(refusal.first).to_be_visible()
        field(page, "First Year").fill("2001")
        field(page, "Lake").fill(str(tmp_path / "lake"))
        page.mouse.move(0, 0)  # the refusal covers Submit, and stays while it is pointed at
        expect(refusal).to_have_count(0)
        answer = submit(page)
        assert answer.ok, answer.text()
        page.wait_for_url(lambda url: not url.endswith("/run"))

        ours = {"deployment_id": {"any_": [whole["id"]]}}
        (started,) = [
            r for r in post(prefect, "flow_runs/filter", flow_runs=ours) if not r["auto_scheduled"]
        ]
        page.goto(f"{prefect.removesuffix('/api')}/runs/flow-run/{started['id']}")
        expect(page.locator(".page-heading-flow-run").get_by_text("Completed")).to_be_visible(
            timeout=90_000
        )
        page.reload()
        page.get_by_text("Task Runs", exact=True).locator("visible=true").first.click()
        expect(page.get_by_text("decide h13v10 r0400c0000").first).to_be_visible()
        page.get_by_text("Artifacts", exact=True).locator("visible=true").first.click()
        for key in "summary", "alpha", "accuracy", "report":
            expect(page.get_by_text(key, exact=True).first).to_be_visible()
    assert changes(Lake(str(tmp_path / "lake"), Storage())).equals(changes(scene_lake))


def test_the_stack_runs_its_deployment_and_stops_cleanly(tmp_path):
    ports = free_ports(2)
    api, log = f"http://{HOST}:{ports[0]}/api", tmp_path / "stack.log"
    command = [sys.executable, "-m", "infra.stack", "--folder", str(tmp_path)]
    command += ["--prefect-port", str(ports[0]), "--s3-port", str(ports[1])]
    with background(command, log, lambda: "Ctrl-C" in log.read_text(), grace=40) as stack:
        deployments = post(api, "deployments/filter")
        (whole,) = [deployment for deployment in deployments if deployment["schedules"]]
        assert len(deployments) == 5
        run = {"id": {"any_": [post(api, f"deployments/{whole['id']}/create_flow_run")["id"]]}}
        for _ in range(240):
            state = post(api, "flow_runs/filter", flow_runs=run)[0]["state_type"]
            if state in ("COMPLETED", "FAILED", "CRASHED"):
                break
            time.sleep(1)
        assert state == "COMPLETED", (tmp_path / "worker.log").read_text()
        ask = f". {tmp_path}/env; {sys.executable} -m flows sql --csv --lake s3://cpd/demo/lake"
        answer = subprocess.check_output(f"{ask} 'select count(*) as n from changes'", shell=True)
        assert answer == b"n\n3456\n"
        stack.send_signal(signal.SIGINT)
        assert stack.wait(60) == 0
    assert not any(answers(f"http://{HOST}:{port}") for port in ports)
