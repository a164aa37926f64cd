"""Neurons in transmitted light: living and unstained, or filled with a dark stain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.simulation import clutter, optics
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.neuron import Neuron
from lightning_tracker.simulation.scene import Fibre, Scene, Soma, somata_of
from lightning_tracker.simulation.somata import paint_somata, random_outline


class Unstained(Neuron):
    """Living neurons among debris, in phase contrast, DIC or brightfield. Their fibres are neither bright nor dark.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's finest branches, in pixels.
    """

    def __init__(self, size: int = 224, radius: tuple[float, float] = (0.9, 5.5)) -> None:
        super().__init__(size, radius, axons=0, trunks=0)

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """As `Structure.scene`."""
        return replace(super().scene(seed, difficulty), unstained=True)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Mostly a cell with its soma in view, and few branches: young cells are sparse, and thickets show little."""
        fibres = super().fibres(rng, canvas, 0.8 * difficulty)
        if not somata_of(fibres):
            fibres = super().fibres(rng, canvas, 0.8 * difficulty)
        return fibres[: int(log_uniform(rng, 4, 70))]

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """One of the three kinds of optics, with dust in the light's path."""
        radius = float(np.median(np.concatenate([fibre.radius for fibre in fibres])))
        cells, debris = _thickness(rng, canvas, fibres, radius, difficulty), _debris(rng, canvas, radius, difficulty)
        phase = gaussian_filter(cells + debris, rng.uniform(0.4, 0.6 + 0.15 * radius)) * log_uniform(rng, 0.15, 1)
        kind = rng.random()
        if kind < 0.25:
            image = optics.phase_contrast(rng, phase, radius) * rng.choice([1, -1], p=[0.9, 0.1])
        elif kind < 0.55:
            image = optics.interference_contrast(rng, phase) - sometimes(rng, 0.3, 0.02, 0.2) * np.tanh(phase)
        else:
            image = optics.brightfield(rng, phase, radius, expit(2 * canvas.field(rng, 50)))
            image += sometimes(rng, 0.3, 0.1, 0.8) * image.std() * 8 * optics.interference_contrast(rng, phase)
        near = canvas.tubes(replace(fibre, brightness=np.ones(1)) for fibre in fibres) > 0.3
        contrast = np.quantile(np.abs(image - np.median(image))[near], 0.65) if near.any() else np.ptp(image)
        image = (image - np.median(image)) / (contrast + 1e-6) + _dust(rng, canvas, radius, difficulty)
        for size, most in ((rng.uniform(0.7, 2.5), 0.2), (3 * radius, 0.3), (rng.uniform(25, 90), 2)):
            image += sometimes(rng, 0.6 * difficulty, most / 8, most) * canvas.field(rng, size)
        noise = min(radius, 3) / log_uniform(rng, 14 - 9 * difficulty, 90)
        image = add_noise(rng, image, noise, grain=sometimes(rng, 0.4, 0.4, 1.2))
        limit = log_uniform(rng, 2, 8) if rng.random() < 0.4 else np.inf
        return image.clip(-limit, limit)


class Stained(Neuron):
    """Neurons filled with a precipitate, as by Golgi's method or DAB, in a thick section under a lamp.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's finest branches, in pixels.
    """

    def __init__(self, size: int = 224, radius: tuple[float, float] = (0.8, 5.0)) -> None:
        super().__init__(size, radius, axons=0)

    def is_dark(self, rng: Generator) -> bool:
        """Always."""
        return True

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """The light that is lost: to the cells, to other cells out of focus, to a counterstain and to the tissue."""
        radius = float(np.quantile(np.concatenate([fibre.radius for fibre in fibres]), 0.3))
        faint, usual = np.quantile(np.concatenate([fibre.brightness for fibre in fibres]), [0.15, 0.5]).tolist()
        density = self._cells(rng, canvas, fibres, radius, difficulty)
        density += faint * _debris(rng, canvas, radius, difficulty)
        if rng.random() < 0.6 * difficulty:
            deeper = clutter.neuropil(rng, canvas, radius, int(rng.integers(3, 12)))
            density += faint * 5 * gaussian_filter(deeper, radius * rng.uniform(2, 5))
        if rng.random() < 0.4 * difficulty:  # counterstained nuclei
            count = int(log_uniform(rng, 3, 120 / radius))
            sizes = radius * rng.uniform(2.5, 5) * rng.uniform(0.7, 1.3, count)
            density += faint * canvas.blobs(
                rng.random((count, 2)) * canvas.extent, sizes, rng.uniform(0.1, 0.8, count), 5
            )
        density += faint * rng.uniform(0.01, 0.15) * difficulty * canvas.field(rng, radius * log_uniform(rng, 0.7, 4))
        gain = log_uniform(rng, 0.2, 2.5) / usual
        light = np.exp(sometimes(rng, 0.7 * difficulty, 0.01, 0.15) * canvas.field(rng, rng.uniform(50, 150)))
        noise = min(gain * faint, 0.7) / log_uniform(rng, 20 - 14 * difficulty, 80)
        return add_noise(rng, 1 - light * np.exp(-gain * density), noise, grain=sometimes(rng, 0.5, 0.4, 1))


