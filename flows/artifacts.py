"""What a finished run shows in Prefect's UI."""

import html
import re
from pathlib import Path

from prefect import get_run_logger
from prefect.artifacts import create_link_artifact, create_markdown_artifact, create_table_artifact

from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.report import summary
from cpd_core.storage.urls import protocol_of


def show_run(lake: Lake, run: Run) -> None:
    cautions, notes = summary.cautions(run), summary.notes(run)
    for caution in cautions:
        get_run_logger().warning("%s", caution)
    for note in notes:
        get_run_logger().info("%s", note)
    lines = [
        as_text(summary.headline(run)),
        f"Run {run.run_id} has {run.new_changes:,} new changes.",
        "\n".join(f"- `{status}`: {n:,}" for status, n in summary.status_counts(run).items()),
        *map(as_text, filter(None, [*cautions, run.sizes, *notes])),
    ]
    create_markdown_artifact("\n\n".join(lines), key="summary")
    if run.model:
        shares = zip(run.classes[1:], run.weights.alpha, strict=True)
        create_table_artifact([{"class": n, "alpha": round(a, 4)} for n, a in shares], key="alpha")
    if scores := summary.known_scores(run):
        rows = [{"score": name, "value": round(value, 4)} for name, value in scores.items()]
        create_table_artifact(rows, key="accuracy")
    url = lake.report(run.run_id)
    link = Path(url).as_uri() if protocol_of(url) == "file" else url
    create_link_artifact(link, link_text=as_text(url), key="report")


def as_text(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|])", r"\\\1", text), quote=False)
