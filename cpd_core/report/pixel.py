"""One pixel's figure: its cover and its chances of a loss above, and its series below."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpd_core.lake.runs import Run
from cpd_core.model.events import KINDS, Events
from cpd_core.model.results import Detection
from cpd_core.modis.pixels import Pixels
from cpd_core.report.canvas import figure, png, short
from cpd_core.report.layers import PLAIN, class_colours


@dataclass(frozen=True)
class PixelStory:
    """Series are (year, band, date)."""

    run: Run
    pixel: Pixels
    found: Detection
    joint: np.ndarray  # (year, class): probability of a loss in that year to that class
    observed: np.ndarray
    imputed: np.ndarray
    spread: np.ndarray
    fitted: np.ndarray
    background: np.ndarray
    reference: np.ndarray | None  # (year,)

    def verdict(self) -> str:
        found, years = self.found, self.run.years
        lon, lat = self.run.job.selection.product.grid.centres(self.pixel.rows, self.pixel.cols)
        name = "Pixel" if self.pixel.ids is None else f"Point {short(str(self.pixel.ids[0]))}"
        text = f"{name} at {lon[0]:.4f}, {lat[0]:.4f}: {found.status[0]}"
        if found.to_class[0] > 0:
            named = found.settled_class[0] if found.settled_class[0] > 0 else found.to_class[0]
            text += f", {short(found.classes[named])}"
        if found.change_year[0] >= 0:
            unnamed_and_back = found.recovery_year[0] >= 0 and found.to_class[0] <= 0
            text += f"{', lost in' if unnamed_and_back else ' from'} {years[found.change_year[0]]}"
        if found.recovery_year[0] >= 0:
            text += f", back in {years[found.recovery_year[0]]}"
        if np.isfinite(found.fraction_sd[0]):
            size, sd = found.fraction[0], found.fraction_sd[0]
            # Without classes that lie apart, a size is vegetation lost, and no share of the pixel.
            text += (
                f", size {size:.2f} ± {sd:.2f}"
                if self.run.sizes
                else f", {size:.0%} ± {sd:.0%} of it"
            )
        if 0 <= found.last_observed_year[0] < len(years) - 1:
            text += f", last seen in {years[found.last_observed_year[0]]}"
        return text + (f" (p_change {found.p_change[0]:.3f})" if found.observed.any() else "")

    def in_plain_words(self) -> str:
        status = str(self.found.status[0])
        text = self.verdict().replace(f": {status}", f": {PLAIN[status]}", 1)
        return text.replace("(p_change ", "(chance of a loss ")

    def events(self) -> list[str]:
        """A line for each."""
        lines, years = [], self.run.years
        for row in range(len(self.found.events.year)):
            event = Events(*(column[row] for column in self.found.events))
            text = f"{years[event.year]}: {KINDS[int(event.regrowth)]} of {event.size:.2f}"
            if event.whole:
                text += ", back to the background" if event.regrowth else ", off the background"
            elif not event.regrowth and self.found.cleared[0, event.year]:
                text += ", on land that was already cleared"
            text += f", probability {event.probability:.2f}"
            if event.first_year < event.last_year:
                text += f", in {years[event.first_year]}–{years[event.last_year]}"
            if event.whole and event.settled_class > 0:
                text += f", settling into {self.found.classes[event.settled_class]}"
            lines.append(text)
        return lines


def draw_story(
    story: PixelStory,
    axes_of_bands: np.ndarray | None = None,
    save: Callable[[Any], bytes] = png,
    compact: bool = False,
) -> bytes:
    """With `axes_of_bands` (band, component), the series are shown as spectral components."""
    names = list(story.run.job.selection.bands)
    project = np.eye(len(names))
    if axes_of_bands is not None:
        project, names = axes_of_bands, [f"PC {k + 1}" for k in range(axes_of_bands.shape[1])]
    heights = [1.6] * (1 + story.run.has_trajectories) + [1] * len(names)
    with figure(6.4 if compact else 12, 1 + (0.95 if compact else 1.35) * sum(heights)) as drawn:
        top, *panels = drawn.subplots(len(heights), sharex=True, height_ratios=heights)
        if story.run.has_trajectories:
            _draw_cover(top, story)
            top, *panels = panels
        if not compact:
            drawn.suptitle(story.verdict(), x=0.01, ha="left", fontsize=13)
        _draw_posterior(top, story)
        for axes, name, weights in zip(panels, names, project.T, strict=True):
            _draw_series(axes, story, weights)
            axes.set_ylabel(name)
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), title="Values × 10000")
        years = story.run.years
        panels[-1].set_xticks(years[:: len(years) // (6 if compact else 17) + 1])
        panels[-1].set_xlim(years[0] - 0.6, years[-1] + 0.6)
        return save(drawn)


def _draw_cover(axes: Any, story: PixelStory) -> None:
    years, found = np.array(story.run.years), story.found
    cover, margin, seen = found.cover[0], 2 * found.cover_sd[0], found.observed[0] > 0
    band = (cover - margin).clip(0, 1), (cover + margin).clip(0, 1)
    axes.fill_between(years, *band, color="#009e73", alpha=0.2, lw=0, label="± 2 sd")
    axes.plot(years, cover, "o-", ms=3, markevery=seen.tolist(), color="#009e73", label="cover")
    for regrowth, marker, colour in (False, "v", "#d55e00"), (True, "^", "#0072b2"):
        events = found.events.take(found.events.regrowth == regrowth)
        if len(events.year):
            reach = events.year - events.first_year, events.last_year - events.year
            style = {
                "fmt": marker,
                "ms": 9,
                "color": colour,
                "label": f"{KINDS[regrowth]}, possible years",
            }
            axes.errorbar(years[events.year], cover[events.year], xerr=reach, **style)
    if not seen.all():
        axes.bar(years[~seen], 1.2, 1, -0.1, color="#f3ead7", zorder=0, label="not observed")
    axes.set(ylim=(-0.08, 1.08), ylabel="cover")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_posterior(axes: Any, story: PixelStory) -> None:
    years, classes, found = np.array(story.run.years), story.run.classes, story.found
    keys = []
    if story.reference is not None:
        keys.append(
            (axes.bar(years, story.reference, 1, color="#e9e9e9"), "reference: share cleared")
        )
    below = story.joint.cumsum(axis=1) - story.joint
    for g, colour in enumerate(class_colours(classes)):
        bars = axes.bar(years - 0.2, story.joint[:, g], 0.38, below[:, g], color=colour)
        if story.joint[:, g].sum() >= 0.02:
            keys.append(
                (bars, f"loss, first like {short(classes[g], 20)}" if story.run.model else "loss")
            )
    keys.append(
        (axes.bar(years + 0.2, found.p_recovery_year[0], 0.38, color="#444444"), "regrowth")
    )
    keys.append(
        (axes.axhline(1 - found.p_change[0], color="black", ls="--", lw=1), "no loss in any year")
    )
    axes.set(ylim=(-0.02, 1.05), ylabel="probability")
    axes.legend(*zip(*keys, strict=True), loc="upper left", bbox_to_anchor=(1, 1))


def _draw_series(axes: Any, story: PixelStory, weights: np.ndarray) -> None:
    n_dates = story.observed.shape[-1]
    when = np.add.outer(story.run.years, np.linspace(-0.38, 0.38, n_dates) if n_dates > 1 else [0])
    value, fitted, background = (
        weights @ a for a in (story.imputed, story.fitted, story.background)
    )
    gap = np.isnan(story.observed[:, weights != 0]).any(axis=1)
    for line, style, label in [
        (background, {"color": "#009e73", "ls": "--"}, "background"),
        (fitted, {"color": "#d55e00"}, "fitted"),
    ]:
        apart = [np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in (when, line)]
        axes.plot(*apart, linewidth=1.3, label=label, **style)
    axes.plot(when[~gap], value[~gap], "o", ms=2.5, color="#222222", label="observed")
    if not story.run.model:  # nothing can be imputed without classes
        return
    hollow = {"fmt": "o", "ms": 3, "mfc": "white", "color": "#999999", "elinewidth": 0.6}
    if np.count_nonzero(weights) == 1:
        spread = np.abs(weights) @ story.spread
        axes.errorbar(when[gap], value[gap], spread[gap], label="imputed ± 1 sd", **hollow)
    else:  # the spreads of single bands do not give a component's
        axes.errorbar(when[gap], value[gap], label="imputed", **hollow)
