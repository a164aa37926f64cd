"""Random crops of a labelled image."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import affine_transform

from lightning_tracker.geometry import Array, resample_with
from lightning_tracker.simulation import Fibre, Scene, log_uniform
from lightning_tracker.simulation.scene import clip_fibres
from lightning_tracker.simulation.structure import FIBRE_MARGIN

ZOOMS = (0.8, 1.2)  # the least and greatest factor by which a crop is shrunk; set by hand


def augment(
    rng: np.random.Generator, scene: Scene, size: int, vary: bool = True, zooms: tuple[float, float] = ZOOMS
) -> Scene:
    """A crop of at most `size` pixels around some fibre; with `vary`, mirrored, turned, scaled and toned at random."""
    dims = scene.image.ndim
    spacing = np.array(scene.spacing)
    extent = scene.extent
    lengths = np.array([len(fibre.points) for fibre in scene.fibres])
    anchor_fibre = scene.fibres[rng.choice(len(lengths), p=lengths / lengths.sum())]
    anchor = rng.choice(anchor_fibre.points)
    turn, zoom = _draw_turn_and_zoom(rng, dims, zooms) if vary else (np.eye(dims), 1.0)
    matrix = turn * zoom  # from the crop's positions to the image's

    turned_extent = np.abs(turn).argmax(0).choose(extent)
    sides = np.minimum(size, turned_extent + 1)
    shape = np.maximum(2, np.minimum(sides / spacing, size)).astype(int)
    half = (shape - 1) * spacing / 2
    room = np.minimum(np.abs(matrix) @ half, extent / 2)
    centre = (anchor + rng.uniform(-0.7, 0.7, dims) * half.min()).clip(room, extent - room)
    shows_anchor = (np.abs(np.linalg.solve(matrix, anchor - centre)) <= half + 0.5).all()
    if not shows_anchor:
        centre = anchor
    offset = np.round((centre - matrix @ half) / spacing) * spacing
    image = affine_transform(
        scene.bright, matrix * spacing / spacing[:, None], offset / spacing, tuple(shape), order=1, mode="mirror"
    )

    fibres = clip_fibres(_move_fibres(scene, matrix, offset, half, zoom), 2 * half, FIBRE_MARGIN)
    if zoom != 1:
        for fibre in fibres:
            fibre.points, fibre.radius = resample_with(fibre.points, fibre.radius)
            fibre.brightness = np.ones(len(fibre.points))
    if vary:
        gamma = log_uniform(rng, 0.8, 1.25)
        image = ((image - image.min()) / (np.ptp(image) or 1)) ** gamma
    return replace(scene, image=image.astype(np.float32), fibres=fibres, dark=False)


def _draw_turn_and_zoom(rng: np.random.Generator, dims: int, zooms: tuple[float, float]) -> tuple[Array, float]:
    """A matrix (dims, dims) that turns about z and mirrors, and a factor by which to shrink."""
    # Half of the crops keep to the pixel grid, because interpolation smooths the noise that tracing will meet.
    if rng.random() < 0.5:
        angle = rng.uniform(0, 2 * np.pi)
        zoom = log_uniform(rng, *zooms)
    else:
        angle = rng.integers(4) * np.pi / 2
        zoom = 1.0
    turn = np.eye(dims)
    turn[-2:, -2:] = np.round([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], 12)
    turn *= rng.choice([-1, 1], dims)
    return turn, zoom


def _move_fibres(scene: Scene, matrix: Array, offset: Array, half: Array, zoom: float) -> list[Fibre]:
    """The fibres of `scene` in a crop whose positions, from 0 to 2 × `half`, lie at `matrix` @ position + `offset`.

    Beyond its edges the image is mirrored, so each mirror image that the crop reaches gets a copy of the fibres.
    """
    extent = scene.extent
    inverse = np.linalg.inv(matrix)
    middle = offset + matrix @ half
    span = np.abs(matrix) @ half
    # Along each axis a copy lies before the image (0), on it (1) or after it (2). The image itself comes first.
    sides = [np.array(side) for side in np.ndindex(*(3,) * len(extent))]
    moved: list[Fibre] = []
    for side in sorted(sides, key=lambda side: np.abs(side - 1).sum()):
        flip = np.where(side == 1, 1, -1)
        shift = np.where(side == 2, 2 * extent, 0)
        low, high = np.sort([shift, shift + flip * extent], axis=0)
        is_reached = (low < middle + span - 1).all() and (high > middle - span + 1).all()
        if not is_reached:
            continue
        first = len(moved)
        for fibre in scene.fibres:
            parent, joins = (None if link is None else link + first for link in (fibre.parent, fibre.joins))
            points = (shift + flip * fibre.points - offset) @ inverse.T
            moved.append(Fibre(points, fibre.radius / zoom, fibre.brightness, parent, joins))
    return moved
