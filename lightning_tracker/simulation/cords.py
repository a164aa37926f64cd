"""Networks of cords that meet in clumps of cells, as in a tube formation assay or between explants."""

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.plexus import grow_plexus
from lightning_tracker.simulation.scene import Fibre, Soma, radius_quantile
from lightning_tracker.simulation.somata import paint_somata, random_outline
from lightning_tracker.simulation.structure import Structure

MAX_CLUMP_RADIUS = 28.0  # pixels


class Cords(Structure):
    """A flat network whose junctions lie in clumps far wider than its cords. The centrelines run through the clumps.

    Args:
        size: the width and height of a scene, in pixels.
        radius: the least and greatest radius of a scene's cords, in pixels.
        dark: the share of scenes in which the network is darker than the background.
    """

    is_rooted = False

    def __init__(self, size: int = 288, radius: tuple[float, float] = (1.0, 6.0), dark: float = 0.25) -> None:
        super().__init__(size)
        check_ranges(radius=radius)
        check_within(0, 1, dark=dark)
        self.radius = radius
        self.dark = dark

    def is_dark(self, rng: Generator) -> bool:
        """Dark in transmitted light, bright with a dye."""
        return bool(rng.random() < self.dark)

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Cords from junction to junction, which may widen towards their ends."""
        typical_radius = log_uniform(rng, *self.radius)
        junction_spacing = min((36 + 9 * typical_radius) * rng.uniform(1, 1.6), 0.6 * self.size)
        unevenness = sometimes(rng, 0.7 * difficulty, 0.05, 0.3)
        flare = sometimes(rng, 0.4, 0.2, 1)
        fibres = []
        for points, parent, joins in grow_plexus(rng, canvas, junction_spacing):
            count = len(points)
            from_end = np.minimum(np.arange(count), np.arange(count)[::-1])
            radius = typical_radius * log_uniform(rng, 0.7, 1.3) * (1 + flare * np.exp(-from_end / 14))
            radius *= np.exp(0.5 * unevenness * smooth_noise(rng, count, 5 * typical_radius))
            flicker = unevenness * smooth_noise(rng, count, 5 * typical_radius)
            brightness = log_uniform(rng, 1 - 0.5 * difficulty, 1) * np.exp(flicker)
            fibres.append(Fibre(points, radius.clip(min=0.7), brightness, parent, joins))
        return fibres

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Clumps at most junctions and ends, and a few along the cords. They mostly hide the cords in them."""
        typical_radius = min((3 + radius_quantile(fibres, 0.5)) * log_uniform(rng, 1.5, 4.5), MAX_CLUMP_RADIUS)
        typical_brightness = log_uniform(rng, 0.7, 3)
        clump_chance = rng.uniform(0.6, 1)
        ends = [fibre.points[end] for fibre in fibres for end in (0, -1)]
        along = [point for fibre in fibres for point in rng.choice(fibre.points, rng.poisson(len(fibre.points) / 250))]
        clumps: list[Soma] = []
        for place in ends + along:
            radius = typical_radius * log_uniform(rng, 0.7, 1.25)
            if rng.random() < clump_chance and all(other.beyond(place) > 1.5 * radius for other in clumps):
                centre = place + rng.normal(0, 0.08 * radius, 2)
                brightness = typical_brightness * log_uniform(rng, 0.8, 1.25)
                clumps.append(Soma(centre, radius, random_outline(rng, np.empty(0)), brightness))
        # A clump is painted as a soma is, but on a canvas of its own, so that the scene does not list it as one.
        image = paint_somata(rng, Canvas(canvas.shape, canvas.spacing), clumps)
        hidden_share = 1.0 if rng.random() < 0.75 else rng.random()
        return (image - hidden_share * canvas.tubes(fibres)).clip(min=0)
