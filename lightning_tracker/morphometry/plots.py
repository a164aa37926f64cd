"""The figures about a whole batch, as PNG and as SVG whose text can be edited."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.overlay import colour_of
from lightning_tracker.morphometry.comparison import Comparison
from lightning_tracker.morphometry.study import Study

STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "lightning_tracker",  # so that the same figures give the same file
    "text.parse_math": False,  # a name with two $ is no formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
USUAL = {
    "cell": ("length", "longest_path", "stems", "branch_points", "sholl_max", "soma_area", "outgrowth"),
    "image": ("cells", "length"),
    "network": ("length_density", "junction_density", "area_fraction", "volume_fraction", "loops", "lacunarity"),
}
UNITS = (
    (r"length_density", "{0} per area or volume"),
    (r"junction_density", "per area or volume, in {0}"),
    (r".*(area|surface)", "{0}²"),
    (r".*volume", "{0}³"),
    (r".*(length|path|process|radius)(_mean|_q.|_median)?", "{0}"),
    (r".*angle", "°"),
)
WORDS = {
    "outgrowth": "share with outgrowth",
    "sholl_max": "Sholl maximum",
    "sholl_radius": "radius of the Sholl maximum",
}
MOST_DOTS, MOST_LINES = 300, 60  # in one group, and in one figure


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
        figures = _of_groups(comparison, study, more) if comparison else _of_all(study, more)
        for name, caption, figure in (*figures, *_segments(study, comparison)):
            with atomic(folder / f"{name}.png") as draft:
                figure.savefig(draft, dpi=300)
            figure.set_layout_engine("none")
            with atomic(folder / f"{name}.svg") as draft:
                figure.savefig(draft, metadata={"Date": None})
                plots.append(Plot(name, caption, draft.read_bytes()))
    return plots


def label_of(measure: str, unit: str) -> str:
    """A column's name in words, with its unit, given that of length."""
    unit = {"um": "µm", "unknown": "units"}.get(unit, unit)
    words = WORDS.get(measure) or re.sub(r"intensity (\d+)", r"intensity of channel \1", measure.replace("_", " "))
    return next((f"{words} ({form.format(unit)})" for name, form in UNITS if re.fullmatch(name, measure)), words)


