"""A field of view anywhere in a hemisphere under dark-field light: its grey and white matter, and the tracer in them.

Lengths are in pixels of `PIXEL_SIZE`, and light is relative to the white matter's. The ranges were set by hand, widely
around one published figure: there, grey matter has 0.4 of that light, and a bundle adds 0.35 with a deviation of 0.17.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import expit

from lightning_tracker.bundles.simulation import PIXEL_SIZE
from lightning_tracker.geometry import Array
from lightning_tracker.metrics.detection import DENSE, MODERATE
from lightning_tracker.simulation import Canvas, Fibre, clutter, log_uniform, random_curve
from lightning_tracker.simulation.curves import random_direction, sometimes

MILLIMETRE = 1000 / PIXEL_SIZE
DIRECTIONS = 8  # that streaks are filtered in; those between are blends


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
    anatomy, area = _anatomy(rng, canvas), (side / MILLIMETRE) ** 2
    tracer, chart = _bundles(rng, canvas, anatomy, rng.poisson(area * rng.uniform(0.05, 0.45)))
    tracer += _terminal_fields(rng, canvas, anatomy) + _stray_fibres(rng, canvas, area)

    # Tracer is yellower than myelin, or about the same.
    yellow = rng.uniform(-0.1, 1.3)
    tracer_colour = np.exp(yellow * np.array([1, 0.1, -1]) * 0.6 + rng.normal(0, 0.08, 3))
    grey_colour = log_uniform(rng, 0.18, 0.9) * np.exp(rng.normal(0.1, 0.15) * np.array([1, 0, -1]))
    white = anatomy.white[..., None]
    light = white * _myelin(rng, canvas, anatomy)[..., None] + (1 - white) * _grey(rng, canvas)[..., None] * grey_colour
    light += tracer[..., None] * (tracer_colour / tracer_colour.mean())
    light *= (anatomy.brain * _shadows(rng, canvas, area))[..., None]
    rim = 4 * anatomy.brain * (1 - anatomy.brain) * sometimes(rng, 0.7, 0.2, 2)
    light += (rim + log_uniform(rng, 0.01, 0.08))[..., None]
    for blemish in _blemishes(rng, canvas, area):
        light += blemish[..., None] * tracer_colour ** rng.uniform(-0.3, 1.2)
    return light.astype(np.float32), chart


def _anatomy(rng: Generator, canvas: Canvas) -> Anatomy:
    """Masses or blades of white matter; in some fields, the brain's outline or a ventricle."""
    folds = canvas.field(rng, log_uniform(rng, 120, 450))
    rough = folds + rng.uniform(0, 0.06) * canvas.field(rng, 25)
    depth = -np.abs(rough - np.median(rough)) if rng.random() < 0.3 else rough
    slope = np.gradient(folds)
    grey = rng.uniform(-0.05, 0.88)  # its share of the field
    border = np.quantile(depth[::4, ::4], grey) if grey > 0 else depth.min() - 1
    depth = (depth - border) / np.hypot(*slope).mean()  # in about pixels
    if rng.random() < 0.65:  # blades that run out into the gyri, as narrow as a bundle
        blades = _lines(rng, canvas, int(rng.integers(1, 3 + canvas.shape[0] // 150)), 250, rng.uniform(18, 45), 0.08)
        depth = np.maximum(depth, 30 * np.log(blades / 0.35 + 1e-9))
    white, brain = expit(depth / log_uniform(rng, 1.5, 20)), canvas.blank() + 1
    if rng.random() < 0.35:
        outline = np.quantile(depth[::4, ::4], rng.uniform(0.03, 0.25))
        brain *= expit((depth - min(outline, -rng.uniform(40, 120))) / rng.uniform(0.7, 3))
    if rng.random() < 0.2:
        hollow = canvas.field(rng, log_uniform(rng, 80, 200))
        brain *= expit((np.quantile(hollow[::4, ::4], rng.uniform(0.85, 0.98)) - hollow) / 0.015)
    if rng.random() < 0.35:  # the striatum: unlabelled fascicles that cross grey matter
        fascicles = _streaks(rng, canvas, rng.uniform(0, np.pi) + 0.3 * folds, rng.uniform(3, 9), rng.uniform(8, 35))
        white = np.maximum(white, expit(5 * (fascicles - rng.uniform(0.6, 1.5))) * expit(4 * canvas.field(rng, 200)))
    course = np.arctan2(slope[1], -slope[0]) if rng.random() < 0.6 else rng.uniform(0, np.pi)
    return Anatomy(brain, white, course + rng.uniform(0.1, 0.7) * canvas.field(rng, log_uniform(rng, 50, 200)))


def _streaks(rng: Generator, canvas: Canvas, course: Array, width: float, length: float, sparse: float = 0) -> Array:
    """Noise of deviation 1, drawn out along `course`. With `sparse`, that share of the pixels makes all of it."""
    noise = rng.standard_normal(canvas.shape, np.float32)
    spectrum = fft.rfft2(np.abs(noise) * (rng.random(canvas.shape, np.float32) < sparse) if sparse else noise)
    down = fft.fftfreq(canvas.shape[0]).astype(np.float32)[:, None]
    right = fft.rfftfreq(canvas.shape[1]).astype(np.float32)
    result, place = canvas.blank(), (course * (DIRECTIONS / np.pi) % DIRECTIONS).astype(np.float32)
    for index in range(DIRECTIONS):
        sin, cos = (float(f(np.pi * index / DIRECTIONS)) for f in (np.sin, np.cos))
        spread = (length * (right * cos + down * sin)) ** 2 + (width * (down * cos - right * sin)) ** 2
        share = (np.abs(np.abs(place - index) - DIRECTIONS / 2) - DIRECTIONS / 2 + 1).clip(min=0)
        result += share * fft.irfft2(spectrum * np.exp(-(2 * np.pi**2 * spread).clip(max=30)), canvas.shape)
    return (result - result.mean()) / (result.std() or 1)


def _myelin(rng: Generator, canvas: Canvas, anatomy: Anatomy) -> Array:
    """Unlabelled white matter: streaked at two scales, and brighter in some tracts than in others."""
    width, course = log_uniform(rng, 0.4, 1.3), anatomy.course
    # Single myelinated fibres can stand out just as labelled ones do, and some cross the others.
    length, sparse = width * log_uniform(rng, 1, 16), sometimes(rng, 0.65, 0.004, 0.2)
    fine = _streaks(rng, canvas, course + sometimes(rng, 0.5, 0.1, 0.4) * canvas.field(rng, 6), width, length, sparse)
    if rng.random() < 0.4:
        fine += rng.uniform(0.2, 0.7) * _streaks(rng, canvas, course + rng.uniform(0.5, 2.6), width, length, sparse / 4)
    fine = fine * np.exp(sometimes(rng, 0.5, 0.1, 0.5) * canvas.field(rng, 1))  # beads
    coarse = _streaks(rng, canvas, course, log_uniform(rng, 1.5, 12), log_uniform(rng, 12, 60))
    strength = log_uniform(rng, 0.04, 0.2) * np.exp(rng.uniform(0, 0.25) * canvas.field(rng, 60))
    tracts = np.tanh(canvas.field(rng, log_uniform(rng, 40, 150)) * log_uniform(rng, 0.5, 4)) * rng.uniform(0, 0.18)
    return (1 + strength * fine).clip(min=0.2) * np.exp(rng.uniform(0, 0.11) * coarse + tracts)


def _grey(rng: Generator, canvas: Canvas) -> Array:
    grain = log_uniform(rng, 0.03, 0.25) * canvas.field(rng, log_uniform(rng, 0.6, 2.5))
    return np.exp(grain + rng.uniform(0, 0.2) * canvas.field(rng, log_uniform(rng, 15, 100)))


def _speckle(rng: Generator, shape: tuple[int, ...], width: float, length: float) -> Array:
    """Dots, or dashes along the second axis, of mean 0 and deviation 1: few and bright, or many that merge."""
    chance = min(1.0, log_uniform(rng, 0.06, 2) / (2 * np.pi * width * length))
    dots = (rng.random(shape, np.float32) < chance) * rng.lognormal(0, 0.4, shape).astype(np.float32)
    dashes = ndimage.gaussian_filter(dots, (width, length), truncate=2.5)
    dashes *= np.exp(rng.uniform(0, 0.5) * Canvas(shape, (1.0, 1.0)).field(rng, 1))  # beads
    return (dashes - dashes.mean()) / (dashes.std() or 1)


def _bundles(rng: Generator, canvas: Canvas, anatomy: Anatomy, count: int) -> tuple[Array, NDArray[np.uint8]]:
    """The tracer's light in up to `count` bundles, and their chart. White matter is widened to hold them."""
    light, chart = canvas.blank(), np.zeros(canvas.shape, np.uint8)
    places = np.argwhere((anatomy.white * anatomy.brain)[::8, ::8] > 0.85) * 8
    gain, width, softness = log_uniform(rng, 0.28, 1.1), log_uniform(rng, 0.45, 1.3), log_uniform(rng, 0.03, 0.2)
    grainy = log_uniform(rng, 0.25, 1.3)
    for centre in rng.choice(places, count) if len(places) else ():
        area, aspect = log_uniform(rng, 0.3, 1.2 if rng.random() < 0.75 else 3.5), log_uniform(rng, 1.1, 9)
        half = MILLIMETRE * np.sqrt(area / np.pi * np.array([1 / aspect, aspect]))
        reach = int(1.4 * half[1] + 25)
        box = tuple(slice(max(0, c - reach), min(n, c + reach)) for c, n in zip(centre, canvas.shape, strict=True))
        part = Canvas(chart[box].shape, canvas.spacing)
        y, x = (np.arange(b.start, b.stop, dtype=np.float32) - c for b, c in zip(box, centre, strict=True))
        angle = float(anatomy.course[tuple(centre)] + rng.normal(0, 0.2 if rng.random() < 0.6 else 2))
        along = y[:, None] * np.sin(angle) + x * np.cos(angle)
        across = y[:, None] * np.cos(angle) - x * np.sin(angle) - rng.uniform(-0.4, 0.4) * along**2 / half[1]
        across = across * np.exp(rng.uniform(-0.4, 0.4) * np.tanh(along / half[1]))  # it fans out
        power = rng.uniform(1.7, 3.5)
        radius = (np.abs(across / half[0]) ** power + np.abs(along / half[1]) ** power) ** (1 / power)
        radius = radius * np.exp(rng.uniform(0.02, 0.15) * part.field(rng, log_uniform(rng, 8, 40)))
        inside = radius < 1
        if chart[box][radius < 1.4].any() or (anatomy.brain[box][inside] < 0.9).any():
            continue

        length = width * log_uniform(rng, 1, 4 if rng.random() < 0.35 else 22)
        slant = rng.normal(0, 0.4) * (rng.random() < 0.3)
        fibres = across + slant * along + rng.uniform(0, 2.5) * part.field(rng, 18)
        frame = (int(5 * half[0]) + 16, int(3 * half[1]) + 16)
        texture = _speckle(rng, frame, width, length) + rng.uniform(0, 0.8) * _speckle(rng, frame, width, width)
        texture = ndimage.map_coordinates(
            texture / (texture.std() or 1), [fibres + frame[0] / 2, along + frame[1] / 2], order=1, mode="mirror"
        )
        strands = Canvas((frame[0], 1), (1.0, 1.0)).field(rng, log_uniform(rng, 2, 8))[:, 0]
        uneven = rng.uniform(0, 0.4) * np.interp(fibres + frame[0] / 2, np.arange(frame[0]), strands)
        uneven += rng.uniform(0, 0.25) * part.field(rng, 15)
        kind = DENSE if rng.random() < 0.5 else MODERATE
        strength = gain * (rng.uniform(0.9, 1.4) if kind == DENSE else rng.uniform(0.5, 0.85))
        profile = expit((1 - radius) / softness) * np.exp(
            uneven - rng.uniform(0, 0.5) * (radius.clip(max=1) ** 2 - 0.5)
        )
        light[box] += strength * profile * (1 + grainy * texture).clip(min=0)
        chart[box][inside] = kind
        anatomy.white[box] = np.maximum(anatomy.white[box], expit((1.15 - radius) / 0.06))
    return light, chart


def _terminal_fields(rng: Generator, canvas: Canvas, anatomy: Anatomy) -> Array:
    """Tracer in grey matter: patches of grains and tangles, which are not charted."""
    if rng.random() < 0.25:
        return canvas.blank()
    patches = expit((canvas.field(rng, log_uniform(rng, 30, 100)) - rng.uniform(0.3, 1.3)) * log_uniform(rng, 3, 12))
    if rng.random() < 0.5 and len(places := np.argwhere(anatomy.white[::8, ::8] < 0.02) * 8):  # compact ones
        count = 1 + len(places) // 500
        patches = canvas.blobs(rng.choice(places, count), rng.uniform(20, 50, count), np.ones(count), rng.uniform(2, 5))
    width = log_uniform(rng, 0.45, 1.2)
    course = canvas.field(rng, log_uniform(rng, 4, 20)) * 2
    tangles = _streaks(rng, canvas, course, width, width * log_uniform(rng, 1, 6), log_uniform(rng, 0.01, 0.2))
    grey = (1 - 2 * ndimage.uniform_filter(anatomy.white, 25)).clip(min=0)
    return log_uniform(rng, 0.15, 1.0) * patches * grey * (1 + log_uniform(rng, 0.25, 1.2) * tangles).clip(min=0)


def _lines(rng: Generator, canvas: Canvas, count: int, length: float, radius: float, bend: float) -> Array:
    curves = (
        random_curve(
            rng, canvas.random_point(rng), random_direction(rng, 2), length * rng.uniform(0.4, 1.6), step=10, bend=bend
        )
        for _ in range(count)
    )
    return canvas.tubes(
        Fibre(c, np.array(radius * rng.uniform(0.8, 1.3)), np.array(rng.uniform(0.4, 1))) for c in curves
    )


def _stray_fibres(rng: Generator, canvas: Canvas, area: float) -> Array:
    count = rng.poisson(area * sometimes(rng, 0.7, 0.2, 4))
    return log_uniform(rng, 0.2, 1.2) * _lines(rng, canvas, count, log_uniform(rng, 20, 80), 0.65, 0.2)


def _shadows(rng: Generator, canvas: Canvas, area: float) -> Array:
    """A factor: uneven thickness and stain, empty vessels, and tears."""
    count = rng.poisson(area * sometimes(rng, 0.7, 0.2, 3))
    holes = canvas.blobs(rng.random((count, 2)) * canvas.extent, rng.lognormal(0.9, 0.5, count), np.ones(count), 4)
    holes = np.maximum(holes, _lines(rng, canvas, rng.poisson(area * 0.08), 90, log_uniform(rng, 1, 4), 0.1))
    walls = 4 * holes * (1 - holes) * sometimes(rng, 0.5, 0.3, 1.5)
    return (1 - 0.9 * holes + walls) * np.exp(rng.uniform(0, 0.2) * canvas.field(rng, log_uniform(rng, 100, 400)))


def _blemishes(rng: Generator, canvas: Canvas, area: float) -> list[Array]:
    """Light that is not the tissue's: glare, dust, scratches and folds."""
    count = rng.poisson(area * 0.05)
    sizes, heights = rng.uniform(12, 55, count), np.exp(rng.uniform(-1.6, 0.4, count))
    glare = canvas.blobs(rng.random((count, 2)) * canvas.extent, sizes, heights, rng.uniform(2, 4))
    dust = clutter.specks(rng, canvas, log_uniform(rng, 0.6, 2), rng.poisson(area * log_uniform(rng, 0.3, 15)))
    scratches = _lines(rng, canvas, rng.poisson(area * 0.05), 150, log_uniform(rng, 0.6, 2), 0.03)
    fold = _lines(rng, canvas, rng.poisson(area * 0.015), 300, log_uniform(rng, 3, 12), 0.03)
    return [glare, 1.5 * dust + log_uniform(rng, 0.3, 2) * scratches, log_uniform(rng, 0.3, 1.5) * fold]
