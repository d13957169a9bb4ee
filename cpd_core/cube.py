"""Detection on an xarray cube, with no lake and no Prefect."""

import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from pydantic import ValidationError

from cpd_core.assess.areas import tally_areas
from cpd_core.errors import InputError, explain_invalid, listed
from cpd_core.job.schema import Job
from cpd_core.lake.models import ModelFile
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.classes import ClassModel
from cpd_core.model.detection import METHODS, check_units, run_on_dates, run_steps
from cpd_core.model.events import DATES
from cpd_core.model.likelihood import as_series
from cpd_core.model.method import Method
from cpd_core.model.places import cells_of, sample_of
from cpd_core.model.results import STATUSES, Detection
from cpd_core.observations import Observations, SeasonMatrix, seasons_of
from cpd_core.pipeline.gaps import gap_warnings
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.match import describe_steps, with_steps
from cpd_core.pipeline.warnings import (
    of_the_classes,
    of_the_method,
    of_the_results,
    season_under_way,
)
from cpd_core.products import product_called
from cpd_core.products.optical import INDICES
from cpd_core.products.product import Product
from cpd_core.products.season import Periods, day_of
from cpd_core.products.selection import Selection
from cpd_core.sources.cubes import Cube
from cpd_core.sources.guess.calendars import off_calendar_dates, own_dates
from cpd_core.sources.guess.value_checks import check_values, profiles
from cpd_core.storage.store import Storage
from cpd_core.storage.urls import resolve

_OF_A_JOB = (
    "product",
    "bands",
    "first_year",
    "last_year",
    "first_day",
    "last_day",
    "step_days",
    "dates",
)
_OF_A_SOURCE = ("scale", "units", "nodata", "offset", "quality")
_YEARS = ("change_year", "recovery_year", "last_observed_year")


