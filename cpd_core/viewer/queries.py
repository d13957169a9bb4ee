"""Each layer of the map as SQL, which gives every pixel's code in that layer's legend."""

from typing import NamedTuple

from cpd_core.lake.runs import Run
from cpd_core.model.results import STATUSES
from cpd_core.report.layers import NEVER

_PLACE = "c.tile, c.row, c.col, c.point_id"
_SEEN = "where status != 'no_data'"
_UNCHANGED = f"if(status = 'never_background', {NEVER}, 0)"


class Choice(NamedTuple):
    layer: str
    first_year: int
    last_year: int


def codes_query(run: Run, choice: Choice) -> str:
    """Its one parameter is the list of classes, since those are a user's text."""
    code, rows = _code_and_rows(run, choice)
    return f"select {_PLACE}, ({code})::int as code from (select ?::text[] as classes), {rows}"


def _code_and_rows(run: Run, choice: Choice) -> tuple[str, str]:
    span = f"between {choice.first_year:d} and {choice.last_year:d}"
    if choice.layer == "loss_year" and run.has_trajectories:  # a pixel may have several losses
        latest = f"""select {_PLACE}, max(year) as year from events c
            where kind = 'loss' and not further and year {span} group by all"""
        same = "c.tile = e.tile and c.row = e.row and c.col = e.col"
        same += " and c.point_id is not distinct from e.point_id"
        return (
            f"coalesce(year, {_UNCHANGED})",
            f"changes c left join ({latest}) e on {same} {_SEEN}",
        )
    some_years = choice[1:] != (run.years[1], run.years[-1])
    if choice.layer == "probability" and run.has_trajectories and some_years:
        sums = (
            f"select {_PLACE}, sum(p_loss) as p from trajectories c where year {span} group by all"
        )
        return "100 * least(p, 1)", f"({sums}) c"
    if choice.layer == "cover":
        rows = f"trajectories c where year = {choice.last_year:d} and cover is not null"
        return "100 * least(greatest(cover, 0), 1)", rows
    named = "settled_class" if run.has_events else "to_class"
    codes = {
        "loss_year": f"if(change_year {span}, change_year, {_UNCHANGED})",
        "probability": "100 * p_change",
        "class": f"coalesce(list_position(classes, {named}::text) - 1, 0)",
        "status": f"list_position({[*STATUSES]}, status::text) - 1",
    }
    return codes[choice.layer], f"changes c {_SEEN}"
