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


def lift_into_stack(rng: Generator, canvas: Canvas, flat_fibres: Sequence[Fibre], margin: float) -> list[Fibre]:
    """Trees that grew in a plane, `margin` pixels wider than `canvas` on each side, bent into its depth.

    Each step keeps its length and its bearing, and gains a slope. A parent must come before its branches.
    """
    steepness = log_uniform(rng, 0.15, 0.85)
    waviness = log_uniform(rng, 0.05, 0.4)
    faint_neck_chance = sometimes(rng, 0.5, 0.1, 0.6)  # Some branches begin with a stretch that is barely stained.
    depth = canvas.extent[0]
    fibres: list[Fibre] = []
    slopes: list[Array] = []
    lifted_somata: dict[Soma, Soma] = {}
    for fibre in flat_fibres:
        count = len(fibre.points)
        nodes = np.arange(count)
        scale = max(1.2, float(np.median(fibre.radius)))
        slope = 0.6 * steepness * smooth_noise(rng, count, 12 * scale)
        slope += waviness * smooth_noise(rng, count, 2.5 * scale)
        slope += rng.normal(0, steepness) * np.exp(-nodes / (30 * scale))

        soma = None
        if fibre.parent is not None:
            fork = np.linalg.norm(flat_fibres[fibre.parent].points - fibre.points[0], axis=1).argmin()
            slope += 0.6 * slopes[fibre.parent][fork] * np.exp(-nodes / (20 * scale))
            start = fibres[fibre.parent].points[fork]
            if rng.random() < faint_neck_chance:
                neck_length = scale * rng.uniform(3, 9)
                neck = np.exp(-((nodes / neck_length).clip(max=3) ** 4))
                fibre = replace(fibre, brightness=fibre.brightness * (1 - rng.uniform(0.6, 0.95) * neck))
        elif fibre.soma:
            centre = np.r_[rng.uniform(0.1, 0.9) * depth, fibre.soma.centre - margin]
            soma = lifted_somata.setdefault(fibre.soma, replace(fibre.soma, centre=centre))
            offset = fibre.points[0] - fibre.soma.centre
            start = soma.centre + np.r_[np.linalg.norm(offset) * np.sin(slope[0]), offset * np.cos(slope[0])]
        else:
            start = np.r_[0, fibre.points[0] - margin]

        steps_in_plane = np.diff(fibre.points, axis=0) * np.abs(np.cos(slope[1:, None]))
        steps = np.column_stack([np.sin(slope[1:]), steps_in_plane])
        points = start + np.vstack([np.zeros(3), steps.cumsum(0)])
        if fibre.parent is None and not soma:
            # A fibre from outside is moved along z, so that it is inside the stack where it passes the middle.
            nearest = np.linalg.norm(points[:, 1:] - canvas.extent[1:] / 2, axis=1).argmin()
            points[:, 0] += rng.uniform(0.15, 0.85) * depth - points[nearest, 0]
        fibres.append(replace(fibre, points=points, soma=soma))
        slopes.append(slope)
    return fibres


def fade_with_depth(rng: Generator, canvas: Canvas, fibres: Sequence[Fibre], difficulty: float) -> Array:
    """Dim `fibres`, in place, towards the top or the bottom of the stack. Returns each slice's gain, (z, 1, 1)."""
    attenuation = 1 + sometimes(rng, 0.55 * difficulty, 0.3, 7)
    direction = rng.choice([-1, 1])
    gains = np.geomspace(1, 1 / attenuation, canvas.shape[0])[::direction]
    for fibre in fibres:
        fibre.brightness *= np.interp(fibre.points[:, 0] / canvas.spacing[0], np.arange(len(gains)), gains)
    return gains.astype(np.float32)[:, None, None]


def add_defocus(rng: Generator, canvas: Canvas, stack: Array, difficulty: float) -> Array:
    """`stack` with the light that a microscope spreads above and below the focus, and a laser's flicker."""
    stack = canvas.blurred(stack, 0, canvas.depth_blur * rng.uniform(0.2, 0.8))
    if haze := sometimes(rng, 0.5 * difficulty, 0.08, 1):
        stack += haze * canvas.blurred(stack, log_uniform(rng, 1, 5), canvas.depth_blur * rng.uniform(1.5, 4))
    if rng.random() < 0.4 * difficulty:
        stack = add_flare(rng, stack, canvas.spacing[0])
    flicker = sometimes(rng, 0.3 * difficulty, 0.02, 0.12) * rng.standard_normal((len(stack), 1, 1), dtype=np.float32)
    return stack * np.exp(flicker)
