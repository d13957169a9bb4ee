"""Imagery in memory: values by band, time and pixel."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from typing import Self

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.model.adaptive.monitor import Images
from cpd_core.model.kernels.composites import median_image
from cpd_core.model.kernels.filter import Times
from cpd_core.model.kernels.stored import MISSING, Stored
from cpd_core.model.places import look_up
from cpd_core.model.steps import Seasons, join_sensors
from cpd_core.products.season import Periods, Season
from cpd_core.products.selection import Selection

Image = tuple[date, str]  # its date and its sensor


@dataclass(frozen=True)
class Observations:
    """Every source is read into this, and the lake stores and returns it.

    Attributes:
        pixels: Where the values were observed.
        bands: Common band names, such as "nir".
        dates: The date of each image. They need not be regular.
        sensors: The sensor of each image, as its `Product.label`.
        values: (band, date, pixel) of int16: reflectance or index × 10000, or MISSING.
    """

    pixels: Pixels
    bands: Sequence[str]
    dates: Sequence[date]
    sensors: Sequence[str]
    values: np.ndarray

    @classmethod
    def of(
        cls, selection: Selection, pixels: Pixels, dates: Sequence[date], values: np.ndarray
    ) -> Self:
        """Of one product, with the bands that a job has selected."""
        values = values.reshape(len(selection.bands), len(dates), len(pixels))
        return cls(pixels, selection.bands, dates, [selection.product.label] * len(dates), values)

    def take(self, chosen: np.ndarray | slice) -> Self:
        """The observations of some of the pixels."""
        return replace(self, pixels=self.pixels[chosen], values=self.values[..., chosen])

    def join(self, other: Self) -> Self:
        """With the pixels of `other` added, which has the same bands and dates."""
        values = np.concatenate([self.values, other.values], axis=-1)
        return replace(self, pixels=Pixels.join([self.pixels, other.pixels]), values=values)

    @property
    def images(self) -> list[Image]:
        return [*zip(self.dates, self.sensors, strict=True)]

    def images_to_store(self, selection: Selection, year: int) -> list[Image]:
        """Every date of a regular product's season, and then the other images that have a value."""
        first = selection.products[0]
        dates = [] if first.is_irregular else selection.season.dates(year)
        others = (n for n, sensor in enumerate(self.sensors) if not dates or sensor != first.label)
        seen = [n for n in others if self.values[:, n].max(initial=MISSING) > MISSING]
        return [(when, first.label) for when in dates] + [
            (self.dates[n], self.sensors[n]) for n in seen
        ]

    def with_images(self, images: Sequence[Image]) -> Self:
        """With exactly these images. One that it lacks is all MISSING."""
        if [*images] == self.images:
            return self
        values = np.full((len(self.bands), len(images), len(self.pixels)), MISSING)
        # In a common year, a season's day 366 has the date of the day 1 that follows it.
        places = {image: place for place, image in enumerate(images)}
        for index, image in enumerate(self.images):
            if image in places:
                values[:, places[image]] = self.values[:, index]
        dates, sensors = [when for when, _ in images], [sensor for _, sensor in images]
        return replace(self, dates=dates, sensors=sensors, values=values)

    def composites(self, season: Season) -> dict[tuple[str, int], np.ndarray]:
        """By sensor and year, the median (band, slot, pixel) of the images in each slot."""
        members: dict[tuple[str, int], dict[int, list[int]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for index, (when, sensor) in enumerate(self.images):
            if located := season.locate(when):
                members[sensor, located[0]][located[1]].append(index)
        found, values = {}, np.require(self.values, np.int16, ["C", "W"])
        for key, by_slot in members.items():
            cells = found[key] = np.full((len(values), len(season.days), len(self.pixels)), MISSING)
            for slot, indexes in by_slot.items():
                if len(indexes) == 1:
                    cells[:, slot] = values[:, indexes[0]]
                    continue
                for images, out in zip(values, cells[:, slot], strict=True):
                    median_image(images, np.array(indexes), out)
        return found


def pixels_in(parts: Iterable[Pixels]) -> Pixels:
    """The pixels that any part has."""
    first, *others = parts
    if all(np.array_equal(own.keys, first.keys) for own in others):
        return first
    every = Pixels.join([first, *others])
    return every[np.unique(every.keys, return_index=True)[1]]


def seasons_of(
    parts: Iterable[Observations], pixels: Pixels, selection: Selection, years: Sequence[int]
) -> list[Images]:
    """The view that the default method asks for: each year's images, in order of date.

    Args:
        parts: They may differ in pixels and in images. Those of other seasons are left out.
        pixels: All that the parts have, in the order that is wanted.
    """
    season, sensors, by_year = selection.season, [*selection.sensors], defaultdict(list)
    for part in parts:
        located = [(season.locate(when) or [0])[0] for when in part.dates]
        for year in {*located}:
            images = sorted(compress(part.images, (each == year for each in located)))
            by_year[year].append(part.with_images(images))
    seasons = []
    for held in (by_year.pop(year, []) for year in years):
        images = sorted({image for part in held for image in part.images})
        if len(held) == 1 and np.array_equal(held[0].pixels.keys, pixels.keys):
            values = held[0].values
        else:
            values = np.full((len(selection.bands), len(images), len(pixels)), MISSING)
            for part in held:
                at = look_up(part.pixels.keys, pixels.keys)
                values[..., at] = np.maximum(values[..., at], part.with_images(images).values)
        times = Times(
            np.array([when for when, _ in images], "M8[D]").astype(int),
            np.array([(season.locate(when) or (0, 0))[1] for when, _ in images], int),
            np.array([sensors.index(sensor) for _, sensor in images], int),
        )
        seasons.append(Images(values, times))
    return seasons


def by_sensor(
    parts: Iterable[Observations], selection: Selection, pixels: Pixels | None = None
) -> tuple[Pixels, dict[str, Seasons]]:
    """The composites of each sensor and year, on the pixels that any part has.

    Args:
        parts: At least one, all with the same bands. They may differ in pixels, and in the
            slots that they have images of. Images outside the season are left out.
        pixels: If given, the composites are on these, which must include the parts'.
    """
    made = [(part.pixels, part.composites(selection.season)) for part in parts]
    pixels = pixels or pixels_in(own for own, _ in made)
    sensors: dict[str, dict[int, np.ndarray]] = {name: {} for name in selection.sensors}
    while made:
        own, composites = made.pop()
        for (sensor, year), cells in composites.items():
            if year not in sensors[sensor] and np.array_equal(own.keys, pixels.keys):
                sensors[sensor][year] = cells
                continue
            held = sensors[sensor].setdefault(
                year, np.full((*cells.shape[:2], len(pixels)), MISSING)
            )
            at = look_up(own.keys, pixels.keys)
            held[..., at] = np.where(cells == MISSING, held[..., at], cells)
    return pixels, {name: seasons for name, seasons in sensors.items() if seasons}


@dataclass(frozen=True)
class SeasonMatrix:
    """The view that classes are scored on: the paper's bands × dates, for each year.

    Attributes:
        pixels: Where the values were observed.
        cells: (year, band, date, pixel) of int16, in the units of `Observations.values`.
    """

    pixels: Pixels
    cells: np.ndarray

    @classmethod
    def of(
        cls,
        parts: Iterable[Observations],
        selection: Selection,
        years: Sequence[int],
        pixels: Pixels | None = None,
    ) -> Self:
        """Arrange observations by season, with the selection's steps between sensors taken out.

        Args:
            parts: As for `by_sensor`.
            years: Images of other seasons are left out.
            pixels: As for `by_sensor`.
        """
        season, (pixels, sensors) = selection.season, by_sensor(parts, selection, pixels)
        seasons = dict(join_sensors(sensors, selection.steps, isinstance(season, Periods)))
        del sensors
        cells = np.empty(
            (len(years), len(selection.bands), len(season.days), len(pixels)), np.int16
        )
        for index, year in enumerate(years):
            cells[index] = seasons.pop(year, MISSING)
        return cls(pixels, cells)

    def series(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """x (pixel, year, band, date) of float32 for a range of pixels, with NaN for missing."""
        return Stored(self.cells, *slice(start, stop).indices(len(self.pixels))[:2]).series()

    def batches(self, size: int) -> Iterator[Stored]:
        """Ranges of `size` pixels, which the kernels read without a copy."""
        count = len(self.pixels)
        return (Stored(self.cells, at, min(at + size, count)) for at in range(0, count, size))

    def take(self, chosen: np.ndarray) -> Self:
        """Some of the pixels."""
        cells = np.ascontiguousarray(self.cells[..., chosen])
        return replace(self, pixels=self.pixels[chosen], cells=cells)
