"""The plots that compare groups."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.figures import COLOURS, NamedFigure, choose_measures, choose_time_axis, new_figure
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import label_measure, make_printable

MAX_DOTS = 300  # in one group
LINE_STYLES = ("-", "--", ":")  # the next is taken when the colours have run out


def plot_groups(comparison: Comparison, study: Study, extra_measures: Sequence[str]) -> Iterator[NamedFigure]:
    """A figure for each default measure and each of `extra_measures`, then the Sholl profiles and the time courses."""
    names = comparison.groups.names
    unit = comparison.unit
    for level, observations in comparison.observations.items():
        for measure, label in choose_measures(level, observations, unit, extra_measures).items():
            yield _plot_measure(comparison, level, measure, label)
    if "sholl_groups" in comparison.tables:
        profiles = comparison.tables["sholl_groups"]
        figure, axes = new_figure(4.6, xlabel=label_measure("distance", unit), ylabel="crossings per cell")
        _draw_bands(axes, profiles, profiles.radius, names)
        yield NamedFigure("sholl", f"Sholl profiles: {_describe_interval(comparison)} at each radius.", figure)
    if "time_groups" in comparison.tables:
        courses = comparison.tables["time_groups"]
        frame_times, label = choose_time_axis(study.tables["time"])
        figure, axes = new_figure(4.6, xlabel=label, ylabel=f"{label_measure('length', unit)} per image")
        _draw_bands(axes, courses, courses.frame.map(frame_times), names)
        yield NamedFigure("time", f"Length against time: {_describe_interval(comparison)} in each frame.", figure)


def _describe_interval(comparison: Comparison) -> str:
    return f"the mean of the {comparison.groups.replicate_kind}s, with its 95% confidence interval"


def _plot_measure(comparison: Comparison, level: str, measure: str, label: str) -> NamedFigure:
    """For each group: its observations in grey, its replicates' means in colour, and its mean with the interval."""
    names = comparison.groups.names
    observations = comparison.observations[level]

    def select_rows(table: pd.DataFrame) -> pd.DataFrame:
        return table[(table.level == level) & (table.measure == measure)]

    means = select_rows(comparison.tables["comparison"])
    replicates = select_rows(comparison.tables["replicates"])
    longest_word = max((len(word) for name in names for word in name.split()), default=0)
    label_width = min(max(11, longest_word), 24)  # characters in a line
    figure, axes = new_figure(1.2 + 0.077 * label_width * len(names), ylabel=label, title=f"per {level}")
    shows_observations = measure != "outgrowth" and len(observations) > len(replicates)
    for x, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
        if shows_observations:
            _draw_dots(axes, x, observations[measure][observations.group == name].dropna(), s=5, color="0.75")
        _draw_dots(axes, x, replicates["mean"][replicates.group == name], s=24, color=colour, alpha=0.85)
        for row in means[means.group == name].itertuples():
            axes.errorbar(x + 0.3, row.mean, row.mean - row.ci_low, fmt="_k", markersize=11, capsize=3, lw=1)
    counts = dict(zip(means.group, means.n, strict=True))
    ticks = [f"{fill(make_printable(name), label_width)}\nn = {counts.get(name, 0)}" for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.07, ticks)
    axes.set_xlim(-0.45, len(names) - 0.4)
    axes.axhline(0, visible=False)  # The invisible line makes the axis include 0.

    caption = f"{label} per {level}. "
    if shows_observations:
        caption += f"Grey dots are {level}s, up to {MAX_DOTS} a group. "
    caption += f"Coloured dots are {comparison.groups.replicate_kind}s; bars give {_describe_interval(comparison)}."
    return NamedFigure(f"{level}_{measure}", caption, figure)


def _draw_dots(axes: Axes, x: int, values: pd.Series, **style: Any) -> None:
    """Draw `values` above `x`, spread sideways. Of too many, those at evenly spaced ranks are shown."""
    ranks = np.linspace(0, len(values) - 1, min(len(values), MAX_DOTS)).astype(int)
    shown = np.sort(values.to_numpy(float))[ranks]
    # Steps of the golden ratio keep dots of similar value apart, with no randomness.
    jitter = (0.5 + 0.618 * np.arange(len(shown))) % 1 - 0.5
    axes.scatter(x + 0.36 * jitter, shown, linewidths=0, **style)


def _draw_bands(axes: Axes, means: pd.DataFrame, x: pd.Series, names: Sequence[str]) -> None:
    """Draw each group's mean against `x`, within the band of its confidence interval."""
    lines: list[Any] = []
    for index, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
        rows = means.group == name
        style = LINE_STYLES[index // len(COLOURS) % len(LINE_STYLES)]
        axes.fill_between(x[rows], means.ci_low[rows], means.ci_high[rows], color=colour, alpha=0.2, linewidth=0)
        lines += axes.plot(x[rows], means["mean"][rows], color=colour, linestyle=style)
    axes.legend(lines, [fill(make_printable(name), 24) for name in names])
    axes.set(xlim=0, ylim=0)
    axes.locator_params("x", integer=True)
