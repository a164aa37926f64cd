"""Fibres that run straight, and so look most like seams and bars."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, resample
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure


class Channels(Structure):
    """Axons along the channels or stripes of a patterned dish, which mostly lies square to the camera."""

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Parallel fibres, and perhaps others at right angles."""
        radius, flicker = log_uniform(rng, 0.8, 6), sometimes(rng, 0.6, 0.03, 0.3)
        angle, sway, fibres = sometimes(rng, 0.5, 0.01, 1.5), sometimes(rng, 0.7, 0.3, 8), []
        for _ in range(int(log_uniform(rng, 1, 7))):
            turn = angle + np.pi / 2 * (rng.random() < 0.3)
            half = np.array([0, np.sin(turn), np.cos(turn)])[-canvas.dims :] * self.size * rng.uniform(0.2, 1.2)
            points = resample(canvas.random_point(rng, 0.05) + np.array([-half, half]))
            for axis in (-2, -1):
                points[:, axis] += sway * smooth_noise(rng, len(points), 8 + 6 * sway)
            fibres.append(Fibre(points, np.array(radius), np.exp(flicker * smooth_noise(rng, len(points), 10))))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Often saturated, and so as even as a drawn line."""
        image = super().render(rng, canvas, fibres, difficulty * rng.random())
        low, high = np.median(image), np.quantile(image, 0.999)
        return image.clip(max=low + (high - low) * log_uniform(rng, 0.12, 1.5))
