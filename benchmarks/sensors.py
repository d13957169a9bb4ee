"""The default method on records of several sensors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.measures import Answer
from benchmarks.records import Record, load_record
from benchmarks.tables import heading, row
from cpd_core.observations import MISSING, Observations, SeasonMatrix
from cpd_core.pipeline.match import with_steps
from cpd_core.products.selection import Selection

_OVERLAP = 2  # years
_BIAS, _NOISE = (0.95, -200), 0.01  # the made-up sensor's gain and offset, and its relative noise
_HANDOVERS = {"mohinora": 2016, "british_columbia": 2014, "sinop": 2011, "para": 2011}
_PAIRS = [("noatak", "TM", "ETM+"), ("noatak", "ETM+", "OLI"), ("myanmar", "OLI", "MSI")]


def losses(
    selection: Selection, years: range, parts: list[Observations], matched: bool = True
) -> pd.DataFrame:
    """A row for each pixel and a column for each year, true where there is a loss.

    If the sensors are not `matched`, the method is told that all images come from one.
    """
    record = Record.of(selection, years, parts)
    if not matched:
        for season in record.seasons:
            season.times.sensors[:] = 0
    return pd.DataFrame(Answer.of(record.detect()).loss, record.pixels.keys, years)


def only(parts: list[Observations], *sensors: str) -> list[Observations]:
    return [part.with_images([i for i in part.images if i[1] in sensors]) for part in parts]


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
        trials = (only(parts, older), True), (parts, False), (parts, True)
        found = (losses(selection, years, *each).loc[:, arrives : arrives + 1] for each in trials)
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
    trials = [(_OVERLAP, (1, 0), True), (_OVERLAP, _BIAS, False)]
    trials += [(_OVERLAP, _BIAS, True), (0, _BIAS, True)]
    for name, year in _HANDOVERS.items():
        selection, years, parts = load_record(name)
        both, found = replace(selection, others=("VJ113A1",)), [losses(selection, years, parts)]
        for overlap, bias, matched in trials:
            record = [*handed_over(parts, year, overlap, *bias)]
            found.append(losses(both, years, record, matched))
        shares = (lost.loc[:, year : year + 1].any(axis=1).mean() for lost in found)
        row(f"{name}, {year}", *(f"{share:.1%}" for share in shares))


def main() -> None:
    real_steps()
    made_up_steps()


if __name__ == "__main__":
    main()
