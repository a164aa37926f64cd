"""Axons and other neurites, from one clean fibre to a thicket."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import check_ranges
from lightning_tracker.geometry import Array, tangents
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import (
    log_uniform,
    random_curve,
    random_direction,
    smooth_noise,
    sometimes,
    veer,
)
from lightning_tracker.simulation.scene import Fibre, Soma
from lightning_tracker.simulation.structure import Structure


@dataclass(frozen=True)
class _Habit:
    """How the fibres of one scene grow. Rates are per pixel of length."""

    thinnest: float
    step: float
    bend: float
    wiggle: float
    kinks: float
    swelling: float
    flicker: float
    gaps: float
    boutons: float
    bouton_gain: float


class Axon(Structure):
    """A branching axon among others that cross it or run beside it.

    Args:
        radius: the least and greatest radius of the main fibre, in pixels.
        **kwargs: see `Structure`.
    """

    def __init__(self, radius: tuple[float, float] = (0.8, 4.5), **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_ranges(radius=radius)
        self.radius = radius

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """One main fibre; with difficulty come its branches and its neighbours."""
        radius = log_uniform(rng, *self.radius)
        habit = self._habit(rng, radius, difficulty)
        span = float(canvas.extent.max())
        heading, length = random_direction(rng, canvas.dims), span * rng.uniform(0.6, 1.5)
        fibres = [_grow(rng, habit, canvas.random_point(rng, 0.35) - heading * length / 2, heading, length, radius, 1)]
        if rng.random() < 0.7 * difficulty:
            _ramify(rng, habit, fibres, 0, int(log_uniform(rng, 1, 4 + 45 * difficulty / radius)))
        if rng.random() < 0.65 * difficulty:
            peers = rng.random() < 0.5
            for _ in range(int(log_uniform(rng, 1, 3 + 12 * difficulty / radius))):
                brightness = log_uniform(rng, 0.6, 1.6) if peers else log_uniform(rng, 0.18, 0.8)
                width = max(habit.thinnest, radius * log_uniform(rng, 0.55, 1.25))
                length = span * rng.uniform(0.35, 1.5)
                through, heading = _meeting(rng, canvas, fibres[0], radius)
                start = through - heading * length * rng.uniform(0.25, 0.75)
                fibres.append(_grow(rng, habit, start, heading, length, width, brightness))
                if rng.random() < 0.25:
                    _ramify(rng, habit, fibres, len(fibres) - 1, int(rng.integers(1, 5)))
        return fibres

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """Boutons that sit beside the centreline, and somata at the start of fibres."""
        image, radius = canvas.blank(), float(np.median(fibres[0].radius))
        if rng.random() < 0.4 * difficulty:
            centres, sizes, heights = [], [], []
            for fibre in fibres[:3]:
                along, light = tangents(fibre.points, 3), float(np.median(fibre.brightness))
                for node in rng.integers(len(along), size=rng.poisson(len(along) / radius / 25)):
                    size = fibre.radius[node] * rng.uniform(0.9, 1.7)
                    centres.append(fibre.points[node] + veer(rng, along[node], np.pi / 2) * size * rng.uniform(0.2, 2))
                    sizes.append(size)
                    heights.append(light * log_uniform(rng, 0.7, 12))
            image += canvas.blobs(np.reshape(centres, (-1, canvas.dims)), np.array(sizes), np.array(heights))
        if rng.random() < 0.25 * difficulty:
            for fibre in [fibre for fibre in fibres if fibre.parent is None][: rng.integers(1, 4)]:
                size = min(radius * log_uniform(rng, 3, 10), 22)
                centre = fibre.points[:1] - size * tangents(fibre.points, 3)[:1]
                lobes = centre + 0.3 * size * rng.standard_normal((3, canvas.dims)) * [[0], [1], [1]]
                glow = np.full(3, log_uniform(rng, 0.8, 5))
                image += canvas.blobs(lobes, size * np.array([0.9, 0.7, 0.6]), glow, rng.uniform(3, 7))
                fibre.soma = Soma(centre[0], size)
        return image

    @staticmethod
    def _habit(rng: Generator, radius: float, difficulty: float) -> _Habit:
        scale = max(1.2, radius)
        return _Habit(
            thinnest=max(0.7, radius * rng.uniform(0.3, 0.95)),
            step=scale * rng.uniform(3, 5),
            bend=log_uniform(rng, 0.03, 0.16 + 0.12 * difficulty),
            wiggle=sometimes(rng, 0.5 * difficulty, 0.08, 0.4),
            kinks=sometimes(rng, 0.4 * difficulty, 0.02, 0.12),
            swelling=sometimes(rng, 0.7 * difficulty, 0.05, 0.22),
            flicker=0.12 + sometimes(rng, 0.7 * difficulty, 0.05, 0.45),
            gaps=sometimes(rng, 0.3 * difficulty, 0.005, 0.025) / scale,
            boutons=sometimes(rng, 0.6 * difficulty, 0.015, 0.16) / scale,
            bouton_gain=log_uniform(rng, 0.5, 4),
        )


def _grow(
    rng: Generator, habit: _Habit, start: Array, heading: Array, length: float, radius: float, brightness: float
) -> Fibre:
    """One fibre of about this `radius` and `brightness`, with its boutons and gaps."""
    points = random_curve(
        rng, start, heading, length, step=habit.step, bend=habit.bend, wiggle=habit.wiggle, kinks=habit.kinks
    )
    count = len(points)
    along = np.arange(count)
    width = radius * np.exp(habit.swelling * smooth_noise(rng, count, radius * rng.uniform(2, 10)))
    light = brightness * np.exp(habit.flicker * smooth_noise(rng, count, radius * log_uniform(rng, 1.5, 12)))
    for place in rng.uniform(0, count, rng.poisson(habit.gaps * count)):
        light *= 1 - rng.uniform(0.6, 1) * np.exp(-(((along - place) / (radius * rng.uniform(2, 5))) ** 4).clip(max=30))
    places = list(rng.uniform(0, count, rng.poisson(habit.boutons * count)))
    if habit.boutons and rng.random() < 0.5:
        places.append(count - 1)
    bare = width.copy()
    for place in places:
        bump = np.exp(-0.5 * (((along - place) / (radius * rng.uniform(0.7, 1.8))) ** 2).clip(max=30))
        light += brightness * habit.bouton_gain * rng.lognormal(0, 0.6) * bump
        width = np.maximum(width, bare * (1 + rng.uniform(0, 0.7) * bump))
    return Fibre(points, np.maximum(width, 0.65), light)


def _ramify(rng: Generator, habit: _Habit, fibres: list[Fibre], root: int, count: int) -> None:
    """Append `count` branches, on `fibres[root]` and on each other."""
    family, longest = [root], log_uniform(rng, 18, 100)
    for _ in range(count):
        index = root if rng.random() < 0.35 else int(rng.choice(family))
        parent = fibres[index]
        node = int(rng.uniform(0.1, 0.92) * len(parent.points))
        if rng.random() < 0.3:  # a fibre often bends where a branch leaves it
            along = tangents(parent.points, 4)
            bends = np.linalg.norm(along[4:] - along[:-4], axis=1) * rng.uniform(0.5, 1, max(0, len(along) - 4))
            node = int(bends.argmax()) + 2 if len(bends) else node
        stem = float(np.median(parent.radius))
        radius = max(habit.thinnest, stem * rng.uniform(0.35, 1))
        brightness = max(0.22, float(np.median(parent.brightness)) * rng.triangular(0.25, 0.9, 1.3))
        angle = rng.triangular(0.35, 1.0, 1.9)
        heading = veer(rng, tangents(parent.points, 3)[node], angle if rng.random() < 0.85 else np.pi - angle)
        length = 1.5 * stem + max(radius, 1.2) * log_uniform(rng, 5, longest)
        branch = _grow(rng, habit, parent.points[node], heading, length, radius, brightness)
        branch.parent = index
        family.append(len(fibres))
        fibres.append(branch)


def _meeting(rng: Generator, canvas: Canvas, main: Fibre, radius: float) -> tuple[Array, Array]:
    """A point and a heading for a neighbour: anywhere, across `main`, or alongside it."""
    kind, node = rng.random(), int(rng.uniform(0.1, 0.9) * len(main.points))
    along = tangents(main.points, 8)[node]
    if kind < 0.4:
        return canvas.random_point(rng), random_direction(rng, canvas.dims)
    if kind < 0.82:
        return main.points[node], veer(rng, along, rng.uniform(0.4, np.pi - 0.4))
    return main.points[node] + veer(rng, along, np.pi / 2) * radius * rng.uniform(3.5, 9), veer(rng, along, 0.1)
