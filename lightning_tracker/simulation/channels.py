"""Fibres that run straight, and so look most like seams and bars."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array, resample
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure


class Channels(Structure):
    """Axons along the channels or stripes of a patterned dish, which mostly lies square to the camera."""

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Parallel fibres, and perhaps others at right angles."""
        radius = log_uniform(rng, 0.8, 6)
        brightness_noise = sometimes(rng, 0.6, 0.03, 0.3)
        dish_angle = sometimes(rng, 0.5, 0.01, 1.5)
        sway = sometimes(rng, 0.7, 0.3, 8)
        fibres = []
        for _ in range(int(log_uniform(rng, 1, 7))):
            angle = dish_angle + keep_or_zero(rng, np.pi / 2, chance=0.3)
            direction = np.array([0, np.sin(angle), np.cos(angle)])[-canvas.dims :]
            to_end = direction * self.size * rng.uniform(0.2, 1.2)
            points = resample(canvas.random_point(rng, 0.05) + np.array([-to_end, to_end]))
            for axis in (-2, -1):
                points[:, axis] += sway * smooth_noise(rng, len(points), 8 + 6 * sway)
            brightness = np.exp(brightness_noise * smooth_noise(rng, len(points), 10))
            fibres.append(Fibre(points, np.array(radius), brightness))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """A fluorescence image that is often saturated, which makes a fibre as even as a drawn line."""
        image = super().render(rng, canvas, fibres, difficulty * rng.random())
        background = np.median(image)
        peak = np.quantile(image, 0.999)
        return image.clip(max=background + (peak - background) * log_uniform(rng, 0.12, 1.5))