def _thickness(rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float, difficulty: float) -> Array:
    """Of the cells, about 1 on a fibre of `radius`. A soma is a dome or a plateau, full of organelles."""
    usual = float(np.median(np.concatenate([fibre.brightness for fibre in fibres])))
    roundness, unevenness = rng.uniform(0, 1), rng.uniform(0, 0.4)
    image = canvas.tubes(
        (
            replace(f, brightness=(f.radius / radius) ** roundness * (f.brightness / usual) ** unevenness)
            for f in fibres
        ),
        log_uniform(rng, 2, max(2.5, 1.8 * radius)),
    )
    image *= np.exp(sometimes(rng, 0.6 * difficulty, 0.04, 0.25) * canvas.field(rng, radius * rng.uniform(0.4, 2)))
    height, dome = log_uniform(rng, 1, 6), log_uniform(rng, 0.05, 1)
    for soma in somata_of(fibres):
        beyond = soma.beyond(canvas.positions())
        inside = expit(-beyond / rng.uniform(0.4, 1))
        body = 1 + (height - 1) * np.sqrt((-beyond / (dome * soma.radius)).clip(0, 1))
        for size in (max(0.8, radius * rng.uniform(0.3, 0.9)), soma.radius * rng.uniform(0.1, 0.3)):
            body += sometimes(rng, 0.8, 0.08, 0.6) * canvas.field(rng, size)
        nucleus = soma.centre + soma.radius * rng.normal(0, 0.12, 2)
        for share, most in ((rng.uniform(0.35, 0.6), -0.8), (rng.uniform(0.07, 0.15), 1.2)):  # and its nucleolus
            body += canvas.blobs(nucleus[None], np.array([share * soma.radius]), most * rng.random(1) ** 2, 6)
        image = np.maximum(image * (1 - 0.5 * inside), inside * body)
    return image


def _debris(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """Granules, dead cells and flat glia, beside fibres that are 1 thick."""
    image = canvas.blank()
    if count := int(sometimes(rng, 0.6 * difficulty, 1, 90 / radius)):
        image += clutter.specks(rng, canvas, radius, count)
    if rng.random() < 0.35 * difficulty:
        size, shapes = radius * log_uniform(rng, 1.5, 8), (random_outline(rng, np.empty(0)) for _ in range(2))
        dead = [Soma(canvas.random_point(rng), size * rng.uniform(0.6, 1.4), s, rng.uniform(0.5, 3)) for s in shapes]
        crumbs = sometimes(rng, 0.7, 0.2, 0.7) * canvas.field(rng, max(0.8, radius * rng.uniform(0.4, 1)))
        image += paint_somata(rng, canvas, dead) * (1 + crumbs).clip(min=0)
    if rng.random() < 0.12 * difficulty:
        image += 0.4 * clutter.cells(rng, canvas, 1.5 * radius, rng.random((2, 2)) * canvas.extent)
    return image


def _dust(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """The shadows and rings of dust that is far out of focus, beside fibres of contrast 1."""
    image, places = canvas.blank(), canvas.positions().astype(np.float32)
    for most, size, contrast in ((120, log_uniform(rng, 2, 7), 0.5), (8, radius * log_uniform(rng, 2, 9), 3.0)):
        for _ in range(int(sometimes(rng, 0.6 * difficulty, 1, most))):
            centre, own = canvas.random_point(rng), size * rng.uniform(0.6, 1.4)
            box = tuple(slice(max(0, int(at - 3 * own)), int(at + 3 * own) + 1) for at in centre)
            square = ((places[box] - centre) ** 2).sum(-1) / own**2
            rings = np.cos(5 * rng.random() ** 2 * square ** rng.uniform(0.7, 1) + rng.normal(0, 1))
            image[box] -= contrast * rng.uniform(-0.4, 1) * rings * np.exp(-0.6 * square)
    return image
