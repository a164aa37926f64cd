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
from lightning_tracker.simulation.scene import Fibre, Scene, Soma, brightness_quantile, list_somata, radius_quantile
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
        """As `Structure.scene`, with `unstained` set."""
        return replace(super().scene(seed, difficulty), unstained=True)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Mostly a cell with its soma in view, and few branches: young cells are sparse, and thickets show little."""
        fibres = super().fibres(rng, canvas, 0.8 * difficulty)
        if not list_somata(fibres):
            fibres = super().fibres(rng, canvas, 0.8 * difficulty)
        return fibres[: int(log_uniform(rng, 4, 70))]

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image in one of the three kinds of optics, with dust in the light's path."""
        radius = float(np.median(np.concatenate([fibre.radius for fibre in fibres])))
        cells = _paint_thickness(rng, canvas, fibres, radius, difficulty)
        debris = _paint_debris(rng, canvas, radius, difficulty)
        phase = gaussian_filter(cells + debris, rng.uniform(0.4, 0.6 + 0.15 * radius)) * log_uniform(rng, 0.15, 1)
        modality = rng.random()
        if modality < 0.25:
            image = optics.phase_contrast(rng, phase, radius) * rng.choice([1, -1], p=[0.9, 0.1])
        elif modality < 0.55:
            image = optics.interference_contrast(rng, phase) - sometimes(rng, 0.3, 0.02, 0.2) * np.tanh(phase)
        else:
            image = optics.brightfield(rng, phase, radius, tilt=expit(2 * canvas.field(rng, 50)))
            image += sometimes(rng, 0.3, 0.1, 0.8) * image.std() * 8 * optics.interference_contrast(rng, phase)

        # Dust, texture and noise are sized for a background of 0 and fibres of contrast 1.
        on_fibre = canvas.tubes(replace(fibre, brightness=np.ones(1)) for fibre in fibres) > 0.3
        centred = image - np.median(image)
        contrast = np.quantile(np.abs(centred)[on_fibre], 0.65) if on_fibre.any() else np.ptp(image)
        image = centred / (contrast + 1e-6) + _paint_dust(rng, canvas, radius, difficulty)
        for scale, max_contrast in ((rng.uniform(0.7, 2.5), 0.2), (3 * radius, 0.3), (rng.uniform(25, 90), 2)):
            image += sometimes(rng, 0.6 * difficulty, max_contrast / 8, max_contrast) * canvas.field(rng, scale)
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
        """True in every scene."""
        return True

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of the light lost to the cells, to other cells out of focus, to a counterstain and to the tissue."""
        radius = radius_quantile(fibres, 0.3)
        faint = brightness_quantile(fibres, 0.15)
        typical = brightness_quantile(fibres, 0.5)
        density = self._paint_cells(rng, canvas, fibres, radius, difficulty)
        density += faint * _paint_debris(rng, canvas, radius, difficulty)
        if rng.random() < 0.6 * difficulty:
            out_of_focus = clutter.neuropil(rng, canvas, radius, int(rng.integers(3, 12)))
            density += faint * 5 * gaussian_filter(out_of_focus, radius * rng.uniform(2, 5))
        if rng.random() < 0.4 * difficulty:  # A counterstain shows the nuclei.
            count = int(log_uniform(rng, 3, 120 / radius))
            sizes = radius * rng.uniform(2.5, 5) * rng.uniform(0.7, 1.3, count)
            centres = rng.random((count, 2)) * canvas.extent
            density += faint * canvas.blobs(centres, sizes, rng.uniform(0.1, 0.8, count), 5)
        density += faint * rng.uniform(0.01, 0.15) * difficulty * canvas.field(rng, radius * log_uniform(rng, 0.7, 4))
        absorption = log_uniform(rng, 0.2, 2.5) / typical
        illumination = np.exp(sometimes(rng, 0.7 * difficulty, 0.01, 0.15) * canvas.field(rng, rng.uniform(50, 150)))
        image = 1 - illumination * np.exp(-absorption * density)
        noise = min(absorption * faint, 0.7) / log_uniform(rng, 20 - 14 * difficulty, 80)
        return add_noise(rng, image, noise, grain=sometimes(rng, 0.5, 0.4, 1))


def _paint_thickness(rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float, difficulty: float) -> Array:
    """The cells' optical thickness: about 1 on a fibre of `radius`. A soma is a dome or a plateau, with organelles."""
    typical = float(np.median(np.concatenate([fibre.brightness for fibre in fibres])))
    roundness = rng.uniform(0, 1)
    unevenness = rng.uniform(0, 0.4)
    tubes = [
        replace(fibre, brightness=(fibre.radius / radius) ** roundness * (fibre.brightness / typical) ** unevenness)
        for fibre in fibres
    ]
    image = canvas.tubes(tubes, sharpness=log_uniform(rng, 2, max(2.5, 1.8 * radius)))
    image *= np.exp(sometimes(rng, 0.6 * difficulty, 0.04, 0.25) * canvas.field(rng, radius * rng.uniform(0.4, 2)))
    soma_height = log_uniform(rng, 1, 6)
    sloping_share = log_uniform(rng, 0.05, 1)
    for soma in list_somata(fibres):
        distance = soma.beyond(canvas.positions())
        inside = expit(-distance / rng.uniform(0.4, 1))
        thickness = 1 + (soma_height - 1) * np.sqrt((-distance / (sloping_share * soma.radius)).clip(0, 1))
        for scale in (max(0.8, radius * rng.uniform(0.3, 0.9)), soma.radius * rng.uniform(0.1, 0.3)):
            thickness += sometimes(rng, 0.8, 0.08, 0.6) * canvas.field(rng, scale)
        nucleus_centre = soma.centre + soma.radius * rng.normal(0, 0.12, 2)
        nucleus_radius = rng.uniform(0.35, 0.6) * soma.radius
        nucleolus_radius = rng.uniform(0.07, 0.15) * soma.radius
        for size, max_change in ((nucleus_radius, -0.8), (nucleolus_radius, 1.2)):
            thickness += canvas.blobs(nucleus_centre[None], np.array([size]), max_change * rng.random(1) ** 2, 6)
        image = np.maximum(image * (1 - 0.5 * inside), inside * thickness)
    return image


