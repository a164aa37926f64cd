"""What a stack adds to a scene: fibres that climb and dive, and light that blurs and fades with depth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, smooth_noise, sometimes
from lightning_tracker.simulation.imaging import add_flare
from lightning_tracker.simulation.scene import Fibre, Soma


def lifted(rng: Generator, canvas: Canvas, flat: Sequence[Fibre], margin: float) -> list[Fibre]:
    """Trees that grew in a plane, `margin` wider than `canvas` on each side, bent into its depth.

    Each step keeps its length and its bearing, and gains a slope. A parent must come before its branches.
    """
    steep, wavy, depth = log_uniform(rng, 0.15, 0.85), log_uniform(rng, 0.05, 0.4), canvas.extent[0]
    necks = sometimes(rng, 0.5, 0.1, 0.6)  # the share of branches that begin with a stretch that is barely stained
    fibres: list[Fibre] = []
    slopes: list[Array] = []
    somata: dict[Soma, Soma] = {}
    for fibre in flat:
        count, unit, first = len(fibre.points), max(1.2, float(np.median(fibre.radius))), fibre.points[0] - margin
        slope = 0.6 * steep * smooth_noise(rng, count, 12 * unit) + wavy * smooth_noise(rng, count, 2.5 * unit)
        slope += rng.normal(0, steep) * np.exp(-np.arange(count) / (30 * unit))
        soma, start = None, np.r_[0, first]
        if fibre.parent is not None:
            node = np.linalg.norm(flat[fibre.parent].points - fibre.points[0], axis=1).argmin()
            slope += 0.6 * slopes[fibre.parent][node] * np.exp(-np.arange(count) / (20 * unit))
            start = fibres[fibre.parent].points[node]
            if rng.random() < necks:
                neck = np.exp(-((np.arange(count) / (unit * rng.uniform(3, 9))).clip(max=3) ** 4))
                fibre = replace(fibre, brightness=fibre.brightness * (1 - rng.uniform(0.6, 0.95) * neck))
        elif body := fibre.soma:
            centre = np.r_[rng.uniform(0.1, 0.9) * depth, body.centre - margin]
            soma, spoke = somata.setdefault(body, replace(body, centre=centre)), fibre.points[0] - body.centre
            start = soma.centre + np.r_[np.linalg.norm(spoke) * np.sin(slope[0]), spoke * np.cos(slope[0])]
        steps = np.column_stack([np.sin(slope[1:]), np.diff(fibre.points, axis=0) * np.abs(np.cos(slope[1:, None]))])
        points = start + np.vstack([np.zeros(3), steps.cumsum(0)])
        if fibre.parent is None and not soma:
            nearest = np.linalg.norm(points[:, 1:] - canvas.extent[1:] / 2, axis=1).argmin()
            points[:, 0] += rng.uniform(0.15, 0.85) * depth - points[nearest, 0]
        fibres.append(replace(fibre, points=points, soma=soma))
        slopes.append(slope)
    return fibres


def fade(rng: Generator, canvas: Canvas, fibres: Sequence[Fibre], difficulty: float) -> Array:
    """Dim `fibres`, in place, towards the top or the bottom of the stack. Returns each slice's gain, (z, 1, 1)."""
    gains = np.geomspace(1, 1 / (1 + sometimes(rng, 0.55 * difficulty, 0.3, 7)), canvas.shape[0])[
        :: rng.choice([-1, 1])
    ]
    for fibre in fibres:
        fibre.brightness *= np.interp(fibre.points[:, 0] / canvas.spacing[0], np.arange(len(gains)), gains)
    return gains.astype(np.float32)[:, None, None]


def defocused(rng: Generator, canvas: Canvas, stack: Array, difficulty: float) -> Array:
    """`stack` with the light that a microscope spreads above and below the focus, and a laser's flicker."""
    stack = canvas.blurred(stack, 0, canvas.depth_blur * rng.uniform(0.2, 0.8))
    if haze := sometimes(rng, 0.5 * difficulty, 0.08, 1):
        stack += haze * canvas.blurred(stack, log_uniform(rng, 1, 5), canvas.depth_blur * rng.uniform(1.5, 4))
    if rng.random() < 0.4 * difficulty:
        stack = add_flare(rng, stack, canvas.spacing[0])
    flicker = sometimes(rng, 0.3 * difficulty, 0.02, 0.12) * rng.standard_normal((len(stack), 1, 1), dtype=np.float32)
    return stack * np.exp(flicker)
