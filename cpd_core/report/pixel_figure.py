"""The figure of one pixel: its cover, its chance of a loss in each year, and its series."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from cpd_core.report.canvas import figure, png, short
from cpd_core.report.layers import GREY, class_colours
from cpd_core.report.pixel import PixelHistory

_MOST_DATES = 2  # that fit in the legend


def draw_pixel(
    history: PixelHistory,
    axes_of_bands: np.ndarray | None = None,
    save: Callable[[Any], bytes] = png,
    compact: bool = False,
    span: tuple[int, int] | None = None,
) -> bytes:
    """Draw the figure, and return what `save` makes of it.

    Args:
        history: The pixel.
        axes_of_bands: P (band, component), to show spectral components in place of the bands.
        save: `png` or `svg`.
        compact: Make it narrow and leave out the title, for the map's side panel.
        span: The first and last year to emphasise. The others are faded.
    """
    names = list(history.run.bands)
    project = np.eye(len(names))
    if axes_of_bands is not None:
        project, names = axes_of_bands, [f"PC {k + 1}" for k in range(axes_of_bands.shape[1])]
    heights = [1.6] * (1 + history.run.has_trajectories) + [1] * len(names)
    with figure(6.4 if compact else 12, 1 + (0.95 if compact else 1.35) * sum(heights)) as drawn:
        if not compact:
            title = f"{history.place()}\n{textwrap.fill(history.verdict(), 125)}"
            drawn.suptitle(title, x=0.01, ha="left", fontsize=12)
        if not history.found.has_data[0]:
            return save(drawn)
        years, unseen = np.array(history.run.years), history.found.observed[0] == 0
        top, *panels = every = drawn.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes in every:
            for n, year in enumerate(years[unseen]):
                label = None if n else "not seen"
                axes.axvspan(year - 0.5, year + 0.5, color=GREY, alpha=0.5, lw=0, label=label)
            if span and span != (years[1], years[-1]):
                for faded in (years[0] - 1, span[0] - 0.5), (span[1] + 0.5, years[-1] + 1):
                    axes.axvspan(*faded, color="white", alpha=0.7, lw=0, zorder=2.45)
        if history.run.has_trajectories:
            _draw_cover(top, history)
            top, *panels = panels
        _draw_posterior(top, history)
        for axes, name, weights in zip(panels, names, project.T, strict=True):
            _draw_series(axes, history, weights)
            _mark_losses(axes, history)
            axes.set_ylabel(name)
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), title="Values × 10000")
        panels[-1].set_xticks(years[:: len(years) // (6 if compact else 17) + 1])
        panels[-1].set_xlim(years[0] - 0.6, years[-1] + 0.6)
        for axes in every:  # the map's side panel shows only the top of the figure
            axes.tick_params(labelbottom=True)
        return save(drawn)


def _draw_cover(axes: Any, history: PixelHistory) -> None:
    years, found = np.array(history.run.years), history.found
    cover, margin, seen = found.cover[0], 2 * found.cover_sd[0], found.observed[0] > 0
    cover = np.where(seen, cover, np.nan)
    band = (cover - margin).clip(0, 1), (cover + margin).clip(0, 1)
    axes.plot(years, cover, "o-", ms=3, color="#009e73", label="cover")
    axes.fill_between(years, *band, color="#009e73", alpha=0.2, lw=0, label="95% interval")
    regrowth, further = found.events.regrowth, history.further
    for which, label, style in [
        (~regrowth & ~further, "loss", {"fmt": "v", "color": "#d55e00"}),
        (further, "further loss", {"fmt": "v", "color": "#d55e00", "mfc": "white"}),
        (regrowth, "regrowth", {"fmt": "^", "color": "#0072b2"}),
    ]:
        if which.any():
            events = found.events.take(which)
            year_range = events.year - events.first_year, events.last_year - events.year
            at = years[events.year], cover[events.year]
            axes.errorbar(*at, xerr=year_range, ms=9, label=label, **style)
    axes.set(ylim=(-0.08, 1.08), ylabel="cover")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_posterior(axes: Any, history: PixelHistory) -> None:
    years, classes, found = np.array(history.run.years), history.run.classes, history.found
    if history.reference is not None:
        label = "reference: share cleared"
        axes.bar(years, history.reference, 1, color="#f3ead7", zorder=0, label=label)
    below = history.joint.cumsum(axis=1) - history.joint
    for g, colour in enumerate(class_colours(classes)):
        bars = axes.bar(years - 0.2, history.joint[:, g], 0.38, below[:, g], color=colour)
        if history.joint[:, g].sum() >= 0.02:
            bars.set_label(f"loss, to {short(classes[g], 20)}" if history.run.model else "loss")
    axes.bar(years + 0.2, found.p_recovery_year[0], 0.38, color="#444444", label="regrowth")
    axes.set(ylim=(-0.02, 1.05), ylabel="chance")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _within_year(history: PixelHistory) -> np.ndarray:
    """How far from its year each date of the season is drawn."""
    n_dates = history.observed.shape[-1]
    return np.linspace(-0.38, 0.38, n_dates) if n_dates > 1 else np.zeros(1)


def _mark_losses(axes: Any, history: PixelHistory) -> None:
    """A line at the date on which each loss was first seen."""
    events, season = history.found.events, history.run.selection.season
    dates = events.first_seen[~events.regrowth & ~history.further].tolist()
    places = {when: place for when in dates if when and (place := season.locate(when))}
    if places:
        at = [year + _within_year(history)[slot] for year, slot in places.values()]
        label = "\n".join(["loss first seen", *map(str, [*places][:_MOST_DATES])])
        label += ", …" * (len(places) > _MOST_DATES)
        style = {"color": "#222222", "ls": ":", "lw": 1, "transform": axes.get_xaxis_transform()}
        axes.vlines(at, 0, 1, label=label, **style)


def _draw_series(axes: Any, history: PixelHistory, weights: np.ndarray) -> None:
    when = np.add.outer(history.run.years, _within_year(history))
    seen = history.found.observed[0, :, None] > 0  # nothing was fitted to the other years
    value, fitted, background = (
        np.where(seen, weights @ a, np.nan)
        for a in (history.imputed, history.fitted, history.background)
    )
    gap = np.isnan(history.observed[:, weights != 0]).any(axis=1)
    for line, style, label in [
        (background, {"color": "#009e73", "ls": "--"}, "background"),
        (fitted, {"color": "#d55e00"}, "fitted"),
    ]:
        # A NaN after each season breaks the line there.
        seasons = [
            np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in (when, line)
        ]
        axes.plot(*seasons, linewidth=1.3, label=label, **style)
    axes.plot(when[~gap], value[~gap], "o", ms=2.5, color="#222222", label="observed")
    if not history.run.model:  # nothing can be imputed without classes
        return
    hollow = {"fmt": "o", "ms": 3, "mfc": "white", "color": "#999999", "elinewidth": 0.6}
    if np.count_nonzero(weights) == 1:
        spread = np.abs(weights) @ history.spread
        axes.errorbar(when[gap], value[gap], spread[gap], label="imputed ± 1 sd", **hollow)
    else:  # the spreads of single bands do not give a component's
        axes.errorbar(when[gap], value[gap], label="imputed", **hollow)
