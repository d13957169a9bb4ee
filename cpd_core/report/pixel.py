"""One pixel's history, and its description in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.pixel_result import Row
from cpd_core.lake.runs import Run
from cpd_core.model.events import KINDS, Events
from cpd_core.model.results import Detection
from cpd_core.report.canvas import short


class Finding(NamedTuple):
    """What a run found in a pixel in some years."""

    first_year: int
    last_year: int
    loss_year: int | None  # of the main loss among them
    chance: float  # of any loss in them


@dataclass(frozen=True)
class PixelHistory:
    """All that a run knows about one pixel or point.

    Series are (year, band, date), in reflectance × 10000.

    Attributes:
        run: The run.
        pixel: The one pixel.
        found: Its results.
        joint: (year, class), the probability of a loss in that year to that class.
        observed: Its series, NaN where missing.
        imputed: The series with its gaps filled, if the run has classes.
        spread: The standard deviation of the filled values.
        fitted: The series that the model expects.
        background: The series that it would expect with no loss.
        reference: (year,), the share that is cleared in the reference, if there is one.
        alerts: Its rows in the table `alerts`.
    """

    run: Run
    pixel: Pixels
    found: Detection
    joint: np.ndarray
    observed: np.ndarray
    imputed: np.ndarray
    spread: np.ndarray
    fitted: np.ndarray
    background: np.ndarray
    reference: np.ndarray | None
    alerts: list[Row]

    @property
    def further(self) -> np.ndarray:
        """Which events are losses on land that was already cleared."""
        return self.found.events.further(self.found.cleared)

    def place(self) -> str:
        """Name the pixel or point, with its longitude and latitude."""
        lon, lat = self.run.grid.centres(self.pixel.rows, self.pixel.cols)
        name = "Pixel" if self.pixel.ids is None else f"Point {short(str(self.pixel.ids[0]))}"
        if not self.run.grid.is_placed:
            return name
        return f"{name} at longitude {lon[0]:.4f}, latitude {lat[0]:.4f}"

    def verdict(self, finding: Finding | None = None) -> str:
        """Say what happened: in the years of the `finding`, or else in the whole record."""
        found, years = self.found, self.run.years
        finding = finding or Finding(years[1], years[-1], self._main_year, found.p_change[0])
        first, last, _, chance = finding
        seen = [year for year, count in zip(years, found.observed[0], strict=True) if count]
        when = _during(first, last)
        if not seen:
            return "Not seen: the imagery has no usable value here in any year."
        if found.status[0] == "no_data" and seen[-1] < last:
            return f"Not seen after {seen[-1]}, so we cannot tell whether there was a loss."
        if not any(first <= year <= last for year in seen):
            return f"Not seen {when}."
        sentences = [self._outcome(finding, seen)]
        for year, (start, end) in self._losses().items():
            if start < first <= end or start <= last < end:  # it may lie outside the chosen years
                sentences.append(
                    f"The loss first seen in {year} happened at some time {_during(start, end)}."
                )
        last_unused = self.run.has_trajectories and np.isnan(found.cover[0, -1])
        if last_unused and last == seen[-1] == years[-1]:
            sentences.append(f"Too little of the season of {last} was seen to use it.")
        loss = "new loss" if found.status[0] == "never_background" else "loss"
        sentences.append(f"The chance of a {loss} {when} is {per_cent(chance)}.")
        unseen = [year for year in years if first <= year <= last and year not in seen]
        if unseen:
            sentences.append(f"It was not seen in {_listed(unseen)}.")
        return " ".join([*sentences, *self._other_alerts(first, last)])

    def _other_alerts(self, first: int, last: int) -> Iterator[str]:
        """Tell of the alerts in those years that no event shows, since people may act on them."""
        dated = self.found.events.first_seen.tolist()
        for alert in self.alerts:
            seen, confirmed = alert["first_seen"], alert["confirmed"]
            if not first <= self.run.selection.season.first_to_reach(seen) <= last:
                continue
            if alert["status"] == "withdrawn" and confirmed:
                yield f"An alert was confirmed on {confirmed}, and later withdrawn."
            elif alert["status"] == "provisional" and seen not in dated:
                yield f"A fall was first seen on {seen}, and is not confirmed."

    def _outcome(self, finding: Finding, seen: list[int]) -> str:
        """The opening of the verdict. `seen` lists the years with data."""
        first, last, loss_year, chance = finding
        when, old = _during(first, last), self.found.status[0] == "never_background"
        rest = [year for year in self._losses() or [self._main_year] if year and year != loss_year]
        others = f"{'a loss' if len(rest) == 1 else 'losses'} in {_listed(rest)}"
        if loss_year:
            text = self._loss(self.run.years.index(loss_year))
            return f"{text} It also had {others}." if rest else text
        if round(100 * chance) > 50:
            text = f"Unsure: a loss is more likely than not {when}, but its year is not known."
            return f"{text} It may have been cleared before {seen[0]}." if old else text
        if old:
            afterwards = self._afterwards(self.found.recovery_year[0], self._class())
            return f"Already cleared when first seen, in {seen[0]}{afterwards}"
        if rest:
            return f"It had {others}, and none was found {when}."
        if seen[-1] < last:
            return f"Unsure: no loss was found up to {seen[-1]}, when it was last seen."
        return f"No loss was found {when}."

    @property
    def _main_year(self) -> int | None:
        index = self.found.change_year[0]
        return self.run.years[index] if index >= 0 else None

    def events(self) -> list[str]:
        """Describe each event in one line."""
        lines, years, events = [], self.run.years, self.found.events
        for row, further in enumerate(self.further.tolist()):
            event = Events(*(column[row] for column in events))
            kind = "further loss" if further else KINDS[int(event.regrowth)]
            text = f"{years[event.year]}: {kind} of {self._size(event.size, event.size_sd)}"
            if event.first_year < event.last_year:
                text += f", at some time {_during(years[event.first_year], years[event.last_year])}"
            chance = event.probability
            if not (event.regrowth or further):  # a sum over years can exceed `p_change`
                chance = min(chance, self.found.p_change[0])
            text += f", with a chance of {per_cent(chance)}"
            if dates := _dates_of(event):
                text += f". {dates}"
            if further:
                text += ". The land already counted as cleared"
            lines.append(text)
        return lines

    def _losses(self) -> dict[int, tuple[int, int]]:
        """Map the year of each loss to the first and last year in which it may have happened."""
        events, years = self.found.events, self.run.years
        events = events.take(~events.regrowth & ~self.further)
        dates = zip(events.year, events.first_year, events.last_year, strict=True)
        return {years[year]: (years[first], years[last]) for year, first, last in dates}

    def _loss(self, year: int) -> str:
        found, events = self.found, self.found.events
        if year == found.change_year[0]:
            whole, back, g = found.status[0] != "partial", found.recovery_year[0], self._class()
        else:
            row = np.flatnonzero(~events.regrowth & (events.year == year))[0]
            whole, back, g = events.whole[row], events.undone_in[row], events.settled_class[row]
        text = f"{'Cleared' if whole else 'Partly cleared'} in {self.run.years[year]}"
        return text + self._afterwards(back, g)

    def _class(self) -> int:
        settled = self.found.settled_class[0]
        return int(settled if settled > 0 else self.found.to_class[0])

    def _afterwards(self, regrown: int, g: int) -> str:
        text = f", and regrown in {self.run.years[regrown]}." if regrown >= 0 else "."
        if g > 0:
            text += f" The cleared land is most likely {short(self.found.classes[g])}."
        return text

    def _size(self, size: Any, sd: Any) -> str:
        # Without well separated classes, a size measures vegetation and not area.
        of = "full cover" if self.run.sizes else "the pixel"
        margin = f" ± {sd:.0%}" if np.isfinite(sd) else ""
        return f"{size:.0%}{margin} of {of}"


def _dates_of(event: Events) -> str:
    """Such as "Last intact on 2007-03-06, first seen on 2007-05-01, confirmed on 2007-05-25"."""
    dates = {"first seen": event.first_seen, "confirmed": event.confirmed}
    if not event.regrowth:
        dates = {"last intact": event.last_intact} | dates
    known = (f"{name} on {when}" for name, when in dates.items() if not np.isnat(when))
    return ", ".join(known).capitalize()


def _during(first: int, last: int) -> str:
    return f"in {first}" if first == last else f"from {first} to {last}"


def _listed(years: list[int]) -> str:
    return " and ".join(filter(None, [", ".join(map(str, years[:-1])), *map(str, years[-1:])]))


def per_cent(chance: Any) -> str:
    """Format a probability, but never as 0% or 100%."""
    text = f"{chance:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text)
