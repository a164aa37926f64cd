"""The microvessels of a tissue under a fluorescence microscope."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array, is_in_box, resample, tangents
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
from lightning_tracker.simulation.plexus import grow_plexus
from lightning_tracker.simulation.scene import Fibre
from lightning_tracker.simulation.structure import Structure

MAX_VESSEL_RADIUS = 32.0  # pixels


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
        capillary_radius = log_uniform(rng, *self.radius)
        capillary_bend = log_uniform(rng, 0.05, 0.2 + 0.3 * difficulty)
        brightness_noise = sometimes(rng, 0.8 * difficulty, 0.1, 0.5)
        min_brightness = log_uniform(rng, 1 - 0.94 * difficulty, 1)
        radius_noise = sometimes(rng, 0.8, 0.04, 0.2)
        ends_fade = rng.random() < 0.7

        def make_vessel(
            points: Array, radius: float, brightness: float, parent: int | None = None, joins: int | None = None
        ) -> Fibre:
            count = len(points)
            flicker = brightness_noise * smooth_noise(rng, count, radius * log_uniform(rng, 1, 12))
            brightnesses = brightness * np.exp(flicker)
            # A free end dims as it leaves the focus, or brightens as it turns to face the lens.
            if ends_fade and joins is None:
                near_end = np.exp((np.arange(count) - count) / (radius * log_uniform(rng, 2, 15)))
                brightnesses *= log_uniform(rng, 0.2, 3) ** near_end
            radii = radius * np.exp(radius_noise * smooth_noise(rng, count, radius * rng.uniform(1.5, 5)))
            return Fibre(points, radii.clip(0.7, MAX_VESSEL_RADIUS), brightnesses, parent, joins)

        def random_path(start: Array, heading: Array, length: float, radius: float) -> Array:
            bend = capillary_bend * (capillary_radius / radius) ** 0.7
            return random_curve(rng, start, heading, length, step=3 * (capillary_radius + radius), bend=bend)

        fibres: list[Fibre] = []
        attempts = int(log_uniform(rng, 2, 4 + 130 * difficulty / (1 + capillary_radius)))
        if self.meshes and rng.random() < self.meshes:
            attempts //= 8
            ends_fade = False
            junction_spacing = (12 + 4 * capillary_radius) * rng.uniform(1, 2)
            for points, parent, joins in grow_plexus(rng, canvas, junction_spacing):
                radius = capillary_radius * log_uniform(rng, 0.75, 1.25)
                brightness = log_uniform(rng, min_brightness**0.5, 1)
                fibres.append(make_vessel(points, radius, brightness, parent, joins))
        for _ in range(attempts):
            is_first = not fibres
            radius = capillary_radius * log_uniform(rng, 0.7, 1.3)
            brightness = log_uniform(rng, min_brightness, 1)
            if not is_first and rng.random() < 0.7:
                parent = int(rng.integers(len(fibres)))
                mother = fibres[parent]
                node = int(rng.uniform(0.1, 0.9) * len(mother.points))
                if not is_in_box(mother.points[[node]], canvas.extent)[0]:
                    continue
                heading = veer(rng, tangents(mother.points, 3)[node], rng.uniform(0.6, 2.2))
                length = mother.radius[node] + radius * 4 + log_uniform(rng, 12, 0.8 * self.size)
                points = random_path(mother.points[node], heading, length, radius)
                joins = None
                if rng.random() < 0.5:
                    points, joins = _cut_at_first_contact(points, fibres, parent)
                brightness = (brightness * mother.brightness[node]) ** 0.5
                fibres.append(make_vessel(points, radius, brightness, parent, joins))
            else:
                if rng.random() < (0.45 if is_first else 0.08):  # It is an arteriole or a venule.
                    radius = min(capillary_radius * log_uniform(rng, 1.5, 9), MAX_VESSEL_RADIUS)
                    brightness *= log_uniform(rng, 0.6, 4)
                heading = random_direction(rng, canvas.dims)
                length = self.size * rng.uniform(0.3, 1.6) + 3 * radius
                start = canvas.random_point(rng, 0.1 if is_first else 0) - heading * length * rng.uniform(0.3, 0.7)
                fibres.append(make_vessel(random_path(start, heading, length, radius), radius, brightness))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An angiogram."""
        return angiogram(rng, canvas, fibres, difficulty)


def _cut_at_first_contact(points: Array, fibres: list[Fibre], parent: int) -> tuple[Array, int | None]:
    """A branch's `points` as far as the first of `fibres` that they run into, and that fibre's index, if any."""
    min_length = 12 + int(3 * fibres[parent].radius.max())
    stop = len(points)
    joins = None
    for index, other in enumerate(fibres):
        is_touching = np.linalg.norm(points[:stop, None] - other.points[::2], axis=-1).min(1) < 1.2
        is_touching[:min_length] = False
        if index != parent and is_touching.any():
            stop = int(is_touching.argmax()) + 1
            joins = index
    return resample(points[:stop]), joins
