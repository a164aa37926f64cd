"""What the plots of a batch have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_tracker.morphometry.wording import label_measure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
DEFAULT_MEASURES = {
    "cell": ("length", "longest_path", "stems", "branch_points", "sholl_max", "soma_area", "outgrowth"),
    "image": ("cells", "length"),
    "network": ("length_density", "junction_density", "area_fraction", "volume_fraction", "loops", "lacunarity"),
}


class NamedFigure(NamedTuple):
    """A `figure`, with the `name` of its files and its `caption` in the report."""

    name: str
    caption: str
    figure: Figure


def new_figure(width: float, **labels: str) -> tuple[Figure, Axes]:
    """A figure of this `width` in inches, and its axes."""
    figure = Figure((width, 2.9), layout="constrained")
    return figure, figure.add_subplot(**labels)


def choose_measures(level: str, table: pd.DataFrame, unit: str, extra_measures: Sequence[str]) -> dict[str, str]:
    """The label of each column of `table` to plot: the defaults of its `level`, intensities, and `extra_measures`."""
    wanted = [*DEFAULT_MEASURES[level], *(name for name in table if "intensity" in name), *extra_measures]
    measured = [name for name in wanted if name in table and table[name].notna().any()]
    in_stacks = "field_volume" in table and bool(table.field_volume.notna().any())
    return {name: label_measure(name, unit, in_stacks) for name in measured if name != "cells" or table.cells.any()}


def choose_time_axis(time: pd.DataFrame) -> tuple[pd.Series, str]:
    """The time of each frame, and the axis's label. Frames are counted unless all time-lapses agree on their times."""
    seconds = time.groupby("frame").seconds
    times_disagree = (seconds.max() - seconds.min() > 0.01 * seconds.max()).any()
    if time.seconds.isna().any() or times_disagree:
        frames = seconds.size().index
        return frames.to_series(), "frame"
    for unit, unit_seconds in (("h", 3600), ("min", 60)):
        if time.seconds.max() >= 3 * unit_seconds:
            return seconds.mean() / unit_seconds, f"time ({unit})"
    return seconds.mean(), "time (s)"
