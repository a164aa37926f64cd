"""Shaping and painting cell bodies."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.scene import Soma

OUTLINE_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)  # radians


def oval_outline(long_axis: float, elongation: float) -> Array:
    """The `Soma.outline` of an ellipse with a circle's area. Its `long_axis` is an angle, in radians."""
    from_axis = OUTLINE_ANGLES - long_axis
    return np.asarray(np.sqrt(elongation) / np.hypot(np.cos(from_axis), elongation * np.sin(from_axis)))


def random_outline(rng: Generator, stem_angles: Array) -> Array:
    """A round, oval or lobed `Soma.outline`, perhaps drawn out towards the `stem_angles` (k,), in radians."""
    long_axis = stem_angles[0] if len(stem_angles) and rng.random() < 0.6 else rng.uniform(0, np.pi)
    outline = oval_outline(long_axis, elongation=1 + sometimes(rng, 0.7, 0.08, 1.3))
    lobe_size = sometimes(rng, 0.6, 0.03, 0.25)
    stem_pull = sometimes(rng, 0.6, 0.08, 0.45)
    for lobes in range(2, 7):
        amplitude = lobe_size / lobes * rng.normal()
        outline *= np.exp(amplitude * np.cos(lobes * OUTLINE_ANGLES + rng.uniform(0, 2 * np.pi)))
    from_stems = np.arccos(np.cos(OUTLINE_ANGLES[:, None] - stem_angles))
    near_stem = np.exp(-from_stems / 0.3).max(1, initial=0)
    return outline * (1 + stem_pull * (near_stem - near_stem.mean()))


def paint_somata(rng: Generator, canvas: Canvas, somata: Sequence[Soma]) -> Array:
    """An image of `somata`: flat or domed, mottled, some with a dark or a bright nucleus, some hollow."""
    image = canvas.blank()
    canvas.somata.extend(somata)
    for soma in somata:
        distance = soma.beyond(canvas.positions())
        edge_blur = max(0.4, soma.radius * log_uniform(rng, 0.01, 0.1))
        profile = expit(-distance / edge_blur)
        profile *= 1 - rng.uniform(0, 0.6) * (1 + distance / soma.radius).clip(0, 1) ** 2
        if rng.random() < 0.45:
            nucleus_centre = soma.centre + soma.radius * rng.normal(0, 0.12, (1, canvas.dims))
            nucleus_radius = soma.radius * rng.uniform(0.35, 0.7, 1)
            darkness = rng.uniform(-0.4, 0.9)
            profile *= 1 - darkness * canvas.blobs(nucleus_centre, nucleus_radius, np.ones(1), rng.uniform(3, 8))
        elif rng.random() < 0.2:  # Only the membrane is stained.
            profile *= 1 - rng.uniform(0.3, 0.85) * expit(-distance / (0.07 * soma.radius + 0.3) - 3.5)
        mottling = sometimes(rng, 0.7, 0.03, 0.25)
        profile *= np.exp(mottling * canvas.field(rng, soma.radius * log_uniform(rng, 0.05, 0.4)))
        if glow := sometimes(rng, 0.4, 0.02, 0.25):
            wisps = np.exp(rng.uniform(0, 0.5) * canvas.field(rng, soma.radius * log_uniform(rng, 0.06, 0.6)))
            falloff = np.exp(-distance.clip(min=0) / (soma.radius * rng.uniform(0.2, 1)))
            profile = np.maximum(profile, glow * wisps * falloff)
        np.maximum(image, soma.brightness * profile, out=image)
    return image
