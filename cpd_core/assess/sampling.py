"""Draw a stratified sample of a run's pixels, and estimate areas from it once it is labelled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cpd_core.assess.breakdown import breakdown
from cpd_core.assess.olofsson import estimate
from cpd_core.errors import InputError, did_you_mean, listed
from cpd_core.files.table import Table, plain
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.model.results import STATUSES

STRATA = STATUSES[:-1]
WITH_A_LOSS = ("changed", "recovered", "partial")


def draw_sample(lake: Lake, run: Run, per_stratum: int, seed: int) -> pa.Table:
    """Draw pixels of each status. They are shuffled and have no status, so labelling is blind."""
    if run.points:
        raise InputError(f"Run {run.run_id} is of points, which have no area to estimate.")
    if per_stratum < 2:
        raise InputError("--per-stratum must be 2 or more, or no interval can be given.")
    query = """
        select row_number() over (order by hash(place, 'shuffle')) as sample_id,
               count(*) over () as sample_size, $run as run_id, place.tile, place.row, place.col,
               round(place.lon, 6) as longitude, round(place.lat, 6) as latitude,
               '' as label, '' as change_year
        from (
            select unnest(min_by({tile: tile, row: row, col: col, lon: lon, lat: lat},
                                 md5(concat_ws(' ', tile, row, col, $seed)), $count)) as place
            from changes where status != 'no_data' group by status
        )
        order by sample_id
    """
    values = {"run": run.run_id, "seed": seed, "count": per_stratum}
    return connect(lake, run, query).sql(query, params=values).to_arrow_table()


def run_of(sample: Table) -> str:
    """Return the id of the run that a sample was drawn from."""
    runs = np.unique(sample.text(sample.require("run_id", ["run_id"])))
    if len(runs) > 1:
        raise InputError(
            f"{sample.name} mixes samples of {len(runs)} runs. Assess each on its own."
        )
    return str(runs[0])


def assess_sample(lake: Lake, run: Run, sample: Table) -> dict[str, Any]:
    """Compute the design-based estimates that estimates.json stores. Areas are in pixels."""
    actual = _labels(sample)
    pixels = _on_the_map(lake, run, sample)
    mapped = pixels.stratum.to_numpy()
    counts = np.zeros((len(STRATA),) * 2, int)
    np.add.at(counts, (mapped, actual), 1)
    sizes = np.array([run.tally("status", name=name) for name in STRATA])
    for name, size, drawn in zip(STRATA, sizes, counts.sum(axis=1), strict=True):
        if drawn < min(2, size):
            raise InputError(
                f"{sample.name} has {drawn} pixels that the map calls {name}, and needs 2 or "
                "more. Keep every row that was drawn."
            )
    found = vars(estimate(counts, sizes))
    by_class = {name: values for name, values in found.items() if np.ndim(values)}
    column = sample.find("change_year", ["change_year"])
    pixels["year"] = np.nan if column is None else sample.years(column, blanks=True)
    is_loss = np.isin(actual, [*map(STRATA.index, WITH_A_LOSS)])
    errors = (pixels.change_year - pixels.year).to_numpy(float)
    errors = errors[np.isfinite(errors)]
    return {
        "labelled": len(sample),
        "counts": counts.tolist(),
        "classes": [
            {"stratum": name, "mapped": sizes[i]}
            | {key: None if np.isnan(values[i]) else values[i] for key, values in by_class.items()}
            for i, name in enumerate(STRATA)
        ],
        "overall": found["overall"],
        "overall_margin": found["overall_margin"],
        "cautions": [
            *_missing_rows(sample),
            *_narrow_intervals(counts, sizes, run),
            *_odd_years(pixels.year[is_loss], run),
        ],
        "losses": breakdown(lake, run, pixels[is_loss], counts.sum(axis=1), sizes),
        "dated": len(errors),
        "year_within_1": float((np.abs(errors) <= 1).mean()) if len(errors) else None,
    }


def _missing_rows(sample: Table) -> Iterator[str]:
    column = sample.find("sample_size", ["sample_size"])
    if column is not None and (drawn := sample.numbers(column)[0]) > len(sample):
        yield (
            f"Only {len(sample)} of the {drawn:.0f} pixels that were drawn are labelled. If the "
            "hard ones were left out, these figures are biased."
        )


def _odd_years(years: pd.Series, run: Run) -> Iterator[str]:
    if odd := sorted({*years.dropna().astype(int)} - {*run.years[1:]}):
        yield (
            f"Some losses have the change_year {listed([*map(str, odd)])}, but the run can see "
            f"them only from {run.years[1]} to {run.years[-1]}. Check those labels."
        )


def _narrow_intervals(counts: np.ndarray, sizes: np.ndarray, run: Run) -> Iterator[str]:
    """A stratum with no error in its sample adds nothing to the intervals, however large it is."""
    drawn = counts.sum(axis=1)
    no_errors = (np.diag(counts) == drawn) & (drawn < sizes)
    hidden = sizes * no_errors * (1 - 0.05 ** (1 / np.maximum(drawn, 1)))
    worst, hectares = int(hidden.argmax()), run.pixel_hectares
    if no_errors[worst]:
        yield (
            f"The intervals may be too narrow. None of the {drawn[worst]} pixels mapped as "
            f"{STRATA[worst]} was wrong, yet up to {hidden[worst] * hectares:,.0f} ha of that "
            "stratum could be (95% bound). A larger sample lowers this."
        )


def estimates_table(estimates: dict[str, Any], pixel_hectares: float) -> pa.Table:
    """Convert the result of `assess_sample` to the table `estimates`, with areas in hectares."""
    rows = estimates["classes"]
    columns = {"status": pa.array([row["stratum"] for row in rows])}
    for name, key, scale in [
        ("mapped_hectares", "mapped", pixel_hectares),
        ("hectares", "area", pixel_hectares),
        ("hectares_margin", "area_margin", pixel_hectares),
        ("users_accuracy", "users", 1),
        ("users_margin", "users_margin", 1),
        ("producers_accuracy", "producers", 1),
        ("producers_margin", "producers_margin", 1),
    ]:
        columns[name] = pa.array([row[key] and row[key] * scale for row in rows], pa.float64())
    return pa.table(columns)


def _labels(sample: Table) -> np.ndarray:
    codes = {plain(name): code for code, name in enumerate(STRATA)}
    labels = sample.text(sample.require("label"), required=False)
    for row, label in enumerate(labels):
        if not label:
            raise sample.fault(row, "the label is empty. Give your best judgement")
        if plain(label) not in codes:
            hint = did_you_mean(label, STRATA).rstrip(".")
            raise sample.fault(row, f"'{label}' is not a status. {hint}")
    return np.array([codes[plain(label)] for label in labels])


def _on_the_map(lake: Lake, run: Run, sample: Table) -> pd.DataFrame:
    """The map's `stratum` and `change_year` at each row, and its `lon` and `lat`."""
    places = {name: sample.numbers(sample.require(name, [name])) for name in ("row", "col")}
    tiles = np.char.lower(sample.text(sample.require("tile", ["tile"])))
    query = """select status, change_year, lon, lat,
                   count(*) over (partition by tile, row, col) as times
               from drawn left join changes using (tile, row, col) order by position"""
    connection = connect(lake, run, query)
    connection.register("drawn", pa.table({"position": range(len(tiles)), "tile": tiles, **places}))
    found = connection.sql(query).to_arrow_table().to_pandas()
    for row, (status, times) in enumerate(zip(found["status"], found["times"], strict=True)):
        if status not in STRATA:
            problem = f"run {run.run_id} has no such pixel. Restore tile, row and col"
            raise sample.fault(row, problem)
        if times > 1:
            raise sample.fault(row, "this pixel is in the sample twice. Remove one")
    return found.assign(stratum=[*map(STRATA.index, found.status)])
