"""Random crops of a labelled image."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import affine_transform

from lightning_tracker.geometry import resample_with
from lightning_tracker.simulation import Fibre, Scene, log_uniform
from lightning_tracker.simulation.scene import clip_fibres
from lightning_tracker.simulation.structure import MARGIN

ZOOMS = (0.8, 1.2)  # set by hand


def augment(
    rng: np.random.Generator, scene: Scene, size: int, vary: bool = True, zooms: tuple[float, float] = ZOOMS
) -> Scene:
    """A crop of at most `size` pixels around some fibre; with `vary`, mirrored, turned, scaled and toned at random."""
    fibres, dims = scene.fibres, scene.image.ndim
    lengths = np.array([len(fibre.points) for fibre in fibres])
    anchor = rng.choice(fibres[rng.choice(len(fibres), p=lengths / lengths.sum())].points)
    turn, zoom = np.eye(dims), 1.0
    if vary:
        # Half of the crops keep to the pixel grid, because interpolation smooths the noise that tracing will meet.
        free = rng.random() < 0.5
        angle, zoom = (
            (rng.uniform(0, 2 * np.pi), log_uniform(rng, *zooms)) if free else (rng.integers(4) * np.pi / 2, 1)
        )
        turn[-2:, -2:] = np.round([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], 12)
        turn *= rng.choice([-1, 1], dims)
    spacing, extent = np.array(scene.spacing), scene.extent
    matrix = turn * zoom  # from the crop's positions to the image's
    shape = np.maximum(
        2, np.minimum(np.minimum(size, np.abs(turn).argmax(0).choose(extent) + 1) / spacing, size)
    ).astype(int)
    half = (shape - 1) * spacing / 2
    room = np.minimum(np.abs(matrix) @ half, extent / 2)
    centre = (anchor + rng.uniform(-0.7, 0.7, dims) * half.min()).clip(room, extent - room)
    centre = centre if (np.abs(np.linalg.solve(matrix, anchor - centre)) <= half + 0.5).all() else anchor
    offset = np.round((centre - matrix @ half) / spacing) * spacing
    image = affine_transform(
        scene.bright, matrix * spacing / spacing[:, None], offset / spacing, tuple(shape), order=1, mode="mirror"
    )

    # Beyond its edge the image is mirrored, and so the labels must be.
    moved: list[Fibre] = []
    inverse = np.linalg.inv(matrix)
    for side in sorted(np.ndindex(*(3,) * dims), key=lambda side: np.abs(np.array(side) - 1).sum()):
        flip = np.where(np.array(side) == 1, 1, -1)
        shift = np.array(side).choose([0 * extent, 0 * extent, 2 * extent])
        low, high = np.sort([shift, shift + flip * extent], axis=0)
        middle, span = offset + matrix @ half, np.abs(matrix) @ half
        if (low < middle + span - 1).all() and (high > middle - span + 1).all():
            base = len(moved)
            for f in fibres:
                parent, joins = [None if link is None else link + base for link in (f.parent, f.joins)]
                moved.append(
                    Fibre((shift + flip * f.points - offset) @ inverse.T, f.radius / zoom, f.brightness, parent, joins)
                )
    kept = clip_fibres(moved, 2 * half, MARGIN)
    for fibre in kept if zoom != 1 else ():
        fibre.points, fibre.radius = resample_with(fibre.points, fibre.radius)
        fibre.brightness = np.ones(len(fibre.points))
    if vary:
        image = ((image - image.min()) / (np.ptp(image) or 1)) ** log_uniform(rng, 0.8, 1.25)
    return replace(scene, image=image.astype(np.float32), fibres=kept, dark=False)