def _plain(name: str) -> str:
    """A user's name without what XML cannot hold."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", name)


def _figure(width: float, **labels: str) -> tuple[Figure, Axes]:
    figure = Figure((width, 2.9), layout="constrained")
    return figure, figure.add_subplot(**labels)


def _chosen(level: str, table: pd.DataFrame, more: Sequence[str]) -> list[str]:
    names = dict.fromkeys([*USUAL[level], *(name for name in table if "intensity" in name), *more])
    return [
        name for name in names if name in table and table[name].notna().any() and (name != "cells" or table[name].any())
    ]


def _of_groups(comparison: Comparison, study: Study, more: Sequence[str]) -> Iterator[tuple[str, str, Figure]]:
    names, replicate, tables = comparison.groups.names, comparison.groups.unit, comparison.tables
    interval = f"the mean of the {replicate}s, with its 95% confidence interval"
    for level, observed in comparison.observations.items():
        for measure in _chosen(level, observed, more):
            label = label_of(measure, comparison.unit)
            figure, axes = _figure(1.2 + 0.85 * len(names), ylabel=label, title=f"per {level}")
            means, replicates = (
                table[(table.level == level) & (table.measure == measure)]
                for table in (tables["comparison"], tables["replicates"])
            )
            are_shown = measure != "outgrowth" and len(observed) > len(replicates)
            for place, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
                if are_shown:
                    _dots(axes, place, observed[measure][observed.group == name].dropna(), s=5, color="0.75")
                _dots(axes, place, replicates["mean"][replicates.group == name], s=24, color=colour, alpha=0.85)
                for row in means[means.group == name].itertuples():
                    axes.errorbar(
                        place + 0.3, row.mean, row.mean - row.ci_low, fmt="_k", markersize=11, capsize=3, lw=1
                    )
            counts = dict(zip(means.group, means.n, strict=True))
            axes.set_xticks(
                np.arange(len(names)) + 0.07, [f"{fill(_plain(name), 11)}\nn = {counts.get(name, 0)}" for name in names]
            )
            axes.set_xlim(-0.45, len(names) - 0.4)
            axes.axhline(0, visible=False)
            grey = f"Grey dots are {level}s, up to {MOST_DOTS} a group. " * are_shown
            yield (
                f"{level}_{measure}",
                f"{label} per {level}. {grey}Coloured dots are {replicate}s; bars give {interval}.",
                figure,
            )
    if "sholl_groups" in tables:
        figure, axes = _figure(4.6, xlabel=_from_soma(comparison.unit), ylabel="crossings per cell")
        _bands(axes, tables["sholl_groups"], tables["sholl_groups"].radius, names)
        yield "sholl", f"Sholl profiles: {interval} at each radius.", figure
    if "time_groups" in tables:
        clock, label = _clock(study.tables["time"])
        figure, axes = _figure(4.6, xlabel=label, ylabel=f"{label_of('length', comparison.unit)} per image")
        _bands(axes, tables["time_groups"], tables["time_groups"].frame.map(clock), names)
        yield "time", f"Length against time: {interval} in each frame.", figure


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
    axes.legend(lines, [fill(_plain(name), 24) for name in names])
    axes.set(xlim=0, ylim=0)


def _from_soma(unit: str) -> str:
    return label_of("radius", unit).replace("radius", "distance from the soma's centre")


def _clock(time: pd.DataFrame) -> tuple[pd.Series, str]:
    """The time of each frame, and its label. Frames are merely counted unless all time-lapses agree on their times."""
    seconds = time.groupby("frame").seconds
    if time.seconds.isna().any() or (seconds.max() - seconds.min() > 0.01 * seconds.max()).any():
        return seconds.size().index.to_series(), "frame"
    size, name = next(
        (size, name)
        for size, name in ((3600, "h"), (60, "min"), (1, "s"))
        if time.seconds.max() >= 3 * size or size == 1
    )
    return seconds.mean() / size, f"time ({name})"


def _of_all(study: Study, more: Sequence[str]) -> Iterator[tuple[str, str, Figure]]:
    """Without groups there is nothing to infer, so these only describe. Only the commonest unit is shown."""
    unit = study.tables["summary"].unit.mode()[0]
    tables = {name: table[table.unit == unit] for name, table in study.tables.items()}
    for level, name in (("cell", "cells"), ("network", "networks")):
        if len(table := tables.get(name, pd.DataFrame())) > 1:
            measures = [measure for measure in _chosen(level, table, more) if measure != "outgrowth"]
            figure = Figure((7.2, 2.1 * -(-len(measures) // 3)), layout="constrained")
            for index, measure in enumerate(measures, 1):
                axes = figure.add_subplot(
                    -(-len(measures) // 3), 3, index, xlabel=fill(label_of(measure, unit), 30), ylabel=name
                )
                axes.hist(table[measure].dropna().astype(float), "sturges", color=COLOURS[0])
                axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
            yield name, f"The distribution over all {len(table):,} {name}.", figure
    if len(profiles := tables["sholl"]):
        figure, axes = _figure(4.6, xlabel=_from_soma(unit), ylabel="crossings per cell")
        for _, own in islice(profiles.groupby(["file", "cell"]), MOST_LINES):
            axes.plot(own.radius, own.crossings, color="0.8", linewidth=0.6)
        axes.plot(profiles.groupby("radius").crossings.sum() / len(tables["cells"]), color=COLOURS[0])
        axes.set(xlim=0, ylim=0)
        yield "sholl", f"Sholl profiles: the mean of all cells and, in grey, up to {MOST_LINES} of them.", figure
    if len(time := tables.get("time", pd.DataFrame())):
        (clock, label), by_cell = _clock(time), time.time_lapse.nunique() == 1 and time.cell.notna().any()
        figure, axes = _figure(4.6, xlabel=label, ylabel=label_of("length", unit))
        courses = time.groupby("cell") if by_cell else time[time.cell.isna()].groupby("time_lapse")
        lines = {}
        for key, own in islice(courses, MOST_LINES):
            colour = colour_of(int(key)) if by_cell else None
            name = f"cell {key:g}" if by_cell else _plain(key)[-30:]
            (lines[name],) = axes.plot(own.frame.map(clock), own.length, ".-", color=colour)
        if len(lines) <= 8:
            axes.legend(lines.values(), lines)
        axes.set(ylim=0)
        yield "time", f"Length against time, for each {'cell' if by_cell else 'time-lapse'} up to {MOST_LINES}.", figure


def _segments(study: Study, comparison: Comparison | None) -> Iterator[tuple[str, str, Figure]]:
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
        pooled = [values[np.isfinite(values)] for values in pooled]
        known = np.concatenate(pooled)
        edges = np.histogram_bin_edges(known, 25, (known.min(), np.quantile(known, 0.99)) if len(known) else None)
        lines = [
            axes.stairs(np.histogram(values, edges)[0] / max(1, len(values)), edges, color=colour)
            for values, colour in zip(pooled, cycle(COLOURS))
        ]
        axes.set(xlabel=label_of(measure, unit), ylabel="share of segments")
    if comparison:
        axes.legend(lines, [fill(_plain(name), 16) for name in files])
    yield "segments", "The networks' segments, pooled, up to the 99th percentile of each measure.", figure
