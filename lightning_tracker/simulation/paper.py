"""The five synthetic conditions of Dai et al. 2019. Their settings are not published; these are ours."""

from typing import Literal

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import smooth_noise, spline_through
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

Condition = Literal["SI", "SI-RC", "SI-W", "SI-EN", "SI-SN"]
# The axon's height, its σ in pixels, the noise's deviation on the background, and the share of that which is Poisson.
SETTINGS = {
    "SI": (1.0, 1.0, 0.15, 0.0),
    "SI-RC": (0.5, 1.0, 0.15, 0.0),
    "SI-W": (1.0, 2.5, 0.15, 0.0),
    "SI-EN": (1.0, 1.0, 0.35, 0.0),
    "SI-SN": (1.0, 1.0, 0.2, 1.0),
}
STEP, TURN, BORDER = 2.0, np.radians(8), 6.0


class PaperAxon(Structure):
    """One axon with both ends on the image: a spline through 2 px steps that turn by up to 8°.

    Args:
        condition: standard, reduced contrast, wide, extra noise or structured (Poisson) noise.
        size: the width and height of a scene, in pixels.
    """

    def __init__(self, condition: Condition = "SI", size: int = 128) -> None:
        super().__init__(size)
        self.condition = condition

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """From near the border to near the border again. There is only one difficulty."""
        height, sigma, _, _ = SETTINGS[self.condition]
        inward, steps = rng.uniform(0, 2 * np.pi), int(1.5 * self.size / STEP)
        start = canvas.extent / 2 - (self.size / 2 - 2 * BORDER) * np.array([np.sin(inward), np.cos(inward)])
        angle = inward + rng.uniform(-0.4, 0.4) + np.cumsum(rng.uniform(-TURN, TURN, steps))
        knots = start + STEP * np.cumsum(np.column_stack([np.sin(angle), np.cos(angle)]), axis=0)
        outside = ((knots < BORDER) | (knots > canvas.extent - BORDER)).any(axis=1)
        points = spline_through(knots[: max(4, int(outside.argmax())) if outside.any() else steps])
        return [Fibre(points, np.array(sigma), height * np.exp(0.15 * smooth_noise(rng, len(points), 6)))]

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """A Gaussian profile and noise."""
        return add_noise(rng, canvas.tubes(fibres), *SETTINGS[self.condition][2:])
