"""Read an xarray cube that is already open, as `detect_cube` is given it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np

from cpd_core.errors import InputError, listed
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.job.schema import Job
from cpd_core.observations import Observations
from cpd_core.products import PRODUCTS
from cpd_core.products.cells import MISSING, count_valid
from cpd_core.products.optical import INDICES
from cpd_core.products.product import Product
from cpd_core.products.scaling import BadValueError
from cpd_core.products.selection import Selection
from cpd_core.sources.formats.cf import axis_of, encoding_of, sensor_of, texts_by_time, transform_of
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.instruments import facts_of, products_of
from cpd_core.sources.guess.offset import evidence_of, offsets_of, stated_offset
from cpd_core.sources.guess.product import product_for_layers
from cpd_core.sources.guess.quality_codes import failed_checks
from cpd_core.sources.guess.units import decode_band, with_shared_units

_NAME = "The cube"
_SAMPLED = 40_000  # pixels of an image, from which Sentinel-2's offset is told


@dataclass(frozen=True)
class Cube:
    """A Dataset, with its axes, its dates, and its variables over time, y and x."""

    data: Any
    axes: tuple[str, str]
    layers: Mapping[str, Any]
    dates: list[date]

    @classmethod
    def of(cls, data: Any) -> Self:
        """From a Dataset, or a DataArray of one band or with a dimension `band`."""
        if hasattr(data, "to_dataset"):
            by_band = {"dim": "band"} if "band" in data.dims else {"name": data.name or "unnamed"}
            data = data.to_dataset(**by_band)
        y, x = (axis_of(data, axis, _NAME) for axis in "YX")
        layers = {str(name): v for name, v in data.data_vars.items() if {*v.dims} == {"time", y, x}}
        try:
            parts = (getattr(data["time"].dt, n).values.tolist() for n in ("year", "month", "day"))
            return cls(data, (y, x), layers, [*map(date, *parts)])
        except (KeyError, AttributeError, TypeError, ValueError):
            raise InputError("The cube needs a dimension `time` that holds dates.") from None

    def other_sensor(self) -> str | None:
        """The sensor that its metadata, names or dates show, if not MODIS or VIIRS."""
        # The masks come first, since HLS's metadata name the satellites of the other two.
        layers = [{"scl": "SCL", "fmask": "Fmask"}.get(name, name) for name in self.layers]
        sensor = sensors.of_hints(layers, self.dates) if "Fmask" in layers else None
        sensor = sensor or sensor_of(self.data) or sensors.of_layers(layers)
        sensor = sensor or sensors.of_hints(layers, self.dates)
        return None if sensors.names_composites(*layers) else sensor

    def guess_product(self) -> Product:
        """For a call that names none."""
        return PRODUCTS.get(self.other_sensor() or "") or product_for_layers(
            [*self.layers], self.dates
        )

    def facts(self, products: Sequence[Product]) -> list[Product]:
        """The product or instrument of each time. Raises InputError for another sensor."""
        if not products[0].is_irregular and (sensor := self.other_sensor()):
            raise sensors.refusal(_NAME, sensor)
        about, names = texts_by_time(self.data), [*self.layers]
        hints = {text for texts in about for text in texts}
        held = products_of(products, _NAME, hints, names, sensor_of(self.data))
        by_texts = {
            texts: facts_of(held, _NAME, texts, names, self.dates, {}) for texts in {*about}
        }
        facts = [by_texts[texts] for texts in about]
        images = {(when, each.label) for when, each in zip(self.dates, facts, strict=True)}
        if len(images) < len(facts) and not products[0].is_irregular:
            raise InputError(
                "The cube has a date twice. Keep one, as with drop_duplicates('time')."
            )
        return facts

    def variables(self, facts: Product) -> dict[str, Any]:
        """The variables by the keys of their layers. Of two for one band, the better counts."""
        keys = {name: key for name in self.layers if (key := facts.layer_called(name))}
        worst_first = sorted(keys, key=lambda name: -facts.rank_of(name, keys[name], {}))
        return {keys[name]: self.layers[name] for name in worst_first}

    def pixels(self, grid: Grid) -> Pixels:
        """On a product's own grid they are a job's, so that the districts match."""
        shape = self.data.sizes[self.axes[0]], self.data.sizes[self.axes[1]]
        try:
            transform, flipped = transform_of(self.data, *self.axes, _NAME)
            window = grid.snap(transform, shape)
        except ValueError:
            return Pixels(*np.indices(shape).reshape(2, -1))
        places = np.reshape(window.pixels(), (2, *shape))[:, :: -1 if flipped else 1]
        return Pixels(*places.reshape(2, -1))

    def observations(self, job: Job, facts: Sequence[Product]) -> tuple[Observations, list[str]]:
        """The scaled and checked values of the job's seasons, and the absent quality layers."""
        selection, batches, unchecked = job.selection, defaultdict(list), set()
        for index, (when, each) in enumerate(zip(self.dates, facts, strict=True)):
            year, _ = selection.season.locate(when) or (0, 0)
            if job.first_year <= year <= (job.last_year or year):
                batches[year, each.label].append(index)  # a lazy cube is loaded a season at a time
        if len(years := {year for year, _ in batches}) < 2:
            raise InputError(
                f"The cube has days {job.span[0]} to {job.span[1]} of {len(years)} year(s), and a "
                "change needs two. Check first_day and last_day."
            )
        pixels, times = (
            self.pixels(selection.grid),
            [n for batch in batches.values() for n in batch],
        )
        values, start = np.full((len(selection.bands), len(times), len(pixels)), MISSING), 0
        for (_, sensor), batch in batches.items():
            own = selection.of(selection.sensors[sensor])
            unchecked |= self._decode(own, batch, values[:, start : start + len(batch)])
            start += len(batch)
        dates, labels = [self.dates[n] for n in times], [facts[n].label for n in times]
        _take_out_offset(job, read := Observations(pixels, selection.bands, dates, labels, values))
        return _each_image_once(read), sorted(unchecked)

    def _decode(self, selection: Selection, times: list[int], out: np.ndarray) -> set[str]:
        """Fill `out` (band, time, pixel). Returns the quality layers that the cube lacks."""
        by_key = self.variables(selection.product)
        if absent := [band for band in selection.bands if band not in by_key]:
            raise InputError(f"The cube has no {listed(absent)}; it has {[*self.layers]}.")
        units = []
        for key in filter(by_key.__contains__, selection.layers):
            layer, encoding = by_key[key].transpose("time", *self.axes), encoding_of(by_key[key])
            for n, image in enumerate(layer.isel(time=times).values):
                try:
                    if key in selection.bands:
                        decoded, guess = decode_band(selection, image.ravel(), key, encoding)
                        out[selection.bands.index(key), n] = decoded
                        units += [(key, guess)] if guess or count_valid(decoded) else []
                        continue
                    failed = failed_checks(selection, image.ravel(), key, encoding)
                    for band, fails in failed.items():
                        out[selection.bands.index(band), n, fails] = MISSING
                except BadValueError as error:
                    raise InputError(
                        f"The cube, {key} of {self.dates[times[n]]}: {error}."
                    ) from None
        if shared := with_shared_units(selection, units):
            return self._decode(shared, times, out)
        return {*selection.absent_quality([*by_key], _NAME)}


