"""The figures about a whole batch, as PNG and as SVG whose text can be edited."""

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
from lightning_tracker.morphometry.figures import COLOURS, Drawn, clock_of, measures_to_plot, new_figure
from lightning_tracker.morphometry.group_plots import group_plots
from lightning_tracker.morphometry.study import Study
from lightning_tracker.morphometry.wording import label_of, printable

STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "lightning_tracker",  # so that the same figures give the same file
    "text.parse_math": False,  # a name with two $ is no formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
MOST_LINES = 60  # in one figure


class Plot(NamedTuple):
    """A figure's `name`, its `caption`, and its `svg` file."""

    name: str
    caption: str
    svg: bytes


def write_plots(folder: Path, study: Study, comparison: Comparison | None, more: Sequence[str] = ()) -> list[Plot]:
    """Write `<name>.svg` and `<name>.png` for each figure that applies, with `more` measures than the usual ones."""
    plots = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the SVG file has it
        figures = group_plots(comparison, study, more) if comparison else _of_all(study, more)
        for name, caption, figure in (*figures, *_segments(study, comparison)):
            with atomic(folder / f"{name}.png") as draft:
                figure.savefig(draft, dpi=300)
            figure.set_layout_engine("none")
            with atomic(folder / f"{name}.svg") as draft:
                figure.savefig(draft, metadata={"Date": None})
                plots.append(Plot(name, caption, draft.read_bytes()))
    return plots


def _of_all(study: Study, more: Sequence[str]) -> Iterator[Drawn]:
    """Without groups there is nothing to infer, so these only describe. Only the commonest unit is shown."""
    unit = study.tables["summary"].unit.mode()[0]
    tables = {name: table[table.unit == unit] for name, table in study.tables.items()}
    if "networks" in tables:  # densities in areas and in volumes do not mix
        in_stacks = tables["networks"].field_volume.notna()
        tables["networks"] = tables["networks"][in_stacks == (in_stacks.mean() > 0.5)]
    for level, name in (("cell", "cells"), ("network", "networks")):
        if len(table := tables.get(name, pd.DataFrame())) > 1:
            labels = measures_to_plot(level, table.drop(columns="outgrowth", errors="ignore"), unit, more)
            rows = -(-len(labels) // 3)
            figure = Figure((7.2, 2.1 * rows), layout="constrained")
            for index, (measure, label) in enumerate(labels.items(), 1):
                axes = figure.add_subplot(rows, 3, index, xlabel=fill(label, 30), ylabel=name)
                values = _rounded(table[measure].dropna())
                axes.hist(values, _edges(values), color=COLOURS[0])
                axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
            yield name, f"The distribution over {len(table):,} {name}.", figure
    if len(profiles := tables["sholl"]):
        figure, axes = new_figure(4.6, xlabel=label_of("distance", unit), ylabel="crossings per cell")
        for _, own in islice(profiles.groupby(["file", "cell"]), MOST_LINES):
            axes.plot(own.radius, own.crossings, color="0.8", linewidth=0.6)
        axes.plot(profiles.groupby("radius").crossings.sum() / len(tables["cells"]), color=COLOURS[0])
        axes.set(xlim=0, ylim=0)
        yield "sholl", f"Sholl profiles: the mean of all cells and, in grey, up to {MOST_LINES} of them.", figure
    if len(time := tables.get("time", pd.DataFrame())):
        (clock, label), by_cell = clock_of(time), time.time_lapse.nunique() == 1 and time.cell.notna().any()
        figure, axes = new_figure(4.6, xlabel=label, ylabel=label_of("length", unit))
        courses = time.groupby("cell") if by_cell else time[time.cell.isna()].groupby("time_lapse")
        lines, names = [], []
        for key, own in islice(courses, MOST_LINES):
            colour = colour_of(int(key)) if by_cell else None
            names.append(f"cell {key:g}" if by_cell else printable(key)[-30:])
            lines += axes.plot(own.frame.map(clock), own.length, ".-", color=colour)
        if len(lines) <= 8:
            axes.legend(lines, names)
        axes.set(ylim=0)
        axes.locator_params("x", integer=True)
        yield "time", f"Length against time, for each {'cell' if by_cell else 'time-lapse'} up to {MOST_LINES}.", figure


def _rounded(values: Any) -> Array:
    """Values that differ by rounding errors alone leave no room for a histogram's bins."""
    return np.asarray(values, np.float32).astype(float)


def _edges(values: Array) -> list[float]:
    """Of a histogram's bins. For counts, each bin holds equally many whole numbers."""
    edges = np.histogram_bin_edges(values, "sturges")
    if not (values % 1).any():
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(values.min(), values.max() + width + 0.5, width) - 0.5
    return edges.tolist()


def _segments(study: Study, comparison: Comparison | None) -> Iterator[Drawn]:
    if comparison:
        table, unit = comparison.observations.get("network"), comparison.unit
    else:
        table, unit = study.tables.get("networks"), study.tables["summary"].unit.mode()[0]
    if table is None or not (table := table[table.unit == unit]).segments.any():
        return
    samples = {str(sample.path): sample.segments for sample in study.samples}
    files = (
        {name: table.file[table.group == name] for name in comparison.groups.names} if comparison else {"": table.file}
    )
    figure = Figure((7.2, 2.4), layout="constrained")
    for axes, measure in zip(figure.subplots(1, 3), samples[table.file.iloc[0]], strict=True):
        pooled = [np.concatenate([[], *(samples[file][measure] for file in own)]) for own in files.values()]
        pooled = [_rounded(values[np.isfinite(values)]) for values in pooled]
        known = np.concatenate(pooled)
        edges = np.histogram_bin_edges(known, 25, (known.min(), np.quantile(known, 0.99)) if len(known) else None)
        lines = [
            axes.stairs(np.histogram(values, edges)[0] / max(1, len(values)), edges, color=colour)
            for values, colour in zip(pooled, cycle(COLOURS))
        ]
        axes.set(xlabel=label_of(measure, unit), ylabel="share of segments")
    if comparison:
        axes.legend(lines, [fill(printable(name), 16) for name in files])
    yield "segments", "The networks' segments, pooled, up to the 99th percentile of each measure.", figure
