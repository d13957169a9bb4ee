"""A run's answer in words, for the terminal, Prefect's UI and the head of the report."""

from cpd_core.lake.runs import Run
from cpd_core.model.results import STATUSES


def unit_of(run: Run) -> tuple[float, str]:
    """What one pixel or point counts for. Points are no sample of the land, so have no area."""
    return (1.0, "points") if run.points else (run.job.selection.product.grid.pixel_hectares, "ha")


def headline(run: Run) -> str:
    size, _ = unit_of(run)
    cleared, regrown = run.tally("cleared") * size, run.tally("regrown") * size
    span = f"from {run.years[1]} to {run.years[-1]}"
    thing, background = "point" if run.points else "pixel", run.classes[0]
    text = f"No {thing} of {background} was wholly cleared {span}."
    if cleared:
        peak = max(run.years, key=lambda year: run.tally("cleared", year))
        usual = max(run.classes, key=lambda name: run.tally("cleared", name=name))
        text = (
            f"{cleared:,.0f} ha of {background} were cleared {span}, and {regrown:,.0f} ha regrew."
        )
        if run.points:
            where = _count(cleared, thing)
            text = f"{background} was cleared at {where} {span}, and regrew at {regrown:,.0f}."
        text += f" The peak year was {peak}, and the commonest new class {usual}."
    if partial := run.tally("status", name="partial"):
        text += f" Partial clearing touched {_count(partial, thing)}"
        text += "." if run.points else f", and took {run.tally('partial') * size:,.0f} ha."
    return text


def _count(number: float, thing: str) -> str:
    return f"{number:,.0f} {thing}{'s' * (number != 1)}"


def status_counts(run: Run) -> dict[str, int]:
    return {status: int(run.tally("status", name=status)) for status in STATUSES}


def known_scores(run: Run) -> dict[str, float]:
    return {name: value for name, value in run.scores.items() if value is not None}
