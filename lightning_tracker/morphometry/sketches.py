"""The pictures that every trace gets. Pillow draws one in a tenth of Matplotlib's time."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.io.overlay import colour_of
from lightning_tracker.io.previews import as_jpeg, read_overlay
from lightning_tracker.morphometry.sholl import choose_step
from lightning_tracker.morphometry.wording import format_unit, make_printable
from lightning_tracker.traces import SOMA, Trace, branch_chains

PLOT_SIZE = (750, 480)  # the width and height of a Sholl plot, in pixels
AXES_BOX = (80, 45, 730, 410)  # the left, top, right and bottom of its axes
MAX_LEGEND_CELLS = 8  # there are no more colours


@cache
def _load_font() -> ImageFont.FreeTypeFont:
    """Matplotlib's font, which has far more letters than Pillow's."""
    from matplotlib import get_data_path

    return ImageFont.truetype(
        Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 17, layout_engine=ImageFont.Layout.BASIC
    )


def _choose_ticks(highest: float, min_step: float = 0) -> Array:
    """Round values from 0, of which the last is at least `highest`."""
    step = max(choose_step(highest, max_steps=6), min_step)
    return step * np.arange(max(1, np.ceil(highest / step)) + 1)


def write_sholl_plot(path: Path, title: str, curves: Mapping[Any, tuple[Array, Indices]], unit: str) -> None:
    """Plot `curves`: radii and crossings by the number of their cell, or by `""` for those around a root."""
    picture = Pillow.new("P", PLOT_SIZE, "white")
    pen = ImageDraw.Draw(picture)
    font = _load_font()
    left, top, right, bottom = AXES_BOX
    x_ticks = _choose_ticks(max(radii.max(initial=0) for radii, _ in curves.values()))
    y_ticks = _choose_ticks(max(counts.max(initial=0) for _, counts in curves.values()), min_step=1)
    for value, x in zip(x_ticks, np.linspace(left, right, len(x_ticks)), strict=True):
        pen.line((x, bottom, x, bottom + 6), "black")
        pen.text((x, bottom + 9), f"{value:g}", "black", font, anchor="mt")
    for value, y in zip(y_ticks, np.linspace(bottom, top, len(y_ticks)), strict=True):
        pen.line((left - 6, y, right, y), "#dddddd")
        pen.text((left - 10, y), f"{value:g}", "black", font, anchor="rm")
    pen.line((left, top, left, bottom, right, bottom), "black")
    for index, (cell, (radii, counts)) in enumerate(curves.items()):
        xs = left + radii / x_ticks[-1] * (right - left)
        ys = bottom - counts / y_ticks[-1] * (bottom - top)
        pen.line(np.column_stack([xs, ys]).ravel().tolist(), colour_of(cell or 1), width=3, joint="curve")
        if 1 < len(curves) <= MAX_LEGEND_CELLS:
            pen.text((right, top + 6 + 21 * index), f"cell {cell}", colour_of(cell), font, anchor="rt")
    centre = "root" if "" in curves else "soma's centre"
    x_label = f"distance from the {centre} ({format_unit(unit)})"
    pen.text(((left + right) / 2, PLOT_SIZE[1] - 12), x_label, "black", font, anchor="mb")
    pen.text((10, top - 18), "crossings", "black", font, anchor="ls")
    pen.text((right, top - 18), make_printable(title)[-60:], "black", font, anchor="rs")
    with atomic(path) as draft:
        picture.save(draft, compress_level=1)


def make_thumbnail(overlay: Path | None, trace: Trace, side: int) -> bytes:
    """A JPEG file, at most `side` pixels a side, of the `overlay`; or of `trace` alone, if there is none to read."""
    picture = read_overlay(overlay, side) if overlay else None
    return as_jpeg(picture or _draw_trace(trace, side), 70)


def _draw_trace(trace: Trace, side: int) -> Pillow.Image:
    """A picture of `trace` alone, as seen along z, whose longer side is `side` pixels."""
    xy = trace.positions[:, [-1, -2]]
    soma_radius = np.where(trace.kinds == SOMA, trace.radius * trace.spacing[-1], 0)
    low = high = np.zeros(2)
    if len(trace):
        low = (xy - soma_radius[:, None]).min(0)
        high = (xy + soma_radius[:, None]).max(0)
    zoom = (side - 20) / ((high - low).max() or 1)
    size = np.maximum(zoom * (high - low) + 20, side / 3)
    pixels = zoom * (xy - (low + high) / 2) + size / 2

    picture = Pillow.new("RGB", (int(size[0]), int(size[1])))
    pen = ImageDraw.Draw(picture)
    cells = trace.cells
    for path in branch_chains(trace).paths():
        pen.line(pixels[path].ravel().tolist(), colour_of(cells[path[0]]))
    for soma in np.flatnonzero(soma_radius > 0):
        pen.circle(tuple(pixels[soma]), zoom * soma_radius[soma], outline=colour_of(cells[soma]))
    return picture
