"""The paper's figure for one pixel: the posterior above, and the series below."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpd_core.lake.runs import Run
from cpd_core.model.results import Detection
from cpd_core.modis.pixels import Pixels
from cpd_core.report.canvas import figure, png, short
from cpd_core.report.layers import class_colours


@dataclass(frozen=True)
class PixelStory:
    """Series are (year, band, date)."""

    run: Run
    pixel: Pixels
    found: Detection
    joint: np.ndarray  # (year, class): probability of a change in that year to that class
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
            text += f", {short(found.classes[found.to_class[0]])}"
        if found.change_year[0] >= 0:
            text += f" from {years[found.change_year[0]]}"
        if found.recovery_year[0] >= 0:
            text += f", back in {years[found.recovery_year[0]]}"
        if np.isfinite(found.fraction_sd[0]):
            text += f", {found.fraction[0]:.0%} ± {found.fraction_sd[0]:.0%} of it"
        return text + (f" (p_change {found.p_change[0]:.3f})" if found.observed.any() else "")


def draw_story(story: PixelStory, axes_of_bands: np.ndarray | None = None) -> bytes:
    """With `axes_of_bands` (band, component), the series are shown as spectral components."""
    names = list(story.run.job.selection.bands)
    project = np.eye(len(names))
    if axes_of_bands is not None:
        project, names = axes_of_bands, [f"PC {k + 1}" for k in range(axes_of_bands.shape[1])]
    with figure(12, 3.2 + 1.35 * len(names)) as drawn:
        top, *panels = drawn.subplots(
            len(names) + 1, sharex=True, height_ratios=[1.6] + [1] * len(names)
        )
        drawn.suptitle(story.verdict(), x=0.01, ha="left", fontsize=13)
        _draw_posterior(top, story)
        for axes, name, weights in zip(panels, names, project.T, strict=True):
            _draw_series(axes, story, weights)
            axes.set_ylabel(name)
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), title="Values × 10000")
        years = story.run.years
        panels[-1].set_xticks(years[:: len(years) // 17 + 1])
        panels[-1].set_xlim(years[0] - 0.6, years[-1] + 0.6)
        return png(drawn)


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
            keys.append((bars, f"change to {short(classes[g], 24)}"))
    keys.append(
        (axes.bar(years + 0.2, found.p_recovery_year[0], 0.38, color="#444444"), "recovery")
    )
    keys.append((axes.axhline(1 - found.p_change[0], color="black", ls="--", lw=1), "no change"))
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
    hollow = {"fmt": "o", "ms": 3, "mfc": "white", "color": "#999999", "elinewidth": 0.6}
    if np.count_nonzero(weights) == 1:
        spread = np.abs(weights) @ story.spread
        axes.errorbar(when[gap], value[gap], spread[gap], label="imputed ± 1 sd", **hollow)
    else:  # the spreads of single bands do not give a component's
        axes.errorbar(when[gap], value[gap], label="imputed", **hollow)
