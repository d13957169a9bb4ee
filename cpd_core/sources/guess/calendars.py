"""Are the dates the product's, or those of the user's own composites?"""

from collections.abc import Collection
from datetime import date

from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.products.season import Dates, Season, day_of, month_and_day

_MOST_DAYS = 92  # that a season may have
_LEAST_FILLED = 0.6  # of the years × days of a calendar


def twin_dates(product: Product, dates: Collection[date]) -> set[date]:
    """Find the other satellite's dates in a record that has both, such as Terra's and Aqua's."""
    others = {when for when in dates if not product.has_date(when)}
    all_of_a_twin = any(all(map(PRODUCTS[name].has_date, others)) for name in product.twins)
    return others if all_of_a_twin and len(others) < len(dates) else set()


def off_calendar_dates(product: Product, dates: Collection[date]) -> list[date]:
    """List, in order, the dates that are neither the product's nor its twin's."""
    return sorted(d for d in {*dates} - twin_dates(product, dates) if not product.has_date(d))


def own_dates(product: Product, season: Season, dates: Collection[date]) -> Dates | None:
    """Find the days that recur each year, as a job's `dates` would list them.

    Returns None if the dates are the product's own, or if they follow no calendar.
    """
    if product.is_irregular:
        return None
    if not dates or twin_dates(product, dates) or _follow_the_product(product, season, dates):
        return None
    days, month_days = ({day_of(when, by_month) for when in dates} for by_month in (False, True))
    count = min(len(days), len(month_days))
    years = len({when.year for when in dates})
    if years > 1:
        is_regular = len(dates) >= _LEAST_FILLED * years * count
    else:  # one year can only show that they are monthly
        is_regular = len({when.month for when in dates}) == len(dates) > 2
    if count > _MOST_DAYS or not is_regular:
        return None
    if len(days) < len(month_days):
        return sorted(days)
    return [f"{month_and_day(day):%m-%d}" for day in sorted(month_days)]


def _follow_the_product(product: Product, season: Season, dates: Collection[date]) -> bool:
    if product.step != 1:
        satellites = [product, *(PRODUCTS[name] for name in product.twins)]
        return any(sum(map(each.has_date, dates)) > len(dates) / 2 for each in satellites)
    # A daily product has every date, so ask whether the season's days are there.
    slots = {located[1] for located in map(season.locate, dates) if located}
    in_its_span = Season.of(map(day_of, dates), season.days[0], season.days[-1]).days
    return len(slots) >= len(season.days) / 2 or len(in_its_span) <= len(slots)
