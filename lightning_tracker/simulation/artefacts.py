"""Spoiling a finished image with what is no specimen: marks, the seams and gaps of a mosaic, and padding."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform, sometimes
from lightning_tracker.simulation.imaging import compress
from lightning_tracker.simulation.marks import random_mark


def add_artefacts(rng: Generator, image: Array) -> tuple[Array, Array]:
    """A flat `image` with values from 0 to 1, perhaps spoilt, and how much of each pixel is hidden."""
    black, white = -sometimes(rng, 0.7, 0.02, 6), 1 + sometimes(rng, 0.65, 0.02, 3) + sometimes(rng, 0.1, 1, 12)
    layers: list[tuple[Array, Array | float]] = []
    if rng.random() < 0.25:
        image, gaps = _tiled(rng, image, black)
        ink = (black, white, rng.uniform(black, white), black + (image - black) * log_uniform(rng, 0.3, 0.9))
        layers.append((gaps, ink[rng.choice(4, p=[0.65, 0.2, 0.05, 0.1])]))
    if rng.random() < 0.2:
        layers.append((_padding(rng, image.shape), rng.choice([black, white], p=[0.7, 0.3])))
    for _ in range(rng.integers(1, 6) * (rng.random() < 0.55)):
        mark, ground = random_mark(rng, image.shape), float(np.median(image))
        tone = rng.choice([white, black, rng.uniform(black, white)], p=[0.62, 0.23, 0.15])
        if mark.any() and rng.random() < 0.12:  # on a plate of the other colour
            rows, columns = (np.flatnonzero(mark.any(axis)) for axis in (1, 0))
            plate = np.zeros_like(mark)
            plate[max(0, rows[0] - 3) : rows[-1] + 4, max(0, columns[0] - 3) : columns[-1] + 4] = 1
            layers.append((plate, black + white - tone))
        layers.append((mark, tone if abs(tone - ground) > 0.15 else black + white - tone))
    hidden = np.zeros(image.shape, np.float32)
    for opacity, colour in layers:
        image, hidden = image + opacity * (colour - image), np.maximum(hidden, opacity)
    if rng.random() < 0.12:  # resampled for a figure
        image, hidden = gaussian_filter(np.stack([image, hidden]), rng.uniform(0.4, 0.8), axes=(1, 2))
    if rng.random() < 0.25 and np.ptp(image) < 4:
        image = (image - image.min()) * 255 / (np.ptp(image) or 1)
        image = compress(image, int(rng.integers(70, 96))) if rng.random() < 0.6 else image.round()
    return image.astype(np.float32), hidden


def _axes(rng: Generator, shape: tuple[int, ...], turned: float) -> tuple[Array, Array]:
    """Each pixel's place along two axes from the image's middle, which are turned with the chance `turned`."""
    y, x = (np.arange(size, dtype=np.float32) - size // 2 for size in shape)
    angle = float(rng.uniform(0, np.pi / 2) * rng.choice([1, 0.05]) * (rng.random() < turned))
    return y[:, None] * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y[:, None] * np.sin(angle)


def _tiled(rng: Generator, image: Array, black: float) -> tuple[Array, Array]:
    """`image` as a mosaic whose tiles are shaded and differ in gain, and the opacity of its seams and missing tiles."""
    pitch, width = int(log_uniform(rng, 45, 300)), int(sometimes(rng, 0.8, 1, 9))
    tiles, places = np.divmod(np.stack(_axes(rng, image.shape, 0.15)) + rng.integers(pitch, size=(2, 1, 1)), pitch)
    tile = (tiles[0] * 7 + tiles[1]).astype(int) % 49
    seams = (np.minimum(places + 1, width - places).clip(0, 1) + (places - pitch + 1).clip(0, 1)) * (width > 0)
    seams = seams.max(0) if rng.random() < 0.8 else seams[rng.integers(2)]
    shading = sometimes(rng, 0.5, 0.03, 0.5) * ((places / pitch - 0.5) ** 2).sum(0)
    gain = sometimes(rng, 0.5, 0.02, 0.2) * rng.standard_normal(49)[tile] - shading
    missing = (rng.random(49) < sometimes(rng, 0.3, 0.1, 0.4))[tile]
    return image + gain * (image - black) / max(1, -3 * black), np.maximum(seams, missing)


def _padding(rng: Generator, shape: tuple[int, ...]) -> Array:
    """The opacity of what turning, shifting or stitching leaves around an image."""
    axes, opacity = _axes(rng, shape, 0.6), np.zeros(shape, np.float32)
    for side in rng.permutation(4)[: rng.integers(1, 4)]:
        beyond = axes[side % 2] * (-1) ** (side // 2) - int(shape[side % 2] * rng.uniform(0, 0.52))
        if rng.random() < 0.3:  # a step in the edge
            beyond = beyond - rng.integers(3, 40) * (axes[1 - side % 2] > rng.uniform(-50, 50))
        opacity = np.maximum(opacity, beyond.clip(0, 1))
    return opacity if rng.random() < 0.7 else opacity.round()
