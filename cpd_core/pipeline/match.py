"""Learn how the sensors of a record differ, from the samples that ingest stored."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cpd_core.model.places import sample_of
from cpd_core.model.steps import learn_steps
from cpd_core.observations import Observations, by_sensor
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.setup import Setup
from cpd_core.products.season import Periods
from cpd_core.products.selection import Selection

_BY_YEARS = (
    "It was matched by the years on either side, so a change of most of the region at that time "
    "would be missed."
)
_NOT_MATCHED = "The places are too few to match it otherwise, so it may look like a change."


def match_sensors(setup: Setup, records: Sequence[IngestRecord]) -> Setup:
    """The same setup, with the steps between its sensors. With one sensor it is unchanged."""
    if len({sensor for record in records for _, sensor in record.images or ()}) < 2:
        return setup

    def samples() -> Iterator[Observations]:
        return (r.read_sample(setup.lake, setup.selection) for r in records if r.blocks)

    # Two passes, so that only the region's own sample is ever in memory.
    chosen = np.empty(0, np.int64)
    for sample in samples():
        chosen = np.union1d(chosen, sample.pixels.places)
        chosen = chosen[sample_of(chosen)]
    parts = (sample.take(np.isin(sample.pixels.places, chosen)) for sample in samples())
    selection = with_steps(setup.selection, [part for part in parts if len(part.pixels)])
    return replace(setup, selection=selection)


def with_steps(selection: Selection, sample: Sequence[Observations]) -> Selection:
    """The same selection, with the steps that a sample of pixels shows."""
    _, sensors = by_sensor(sample, selection)
    return replace(selection, steps=learn_steps(sensors, isinstance(selection.season, Periods)))


def describe_steps(selection: Selection, serious: bool) -> Iterator[str]:
    """Say how each sensor was matched: as warnings if `serious`, or else as notes."""
    for step in selection.steps:
        if serious and not step.pairs:
            matched = _BY_YEARS if any(step.offset) else _NOT_MATCHED
            yield (
                f"{step.sensor} shares no dates with the other sensors. {matched} If you can, "
                "fetch a year that both have."
            )
        elif step.pairs and not serious:
            terms = zip(selection.bands, step.gain, step.offset, strict=True)
            lines = ", ".join(
                f"{band} × {gain:.2f} {plus / 1e4:+.3f}" for band, gain, plus in terms
            )
            yield f"{step.sensor} was matched to the others on {step.pairs:,} pairs: {lines}."