def _take_out_offset(job: Job, read: Observations) -> None:
    """Change the values of Sentinel-2's images in place."""
    times = [n for n, sensor in enumerate(read.sensors) if sensor == PRODUCTS["Sentinel-2"].label]
    bands = [n for n, band in enumerate(read.bands) if band not in INDICES]
    if not bands or (job.source.units == "x10000" and not job.source.offset):
        return
    if setting := job.source.offset:
        offsets: Sequence[int | None] = [stated_offset(setting, read.dates[n]) for n in times]
    else:
        sample = read.values[..., :: len(read.pixels) // _SAMPLED + 1]
        images = (dict(zip(read.bands, sample[:, n], strict=True)) for n in times)
        offsets = offsets_of([*map(evidence_of, (read.dates[n] for n in times), images)], _NAME)
    for n, offset in zip(times, offsets, strict=True):
        stored = read.values[bands, n]
        shifted = MISSING if offset is None else stored - np.int16(offset)
        read.values[bands, n] = np.where(stored == MISSING, MISSING, shifted)


def _each_image_once(read: Observations) -> Observations:
    """The rows of one pass overlap. The later ones fill only the gaps of the first."""
    first: dict[object, int] = {}
    for n, image in enumerate(read.images):
        kept = read.values[:, first.setdefault(image, n)]
        np.copyto(kept, read.values[:, n], where=kept == MISSING)
    if len(first) == len(read.dates):
        return read
    times = [*first.values()]
    dates, labels = [read.dates[n] for n in times], [read.sensors[n] for n in times]
    return Observations(read.pixels, read.bands, dates, labels, read.values[:, times])
