"""Warn a job that follows the latest imagery when that imagery stops coming."""

from collections.abc import Iterable
from datetime import date, timedelta

from cpd_core.job.schema import Job
from cpd_core.products import PRODUCTS
from cpd_core.sources.catalogue import Catalogue
from cpd_core.sources.find import is_mirror
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.imagery import USUAL_LAG
from cpd_core.storage.store import UNKNOWN_SIZE

_ENDS = {
    "MODIS": "Terra and Aqua, which carry MODIS, are expected to end in 2027.",
    "VIIRS": "Suomi NPP's deliveries ended in November 2026.",
}


def stopped_warnings(job: Job, found: Catalogue, dates: Iterable[date]) -> list[str]:
    """Say so if a date is overdue after the last of `dates`, and name the line to change."""
    season, today = job.selection.season, date.today()
    is_archive = any(asset.file.size == UNKNOWN_SIZE for asset in found.assets)
    newest = max([*dates, *(asset.date for asset in found.assets)], default=today)
    if job.last_year or not (job.schedule or is_archive):
        return []
    product, years = job.products[-1], range(newest.year, today.year + 2)
    due = (when for year in years for when in season.dates(year))
    lag = USUAL_LAG + timedelta(60 * product.is_irregular)  # winter nights have no images
    if not any(newest < when < today - lag for when in due):
        return []
    text = f"The job has had no new imagery since {newest}, so later losses go unseen."
    names = [each.name for each in job.products]
    if not product.successor or product.successor in names:
        return [f"{text} Check that the source still gets it."]
    successor = PRODUCTS[product.successor]
    listed = ", ".join(f'"{name}"' for name in (*names, successor.name))
    text += (
        f" {_ENDS[product.sensor]} To carry the record on with {successor.name}, change the job's "
        f"line `product` to: product = [{listed}]"
    )
    if is_mirror(job.source.url):
        text += f' and, under [source], add: urls = {{ {successor.name} = "{NASA}" }}'
    return [text]
