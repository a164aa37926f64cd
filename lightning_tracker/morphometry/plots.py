"""The figures about a whole batch, as PNG and as SVG whose text can be edited."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array
from lightning_tracker.io.overlay import colour_of
from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.figures import COLOURS, NamedFigure, choose_measures, choose_time_axis, new_figure
from lightning_tracker.morphometry.group_plots import plot_groups
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import label_measure, make_printable

MATPLOTLIB_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "lightning_tracker",  # so that the same figures give the same file
    "text.parse_math": False,  # a name with two $ is no formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
MAX_LINES = 60  # in one figure
MAX_LEGEND_LINES = 8  # a figure with more lines has no legend


class Plot(NamedTuple):
    """A figure's `name`, its `caption`, and its `svg` file."""

    name: str
    caption: str
    svg: bytes


def write_plots(
    folder: Path, study: Study, comparison: Comparison | None, extra_measures: Sequence[str] = ()
) -> list[Plot]:
    """Write `<name>.svg` and `<name>.png` for each figure that applies, with `extra_measures` beside the defaults."""
    plots = []
    with matplotlib.rc_context(MATPLOTLIB_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The SVG file keeps a letter that the font lacks.
        if comparison:
            figures = list(plot_groups(comparison, study, extra_measures))
        else:
            figures = list(_plot_ungrouped(study, extra_measures))
        if segments := _plot_segments(study, comparison):
            figures.append(segments)
        for name, caption, figure in figures:
            with atomic(folder / f"{name}.png") as draft:
                figure.savefig(draft, dpi=300)
            figure.set_layout_engine("none")
            with atomic(folder / f"{name}.svg") as draft:
                figure.savefig(draft, metadata={"Date": None})
                plots.append(Plot(name, caption, draft.read_bytes()))
    return plots


def _plot_ungrouped(study: Study, extra_measures: Sequence[str]) -> Iterator[NamedFigure]:
    """Figures that only describe, since without groups there is nothing to infer. Only the commonest unit is shown."""
    unit = study.tables["summary"].unit.mode()[0]
    tables = {name: table[table.unit == unit] for name, table in study.tables.items()}
    if "networks" in tables:
        # Densities per area and per volume do not mix, so only the commoner kind is shown.
        is_stack = tables["networks"].field_volume.notna()
        are_most_stacks = is_stack.mean() > 0.5
        tables["networks"] = tables["networks"][is_stack == are_most_stacks]
    for level, name in (("cell", "cells"), ("network", "networks")):
        if name in tables and len(tables[name]) > 1:
            table = tables[name].drop(columns="outgrowth", errors="ignore")
            yield _plot_histograms(name, table, choose_measures(level, table, unit, extra_measures))
    if len(tables["sholl"]):
        yield _plot_sholl_profiles(tables["sholl"], len(tables["cells"]), unit)
    if "time" in tables and len(tables["time"]):
        yield _plot_time_courses(tables["time"], unit)


def _plot_histograms(name: str, table: pd.DataFrame, labels: dict[str, str]) -> NamedFigure:
    """A histogram of each column in `labels` of the `table` of this `name`, three to a row."""
    rows = math.ceil(len(labels) / 3)
    figure = Figure((7.2, 2.1 * rows), layout="constrained")
    for index, (measure, label) in enumerate(labels.items(), 1):
        axes = figure.add_subplot(rows, 3, index, xlabel=fill(label, 30), ylabel=name)
        values = _round_for_histogram(table[measure].dropna())
        axes.hist(values, _choose_bin_edges(values), color=COLOURS[0])
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return NamedFigure(name, f"The distribution over {len(table):,} {name}.", figure)


def _plot_sholl_profiles(profiles: pd.DataFrame, cell_count: int, unit: str) -> NamedFigure:
    """The first cells' profiles, and the mean of all `cell_count`."""
    figure, axes = new_figure(4.6, xlabel=label_measure("distance", unit), ylabel="crossings per cell")
    for _, profile in islice(profiles.groupby(["file", "cell"]), MAX_LINES):
        axes.plot(profile.radius, profile.crossings, color="0.8", linewidth=0.6)
    axes.plot(profiles.groupby("radius").crossings.sum() / cell_count, color=COLOURS[0])
    axes.set(xlim=0, ylim=0)
    caption = f"Sholl profiles: the mean of all cells and, in grey, up to {MAX_LINES} of them."
    return NamedFigure("sholl", caption, figure)


def _plot_time_courses(time: pd.DataFrame, unit: str) -> NamedFigure:
    """Length against time: of each cell if there is only one time-lapse, and otherwise of each time-lapse."""
    frame_times, label = choose_time_axis(time)
    by_cell = time.time_lapse.nunique() == 1 and time.cell.notna().any()
    courses = time.groupby("cell") if by_cell else time[time.cell.isna()].groupby("time_lapse")
    figure, axes = new_figure(4.6, xlabel=label, ylabel=label_measure("length", unit))
    lines, names = [], []
    for key, course in islice(courses, MAX_LINES):
        colour = colour_of(int(key)) if by_cell else None
        names.append(f"cell {key:g}" if by_cell else make_printable(key)[-30:])
        lines += axes.plot(course.frame.map(frame_times), course.length, ".-", color=colour)
    if len(lines) <= MAX_LEGEND_LINES:
        axes.legend(lines, names)
    axes.set(ylim=0)
    axes.locator_params("x", integer=True)
    caption = f"Length against time, for each {'cell' if by_cell else 'time-lapse'} up to {MAX_LINES}."
    return NamedFigure("time", caption, figure)


def _plot_segments(study: Study, comparison: Comparison | None) -> NamedFigure | None:
    """A histogram of each measure of the networks' segments, with a line for each group; None without segments."""
    if comparison:
        networks = comparison.observations.get("network")
        unit = comparison.unit
    else:
        networks = study.tables.get("networks")
        unit = study.tables["summary"].unit.mode()[0]
    if networks is None:
        return None
    networks = networks[networks.unit == unit]
    if not networks.segments.any():
        return None
    if comparison:
        group_files = {name: networks.file[networks.group == name] for name in comparison.groups.names}
    else:
        group_files = {"": networks.file}
    segments = {str(sample.path): sample.segments for sample in study.samples}
    measures = list(segments[networks.file.iloc[0]])

    figure = Figure((7.2, 2.4), layout="constrained")
    for axes, measure in zip(figure.subplots(1, 3), measures, strict=True):
        group_values = []
        for files in group_files.values():
            values = np.concatenate([[], *(segments[file][measure] for file in files)])
            group_values.append(_round_for_histogram(values[np.isfinite(values)]))
        pooled = np.concatenate(group_values)
        limits = (pooled.min(), float(np.quantile(pooled, 0.99))) if len(pooled) else None
        edges = np.histogram_bin_edges(pooled, 25, limits)
        lines = []
        for values, colour in zip(group_values, cycle(COLOURS)):
            shares = np.histogram(values, edges)[0] / max(1, len(values))
            lines.append(axes.stairs(shares, edges, color=colour))
        axes.set(xlabel=label_measure(measure, unit), ylabel="share of segments")
    if comparison:
        axes.legend(lines, [fill(make_printable(name), 16) for name in group_files])
    return NamedFigure("segments", "The networks' segments, pooled, up to the 99th percentile of each measure.", figure)


def _round_for_histogram(values: Any) -> Array:
    """`values` to single precision. Those that differ by rounding errors alone leave no room for a histogram's bins."""
    return np.asarray(values, np.float32).astype(float)


def _choose_bin_edges(values: Array) -> list[float]:
    """The edges of a histogram's bins. For counts, each bin holds equally many whole numbers."""
    edges = np.histogram_bin_edges(values, "sturges")
    are_counts = not (values % 1).any()
    if are_counts:
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(values.min(), values.max() + width + 0.5, width) - 0.5
    return edges.tolist()
