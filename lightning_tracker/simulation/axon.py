"""Axons and other neurites, from one clean fibre to a thicket."""

from dataclasses import dataclass
from typing import Any, Self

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
class _AxonRules:
    """How the fibres of one scene grow. Rates are per pixel of length.

    Attributes:
        min_radius: of a branch or a neighbour, in pixels.
        step: as for `random_curve`, and so are `bend`, `wiggle` and `kinks`.
        radius_noise: the deviation of the log radius along a fibre.
        brightness_noise: the deviation of the log brightness.
        gap_rate: the rate of stretches without stain.
        bouton_rate: the rate of boutons.
        bouton_gain: the brightness that a typical bouton adds, over that of its fibre.
    """

    min_radius: float
    step: float
    bend: float
    wiggle: float
    kinks: float
    radius_noise: float
    brightness_noise: float
    gap_rate: float
    bouton_rate: float
    bouton_gain: float

    @classmethod
    def random(cls, rng: Generator, radius: float, difficulty: float) -> Self:
        """Rules for a scene whose main fibre has this `radius` in pixels."""
        scale = max(1.2, radius)
        return cls(
            min_radius=max(0.7, radius * rng.uniform(0.3, 0.95)),
            step=scale * rng.uniform(3, 5),
            bend=log_uniform(rng, 0.03, 0.16 + 0.12 * difficulty),
            wiggle=sometimes(rng, 0.5 * difficulty, 0.08, 0.4),
            kinks=sometimes(rng, 0.4 * difficulty, 0.02, 0.12),
            radius_noise=sometimes(rng, 0.7 * difficulty, 0.05, 0.22),
            brightness_noise=0.12 + sometimes(rng, 0.7 * difficulty, 0.05, 0.45),
            gap_rate=sometimes(rng, 0.3 * difficulty, 0.005, 0.025) / scale,
            bouton_rate=sometimes(rng, 0.6 * difficulty, 0.015, 0.16) / scale,
            bouton_gain=log_uniform(rng, 0.5, 4),
        )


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
        rules = _AxonRules.random(rng, radius, difficulty)
        span = float(canvas.extent.max())
        heading = random_direction(rng, canvas.dims)
        length = span * rng.uniform(0.6, 1.5)
        start = canvas.random_point(rng, 0.35) - heading * length / 2
        fibres = [_grow_fibre(rng, rules, start, heading, length, radius, brightness=1)]
        if rng.random() < 0.7 * difficulty:
            _add_branches(rng, rules, fibres, root=0, count=int(log_uniform(rng, 1, 4 + 45 * difficulty / radius)))
        if rng.random() < 0.65 * difficulty:
            are_neighbours_bright = rng.random() < 0.5
            for _ in range(int(log_uniform(rng, 1, 3 + 12 * difficulty / radius))):
                brightness = log_uniform(rng, 0.6, 1.6) if are_neighbours_bright else log_uniform(rng, 0.18, 0.8)
                neighbour_radius = max(rules.min_radius, radius * log_uniform(rng, 0.55, 1.25))
                length = span * rng.uniform(0.35, 1.5)
                waypoint, heading = _place_neighbour(rng, canvas, fibres[0], radius)
                start = waypoint - heading * length * rng.uniform(0.25, 0.75)
                fibres.append(_grow_fibre(rng, rules, start, heading, length, neighbour_radius, brightness))
                if rng.random() < 0.25:
                    _add_branches(rng, rules, fibres, root=len(fibres) - 1, count=int(rng.integers(1, 5)))
        return fibres

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of boutons beside the centreline, and of somata, which it gives to some `fibres` in place."""
        image = canvas.blank()
        radius = float(np.median(fibres[0].radius))
        if rng.random() < 0.4 * difficulty:
            image += _paint_side_boutons(rng, canvas, fibres[:3], radius)
        if rng.random() < 0.25 * difficulty:
            roots = [fibre for fibre in fibres if fibre.parent is None]
            for fibre in roots[: rng.integers(1, 4)]:
                soma_radius = min(radius * log_uniform(rng, 3, 10), 22)
                centre = fibre.points[0] - soma_radius * tangents(fibre.points, 3)[0]
                # A soma is three overlapping lobes, of which the first and largest is centred.
                lobe_offsets = 0.3 * soma_radius * rng.standard_normal((3, canvas.dims))
                lobe_offsets[0] = 0
                lobe_radii = soma_radius * np.array([0.9, 0.7, 0.6])
                brightness = np.full(3, log_uniform(rng, 0.8, 5))
                image += canvas.blobs(centre + lobe_offsets, lobe_radii, brightness, rng.uniform(3, 7))
                fibre.soma = Soma(centre, soma_radius)
        return image


def _grow_fibre(
    rng: Generator, rules: _AxonRules, start: Array, heading: Array, length: float, radius: float, brightness: float
) -> Fibre:
    """One fibre of about this `radius` and `brightness`, with its boutons and gaps."""
    points = random_curve(
        rng, start, heading, length, step=rules.step, bend=rules.bend, wiggle=rules.wiggle, kinks=rules.kinks
    )
    count = len(points)
    nodes = np.arange(count)
    shaft_radii = radius * np.exp(rules.radius_noise * smooth_noise(rng, count, radius * rng.uniform(2, 10)))
    flicker = rules.brightness_noise * smooth_noise(rng, count, radius * log_uniform(rng, 1.5, 12))
    brightnesses = brightness * np.exp(flicker)

    for gap_node in rng.uniform(0, count, rng.poisson(rules.gap_rate * count)):
        dimming = rng.uniform(0.6, 1)
        from_gap = (nodes - gap_node) / (radius * rng.uniform(2, 5))
        brightnesses *= 1 - dimming * np.exp(-(from_gap**4).clip(max=30))

    bouton_nodes = list(rng.uniform(0, count, rng.poisson(rules.bouton_rate * count)))
    if rules.bouton_rate and rng.random() < 0.5:
        bouton_nodes.append(count - 1)
    radii = shaft_radii
    for bouton_node in bouton_nodes:
        from_bouton = (nodes - bouton_node) / (radius * rng.uniform(0.7, 1.8))
        bump = np.exp(-0.5 * (from_bouton**2).clip(max=30))
        brightnesses += brightness * rules.bouton_gain * rng.lognormal(0, 0.6) * bump
        radii = np.maximum(radii, shaft_radii * (1 + rng.uniform(0, 0.7) * bump))
    return Fibre(points, np.maximum(radii, 0.65), brightnesses)


def _add_branches(rng: Generator, rules: _AxonRules, fibres: list[Fibre], root: int, count: int) -> None:
    """Append `count` branches to `fibres`, on `fibres[root]` and on each other."""
    tree = [root]
    max_length_in_radii = log_uniform(rng, 18, 100)
    for _ in range(count):
        parent_index = root if rng.random() < 0.35 else int(rng.choice(tree))
        parent = fibres[parent_index]
        node = int(rng.uniform(0.1, 0.92) * len(parent.points))
        if rng.random() < 0.3:  # A fibre often bends where a branch leaves it.
            directions = tangents(parent.points, 4)
            bends = np.linalg.norm(directions[4:] - directions[:-4], axis=1)
            if len(bends):
                node = int((bends * rng.uniform(0.5, 1, len(bends))).argmax()) + 2
        parent_radius = float(np.median(parent.radius))
        radius = max(rules.min_radius, parent_radius * rng.uniform(0.35, 1))
        brightness = max(0.22, float(np.median(parent.brightness)) * rng.triangular(0.25, 0.9, 1.3))
        angle = rng.triangular(0.35, 1.0, 1.9)
        if rng.random() >= 0.85:  # A few branches point backwards.
            angle = np.pi - angle
        heading = veer(rng, tangents(parent.points, 3)[node], angle)
        length = 1.5 * parent_radius + max(radius, 1.2) * log_uniform(rng, 5, max_length_in_radii)
        branch = _grow_fibre(rng, rules, parent.points[node], heading, length, radius, brightness)
        branch.parent = parent_index
        tree.append(len(fibres))
        fibres.append(branch)


def _place_neighbour(rng: Generator, canvas: Canvas, main: Fibre, radius: float) -> tuple[Array, Array]:
    """A point (dims,) on a neighbour and its heading there: anywhere, across `main`, or alongside it."""
    placement = rng.random()
    node = int(rng.uniform(0.1, 0.9) * len(main.points))
    direction = tangents(main.points, 8)[node]
    if placement < 0.4:
        return canvas.random_point(rng), random_direction(rng, canvas.dims)
    if placement < 0.82:
        return main.points[node], veer(rng, direction, rng.uniform(0.4, np.pi - 0.4))
    offset = veer(rng, direction, np.pi / 2) * radius * rng.uniform(3.5, 9)
    return main.points[node] + offset, veer(rng, direction, 0.1)


def _paint_side_boutons(rng: Generator, canvas: Canvas, fibres: list[Fibre], radius: float) -> Array:
    """An image of boutons that sit beside `fibres`, about one in every 25 × `radius` pixels."""
    centres, radii, brightnesses = [], [], []
    for fibre in fibres:
        directions = tangents(fibre.points, 3)
        fibre_brightness = float(np.median(fibre.brightness))
        count = rng.poisson(len(directions) / radius / 25)
        for node in rng.integers(len(directions), size=count):
            bouton_radius = fibre.radius[node] * rng.uniform(0.9, 1.7)
            offset = veer(rng, directions[node], np.pi / 2) * bouton_radius * rng.uniform(0.2, 2)
            centres.append(fibre.points[node] + offset)
            radii.append(bouton_radius)
            brightnesses.append(fibre_brightness * log_uniform(rng, 0.7, 12))
    return canvas.blobs(np.reshape(centres, (-1, canvas.dims)), np.array(radii), np.array(brightnesses))
