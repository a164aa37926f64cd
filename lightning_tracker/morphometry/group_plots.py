"""The plots that compare groups."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.figures import COLOURS, Drawn, clock_of, measures_to_plot, new_figure
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import label_of, printable

MOST_DOTS = 300  # in one group


def group_plots(comparison: Comparison, study: Study, more: Sequence[str]) -> Iterator[Drawn]:
    """One for each usual measure and each of `more`, then the Sholl profiles and the time courses."""
    names, unit, tables = comparison.groups.names, comparison.unit, comparison.tables
    for level, observed in comparison.observations.items():
        for measure, label in measures_to_plot(level, observed, unit, more).items():
            yield _one_measure(comparison, level, measure, label)
    if (profiles := tables.get("sholl_groups")) is not None:
        figure, axes = new_figure(4.6, xlabel=label_of("distance", unit), ylabel="crossings per cell")
        _bands(axes, profiles, profiles.radius, names)
        yield "sholl", f"Sholl profiles: {_interval(comparison)} at each radius.", figure
    if (courses := tables.get("time_groups")) is not None:
        clock, label = clock_of(study.tables["time"])
        figure, axes = new_figure(4.6, xlabel=label, ylabel=f"{label_of('length', unit)} per image")
        _bands(axes, courses, courses.frame.map(clock), names)
        yield "time", f"Length against time: {_interval(comparison)} in each frame.", figure


def _interval(comparison: Comparison) -> str:
    return f"the mean of the {comparison.groups.unit}s, with its 95% confidence interval"


def _one_measure(comparison: Comparison, level: str, measure: str, label: str) -> Drawn:
    """The replicates stand out over what was observed in them."""
    names, observed = comparison.groups.names, comparison.observations[level]
    tables = (comparison.tables[name] for name in ("comparison", "replicates"))
    means, replicates = (table[(table.level == level) & (table.measure == measure)] for table in tables)
    letters = min(max(11, *(len(word) for name in names for word in ["", *name.split()])), 24)  # in a line
    figure, axes = new_figure(1.2 + 0.077 * letters * len(names), ylabel=label, title=f"per {level}")
    are_shown = measure != "outgrowth" and len(observed) > len(replicates)
    for place, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
        if are_shown:
            _dots(axes, place, observed[measure][observed.group == name].dropna(), s=5, color="0.75")
        _dots(axes, place, replicates["mean"][replicates.group == name], s=24, color=colour, alpha=0.85)
        for row in means[means.group == name].itertuples():
            axes.errorbar(place + 0.3, row.mean, row.mean - row.ci_low, fmt="_k", markersize=11, capsize=3, lw=1)
    counts = dict(zip(means.group, means.n, strict=True))
    ticks = [f"{fill(printable(name), letters)}\nn = {counts.get(name, 0)}" for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.07, ticks)
    axes.set_xlim(-0.45, len(names) - 0.4)
    axes.axhline(0, visible=False)
    grey = f"Grey dots are {level}s, up to {MOST_DOTS} a group. " * are_shown
    caption = (
        f"{label} per {level}. {grey}Coloured dots are {comparison.groups.unit}s; bars give {_interval(comparison)}."
    )
    return f"{level}_{measure}", caption, figure


def _dots(axes: Axes, place: int, values: pd.Series, **style: Any) -> None:
    """`values` above `place`, spread sideways. Of too many, those at evenly spaced ranks are shown."""
    shown = np.sort(values.to_numpy(float))[np.linspace(0, len(values) - 1, min(len(values), MOST_DOTS)).astype(int)]
    axes.scatter(place + 0.36 * ((0.5 + 0.618 * np.arange(len(shown))) % 1 - 0.5), shown, linewidths=0, **style)


def _bands(axes: Axes, means: pd.DataFrame, x: pd.Series, names: Sequence[str]) -> None:
    lines: list[Any] = []
    for name, colour in zip(names, cycle(COLOURS)):
        own = means.group == name
        axes.fill_between(x[own], means.ci_low[own], means.ci_high[own], color=colour, alpha=0.2, linewidth=0)
        lines += axes.plot(
            x[own], means["mean"][own], color=colour, linestyle=("-", "--", ":")[len(lines) // len(COLOURS) % 3]
        )
    axes.legend(lines, [fill(printable(name), 24) for name in names])
    axes.set(xlim=0, ylim=0)
    axes.locator_params("x", integer=True)
