"""Tell people of newly confirmed losses, by an event that Prefect's automations can act on."""

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.events import emit_event

from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.report.alerts import message_of

from .artifacts import as_text

EVENT = "cpd.loss.confirmed"


def announce(lake: Lake, run: Run) -> None:
    message = message_of(lake, run)
    get_run_logger().info("%s", message["text"])
    resource = {"prefect.resource.id": f"cpd.job.{run.job.name}"}
    emit_event(EVENT, resource, payload=message | {"report": lake.report(run.run_id)})
    create_table_artifact(message["places"], key="alerts", description=as_text(message["text"]))
