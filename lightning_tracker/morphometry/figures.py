"""What the plots of a batch have in common."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_tracker.morphometry.wording import label_of

Drawn = tuple[str, str, Figure]  # its name, its caption and the figure
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
USUAL = {
    "cell": ("length", "longest_path", "stems", "branch_points", "sholl_max", "soma_area", "outgrowth"),
    "image": ("cells", "length"),
    "network": ("length_density", "junction_density", "area_fraction", "volume_fraction", "loops", "lacunarity"),
}


def new_figure(width: float, **labels: str) -> tuple[Figure, Axes]:
    """One of this `width`, in inches, and its axes."""
    figure = Figure((width, 2.9), layout="constrained")
    return figure, figure.add_subplot(**labels)


def measures_to_plot(level: str, table: pd.DataFrame, unit: str, more: Sequence[str]) -> dict[str, str]:
    """The labels of the usual measures of a `table` of this `level`, its intensities and `more`, if it has them."""
    names = [*USUAL[level], *(name for name in table if "intensity" in name), *more]
    known = [name for name in names if name in table and table[name].notna().any()]
    in_stacks = "field_volume" in table and bool(table.field_volume.notna().any())
    return {name: label_of(name, unit, in_stacks) for name in known if name != "cells" or table.cells.any()}


def clock_of(time: pd.DataFrame) -> tuple[pd.Series, str]:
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
