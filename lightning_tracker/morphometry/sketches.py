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
from lightning_tracker.morphometry.sholl import step_for
from lightning_tracker.morphometry.wording import printable, unit_name
from lightning_tracker.traces import SOMA, Trace, branch_chains

SIZE, FRAME = (750, 480), (80, 45, 730, 410)  # of a Sholl plot, and its axes' left, top, right and bottom
NAMED = 8  # cells in its legend, at most: there are no more colours


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Matplotlib's, which has far more letters than Pillow's."""
    from matplotlib import get_data_path

    return ImageFont.truetype(
        Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 17, layout_engine=ImageFont.Layout.BASIC
    )


def _ticks(highest: float, whole: bool = False) -> Array:
    """Round values from 0, of which the last is at least `highest`."""
    step = max(step_for(highest, 6), whole)
    return step * np.arange(max(1, np.ceil(highest / step)) + 1)


def write_sholl_plot(path: Path, title: str, curves: Mapping[Any, tuple[Array, Indices]], unit: str) -> None:
    """A line for each of `curves`, which are radii and crossings by the number of their cell, or by `""`."""
    picture, (left, top, right, bottom), font = Pillow.new("P", SIZE, "white"), FRAME, _font()
    pen = ImageDraw.Draw(picture)
    across, up = (_ticks(max(curve[axis].max(initial=0) for curve in curves.values()), axis == 1) for axis in (0, 1))
    for value, x in zip(across, np.linspace(left, right, len(across)), strict=True):
        pen.line((x, bottom, x, bottom + 6), "black")
        pen.text((x, bottom + 9), f"{value:g}", "black", font, "mt")
    for value, y in zip(up, np.linspace(bottom, top, len(up)), strict=True):
        pen.line((left - 6, y, right, y), "#dddddd")
        pen.text((left - 10, y), f"{value:g}", "black", font, "rm")
    pen.line((left, top, left, bottom, right, bottom), "black")
    for index, (cell, (radii, counts)) in enumerate(curves.items()):
        places = np.column_stack(
            [left + radii / across[-1] * (right - left), bottom - counts / up[-1] * (bottom - top)]
        )
        pen.line(places.ravel().tolist(), colour_of(cell or 1), 3, "curve")
        if 1 < len(curves) <= NAMED:
            pen.text((right, top + 6 + 21 * index), f"cell {cell}", colour_of(cell), font, "rt")
    centre = "root" if "" in curves else "soma's centre"
    pen.text(
        ((left + right) / 2, SIZE[1] - 12),
        f"distance from the {centre} ({unit_name(unit)})",
        "black",
        font,
        "mb",
    )
    pen.text((10, top - 18), "crossings", "black", font, "ls")
    pen.text((right, top - 18), printable(title)[-60:], "black", font, "rs")
    with atomic(path) as draft:
        picture.save(draft, compress_level=1)


def drawing(trace: Trace, side: int) -> Pillow.Image:
    """`trace` alone, as seen along z, in a picture whose longer side is `side`."""
    flat, cells = trace.positions[:, :-3:-1], trace.cells
    radius = trace.radius * trace.spacing[-1] * (trace.kinds == SOMA)
    low, high = ((flat - radius[:, None]).min(0), (flat + radius[:, None]).max(0)) if len(trace) else (np.zeros(2),) * 2
    zoom = (side - 20) / ((high - low).max() or 1)
    size = np.maximum(zoom * (high - low) + 20, side / 3)
    picture, flat = Pillow.new("RGB", (int(size[0]), int(size[1]))), zoom * (flat - (low + high) / 2) + size / 2
    pen = ImageDraw.Draw(picture)
    for way in branch_chains(trace).paths():
        pen.line(flat[way].ravel().tolist(), colour_of(cells[way[0]]))
    for soma in np.flatnonzero(radius > 0):
        pen.circle(tuple(flat[soma]), zoom * radius[soma], outline=colour_of(cells[soma]))
    return picture


def thumbnail(overlay: Path | None, trace: Trace, side: int) -> bytes:
    """A JPEG file, at most `side` pixels a side, of the `overlay`; or of `trace` alone, if there is none to read."""
    picture = overlay and read_overlay(overlay, side)
    return as_jpeg(picture or drawing(trace, side), 70)
