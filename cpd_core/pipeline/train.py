"""Fit the class model, unless the lake already has it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cpd_core.assess.validation import cross_validate
from cpd_core.errors import InputError
from cpd_core.lake.layout import digest
from cpd_core.lake.models import ModelFile, purpose
from cpd_core.lake.pixel_years import Block, read_years
from cpd_core.model import training
from cpd_core.model.places import hash_ranks, look_up
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.pipeline import labels
from cpd_core.pipeline.setup import Setup

_PATCH = 10  # pixels along the side of a "place", where labels are scattered over a map


def train(setup: Setup, training_key: str, blocks: Sequence[Block]) -> str | None:
    """Returns the model's key, or None if the job has no labels."""
    job, lake = setup.job, setup.lake
    if not job.training:
        return None
    from_lake = job.training.labels or job.training.land_cover
    key = digest(training_key, [block.key(lake) for block in blocks]) if from_lake else training_key
    if lake.storage.exists(lake.model(key)):
        return key
    if job.training.model:
        file = ModelFile.read(labels.storage_of(job), job.training.model)
    else:
        samples = _draw(setup, blocks) if from_lake else labels.labelled_series(job)
        model = training.train(samples.x, samples.labels, job.training.background)
        validation = cross_validate(model, samples.x, samples.labels, samples.places)
        validation["warnings"] += [
            f"The class '{name}' is left out: none of its labels falls on imagery of its own."
            for name in labels.named_classes(job)
            if name not in model.classes
        ]
        file = ModelFile(model, purpose(job.selection), validation)
    file.write(lake, lake.model(key))
    return key


def _draw(setup: Setup, blocks: Sequence[Block]) -> labels.Samples:
    """Up to `per_class` labelled pixel-years of each class, the same however the region is cut."""
    job = setup.job
    wanted, years, names, places = _choose(setup, blocks)
    x = np.full((len(wanted), len(job.selection.bands), len(job.selection.season.days)), np.nan)
    for block in blocks:
        inside = np.flatnonzero(block.window.holds(wanted.rows, wanted.cols))
        files = [url if j in years[inside] else None for j, url in enumerate(block.files)]
        if any(files):
            read = read_years(setup.lake, block.tile, files, job.selection)
            found = look_up(wanted.places[inside], read.pixels.places)
            inside, found = inside[found >= 0], found[found >= 0]
            if len(found):
                x[inside] = read.take(found).series()[np.arange(len(found)), years[inside]]
    useful = np.isfinite(x).any(axis=(1, 2))
    if not useful.any():
        raise _nothing_labelled(setup)
    return labels.Samples(x[useful], names[useful], places[useful])


def _choose(
    setup: Setup, blocks: Sequence[Block]
) -> tuple[Pixels, np.ndarray, np.ndarray, np.ndarray]:
    """Pixels, year indices, labels and places."""
    extents: dict[Tile, Window] = {}
    for block in blocks:
        extents[block.tile] = extents.get(block.tile, block.window) | block.window
    limit = labels.training_of(setup.job).per_class
    by_class: dict[str, list[np.ndarray]] = defaultdict(list)
    for site in labels.sites(setup.job, extents, setup.years):
        pixels = site.pixels[setup.region.holds(site.pixels.rows, site.pixels.cols)]
        pixels = pixels[np.argsort(hash_ranks(pixels.places, salt=4000))[:limit]]
        patches = Pixels(pixels.rows // _PATCH, pixels.cols // _PATCH).places
        place = patches if site.place is None else site.place
        for index, year in enumerate(setup.years):
            if site.first_year <= year <= site.last_year and len(pixels):
                columns = np.broadcast_arrays(pixels.rows, pixels.cols, index, place)
                by_class[site.label].append(np.column_stack(columns))
    if not by_class:
        raise _nothing_labelled(setup)
    classes = sorted(by_class)
    parts = [np.insert(np.concatenate(by_class[name]), 3, g, 1) for g, name in enumerate(classes)]
    table = np.concatenate(parts)  # row, column, year, class, place
    pixel = Pixels(*table.T[:2]).places
    table[:, 4] = _join_places(pixel, table[:, 4])
    table = table[np.unique(table[:, :4], axis=0, return_index=True)[1]]
    # A pixel-year with two labels is a mix, and would blur both classes.
    _, same, count = np.unique(table[:, :3], axis=0, return_inverse=True, return_counts=True)
    table = table[count[same] == 1]
    table = table[np.argsort(hash_ranks(Pixels(*table.T[:2]).places, table[:, 2]))]
    drawn = np.concatenate([table[table[:, 3] == g][:limit] for g in range(len(classes))])
    rows, cols, years, codes, places = drawn.T
    return Pixels(rows, cols), years, np.array(classes)[codes], places


def _join_places(pixels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Places that share a pixel become one, as when a polygon is listed once for each year."""
    pixel, place = (np.unique(keys, return_inverse=True)[1] for keys in (pixels, places))
    holds = csr_array((np.ones(len(pixel)), (place, pixel)))
    return connected_components(holds @ holds.T, directed=False)[1][place]


def _nothing_labelled(setup: Setup) -> InputError:
    training = labels.training_of(setup.job)
    return InputError(
        f"No label of {training.url} falls on "
        "imagery in the job's region and years. Widen the region, or check the labels' places."
    )
