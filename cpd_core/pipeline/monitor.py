"""Run the default method's filter over a block. A new image needs only the last season's file."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.pixel_years import Block, read_years
from cpd_core.model.adaptive.method import Adaptive, Record
from cpd_core.model.kernels.stored import Stored
from cpd_core.model.method import Scores
from cpd_core.model.places import cells_of, is_scattered
from cpd_core.observations import Observations, SeasonMatrix, pixels_in, seasons_of
from cpd_core.pipeline.detector import Detector
from cpd_core.products.season import Periods
from cpd_core.storage.retries import MissingError


class _Imagery(NamedTuple):
    """Some seasons of a block."""

    own: list[Observations]
    around: list[Observations]

    @classmethod
    def of(cls, detector: Detector, block: Block) -> "_Imagery":
        lake, selection = detector.setup.lake, detector.setup.selection
        return cls(*([*read_years(lake, block, selection, around)] for around in (False, True)))

    def among(self, pixels: Pixels) -> np.ndarray:
        """For each pixel, 2 if it has imagery and is in the region, 1 if it is around, else 0."""
        held = np.zeros(len(pixels), np.int8)
        for mark, parts in (1, self.around), (2, self.own):
            if parts:
                held[np.isin(pixels.keys, pixels_in(part.pixels for part in parts).keys)] = mark
        return held


def monitor(detector: Detector, block: Block, keep: bool = True) -> tuple[Pixels, Scores]:
    """Return a block's own pixels and their scores. With `keep`, its state is stored."""
    method, lake, url = detector.method, detector.setup.lake, detector.state_url(block)
    assert isinstance(method, Adaptive)
    last, record = _Imagery.of(detector, block.seasons(slice(-1, None))), None
    with suppress(MissingError):
        rows, cols, ids, held, *arrays = lake.read_arrays(url)
        pixels = Pixels.of_arrays(rows, cols, ids)
        is_known = (np.isin(part.pixels.keys, pixels.keys).all() for part in last.own + last.around)
        if all(is_known) and (held + last.among(pixels)).all():
            record = _start(detector, method, block, pixels)
            record.restore(arrays)
    if record is None:
        past = _Imagery.of(detector, block.seasons(slice(-1)))
        pixels = pixels_in(part.pixels for parts in (*past, *last) for part in parts)
        # The order must not depend on the last season, since later images may restore this state.
        pixels = pixels[np.lexsort((pixels.keys, pixels.places))]
        record, held = _start(detector, method, block, pixels), past.among(pixels)
        _read(detector, method, record, pixels, past, block.years[:-1])
        del past
        if keep:
            lake.write_arrays(url, *pixels.as_arrays(), held, *record.arrays(), compress=True)
    _read(detector, method, record, pixels, last, block.years[-1:])
    averaged = isinstance(detector.setup.selection.season, Periods)
    scores = method.smooth(record, (pixels.rows, pixels.cols), averaged)
    own = np.maximum(held, last.among(pixels)) == 2
    return (pixels, scores) if own.all() else (pixels[own], scores.take(own))


def _start(detector: Detector, method: Adaptive, block: Block, pixels: Pixels) -> Record:
    selection, places = detector.setup.selection, (pixels.rows, pixels.cols)
    cells = cells_of(places, block.has_points and is_scattered(places))
    return method.start(cells, len(selection.season.days), len(selection.sensors))


def _read(
    detector: Detector,
    method: Adaptive,
    record: Record,
    pixels: Pixels,
    imagery: _Imagery,
    years: Sequence[int],
) -> None:
    selection, parts, x = detector.setup.selection, imagery.own + imagery.around, None
    if method.model:
        x = Stored(SeasonMatrix.of(parts, selection, years, pixels).cells, 0, len(pixels))
    first = detector.setup.years.index(years[0])
    method.read(record, seasons_of(parts, pixels, selection, years), x, first)