def detect_cube(
    data: xr.Dataset | xr.DataArray,
    model: ClassModel | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Find changes in a Dataset of bands over time, y and x. Results are named like `changes`.

    Args:
        data: Variables named for bands and quality layers. It may be lazy.
        model: The path of a file in a lake's `models/`; or a ClassModel, with `bands` in its order.
            With no model, losses of vegetation are found, but not their classes.
        settings: A job's product, bands, years, season and dates; scale, units, nodata,
            offset and quality; and any key of [detect].

    Returns:
        Maps over y and x, among them the main loss's dates; and
        `p_loss`, `cover` and `cover_sd` over year, y and x.
    """
    cube, file = Cube.of(data), None
    if model is not None and not isinstance(model, ClassModel):
        file = ModelFile.read(Storage(), resolve(os.fspath(model), os.getcwd()))
        settings = _settings_of(file.made_for) | settings
    elif model is not None and model.n_bands > 1 and "bands" not in settings:
        raise InputError("A ClassModel does not name its bands. Give `bands`, in its order.")
    job, facts = _job_of(settings, cube, model is not None)
    selection = job.selection
    if file:
        file.require_fit(selection, file.model.classes[0], str(model))
    observations, unchecked = cube.observations(job, facts)
    sample = observations.take(sample_of(observations.pixels.places))
    if len({*observations.sensors}) > 1:
        selection = with_steps(selection, [sample])
    years, records = _summarise(observations, selection, unchecked)
    classes = file.model if file else model
    assert classes is None or isinstance(classes, ClassModel)
    method = METHODS[job.detect.method](classes, job.detect, len(years), selection.bands)
    found = _detect(method, observations, selection, years)
    result = _labelled(found, cube, years, classes is not None)
    tally = tally_areas(found, years, np.zeros(0), None)
    messages = [
        *of_the_results(method, tally),
        *gap_warnings(selection, years, records),
        *season_under_way(method, selection.season, years, records),
        *of_the_method(method, years, found.weights, tally),
        *describe_steps(selection, serious=True),
        *of_the_classes(file.validation | {"classes": found.classes} if file else {}, True),
    ]
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return result.assign_attrs(warnings="\n".join(messages))


def _detect(
    method: Method, observations: Observations, selection: Selection, years: Sequence[int]
) -> Detection:
    pixels, x = observations.pixels, None
    if method.model:
        x = as_series(method.model, SeasonMatrix.of([observations], selection, years).series())
        check_units(method.model, x, min(method.settings.kappa_0, method.settings.kappa_c))
    if not isinstance(method, Adaptive):
        assert x is not None
        return run_steps(method, x)
    seasons = seasons_of([observations], pixels, selection, years)
    cells = cells_of(places := (pixels.rows, pixels.cols), scattered=False)
    record = method.start(cells, len(selection.season.days), len(selection.sensors))
    averaged = isinstance(selection.season, Periods)
    return run_on_dates(method, record, seasons, x, places, averaged)


def _settings_of(made_for: dict[str, Any]) -> dict[str, Any]:
    """The product, bands and season that a model was trained for."""
    days = made_for["season"]
    first, last = days[0], made_for.get("last_day", days[-1])
    settings = {key: made_for[key] for key in ("product", "bands")}
    if "last_day" in made_for:  # its days open periods
        steps = (n for n in range(1, 367) if [*Periods.spanning(first, last, n).days] == days)
        settings["step_days"] = next(steps, None)
    return settings | {"first_day": first, "last_day": last}


def _job_of(settings: dict[str, Any], cube: Cube, trained: bool) -> tuple[Job, list[Product]]:
    """Turn the settings into a job, so that they get the same checks and meaning.

    Also returns the product or instrument of each time.
    """
    asked, names = settings.get("product") or cube.guess_product().name, [*cube.layers]
    products = [product_called(str(name)) for name in np.atleast_1d(asked)]
    product, facts = products[0], cube.facts(products)
    held = [
        band for band in product.bands if all(band in cube.variables(each) for each in {*facts})
    ]
    if product.is_irregular:  # an index repeats what the bands say
        held = [band for band in held if band not in INDICES] or held
    if not held:
        raise InputError(
            f"The cube has no band over time, y and x; it has {names}. Name its variables for "
            "their bands, such as ndvi, red or nir."
        )
    unknown = [name for name in names if not any(each.layer_called(name) for each in {*facts})]
    if unknown and not product.is_irregular:  # whose makers have many more layers than are used
        warnings.warn(f"These are not layers of {product.name}: {listed(unknown)}.", stacklevel=3)
    dates = [
        when for when, each in zip(cube.dates, facts, strict=True) if each.name == product.name
    ]
    given = {"product": product.name, "bands": held, "first_year": 1982, "lake": "none"}
    given |= {key: settings[key] for key in _OF_A_JOB if key in settings}
    given["source"] = {"url": "none"} | {k: settings[k] for k in _OF_A_SOURCE if k in settings}
    given["detect"] = {k: v for k, v in settings.items() if k not in (*_OF_A_JOB, *_OF_A_SOURCE)}
    given["training"] = {"model": "given"} if trained else None
    try:
        job = Job.model_validate(given)
        own = not (job.dates or job.step_days) and own_dates(product, job.selection.season, dates)
        job = Job.model_validate(given | {"dates": own}) if own else job
    except ValidationError as error:
        raise InputError(explain_invalid(error, Job).replace("detect.", "")) from None
    if not job.dates and (odd := off_calendar_dates(product, dates)):
        raise product.off_calendar(odd[0], "The cube")
    return job, facts


def _summarise(
    observations: Observations, selection: Selection, unchecked: list[str]
) -> tuple[range, list[IngestRecord]]:
    """The years, and for each the record that ingest would make. Refuses a wrong scale or fill."""
    season, count, by_year = selection.season, len(observations.pixels), defaultdict(list)
    for image in observations.images:
        by_year[(season.locate(image[0]) or [0])[0]].append(image)
    sample, records = observations.take(slice(None, None, count // 1000 + 1)), []
    for year, images in sorted(by_year.items()):
        days = [*dict.fromkeys(day_of(when, season.by_month) for when, _ in images)]
        record, part = (
            IngestRecord("cube", year, "", days=days, pixels=count),
            sample.with_images(images),
        )
        record.profiles = profiles(part.values, selection.bands, part.dates)
        record.absent_quality = dict.fromkeys(unchecked, days)
        records.append(record)
    check_values([record.profiles for record in records], selection.scaling, "The cube", "")
    return range(min(by_year), max(by_year) + 1), records


def _labelled(found: Detection, cube: Cube, years: Sequence[int], named: bool) -> xr.Dataset:
    data, axes, layer = cube.data, cube.axes, next(iter(cube.layers.values()))
    losses, first = found.events.losses_by_pixel(len(found.status_code))
    year_of, class_of = np.append(years, np.nan), np.array([*found.classes, ""])
    maps = {"status": found.status, "status_code": found.status_code}
    maps |= {name: year_of[getattr(found, name)] for name in _YEARS}
    for name in "to_class", "settled_class":
        maps[name] = class_of[np.where(named, getattr(found, name), -1)]
    maps |= {n: getattr(found, n) for n in ("p_change", "p_never", "fraction", "fraction_sd")}
    maps |= {"losses": losses, "first_loss_year": year_of[first]}
    maps |= {
        "observed_years": (found.observed > 0).sum(axis=1),
        "observed_cells": found.observed.sum(axis=1),
    }
    main = found.events.take(found.events.main(found.cleared))
    for name in DATES:
        maps[name] = np.full(len(losses), "NaT", "M8[ns]")
        maps[name][main.pixel] = getattr(main, name)
    shape = [data.sizes[axis] for axis in axes]
    # NetCDF can hold neither an Affine, nor the sets that stackstac keeps as coordinates.
    kept = {
        n: c.variable for n, c in data.coords.items() if {*c.dims} <= {*axes} and c.dtype != "O"
    }
    attrs = {key: data.attrs[key] for key in ("crs", "transform") if key in data.attrs}
    attrs |= {key: value[:6] for key, value in attrs.items() if isinstance(value, Affine)}
    result = xr.Dataset(
        {name: (axes, values.reshape(shape)) for name, values in maps.items()}
        | {
            n: (("year", *axes), getattr(found, n).T.reshape(-1, *shape))
            for n in ("p_loss", "cover", "cover_sd")
        },
        kept | {"year": [*years]},
        attrs,
    )
    mappings = (
        layer.attrs.get("grid_mapping"),
        layer.encoding.get("grid_mapping"),
        "spatial_ref",
        "crs",
    )
    if mapping := next((name for name in mappings if name in data.variables), None):
        result = result.assign_coords({mapping: data.variables[mapping]})
    for variable in result.data_vars.values():
        variable.attrs |= {"grid_mapping": mapping} if mapping else {}
        variable.attrs |= {"crs": layer.attrs["crs"]} if "crs" in layer.attrs else {}
    codes = np.arange(len(STATUSES), dtype=found.status_code.dtype)
    result["status_code"].attrs |= {"flag_values": codes, "flag_meanings": " ".join(STATUSES)}
    return result
