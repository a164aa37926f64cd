"""Wide vessels with the capillaries that leave them, vessels that dive along z, and vessels that coil."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import check_within
from lightning_tracker.geometry import Array, is_in_box, normalise, resample, tangents
from lightning_tracker.simulation.angiograms import angiogram
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import (
    log_uniform,
    random_curve,
    random_direction,
    smooth_noise,
    sometimes,
    veer,
)
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.vessel import Vessel


class Arterioles(Vessel):
    """Trunks that keep their width, from whose sides far thinner vessels leave at about right angles.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a trunk, in pixels.
        tortuous: the share of scenes whose thin vessels meander or coil.
        dark: the share of scenes in which vessels are darker than the background, if they are flat.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths. There, some vessels run along z.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        size: int = 224,
        radius: tuple[float, float] = (3.0, 26.0),
        tortuous: float = 0.3,
        dark: float = 0.4,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 8.0),
    ) -> None:
        super().__init__(size, radius, dark, depth, anisotropy)
        check_within(0, 1, tortuous=tortuous)
        self.tortuous = tortuous

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One trunk or a few, their side branches, and thin vessels that pass by."""
        trunk_radius = log_uniform(rng, *self.radius)
        thin_radius = min(log_uniform(rng, 1, 5), trunk_radius / 1.5)
        diving_chance = sometimes(rng, 0.6, 0.3, 0.9) * (canvas.dims == 3)
        coiling_chance = 0.8 * (rng.random() < self.tortuous)
        branch_spacing = log_uniform(rng, 8 * thin_radius + 12, 130) * (1 + coiling_chance)
        unevenness = sometimes(rng, 0.6 * difficulty, 0.05, 0.35)
        thin_brightness = log_uniform(rng, 1 - 0.8 * difficulty, 1.2)
        fibres: list[Fibre] = []

        def add_vessel(start: Array, heading: Array, length: float, radius: float, parent: int | None = None) -> None:
            points = random_curve(rng, start, heading, length, step=12 + 3 * radius, bend=rng.uniform(0.02, 0.2))
            is_thin = radius < 1.4 * thin_radius
            if is_thin and rng.random() < coiling_chance:
                points = _coil(rng, points, radius, 0 if parent is None else fibres[parent].radius.max())
            count = len(points)
            radii = radius * np.exp(rng.uniform(0, 0.1) * smooth_noise(rng, count, 4 * radius))
            brightness = (thin_brightness if is_thin else 1) * log_uniform(rng, 0.75, 1.25)
            flicker = unevenness * smooth_noise(rng, count, 5 * radius)
            fibres.append(Fibre(points, radii, brightness * np.exp(flicker), parent))

        def add_passing_vessel(radius: float) -> None:
            heading = random_direction(rng, canvas.dims)
            if rng.random() < diving_chance:
                heading = veer(rng, np.array([rng.choice([-1.0, 1.0]), 0, 0]), abs(rng.normal(0, 0.25)))
            length = 1.6 * self.size + 4 * radius
            add_vessel(canvas.random_point(rng, 0.12) - heading * length / 2, heading, length, radius)

        trunk_count = 1 + rng.poisson(difficulty * min(2, 8 / trunk_radius))
        for number in range(trunk_count):
            add_passing_vessel(trunk_radius * (log_uniform(rng, 0.4, 1.1) if number else 1))
        for parent, trunk in enumerate(fibres[:trunk_count]):
            in_view = np.flatnonzero(is_in_box(trunk.points, canvas.extent))
            directions = tangents(trunk.points, 5)
            for node in rng.choice(in_view, rng.poisson(len(in_view) / branch_spacing)) if len(in_view) else ():
                heading = veer(rng, directions[node], rng.normal(np.pi / 2, 0.35))
                radius = min(thin_radius * log_uniform(rng, 0.75, 1.3), float(trunk.radius[node]))
                length = float(trunk.radius[node]) + 8 * radius + self.size * rng.uniform(0.15, 1)
                add_vessel(trunk.points[node], heading, length, radius, parent)
        for _ in range(int(sometimes(rng, 0.6 * difficulty, 1, 2 + 8 / thin_radius))):
            add_passing_vessel(thin_radius * log_uniform(rng, 0.75, 1.3))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An angiogram or, if the scene is flat, perhaps a photograph."""
        if canvas.dims == 2 and rng.random() < 0.4:
            return super().render(rng, canvas, fibres, difficulty)
        return angiogram(rng, canvas, fibres, difficulty * rng.random() ** 0.5)


def _coil(rng: Generator, points: Array, radius: float, straight: float) -> Array:
    """A vessel of this `radius` that meanders or winds around `points` (n, dims), after `straight` pixels."""
    count, dims = points.shape
    along = np.arange(count)
    wavelength = (4 + 4 * radius) * log_uniform(rng, 1.3, 5)
    irregularity = sometimes(rng, 0.7, 0.05, 0.3)
    phase = np.cumsum(2 * np.pi / wavelength * np.exp(irregularity * smooth_noise(rng, count, wavelength / 2)))
    phase += rng.uniform(0, 2 * np.pi)
    amplitude = wavelength * rng.uniform(0.12, 0.6) * np.exp(irregularity * smooth_noise(rng, count, wavelength))
    amplitude *= ((along - straight) / wavelength).clip(0, 1)
    directions = tangents(points, 5)
    side = veer(rng, directions[count // 2], np.pi / 2)
    sides = normalise(side - directions * (directions @ side)[:, None])
    offsets = sides * np.sin(phase)[:, None]
    if dims == 3:
        offsets += rng.random() * np.cross(directions, sides) * np.cos(phase)[:, None]
    return resample(points + amplitude[:, None] * offsets)
