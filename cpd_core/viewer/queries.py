"""Each layer of the map as SQL, which gives every pixel's code in that layer's legend."""

from typing import NamedTuple

from cpd_core.lake.runs import Run
from cpd_core.model.results import STATUSES
from cpd_core.report.layers import NEVER

# Codes that the GeoTIFFs lack. They are above any class's code, and below any year.
UNSEEN, UNSURE, EARLIER, LATER = range(1000, 1004)
_PLACE = "c.tile, c.row, c.col, c.point_id"
_SAME_PIXEL = (
    "c.tile = {0}.tile and c.row = {0}.row and c.col = {0}.col"
    " and c.point_id is not distinct from {0}.point_id"
)


class Choice(NamedTuple):
    """The layer and the years that the user chose."""

    layer: str
    first_year: int
    last_year: int


def codes_query(run: Run, choice: Choice, where: str) -> str:
    """Write SQL for each pixel's `code`, its `loss_year`, and its `chance` of a loss in per cent.

    Both the map's colours and its side panel use this query, so they always agree.

    Args:
        run: The run.
        choice: The layer and years.
        where: A condition in SQL that selects pixels. It must not contain a user's text.

    Returns:
        A query with one parameter, the list of class names.
    """
    layer, first, last = choice
    seen = f"observed and last_observed_year >= if(status = 'no_data', {last:d}, {first:d})"
    unsure = f"""when loss_year is null and chance > 50
        or status = 'stable' and last_observed_year < {last:d} then {UNSURE}"""
    code = {
        "loss_year": f"""case {unsure} when loss_year is not null then loss_year
            when status = 'never_background' then {NEVER} when earliest < {first:d} then {EARLIER}
            when earliest > {last:d} then {LATER} else 0 end""",
        "probability": "chance",
        "cover": "100 * cover",
        "class": f"""case {unsure}
            else coalesce(list_position(classes, settled_class::text) - 1, 0) end""",
        "status": f"case {unsure} else list_position({[*STATUSES]}, status::text) - 1 end",
    }[layer]
    rows = f"({_in_years(run, first, last, where)}) c"
    if layer == "cover":  # only that year's data matter
        rows = f"""({_in_years(run, run.years[1], run.years[-1], where)}) c left join
            (from trajectories where {where} and year = {last:d}) t on {_SAME_PIXEL.format("t")}"""
        seen = "t.observed and cover is not null"
    return f"""select {_PLACE}, if({seen}, {code}, {UNSEEN})::int as code, loss_year, chance
        from (select ?::text[] as classes), {rows}"""


def _in_years(run: Run, first: int, last: int, where: str) -> str:
    """`changes`, with each pixel's main loss and its chance of a loss in these years."""
    span, joined = f"between {first:d} and {last:d}", ""
    year, earliest = f"if(change_year {span}, change_year, null)", "change_year"
    chance, observed = "p_change", "true"
    some_years = (first, last) != (run.years[1], run.years[-1])
    if some_years and run.has_trajectories:  # a pixel may have several losses
        year, earliest, observed = "e.year", "e.earliest", "t.observed"
        # A loss on cleared land counts only with the chance that the earlier loss is false.
        chance = "(t.new + least(t.further, greatest(p_change - t.new_ever, 0)))"
        joined = f"""left join ({_losses(span, where)}) e on {_SAME_PIXEL.format("e")}
            left join ({_chances(span, where)}) t on {_SAME_PIXEL.format("t")}"""
    elif some_years:
        entries = f"[e.value for e in map_entries(p_change_year) if e.key {span}]"
        chance, observed = f"coalesce(list_sum({entries}), 0)", "t.value is not null"
        imagery = f"""select {_PLACE}, max(coalesce(*columns('_[0-9]{{3}}'))) as value
            from pixel_years c where {where} and year {span} group by {_PLACE}"""
        joined = f"""left join (from posteriors where {where}) p on {_SAME_PIXEL.format("p")}
            left join ({imagery}) t on {_SAME_PIXEL.format("t")}"""
    # With two losses, the yearly chances add up to more than `p_change`, so it is the limit.
    return f"""select c.*, {year} as loss_year, {earliest} as earliest, {observed} as observed,
        round(100 * least({chance}::double, p_change))::int as chance
        from (from changes where {where}) c {joined}"""


def _losses(span: str, where: str) -> str:
    """Each pixel's main loss in the span: the latest whole one, or else the largest."""
    return f"""select {_PLACE}, min(year) as earliest,
        arg_max(year, (if(whole, year, size), year)) filter (year {span}) as year
        from events c where {where} and kind = 'loss' and not further group by all"""


def _chances(span: str, where: str) -> str:
    """Sums of the yearly chances of a new loss, and of a further loss on cleared land."""
    segment = "range(if(whole, last_year + 1, year), coalesce(recovery_year, year + 99))"
    cleared = f"""select {_PLACE}, flatten(list({segment})) as years from events c
        where {where} and kind = 'loss' and (whole or further) group by all"""
    return f"""select {_PLACE}, sum(if(list_contains(years, year), 0, p_loss)) as new_ever,
        sum(if(list_contains(years, year), 0, p_loss)) filter (year {span}) as new,
        sum(if(list_contains(years, year), p_loss, 0)) filter (year {span}) as further,
        bool_or(observed) filter (year {span}) as observed
        from (from trajectories where {where}) c
        left join ({cleared}) e on {_SAME_PIXEL.format("e")}
        group by all"""
