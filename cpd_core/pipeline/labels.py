"""The job's training labels: labelled series, labelled places, or MCD12Q1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from cpd_core.errors import InputError, did_you_mean
from cpd_core.files import vectors
from cpd_core.files.storage import Storage
from cpd_core.files.table import Table
from cpd_core.job.schema import Job, Training
from cpd_core.lake.layout import digest
from cpd_core.lake.models import ModelFile, purpose
from cpd_core.model.classes import ClassModel
from cpd_core.model.detection import METHODS
from cpd_core.model.training import by_class
from cpd_core.modis import land_cover
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.points import read_labels, read_series
from cpd_core.modis.region import Region, on_grid, window_of
from cpd_core.modis.selection import MISSING
from cpd_core.pipeline.sources import possible_years


@dataclass(frozen=True)
class Samples:
    x: np.ndarray  # (sample, band, date)
    labels: np.ndarray
    places: np.ndarray  # samples that share one are never split between training and testing


@dataclass(frozen=True)
class Site:
    """Pixels that have one class over some years."""

    label: str
    pixels: Pixels
    first_year: int
    last_year: int
    place: int | None  # None: the pixels are scattered, and each patch of the map is a place


def training_of(job: Job) -> Training:
    assert job.training, "a job with no labels trains nothing"
    return job.training


def storage_of(job: Job) -> Storage:
    training = training_of(job)
    return Storage(job.access_to(training.url, training.access, bool(training.land_cover)))


def training_key(job: Job, region: Region) -> str:
    """Changes with whatever training reads, other than the lake."""
    training, storage = training_of(job), storage_of(job)
    if training.land_cover:
        maps = land_cover.find_maps(storage, training.land_cover, region.tiles, possible_years(job))
        files = [each.file for each in maps]
    else:
        files = vectors.parts_of(storage, training.url)
    settings = training.model_dump(exclude={"access"})
    identities = [file.identity for file in files]
    return digest(settings, identities, purpose(job.selection), job.selection.checks)


def check(job: Job, n_years: int) -> None:
    """Read the labels, and try the job's class names and priors on them."""
    training, selection = training_of(job), job.selection
    background, settings = training.background, job.detect
    if training.model:
        file = ModelFile.read(storage_of(job), training.model)
        file.require_fit(selection, background, training.model)
        names = list(file.model.classes)
    elif training.series:
        samples = labelled_series(job)
        try:
            names, _ = by_class(samples.x, samples.labels, background)
        except InputError as error:
            raise InputError(f"{training.series}: {error}") from None
    elif training.labels:
        names = named_classes(job)
    else:
        names = list(land_cover.IGBP.values())
    if background not in names:
        raise InputError(
            f"training.background is '{background}', but the labels have no such class. "
            + did_you_mean(background, names)
        )
    names = [background, *(name for name in names if name != background)]
    n_bands, count = len(selection.bands), len(names)
    blank = ClassModel(
        names, np.zeros((count, n_bands, 1)), np.eye(n_bands), np.ones((count, 1, 1))
    )
    METHODS[settings.method](blank, settings, n_years)


def named_classes(job: Job) -> list[str]:
    """Those of the user's labelled places, if the job has any."""
    return sorted(set(_read_places(job)[1].tolist())) if training_of(job).labels else []


def labelled_series(job: Job) -> Samples:
    training = training_of(job)
    table = Table.read(storage_of(job), str(training.series), training)
    # The job's quality rule applies wherever the table has the columns for it.
    selection = replace(job.selection, units=training.units, insist=False)
    series = read_series([table], selection, labelled=True)
    assert series.labels is not None
    x = np.where(series.values == MISSING, np.nan, series.values)
    if not len(x):
        raise InputError(f"{table.name} has no row on a date of the job's season.")
    if len(unseen := np.argwhere(np.isnan(x).all(axis=0))):
        band, slot = unseen[0]
        raise InputError(
            f"{table.name} has no value of {selection.bands[band]} on day "
            f"{selection.season.days[slot]}, a date of the season for {job.product}. Check "
            "`product`, or choose a season and bands that the samples cover."
        )
    useful = np.isfinite(x).any(axis=(1, 2))
    labels = _as_the_job_spells(series.labels[useful], job)
    return Samples(x[useful], labels, series.points.places[series.point][useful])


def _as_the_job_spells(labels: np.ndarray, job: Job) -> np.ndarray:
    background = job.background
    return np.where(np.char.lower(labels) == background.lower(), background, labels)


def sites(job: Job, extents: dict[Tile, Window], years: Sequence[int]) -> Iterator[Site]:
    """The labelled pixels within the ingested part of each tile."""
    if training_of(job).land_cover:
        yield from _stable_sites(job, extents, years)
        return
    grid = job.selection.product.grid
    shapes, labels, first, last = _read_places(job)
    for number, shape in enumerate(on_grid(grid, shapes)):
        for extent in extents.values():
            if window := window_of(shape) & extent:
                rows, cols = window.pixels()
                if shape.area:
                    kept = shapely.contains_xy(shape, cols + 0.5, rows + 0.5)
                    rows, cols = rows[kept], cols[kept]
                else:
                    cols, rows = shapely.get_coordinates(shape).astype(np.int64).T
                place = number if shape.area else -int(Pixels(rows, cols).places[0])
                yield Site(labels[number], Pixels(rows, cols), first[number], last[number], place)


def _stable_sites(job: Job, extents: dict[Tile, Window], years: Sequence[int]) -> Iterator[Site]:
    storage, side = storage_of(job), job.selection.product.grid.side
    maps = land_cover.find_maps(storage, str(training_of(job).land_cover), list(extents), years)
    ratio = land_cover.GRID.side / side
    for tile, extent in extents.items():
        window, here = land_cover.GRID.window(tile), [m for m in maps if m.tile in (tile, None)]
        if not here:
            continue
        codes = land_cover.stable_classes(storage, here, window)
        rows = (np.arange(extent.top, extent.bottom) * ratio).astype(int) - window.top
        cols = (np.arange(extent.left, extent.right) * ratio).astype(int) - window.left
        codes = codes[np.ix_(rows, cols)]
        mapped = [each.year for each in here]
        for code in np.unique(codes[codes > 0]):
            rows, cols = np.nonzero(codes == code)
            pixels = Pixels(rows + extent.top, cols + extent.left)
            yield Site(land_cover.IGBP[code], pixels, min(mapped), max(mapped), None)


def _read_places(job: Job) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Shapes in degrees, labels, first years and last years."""
    training, url = training_of(job), str(training_of(job).labels)
    if url.lower().endswith(vectors.SUFFIXES):
        features = vectors.read_features(storage_of(job), url, training)
        shapes, table = features.shapes, features.attributes
    else:
        table = Table.read(storage_of(job), url, training)
        shapes = shapely.points(*table.positions())
    column = table.find("first_year")
    if column is None:
        first = last = table.years(table.require("year"))
    else:
        first, last = table.years(column), table.years(table.require("last_year"))
    if (last < first).any():
        raise table.fault(int((last < first).argmax()), "last_year comes before first_year")
    return shapes, _as_the_job_spells(read_labels(table), job), first, last
