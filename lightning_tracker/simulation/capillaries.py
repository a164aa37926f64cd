"""The microvessels of a tissue under a fluorescence microscope."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array, resample, tangents, within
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
from lightning_tracker.simulation.plexus import plexus
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

WIDEST = 32.0  # radius in pixels


class Capillaries(Structure):
    """A bed of winding capillaries that branch, rejoin and cross, with larger vessels among them.

    Their plasma or their walls are stained, and they fade where they leave the imaged depth.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's capillaries, in pixels.
        meshes: the share of scenes whose capillaries form a closed network.
        depth: 0 for projections; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

    def __init__(
        self,
        size: int = 256,
        radius: tuple[float, float] = (1.1, 8.0),
        meshes: float = 0.0,
        depth: int = 0,
        anisotropy: tuple[float, float] = (1.0, 10.0),
    ) -> None:
        super().__init__(size, depth, anisotropy)
        check_ranges(radius=radius)
        check_within(0, 1, meshes=meshes)
        self.radius, self.meshes = radius, meshes

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Vessels that pass through the field, and branches of them; a branch may end in another vessel."""
        radius, bend = log_uniform(rng, *self.radius), log_uniform(rng, 0.05, 0.2 + 0.3 * difficulty)
        unevenness, depths = sometimes(rng, 0.8 * difficulty, 0.1, 0.5), log_uniform(rng, 1 - 0.94 * difficulty, 1)
        swelling, fades = sometimes(rng, 0.8, 0.04, 0.2), rng.random() < 0.7

        def vessel(points: Array, width: float, light: float, parent: int | None, joins: int | None = None) -> Fibre:
            count = len(points)
            lights = light * np.exp(unevenness * smooth_noise(rng, count, width * log_uniform(rng, 1, 12)))
            if fades and joins is None:  # it dims as it leaves the focus, or brightens as it turns to face the lens
                last = np.exp((np.arange(count) - count) / (width * log_uniform(rng, 2, 15)))
                lights *= log_uniform(rng, 0.2, 3) ** last
            widths = width * np.exp(swelling * smooth_noise(rng, count, width * rng.uniform(1.5, 5)))
            return Fibre(points, widths.clip(0.7, WIDEST), lights, parent, joins)

        def course(start: Array, heading: Array, length: float, width: float) -> Array:
            return random_curve(
                rng, start, heading, length, step=3 * (radius + width), bend=bend * (radius / width) ** 0.7
            )

        fibres: list[Fibre] = []
        count = int(log_uniform(rng, 2, 4 + 130 * difficulty / (1 + radius)))
        if self.meshes and rng.random() < self.meshes:
            count, fades = count // 8, False
            for points, parent, joins in plexus(rng, canvas, (12 + 4 * radius) * rng.uniform(1, 2)):
                width, light = radius * log_uniform(rng, 0.75, 1.25), log_uniform(rng, depths**0.5, 1)
                fibres.append(vessel(points, width, light, parent, joins))
        for number in range(len(fibres), len(fibres) + count):
            width, light = radius * log_uniform(rng, 0.7, 1.3), log_uniform(rng, depths, 1)
            if number and rng.random() < 0.7:
                parent = int(rng.integers(len(fibres)))
                host = fibres[parent]
                node = int(rng.uniform(0.1, 0.9) * len(host.points))
                if not within(host.points[[node]], canvas.extent)[0]:
                    continue
                heading = veer(rng, tangents(host.points, 3)[node], rng.uniform(0.6, 2.2))
                length = host.radius[node] + width * 4 + log_uniform(rng, 12, 0.8 * self.size)
                points = course(host.points[node], heading, length, width)
                points, joins = _until_met(points, fibres, parent) if rng.random() < 0.5 else (points, None)
                fibres.append(vessel(points, width, (light * host.brightness[node]) ** 0.5, parent, joins))
            else:
                if rng.random() < (0.08 if number else 0.45):  # an arteriole or a venule
                    width, light = min(radius * log_uniform(rng, 1.5, 9), WIDEST), light * log_uniform(rng, 0.6, 4)
                heading, length = random_direction(rng, canvas.dims), self.size * rng.uniform(0.3, 1.6) + 3 * width
                start = canvas.random_point(rng, 0 if number else 0.1) - heading * length * rng.uniform(0.3, 0.7)
                fibres.append(vessel(course(start, heading, length, width), width, light, None))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An angiogram."""
        return angiogram(rng, canvas, fibres, difficulty)


def _until_met(points: Array, fibres: list[Fibre], parent: int) -> tuple[Array, int | None]:
    """`points` as far as the first of `fibres` that they run into, and which that is."""
    stop, met = len(points), None
    for index, other in enumerate(fibres):
        touching = np.linalg.norm(points[:stop, None] - other.points[::2], axis=-1).min(1) < 1.2
        touching[: 12 + int(3 * fibres[parent].radius.max())] = False
        if index != parent and touching.any():
            stop, met = int(touching.argmax()) + 1, index
    return resample(points[:stop]), met
