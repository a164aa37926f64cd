"""A field of view anywhere in a hemisphere under dark-field light: its grey and white matter, and the tracer in them.

Lengths are in pixels of `PIXEL_SIZE`, and light is relative to the white matter's. The ranges were set by hand, widely
around one published figure: there, grey matter has 0.4 of that light, and a bundle adds 0.35 with a deviation of 0.17.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import expit

from lightning_tracker.bundles.simulation import PIXEL_SIZE
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.tiles import Box, box_between
from lightning_tracker.metrics.detection import DENSE, MODERATE
from lightning_tracker.simulation import Canvas, Fibre, clutter, log_uniform, random_curve
from lightning_tracker.simulation.curves import random_direction, sometimes

PIXELS_PER_MM = 1000 / PIXEL_SIZE
STREAK_DIRECTIONS = 8  # streaks are filtered along so many directions; those between are blends


@dataclass
class Anatomy:
    """Maps (y, x) of a field.

    Attributes:
        brain: 1 on tissue, and 0 on the slide and in ventricles.
        white: 1 in white matter, and 0 in grey.
        course: the direction of the white matter's fibres, in radians from x towards y.
    """

    brain: Array
    white: Array
    course: Array


def draw_tissue(rng: Generator, side: int) -> tuple[Array, NDArray[np.uint8]]:
    """The light (side, side, 3) of one field, and its chart."""
    canvas = Canvas((side, side), (1.0, 1.0))
    area = (side / PIXELS_PER_MM) ** 2  # mm²
    anatomy = _draw_anatomy(rng, canvas)
    bundle_count = rng.poisson(area * rng.uniform(0.05, 0.45))
    tracer, chart = _draw_bundles(rng, canvas, anatomy, bundle_count)
    tracer += _draw_terminal_fields(rng, canvas, anatomy) + _draw_stray_fibres(rng, canvas, area)

    # Tracer is yellower than myelin, or about the same.
    yellow = rng.uniform(-0.1, 1.3)
    tracer_colour = np.exp(yellow * np.array([1, 0.1, -1]) * 0.6 + rng.normal(0, 0.08, 3))
    grey_colour = log_uniform(rng, 0.18, 0.9) * np.exp(rng.normal(0.1, 0.15) * np.array([1, 0, -1]))
    white = anatomy.white[..., None]
    myelin = _draw_myelin(rng, canvas, anatomy)[..., None]
    grey_matter = _draw_grey_matter(rng, canvas)[..., None]
    light = white * myelin + (1 - white) * grey_matter * grey_colour
    light += tracer[..., None] * (tracer_colour / tracer_colour.mean())
    light *= (anatomy.brain * _draw_shadows(rng, canvas, area))[..., None]
    rim = 4 * anatomy.brain * (1 - anatomy.brain) * sometimes(rng, 0.7, 0.2, 2)
    light += (rim + log_uniform(rng, 0.01, 0.08))[..., None]
    for blemish in _draw_blemishes(rng, canvas, area):
        light += blemish[..., None] * tracer_colour ** rng.uniform(-0.3, 1.2)
    return light.astype(np.float32), chart


def _draw_anatomy(rng: Generator, canvas: Canvas) -> Anatomy:
    """Masses or blades of white matter; in some fields, the brain's outline or a ventricle."""
    folds = canvas.field(rng, log_uniform(rng, 120, 450))
    rough = folds + rng.uniform(0, 0.06) * canvas.field(rng, 25)
    depth = -np.abs(rough - np.median(rough)) if rng.random() < 0.3 else rough
    slope = np.gradient(folds)
    grey_share = rng.uniform(-0.05, 0.88)
    border = np.quantile(depth[::4, ::4], grey_share) if grey_share > 0 else depth.min() - 1
    depth = (depth - border) / np.hypot(*slope).mean()  # about the distance into the white matter, in pixels
    if rng.random() < 0.65:  # blades that run out into the gyri, as narrow as a bundle
        count = int(rng.integers(1, 3 + canvas.shape[0] // 150))
        blades = _draw_lines(rng, canvas, count, length=250, radius=rng.uniform(18, 45), bend=0.08)
        depth = np.maximum(depth, 30 * np.log(blades / 0.35 + 1e-9))
    white = expit(depth / log_uniform(rng, 1.5, 20))

    brain = canvas.blank() + 1
    if rng.random() < 0.35:
        outline = np.quantile(depth[::4, ::4], rng.uniform(0.03, 0.25))
        outline = min(outline, -rng.uniform(40, 120))
        brain *= expit((depth - outline) / rng.uniform(0.7, 3))
    if rng.random() < 0.2:
        ventricle = canvas.field(rng, log_uniform(rng, 80, 200))
        wall = np.quantile(ventricle[::4, ::4], rng.uniform(0.85, 0.98))
        brain *= expit((wall - ventricle) / 0.015)
    if rng.random() < 0.35:  # the striatum: unlabelled fascicles that cross grey matter
        direction = rng.uniform(0, np.pi) + 0.3 * folds
        streaks = _draw_streaks(rng, canvas, direction, width=rng.uniform(3, 9), length=rng.uniform(8, 35))
        fascicles = expit(5 * (streaks - rng.uniform(0.6, 1.5)))
        white = np.maximum(white, fascicles * expit(4 * canvas.field(rng, 200)))
    course = np.arctan2(slope[1], -slope[0]) if rng.random() < 0.6 else rng.uniform(0, np.pi)
    course = course + rng.uniform(0.1, 0.7) * canvas.field(rng, log_uniform(rng, 50, 200))
    return Anatomy(brain, white, course)


def _draw_streaks(
    rng: Generator, canvas: Canvas, course: Array, width: float, length: float, sparse: float = 0
) -> Array:
    """Noise (y, x) of deviation 1, drawn out along `course`. With `sparse`, that share of the pixels makes it all."""
    noise = rng.standard_normal(canvas.shape, np.float32)
    if sparse:
        noise = np.abs(noise) * (rng.random(canvas.shape, np.float32) < sparse)
    spectrum = fft.rfft2(noise)
    frequency_y = fft.fftfreq(canvas.shape[0]).astype(np.float32)[:, None]
    frequency_x = fft.rfftfreq(canvas.shape[1]).astype(np.float32)
    direction = (course * (STREAK_DIRECTIONS / np.pi) % STREAK_DIRECTIONS).astype(np.float32)
    half_circle = STREAK_DIRECTIONS / 2
    streaks = canvas.blank()
    for index in range(STREAK_DIRECTIONS):
        angle = np.pi * index / STREAK_DIRECTIONS
        sin = float(np.sin(angle))
        cos = float(np.cos(angle))
        along = frequency_x * cos + frequency_y * sin
        across = frequency_y * cos - frequency_x * sin
        spread = (length * along) ** 2 + (width * across) ** 2
        gaussian = np.exp(-(2 * np.pi**2 * spread).clip(max=30))
        # A pixel's weight falls from 1 at this direction to 0 at the next, around the circle of directions.
        weight = (np.abs(np.abs(direction - index) - half_circle) - half_circle + 1).clip(min=0)
        streaks += weight * fft.irfft2(spectrum * gaussian, canvas.shape)
    return (streaks - streaks.mean()) / (streaks.std() or 1)


def _draw_myelin(rng: Generator, canvas: Canvas, anatomy: Anatomy) -> Array:
    """The light (y, x) of unlabelled white matter: streaked at two scales, and brighter in some tracts than others."""
    course = anatomy.course
    # Single myelinated fibres can stand out just as labelled ones do, and some cross the others.
    width = log_uniform(rng, 0.4, 1.3)
    length = width * log_uniform(rng, 1, 16)
    sparse = sometimes(rng, 0.65, 0.004, 0.2)
    waviness = sometimes(rng, 0.5, 0.1, 0.4) * canvas.field(rng, 6)
    fine = _draw_streaks(rng, canvas, course + waviness, width, length, sparse)
    if rng.random() < 0.4:
        weight = rng.uniform(0.2, 0.7)
        fine += weight * _draw_streaks(rng, canvas, course + rng.uniform(0.5, 2.6), width, length, sparse / 4)
    beads = np.exp(sometimes(rng, 0.5, 0.1, 0.5) * canvas.field(rng, 1))
    fine = fine * beads
    coarse = _draw_streaks(rng, canvas, course, width=log_uniform(rng, 1.5, 12), length=log_uniform(rng, 12, 60))
    strength = log_uniform(rng, 0.04, 0.2) * np.exp(rng.uniform(0, 0.25) * canvas.field(rng, 60))
    tracts = np.tanh(canvas.field(rng, log_uniform(rng, 40, 150)) * log_uniform(rng, 0.5, 4)) * rng.uniform(0, 0.18)
    return (1 + strength * fine).clip(min=0.2) * np.exp(rng.uniform(0, 0.11) * coarse + tracts)


def _draw_grey_matter(rng: Generator, canvas: Canvas) -> Array:
    """A factor (y, x) of about 1: the grain of grey matter, and its slow changes."""
    grain = log_uniform(rng, 0.03, 0.25) * canvas.field(rng, log_uniform(rng, 0.6, 2.5))
    return np.exp(grain + rng.uniform(0, 0.2) * canvas.field(rng, log_uniform(rng, 15, 100)))


def _draw_speckle(rng: Generator, shape: tuple[int, ...], width: float, length: float) -> Array:
    """Dots, or dashes along the second axis, of mean 0 and deviation 1: few and bright, or many that merge."""
    density = min(1.0, log_uniform(rng, 0.06, 2) / (2 * np.pi * width * length))
    dots = (rng.random(shape, np.float32) < density) * rng.lognormal(0, 0.4, shape).astype(np.float32)
    dashes = ndimage.gaussian_filter(dots, (width, length), truncate=2.5)
    beads = np.exp(rng.uniform(0, 0.5) * Canvas(shape, (1.0, 1.0)).field(rng, 1))
    dashes *= beads
    return (dashes - dashes.mean()) / (dashes.std() or 1)


class _Outline(NamedTuple):
    """Where a bundle lies.

    Attributes:
        box: the part of the field that holds it, which the three maps cover.
        semi_axes: (2,), across and along it.
        across: each pixel's distance from its bent long axis.
        along: each pixel's distance from its middle, along that axis.
        radius: 0 at its middle, and 1 on its outline.
    """

    box: Box
    semi_axes: Array
    across: Array
    along: Array
    radius: Array


def _draw_bundles(rng: Generator, canvas: Canvas, anatomy: Anatomy, count: int) -> tuple[Array, NDArray[np.uint8]]:
    """The tracer's light in up to `count` bundles, and their chart. White matter is widened to hold them."""
    light = canvas.blank()
    chart = np.zeros(canvas.shape, np.uint8)
    gain = log_uniform(rng, 0.28, 1.1)
    fibre_width = log_uniform(rng, 0.45, 1.3)
    softness = log_uniform(rng, 0.03, 0.2)
    graininess = log_uniform(rng, 0.25, 1.3)
    candidates = np.argwhere((anatomy.white * anatomy.brain)[::8, ::8] > 0.85) * 8
    if not len(candidates):
        return light, chart
    for centre in rng.choice(candidates, count):
        outline = _draw_outline(rng, anatomy, centre)
        box = outline.box
        radius = outline.radius
        inside = radius < 1
        if chart[box][radius < 1.4].any() or (anatomy.brain[box][inside] < 0.9).any():
            continue
        texture, unevenness = _draw_bundle_texture(rng, outline, fibre_width)
        kind = DENSE if rng.random() < 0.5 else MODERATE
        strength = gain * (rng.uniform(0.9, 1.4) if kind == DENSE else rng.uniform(0.5, 0.85))
        falloff = rng.uniform(0, 0.5) * (radius.clip(max=1) ** 2 - 0.5)
        profile = expit((1 - radius) / softness) * np.exp(unevenness - falloff)
        light[box] += strength * profile * (1 + graininess * texture).clip(min=0)
        chart[box][inside] = kind
        anatomy.white[box] = np.maximum(anatomy.white[box], expit((1.15 - radius) / 0.06))
    return light, chart


def _draw_outline(rng: Generator, anatomy: Anatomy, centre: Indices) -> _Outline:
    """A bent and ragged superellipse around `centre` that fans out, and mostly follows the white matter's course."""
    max_area = 1.2 if rng.random() < 0.75 else 3.5
    area = log_uniform(rng, 0.3, max_area)  # mm²
    aspect = log_uniform(rng, 1.1, 9)
    semi_axes = PIXELS_PER_MM * np.sqrt(area / np.pi * np.array([1 / aspect, aspect]))
    half_width, half_length = semi_axes
    reach = int(1.4 * half_length + 25)
    box = box_between((centre - reach).clip(min=0), np.minimum(centre + reach, anatomy.white.shape))
    y = np.arange(box[0].start, box[0].stop, dtype=np.float32)[:, None] - centre[0]
    x = np.arange(box[1].start, box[1].stop, dtype=np.float32) - centre[1]

    angle_deviation = 0.2 if rng.random() < 0.6 else 2
    angle = float(anatomy.course[*centre] + rng.normal(0, angle_deviation))
    along = y * np.sin(angle) + x * np.cos(angle)
    bend = rng.uniform(-0.4, 0.4) * along**2 / half_length
    fan = np.exp(rng.uniform(-0.4, 0.4) * np.tanh(along / half_length))
    across = (y * np.cos(angle) - x * np.sin(angle) - bend) * fan
    power = rng.uniform(1.7, 3.5)
    radius = (np.abs(across / half_width) ** power + np.abs(along / half_length) ** power) ** (1 / power)
    raggedness = rng.uniform(0.02, 0.15) * Canvas(radius.shape, (1.0, 1.0)).field(rng, log_uniform(rng, 8, 40))
    return _Outline(box, semi_axes, across, along, radius * np.exp(raggedness))


def _draw_bundle_texture(rng: Generator, outline: _Outline, width: float) -> tuple[Array, Array]:
    """Two maps over the box of `outline`: fibres of this `width`, and the logarithm of slower changes in brightness."""
    canvas = Canvas(outline.radius.shape, (1.0, 1.0))
    max_elongation = 4 if rng.random() < 0.35 else 22
    length = width * log_uniform(rng, 1, max_elongation)
    slant = rng.normal(0, 0.4)
    if rng.random() >= 0.3:
        slant = 0
    across_fibres = outline.across + slant * outline.along + rng.uniform(0, 2.5) * canvas.field(rng, 18)

    # The fibres are drawn straight, on a sheet that is then bent to follow the bundle.
    half_width, half_length = outline.semi_axes
    shape = int(5 * half_width) + 16, int(3 * half_length) + 16
    rows = across_fibres + shape[0] / 2
    columns = outline.along + shape[1] / 2
    sheet = _draw_speckle(rng, shape, width, length) + rng.uniform(0, 0.8) * _draw_speckle(rng, shape, width, width)
    texture = ndimage.map_coordinates(sheet / (sheet.std() or 1), [rows, columns], order=1, mode="mirror")

    fascicles = Canvas((shape[0], 1), (1.0, 1.0)).field(rng, log_uniform(rng, 2, 8))[:, 0]
    unevenness = rng.uniform(0, 0.4) * np.interp(rows, np.arange(shape[0]), fascicles)
    unevenness += rng.uniform(0, 0.25) * canvas.field(rng, 15)
    return texture, unevenness


def _draw_terminal_fields(rng: Generator, canvas: Canvas, anatomy: Anatomy) -> Array:
    """The light (y, x) of tracer in grey matter: patches of grains and tangles, which are not charted."""
    if rng.random() < 0.25:
        return canvas.blank()
    field = canvas.field(rng, log_uniform(rng, 30, 100))
    patches = expit((field - rng.uniform(0.3, 1.3)) * log_uniform(rng, 3, 12))
    compact = rng.random() < 0.5
    candidates = np.argwhere(anatomy.white[::8, ::8] < 0.02) * 8
    if compact and len(candidates):
        count = 1 + len(candidates) // 500
        centres = rng.choice(candidates, count)
        patches = canvas.blobs(centres, rng.uniform(20, 50, count), np.ones(count), rng.uniform(2, 5))
    width = log_uniform(rng, 0.45, 1.2)
    course = canvas.field(rng, log_uniform(rng, 4, 20)) * 2
    length = width * log_uniform(rng, 1, 6)
    tangles = _draw_streaks(rng, canvas, course, width, length, sparse=log_uniform(rng, 0.01, 0.2))
    grey = (1 - 2 * ndimage.uniform_filter(anatomy.white, 25)).clip(min=0)
    return log_uniform(rng, 0.15, 1.0) * patches * grey * (1 + log_uniform(rng, 0.25, 1.2) * tangles).clip(min=0)


def _draw_lines(rng: Generator, canvas: Canvas, count: int, length: float, radius: float, bend: float) -> Array:
    """A map (y, x) of `count` random curves, of about this `length` and `radius`, and a brightness of up to 1."""
    lines = []
    for _ in range(count):
        start = canvas.random_point(rng)
        heading = random_direction(rng, 2)
        curve = random_curve(rng, start, heading, length * rng.uniform(0.4, 1.6), step=10, bend=bend)
        lines.append(Fibre(curve, np.array(radius * rng.uniform(0.8, 1.3)), np.array(rng.uniform(0.4, 1))))
    return canvas.tubes(lines)


def _draw_stray_fibres(rng: Generator, canvas: Canvas, area: float) -> Array:
    """The light (y, x) of single labelled fibres, in a field of `area` mm²."""
    count = rng.poisson(area * sometimes(rng, 0.7, 0.2, 4))
    brightness = log_uniform(rng, 0.2, 1.2)
    return brightness * _draw_lines(rng, canvas, count, length=log_uniform(rng, 20, 80), radius=0.65, bend=0.2)


def _draw_shadows(rng: Generator, canvas: Canvas, area: float) -> Array:
    """A factor (y, x) for a field of `area` mm²: uneven thickness and stain, empty vessels, and tears."""
    count = rng.poisson(area * sometimes(rng, 0.7, 0.2, 3))
    centres = rng.random((count, 2)) * canvas.extent
    vessels = canvas.blobs(centres, rng.lognormal(0.9, 0.5, count), np.ones(count), 4)
    tears = _draw_lines(rng, canvas, rng.poisson(area * 0.08), length=90, radius=log_uniform(rng, 1, 4), bend=0.1)
    holes = np.maximum(vessels, tears)
    walls = 4 * holes * (1 - holes) * sometimes(rng, 0.5, 0.3, 1.5)
    return (1 - 0.9 * holes + walls) * np.exp(rng.uniform(0, 0.2) * canvas.field(rng, log_uniform(rng, 100, 400)))


def _draw_blemishes(rng: Generator, canvas: Canvas, area: float) -> list[Array]:
    """Maps (y, x) of light that is not the tissue's, in a field of `area` mm²: glare, dust with scratches, folds."""
    count = rng.poisson(area * 0.05)
    sizes = rng.uniform(12, 55, count)
    heights = np.exp(rng.uniform(-1.6, 0.4, count))
    glare = canvas.blobs(rng.random((count, 2)) * canvas.extent, sizes, heights, rng.uniform(2, 4))
    dust = clutter.specks(rng, canvas, log_uniform(rng, 0.6, 2), rng.poisson(area * log_uniform(rng, 0.3, 15)))
    scratch_count = rng.poisson(area * 0.05)
    scratches = _draw_lines(rng, canvas, scratch_count, length=150, radius=log_uniform(rng, 0.6, 2), bend=0.03)
    fold_count = rng.poisson(area * 0.015)
    folds = _draw_lines(rng, canvas, fold_count, length=300, radius=log_uniform(rng, 3, 12), bend=0.03)
    return [glare, 1.5 * dust + log_uniform(rng, 0.3, 2) * scratches, log_uniform(rng, 0.3, 1.5) * folds]
