"""Adding artefacts to a finished image: burnt-in marks, the seams and gaps of a mosaic, and padding."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform, sometimes
from lightning_tracker.simulation.imaging import compress
from lightning_tracker.simulation.marks import random_mark

TILE_PERIOD = 7  # tiles along a row of a mosaic after which their gains repeat


def add_artefacts(rng: Generator, image: Array) -> tuple[Array, Array]:
    """A flat `image` with values from 0 to 1, perhaps with artefacts; and how much of each pixel they hide, 0 to 1."""
    black = -sometimes(rng, 0.7, 0.02, 6)
    white = 1 + sometimes(rng, 0.65, 0.02, 3) + sometimes(rng, 0.1, 1, 12)
    layers: list[tuple[Array, Array | float]] = []  # each has an opacity and a colour
    if rng.random() < 0.25:
        image, gaps = _make_mosaic(rng, image, black)
        grey = rng.uniform(black, white)
        dimmed = black + (image - black) * log_uniform(rng, 0.3, 0.9)
        gap_colours = (black, white, grey, dimmed)
        layers.append((gaps, gap_colours[rng.choice(4, p=[0.65, 0.2, 0.05, 0.1])]))
    if rng.random() < 0.2:
        layers.append((_random_padding(rng, image.shape), rng.choice([black, white], p=[0.7, 0.3])))
    mark_count = int(keep_or_zero(rng, int(rng.integers(1, 6)), chance=0.55))
    background = float(np.median(image))
    for _ in range(mark_count):
        mark = random_mark(rng, image.shape)
        tone = rng.choice([white, black, rng.uniform(black, white)], p=[0.62, 0.23, 0.15])
        inverse_tone = black + white - tone
        if mark.any() and rng.random() < 0.12:
            layers.append((_box_around(mark), inverse_tone))
        layers.append((mark, tone if abs(tone - background) > 0.15 else inverse_tone))

    hidden = np.zeros(image.shape, np.float32)
    for opacity, colour in layers:
        image = image + opacity * (colour - image)
        hidden = np.maximum(hidden, opacity)
    if rng.random() < 0.12:  # Resampling for a figure blurs the artefacts too.
        image, hidden = gaussian_filter(np.stack([image, hidden]), rng.uniform(0.4, 0.8), axes=(1, 2))
    if rng.random() < 0.25 and np.ptp(image) < 4:
        image = (image - image.min()) * 255 / (np.ptp(image) or 1)
        image = compress(image, int(rng.integers(70, 96))) if rng.random() < 0.6 else image.round()
    return image.astype(np.float32), hidden


def _box_around(mark: Array) -> Array:
    """The opacity of a filled box behind `mark`, 3 px larger on each side."""
    rows = np.flatnonzero(mark.any(1))
    columns = np.flatnonzero(mark.any(0))
    box = np.zeros_like(mark)
    box[max(0, rows[0] - 3) : rows[-1] + 4, max(0, columns[0] - 3) : columns[-1] + 4] = 1
    return box


def _random_axes(rng: Generator, shape: tuple[int, ...], rotation_chance: float) -> tuple[Array, Array]:
    """Each pixel's two coordinates from the image's middle, along axes that are perhaps rotated."""
    y, x = (np.arange(size, dtype=np.float32) - size // 2 for size in shape)
    angle = float(rng.uniform(0, np.pi / 2) * rng.choice([1, 0.05]))
    angle = keep_or_zero(rng, angle, rotation_chance)
    return y[:, None] * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y[:, None] * np.sin(angle)


def _make_mosaic(rng: Generator, image: Array, black: float) -> tuple[Array, Array]:
    """`image` as a mosaic whose tiles are shaded and differ in gain, and the opacity of its seams and missing tiles."""
    tile_size = int(log_uniform(rng, 45, 300))
    seam_width = int(sometimes(rng, 0.8, 1, 9))
    coordinates = np.stack(_random_axes(rng, image.shape, 0.15)) + rng.integers(tile_size, size=(2, 1, 1))
    (tile_row, tile_column), within_tile = np.divmod(coordinates, tile_size)
    tile_count = TILE_PERIOD**2
    tile = (tile_row * TILE_PERIOD + tile_column).astype(int) % tile_count

    seams = np.zeros_like(within_tile)
    if seam_width:
        at_tile_start = np.minimum(within_tile + 1, seam_width - within_tile).clip(0, 1)
        at_tile_end = (within_tile - tile_size + 1).clip(0, 1)
        seams = at_tile_start + at_tile_end
    along_both_axes = rng.random() < 0.8
    seams = seams.max(0) if along_both_axes else seams[rng.integers(2)]

    shading = sometimes(rng, 0.5, 0.03, 0.5) * ((within_tile / tile_size - 0.5) ** 2).sum(0)
    gain = sometimes(rng, 0.5, 0.02, 0.2) * rng.standard_normal(tile_count)[tile] - shading
    is_missing = rng.random(tile_count) < sometimes(rng, 0.3, 0.1, 0.4)
    return image + gain * (image - black) / max(1, -3 * black), np.maximum(seams, is_missing[tile])


def _random_padding(rng: Generator, shape: tuple[int, ...]) -> Array:
    """The opacity of what rotating, shifting or stitching leaves around an image."""
    coordinates = _random_axes(rng, shape, 0.6)
    opacity = np.zeros(shape, np.float32)
    for side in rng.permutation(4)[: rng.integers(1, 4)]:
        axis = side % 2
        sign = (-1) ** (side // 2)
        past_edge = coordinates[axis] * sign - int(shape[axis] * rng.uniform(0, 0.52))
        if rng.random() < 0.3:  # The edge has a step in it.
            step_height = rng.integers(3, 40)
            is_past_step = coordinates[1 - axis] > rng.uniform(-50, 50)
            past_edge = past_edge - np.where(is_past_step, step_height, 0)
        opacity = np.maximum(opacity, past_edge.clip(0, 1))
    return opacity if rng.random() < 0.7 else opacity.round()
