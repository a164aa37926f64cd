"""Artefacts to add to real images, drawn by other code and in other fonts than the artefact network learned from."""

from collections.abc import Callable

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.random import Generator

from lightning_tracker.geometry import Array

FONTS = ("cmss10", "cmtt10", "cmb10", "cmr10")


def add_captions(rng: Generator, image: Array) -> Array:
    """`image` (y, x) with a scale bar and its length, a time stamp and an arrow, all as bright as anything in it."""
    height, width = image.shape
    figure = Figure(((width + 0.01) / 72, (height + 0.01) / 72), dpi=72, facecolor="black")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1))
    axes.axis("off")
    size = max(10, min(image.shape) * rng.uniform(0.03, 0.07))
    left = rng.uniform(0.05, 0.7)
    style = {"color": "white", "fontsize": size, "fontfamily": FONTS[rng.integers(len(FONTS))]}
    axes.plot([left, left + 0.2], [0.08, 0.08], "w", linewidth=size * rng.uniform(0.1, 0.5), solid_capstyle="butt")
    axes.text(left, 0.11, f"{rng.choice([20, 50, 100])} um", style)
    axes.text(0.05, 0.88, f"{rng.integers(24):02}:{rng.integers(60):02} h", style)
    tip = rng.uniform(0.25, 0.75, 2)
    tail = tip + rng.choice([-0.06, 0.08], 2)
    arrow = {"color": "white", "width": size / 8, "headwidth": size / 2, "headlength": size / 2}
    axes.annotate("", tuple(tip), tuple(tail), arrowprops=arrow)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    opacity = np.asarray(canvas.buffer_rgba())[:height, :width, 0] / 255
    return image + opacity * (1.2 * image.max() - image)


def add_seams(rng: Generator, image: Array) -> Array:
    """`image` (y, x) as three by three tiles, each with its own gain and darker corners, between black seams."""
    result = np.zeros_like(image)
    seam = rng.integers(1, 5)
    for rows in np.array_split(np.arange(image.shape[0]), 3):
        for columns in np.array_split(np.arange(image.shape[1]), 3):
            y, x = np.ix_(rows[seam:], columns[seam:])
            off_centre = ((y - y.mean()) / y.size) ** 2 + ((x - x.mean()) / x.size) ** 2
            result[y, x] = image[y, x] * rng.uniform(0.92, 1.08) * (1 - 0.3 * off_centre)
    return result


ARTEFACTS: dict[str, Callable[[Generator, Array], Array]] = {
    "captioned": add_captions,
    "stitched": add_seams,
    "negative": lambda rng, image: image.max() - image,
}
