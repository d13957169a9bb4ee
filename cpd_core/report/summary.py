"""A run's answer in words, for the terminal, Prefect's UI and the head of the report."""

from cpd_core.lake.runs import Run
from cpd_core.model.results import STATUSES


def unit_of(run: Run) -> tuple[float, str]:
    """What one pixel or point counts for. Points are no sample of the land, so have no area."""
    return (1.0, "points") if run.points else (run.job.selection.product.grid.pixel_hectares, "ha")


def new_classes(run: Run) -> list[tuple[str | None, str]]:
    """Each one's name in the tallies, and for a reader."""
    return [(name, name) for name in run.classes[1:]] if run.model else [(None, "cleared")]


def settled(run: Run, year: int | None = None, name: str | None = None) -> float:
    """Pixels cleared, by the class that they settled into; in format 1, by their first."""
    return run.tally("settled" if run.tally("settled") else "cleared", year, name)


def headline(run: Run) -> str:
    size, _ = unit_of(run)
    cleared, regrown = run.tally("cleared") * size, run.tally("regrown") * size
    span = f"from {run.years[1]} to {run.years[-1]}"
    thing, background = "point" if run.points else "pixel", run.classes[0]
    if not (run.model or run.points):
        background = background.lower()
    text = f"No {thing} of {background} was wholly cleared {span}."
    if cleared:
        peak = max(run.years, key=lambda year: run.tally("cleared", year))
        usual = max(run.classes, key=lambda name: settled(run, name=name))
        text = (
            f"{cleared:,.0f} ha of {background} were cleared {span}, and {regrown:,.0f} ha regrew."
        )
        if run.points:
            times = [_count(number, "time") for number in (cleared, regrown)]
            text = f"{background} was cleared {times[0]} {span}, and regrew {times[1]}."
        text += f" The peak year was {peak}"
        text += f", and the land most often settled into {usual}." if run.model else "."
    if partial := run.tally("in_part"):
        text += f" Partial losses numbered {partial:,.0f}"
        text += "." if run.points else f", and took {run.tally('partial') * size:,.0f} ha."
    return text


def cautions(run: Run) -> list[str]:
    """What could change the answer, the gravest first."""
    found = run.warnings[: len(run.warnings) - run.routine]
    if skipped := [*run.skipped.values()]:
        others = " The report lists the others." * (len(skipped) > 1)
        found.append(f"Skipped {_count(len(skipped), 'bad file')}. {skipped[0]}{others}")
    return found


def notes(run: Run) -> list[str]:
    return run.warnings[len(run.warnings) - run.routine :]


def _count(number: float, thing: str) -> str:
    return f"{number:,.0f} {thing}{'s' * (number != 1)}"


def status_counts(run: Run) -> dict[str, int]:
    return {status: int(run.tally("status", name=status)) for status in STATUSES}


def known_scores(run: Run) -> dict[str, float]:
    return {name: value for name, value in run.scores.items() if value is not None}
