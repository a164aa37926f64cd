"""The five synthetic conditions of Dai et al. 2019. Their settings are not published; these are ours."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import smooth_noise, spline_through
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

Condition = Literal["SI", "SI-RC", "SI-W", "SI-EN", "SI-SN"]


class Setting(NamedTuple):
    """The axon's `brightness` and its `radius` in pixels, and the `noise` and `shot` for `add_noise`."""

    brightness: float
    radius: float
    noise: float
    shot: float


SETTINGS = {
    "SI": Setting(1.0, 1.0, 0.15, 0.0),
    "SI-RC": Setting(0.5, 1.0, 0.15, 0.0),
    "SI-W": Setting(1.0, 2.5, 0.15, 0.0),
    "SI-EN": Setting(1.0, 1.0, 0.35, 0.0),
    "SI-SN": Setting(1.0, 1.0, 0.2, 1.0),
}
STEP_LENGTH = 2.0  # pixels
MAX_STEP_TURN = np.radians(8)
BORDER_WIDTH = 6.0  # pixels along the image's edge, at which the axon ends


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
        """One axon from near the border to near the border again. There is only one difficulty."""
        setting = SETTINGS[self.condition]
        step_count = int(1.5 * self.size / STEP_LENGTH)
        inward_angle = rng.uniform(0, 2 * np.pi)
        inward = np.array([np.sin(inward_angle), np.cos(inward_angle)])
        start = canvas.extent / 2 - (self.size / 2 - 2 * BORDER_WIDTH) * inward
        first_angle = inward_angle + rng.uniform(-0.4, 0.4)
        angles = first_angle + np.cumsum(rng.uniform(-MAX_STEP_TURN, MAX_STEP_TURN, step_count))
        knots = start + STEP_LENGTH * np.cumsum(np.column_stack([np.sin(angles), np.cos(angles)]), axis=0)
        is_outside = ((knots < BORDER_WIDTH) | (knots > canvas.extent - BORDER_WIDTH)).any(axis=1)
        if is_outside.any():
            knots = knots[: max(4, int(is_outside.argmax()))]
        points = spline_through(knots)
        brightness = setting.brightness * np.exp(0.15 * smooth_noise(rng, len(points), 6))
        return [Fibre(points, np.array(setting.radius), brightness)]

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of a Gaussian profile and noise."""
        setting = SETTINGS[self.condition]
        return add_noise(rng, canvas.tubes(fibres), setting.noise, setting.shot)
