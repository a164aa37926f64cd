"""Living cortex under a two-photon microscope: a mesh of faint axons, of which often only the boutons stand out."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.axon import Axon
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.imaging import add_noise, compress
from lightning_tracker.simulation.scene import Fibre, brightness_quantile


class Neuropil(Axon):
    """`Axon`'s fibres, in front of a crowd of others that are too dim to trace and whose boutons outshine them.

    In the other structures, a ridge beside much brighter spots is background texture. Here it is the fibre.
    """

    def __init__(self, radius: tuple[float, float] = (1.0, 3.2), size: int = 288) -> None:
        super().__init__(radius, size=size)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """`Axon`'s fibres and, with difficulty, up to twenty more that pass through, all dimmer than the first."""
        fibres = super().fibres(rng, canvas, 0.6 * difficulty)
        radius = float(np.median(fibres[0].radius))
        passing_axon = Axon((0.7 * radius, 1.2 * radius))
        count = int(difficulty * rng.uniform(2, 22 / max(radius, 1) ** 0.5))
        for _ in range(count):
            other = passing_axon.fibres(rng, canvas, difficulty)[0]
            shift = rng.uniform(-0.4, 0.4, 2) * canvas.extent
            fibres.append(Fibre(other.points + shift, other.radius, other.brightness * log_uniform(rng, 0.3, 0.8)))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of few photons, from 0 to 255, whose background is brighter than the fibres' contrast."""
        radius = float(np.median(fibres[0].radius))
        faint = brightness_quantile(fibres, 0.4)
        crowding = difficulty * float(canvas.extent.prod()) / (100 * radius) ** 2
        image = self._paint_fibres(rng, canvas, fibres, difficulty) + self.attachments(rng, canvas, fibres, difficulty)
        for _ in range(rng.integers(1, 4)):  # Layers at several depths add up.
            layer_radius = radius * rng.uniform(0.7, 1.4)
            layer = clutter.neuropil(rng, canvas, layer_radius, 3 + int(crowding * rng.uniform(8, 35)))
            image += faint * rng.uniform(1.5, 4) * layer
        bouton_brightness = log_uniform(rng, 0.8, 3)
        bouton_count = 2 + int(crowding * log_uniform(rng, 4, 40))
        image += bouton_brightness * clutter.specks(rng, canvas, radius, bouton_count)
        image += faint * sometimes(rng, 0.5 * difficulty, 0.2, 0.8) * clutter.wisps(rng, canvas, radius)
        image += faint * sometimes(rng, 0.7 * difficulty, 0.05, 0.2) * canvas.field(rng, radius * rng.uniform(1, 3))
        image += faint * clutter.haze(rng, canvas, radius)
        if rng.random() < 0.2 * difficulty:
            image += clutter.cells(rng, canvas, radius, canvas.random_point(rng)[None])
        noise = faint * radius / log_uniform(rng, 10 - 8 * difficulty, 11)
        noisy = add_noise(rng, image, noise, shot=rng.uniform(0.3, 1), grain=sometimes(rng, 0.3, 0.4, 0.8))
        grey = 255 * (noisy - noisy.min()) / np.ptp(noisy)
        return compress(grey, int(rng.integers(70, 96))) if rng.random() < 0.3 else grey
