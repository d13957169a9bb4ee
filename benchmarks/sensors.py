"""The default method on Landsat and Sentinel-2, and on records of several sensors."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.sites import data, job_of
from benchmarks.tables import heading, row
from cpd_core import detect
from cpd_core.lake.pixel_years import read_year
from cpd_core.observations import MISSING, Observations, SeasonMatrix
from cpd_core.pipeline.ingest import blocks_of, ingest
from cpd_core.pipeline.match import with_steps
from cpd_core.pipeline.plan import make_plan
from cpd_core.products.selection import Selection

_OVERLAP = 2  # years
_BIAS, _NOISE = (0.95, -200), 0.01  # the made-up sensor's gain and offset, and its relative noise
_HANDOVERS = {"mohinora": 2016, "british_columbia": 2014, "sinop": 2011, "para": 2011}
_PAIRS = [("noatak", "TM", "ETM+"), ("noatak", "ETM+", "OLI"), ("myanmar", "OLI", "MSI")]


def load_record(name: str) -> tuple[Selection, range, list[Observations]]:
    """A site's observations, as the product ingests them."""
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        plan = make_plan(job_of(name, folder))
        lake, selection, years = plan.setup.lake, plan.setup.selection, plan.setup.years
        blocks = blocks_of(lake, years, [ingest(lake, unit) for unit in plan.tile_years])
        parts = [
            read_year(lake, url, block.tile, selection, year)
            for block in blocks
            for year, url in zip(years, block.files, strict=True)
            if url
        ]
    return selection, range(years[0], years[-1] + 1), parts


def losses(selection: Selection, years: range, parts: list[Observations]) -> pd.DataFrame:
    """A row for each pixel and a column for each year, true where there is a loss."""
    matrix = SeasonMatrix.of(parts, selection, years)
    pixels = matrix.pixels
    found = detect(None, matrix.series(), places=(pixels.rows, pixels.cols), bands=selection.bands)
    events, lost = found.events.take(~found.events.regrowth), np.zeros(found.cover.shape, bool)
    lost[events.pixel, events.year] = True
    return pd.DataFrame(lost, pixels.keys, years)


def only(parts: list[Observations], *sensors: str) -> list[Observations]:
    return [part.with_images([i for i in part.images if i[1] in sensors]) for part in parts]


def labelled(name: str) -> Iterator[tuple[str, str]]:
    selection, years, parts = load_record(name)
    lost = losses(with_steps(selection, parts), years, parts)
    truth = pd.read_csv(data(name, "truth.csv"), index_col=0, parse_dates=["first_seen_cleared"])
    year = truth.first_seen_cleared.dt.year.reindex(lost.index).to_numpy()
    near = (lost.to_numpy() & (np.abs(np.array(years) - year[:, None]) <= 1)).any(axis=1)
    yield "clearings with a loss within a year", f"{near[year > 0].mean():.1%}"
    if np.isnan(year).any():
        flagged = lost.loc[np.isnan(year), 2005:].any(axis=1)
        yield "stable points with a loss from 2005 on", f"{flagged.mean():.1%}"


def real_steps() -> None:
    columns = ["NDVI step", "Once matched", "Losses, older alone", "Not matched", "Matched"]
    heading("Real sensors, and the two years from the newer's arrival", ["Sensors", *columns])
    for name, older, newer in _PAIRS:
        selection, years, parts = load_record(name)
        matched, steps = with_steps(selection, parts), []
        red, nir = (selection.bands.index(band) for band in ("red", "nir"))
        for each in selection, matched:
            x = [SeasonMatrix.of(only(parts, s), each, years).series() for s in (older, newer)]
            a, b = ((v[:, :, nir] - v[:, :, red]) / (v[:, :, nir] + v[:, :, red]) for v in x)
            steps.append(f"{np.nanmedian(b - a):+.3f}")
        arrives = min(when.year for part in only(parts, newer) for when in part.dates)
        records = (selection, only(parts, older)), (selection, parts), (matched, parts)
        found = (
            losses(each, years, record).loc[:, arrives : arrives + 1] for each, record in records
        )
        row(f"{name}: {older}, then {newer}", *steps, *(f.any(axis=1).sum() for f in found))


def handed_over(
    parts: list[Observations], year: int, overlap: int, gain: float, offset: float
) -> Iterator[Observations]:
    """MODIS ends before `year`. A copy with noise of its own begins `overlap` years before it."""
    for part in parts:
        if part.dates[-1].year < year:
            yield part
        if part.dates[-1].year >= year - overlap:
            noise = np.random.default_rng(part.dates[-1].year).normal(1, _NOISE, part.values.shape)
            made = gain * part.values * noise + offset
            values = np.where(part.values == MISSING, MISSING, made).astype(np.int16)
            yield replace(part, values=values, sensors=["VJ113A1"] * len(part.dates))


def made_up_steps() -> None:
    columns = ["MODIS alone", "No bias", "Not matched", "Matched", "Matched with no shared year"]
    heading("Pixels with a loss in the two years after a made-up handover", ["Site", *columns])
    trials = [(_OVERLAP, (1, 0), False), (_OVERLAP, _BIAS, False)]
    trials += [(_OVERLAP, _BIAS, True), (0, _BIAS, True)]
    for name, year in _HANDOVERS.items():
        selection, years, parts = load_record(name)
        both, found = replace(selection, others=("VJ113A1",)), [losses(selection, years, parts)]
        for overlap, bias, matched in trials:
            record = [*handed_over(parts, year, overlap, *bias)]
            found.append(losses(with_steps(both, record) if matched else both, years, record))
        shares = (lost.loc[:, year : year + 1].any(axis=1).mean() for lost in found)
        row(f"{name}, {year}", *(f"{share:.1%}" for share in shares))


def main() -> None:
    heading("The default method, with no labels", ["Site", "Score", "Share"])
    for name in "bolivia", "myanmar":
        for score in labelled(name):
            row(name, *score)
    real_steps()
    made_up_steps()


if __name__ == "__main__":
    main()