def _paint_debris(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """The thickness of granules, dead cells and flat glia, beside fibres that are 1 thick."""
    image = canvas.blank()
    if count := int(sometimes(rng, 0.6 * difficulty, 1, 90 / radius)):
        image += clutter.specks(rng, canvas, radius, count)
    if rng.random() < 0.35 * difficulty:
        size = radius * log_uniform(rng, 1.5, 8)
        dead_cells = []
        for _ in range(2):
            outline = random_outline(rng, np.empty(0))
            centre = canvas.random_point(rng)
            dead_cells.append(Soma(centre, size * rng.uniform(0.6, 1.4), outline, brightness=rng.uniform(0.5, 3)))
        texture = sometimes(rng, 0.7, 0.2, 0.7) * canvas.field(rng, max(0.8, radius * rng.uniform(0.4, 1)))
        image += paint_somata(rng, canvas, dead_cells) * (1 + texture).clip(min=0)
    if rng.random() < 0.12 * difficulty:
        image += 0.4 * clutter.cells(rng, canvas, 1.5 * radius, rng.random((2, 2)) * canvas.extent)
    return image


def _paint_dust(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
    """The shadows and rings of dust that is far out of focus, beside fibres of contrast 1."""
    image = canvas.blank()
    positions = canvas.positions().astype(np.float32)
    fine_size = log_uniform(rng, 2, 7)
    coarse_size = radius * log_uniform(rng, 2, 9)
    for max_count, typical_size, contrast in ((120, fine_size, 0.5), (8, coarse_size, 3.0)):
        for _ in range(int(sometimes(rng, 0.6 * difficulty, 1, max_count))):
            centre = canvas.random_point(rng)
            size = typical_size * rng.uniform(0.6, 1.4)
            box = tuple(slice(max(0, int(middle - 3 * size)), int(middle + 3 * size) + 1) for middle in centre)
            distance_squared = ((positions[box] - centre) ** 2).sum(-1) / size**2
            frequency = 5 * rng.random() ** 2
            rings = np.cos(frequency * distance_squared ** rng.uniform(0.7, 1) + rng.normal(0, 1))
            image[box] -= contrast * rng.uniform(-0.4, 1) * rings * np.exp(-0.6 * distance_squared)
    return image
