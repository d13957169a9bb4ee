"""Fit the class model, unless the lake already has it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cpd_core.assess.validation import cross_validate
from cpd_core.errors import InputError, did_you_mean
from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import Region
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.models import ModelFile, purpose
from cpd_core.lake.pixel_years import Block, read_block
from cpd_core.model import training
from cpd_core.model.classes import ClassModel
from cpd_core.model.detection import METHODS
from cpd_core.model.places import hash_ranks, look_up
from cpd_core.model.settings import DetectSettings
from cpd_core.sources.labels.land_cover import IGBP
from cpd_core.sources.labels.training import Labels, Samples
from cpd_core.storage.digest import digest
from cpd_core.storage.store import Entry

_PATCH = 10  # pixels along the side of a "place", where labels are scattered over a map

_Chosen = tuple[Pixels, np.ndarray, np.ndarray, np.ndarray]  # pixels, year indices, labels, places


def key_of(labels: Labels, files: Sequence[Entry], version: str) -> str:
    """A digest of all that training reads, apart from the lake's imagery."""
    settings, selection = labels.training.model_dump(exclude={"access"}), labels.selection
    identities = [file.identity for file in files]
    return digest(
        version, settings, identities, purpose(selection), selection.season, selection.checks
    )


def check(labels: Labels, settings: DetectSettings, n_years: int, warnings: list[str]) -> None:
    """Read the labels, and refuse class names or priors in the job that do not fit them."""
    given, selection, background = labels.training, labels.selection, labels.training.background
    if given.model:
        file = ModelFile.read(labels.storage, given.model)
        file.require_fit(selection, background, given.model)
        names = list(file.model.classes)
    elif given.series:
        samples = _with_all_periods(labels, labels.series())
        try:
            names, _ = training.by_class(samples.x, samples.labels, background)
        except InputError as error:
            raise InputError(f"{given.series}: {error}") from None
    else:
        names = labels.named_classes(warnings) or list(IGBP.values())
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


def train(
    lake: Lake,
    labels: Labels,
    key: str,
    region: Region,
    years: Sequence[int],
    blocks: Sequence[Block],
) -> str:
    """Write the model to the lake, and return its key. `key` is from `key_of`."""
    given = labels.training
    chosen = _choose(labels, region, years, blocks) if given.labels or given.land_cover else None
    if chosen:  # imagery that no label falls on leaves the model as it is
        blocks = [_labelled_years(block, *chosen[:2]) for block in blocks]
        drawn = chosen[0].places.tolist(), *(column.tolist() for column in chosen[1:])
        key = digest(
            key,
            drawn,
            *labels.selection.steps,
            [lake.path(url) for b in blocks for url in b.files if url],
        )
    if lake.storage.exists(lake.model(key)):
        return key
    if given.model:
        file = ModelFile.read(labels.storage, given.model)
    else:
        samples = _draw(lake, labels, chosen, blocks) if chosen else labels.series()
        samples = _with_all_periods(labels, samples)
        model = training.train(samples.x, samples.labels, given.background)
        validation = cross_validate(model, samples.x, samples.labels, samples.places)
        validation["left_out"] = [n for n in labels.named_classes() if n not in model.classes]
        file = ModelFile(model, purpose(labels.selection), validation)
    file.write(lake, lake.model(key))
    return key


def _with_all_periods(labels: Labels, samples: Samples) -> Samples:
    """Cloud may hide a whole period from every sample. It then gets the nearest period's values.

    They come from other samples of the class, so that the two periods are not taken to be one.
    """
    seen = np.isfinite(samples.x).any(axis=0).all(axis=0)
    if not labels.selection.product.is_irregular or seen.all() or not seen.any():
        return samples
    x, known, rng = samples.x.copy(), np.flatnonzero(seen), np.random.default_rng(0)
    for name in np.unique(samples.labels):
        own = np.flatnonzero(samples.labels == name)
        for period in np.flatnonzero(~seen):
            nearest = known[np.abs(known - period).argmin()]
            x[own, :, period] = x[rng.permutation(own), :, nearest]
    return replace(samples, x=x)


def _labelled_years(block: Block, wanted: Pixels, years: np.ndarray) -> Block:
    used = years[block.window.holds(wanted.rows, wanted.cols)]
    return replace(
        block, files=tuple(url if j in used else None for j, url in enumerate(block.files))
    )


def _draw(lake: Lake, labels: Labels, chosen: _Chosen, blocks: Sequence[Block]) -> Samples:
    selection, (wanted, years, names, places) = labels.selection, chosen
    x = np.full((len(wanted), len(selection.bands), len(selection.season.days)), np.nan)
    for block in blocks:
        inside = np.flatnonzero(block.window.holds(wanted.rows, wanted.cols))
        if any(block.files):
            read = read_block(lake, block, selection)
            found = look_up(wanted.places[inside], read.pixels.places)
            inside, found = inside[found >= 0], found[found >= 0]
            if len(found):
                x[inside] = read.take(found).series()[np.arange(len(found)), years[inside]]
    useful = np.isfinite(x).any(axis=(1, 2))
    if not useful.any():
        raise _nothing_labelled(labels)
    return Samples(x[useful], names[useful], places[useful])


def _choose(
    labels: Labels, region: Region, of_run: Sequence[int], blocks: Sequence[Block]
) -> _Chosen:
    """Up to `per_class` labelled pixel-years of each class, the same however the region is cut."""
    extents: dict[Tile, Window] = {}
    for block in blocks:
        extents[block.tile] = extents.get(block.tile, block.window) | block.window
    limit = labels.training.per_class
    by_class: dict[str, list[np.ndarray]] = defaultdict(list)
    for site in labels.sites(extents, of_run):
        pixels = site.pixels[region.holds(site.pixels.rows, site.pixels.cols)]
        pixels = pixels[np.argsort(hash_ranks(pixels.places, salt=4000))[:limit]]
        patches = Pixels(pixels.rows // _PATCH, pixels.cols // _PATCH).places
        place = patches if site.place is None else site.place
        for index, year in enumerate(of_run):
            if site.first_year <= year <= site.last_year and len(pixels):
                columns = np.broadcast_arrays(pixels.rows, pixels.cols, index, place)
                by_class[site.label].append(np.column_stack(columns))
    if not by_class:
        raise _nothing_labelled(labels)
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


def _nothing_labelled(labels: Labels) -> InputError:
    return InputError(
        f"No label of {labels.training.url} falls on "
        "imagery in the job's region and years. Widen the region, or check the labels' places "
        "and dates."
    )
