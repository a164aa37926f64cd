"""The microvessels of a tissue under a fluorescence microscope."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.errors import check_ranges
from lightning_tracker.geometry import Array, resample, tangents, within
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import (
    log_uniform,
    random_curve,
    random_direction,
    smooth_noise,
    sometimes,
    veer,
)
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre, tree_ids
from lightning_tracker.simulation.structure import Structure
from lightning_tracker.simulation.walls import Lining

WIDEST = 32.0  # radius in pixels


class Capillaries(Structure):
    """A projected bed of winding capillaries that branch, rejoin and cross, with larger vessels among them.

    Their plasma or their walls are stained, and they fade where they leave the imaged depth. Flat images only.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's capillaries, in pixels.
    """

    def __init__(self, size: int = 256, radius: tuple[float, float] = (1.1, 8.0)) -> None:
        super().__init__(size)
        check_ranges(radius=radius)
        self.radius = radius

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
        for number in range(int(log_uniform(rng, 2, 4 + 130 * difficulty / (1 + radius)))):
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
                heading, length = random_direction(rng, 2), self.size * rng.uniform(0.3, 1.6) + 3 * width
                start = canvas.random_point(rng, 0 if number else 0.1) - heading * length * rng.uniform(0.3, 0.7)
                fibres.append(vessel(course(start, heading, length, width), width, light, None))
        return fibres

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Mottled tubes among puncta of stray antibody, on an uneven ground."""
        radius = float(np.quantile(np.concatenate([fibre.radius for fibre in fibres]), 0.3))
        faint, usual = np.quantile(np.concatenate([fibre.brightness for fibre in fibres]), [0.12, 0.5]).tolist()
        lining, trees, image = Lining.random(rng, 0.55), tree_ids(fibres), canvas.blank()
        combine = np.add if rng.random() < 0.3 else np.maximum
        for tree in sorted(set(trees)):
            members = [fibre for fibre, own in zip(fibres, trees, strict=True) if own == tree]
            combine(image, lining.paint(rng, canvas, members), out=image)
        for size in (rng.uniform(0.7, 1.5), radius * rng.uniform(0.5, 1.5)):
            image *= np.exp(sometimes(rng, 0.65 * difficulty, 0.06, 0.3) * canvas.field(rng, size))
        if halo := sometimes(rng, 0.4 * difficulty, 0.05, 0.5):
            image += halo * gaussian_filter(image, radius * log_uniform(rng, 1.5, 5), truncate=2.5)
        if count := int(sometimes(rng, 0.55 * difficulty, 4, 1500)):
            size = rng.uniform(0.7, max(1.0, 0.45 * radius))
            specks = usual * min(1, (200 / count) ** 0.3) * clutter.specks(rng, canvas, size, count)
            image = np.maximum(image, specks) if rng.random() < 0.5 else image + specks
        if rng.random() < 0.6 * difficulty:
            image += (usual * faint) ** 0.5 * clutter.haze(rng, canvas, radius)
        image += faint * sometimes(rng, 0.4 * difficulty, 0.03, 0.2) * canvas.field(rng, radius * rng.uniform(0.5, 2))
        rows = rng.standard_normal((self.size, 1), dtype=np.float32)  # the stripes of a scanner
        image += faint * sometimes(rng, 0.15 * difficulty, 0.02, 0.15) * np.rot90(rows, int(rng.integers(2)))
        noise = faint * min(radius, 3) / log_uniform(rng, 10 - 8 * difficulty**0.5, 50)
        image = add_noise(rng, image, noise, rng.uniform(0.3, 1) * (rng.random() < 0.5), sometimes(rng, 0.4, 0.4, 1))
        if rng.random() < 0.3 * difficulty:
            image = image.clip(max=max(float(np.quantile(image, 0.9)), usual * log_uniform(rng, 1, 5)))
        return image


def _until_met(points: Array, fibres: list[Fibre], parent: int) -> tuple[Array, int | None]:
    """`points` as far as the first of `fibres` that they run into, and which that is."""
    stop, met = len(points), None
    for index, other in enumerate(fibres):
        touching = np.linalg.norm(points[:stop, None] - other.points[::2], axis=-1).min(1) < 1.2
        touching[: 12 + int(3 * fibres[parent].radius.max())] = False
        if index != parent and touching.any():
            stop, met = int(touching.argmax()) + 1, index
    return resample(points[:stop]), met
