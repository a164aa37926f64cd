"""Faults of any kind of scene: in the optics, the exposure, the tissue, the stage and the file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import shift
from scipy.special import expit

from lightning_tracker.errors import check_ranges, check_within
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.axial_blur import blend_blurred, smear_along_z, spread_in_cones
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import log_uniform, random_curve, random_direction, sometimes
from lightning_tracker.simulation.imaging import add_noise
from lightning_tracker.simulation.scene import Fibre, Scene, radius_quantile, select_stretches
from lightning_tracker.simulation.structure import Structure, is_first_visible

MAX_GLOWING_RADIUS = 4.0  # pixels; tissue glows only around scenes of thinner fibres, or it would be one of them
MIN_HOLED_RADIUS = 2.5  # pixels; in a thinner fibre a hole would be a gap
GLARE_WIDTH = 8.0  # pixels; what lies further than this from every fibre and soma is background


class Faults(Structure):
    """The scenes of another structure, some of them with a fault. The true fibres stay where the sample has them.

    Args:
        structure: draws the scenes.
        moved: the share of stacks whose slices have moved against each other, each by itself.
        glowing: the share of scenes whose fibres lie in a patch or a cord of glowing tissue.
        unwritten: the share of scenes with blocks of one value, as where a file's chunks were never written.
        masks: the share of scenes that are shown as a segmentation, perhaps ragged and with pinholes.
        movement: the least and greatest standard deviation of a stack's shifts along x and y, in pixels.
        smeared: the share of stacks in which all that is bright has long tails along z, as from spherical aberration.
        faded: the share of scenes in a part of which the fibres sink into noise and specks, as where they lie deep.
        defocused: the share of stacks in which all that is bright casts a cone of light above and below itself.
        overexposed: the share of scenes that are exposed for their faintest fibres, so that the rest is saturated.
    """

    def __init__(
        self,
        structure: Structure,
        moved: float = 0.1,
        glowing: float = 0.1,
        unwritten: float = 0.06,
        masks: float = 0.05,
        movement: tuple[float, float] = (0.6, 2.4),
        smeared: float = 0.0,
        faded: float = 0.0,
        defocused: float = 0.0,
        overexposed: float = 0.0,
    ) -> None:
        super().__init__(structure.size, structure.depth)
        check_within(0, 1, moved=moved, glowing=glowing, unwritten=unwritten, masks=masks)
        check_within(0, 1, smeared=smeared, faded=faded, defocused=defocused, overexposed=overexposed)
        check_ranges(movement=movement)
        self.structure = structure
        self.movement, self.smeared = movement, smeared
        self.faded, self.defocused, self.overexposed = faded, defocused, overexposed
        self.moved, self.glowing, self.unwritten, self.masks = moved, glowing, unwritten, masks

    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """Those of the other structure."""
        return self.structure.fibres(rng, canvas, difficulty)

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """The other structure's scene for `seed`. The shares of the faults grow with the `difficulty`."""
        scene = self.structure.scene(seed, difficulty)
        _, rng, optics_rng, fading_rng, exposure_rng = np.random.default_rng(seed).spawn(5)
        is_mask, is_glowing, has_moved, is_unwritten = rng.random(4) < difficulty * np.array(
            [self.masks, self.glowing, self.moved, self.unwritten]
        )
        if is_mask:
            return replace(scene, image=_paint_mask(rng, scene), dark=False, unstained=False, bare_somata=[])
        for share, blur in ((self.smeared, smear_along_z), (self.defocused, spread_in_cones)):
            if optics_rng.random() < difficulty * share and scene.image.ndim == 3:
                blurred = blur(optics_rng, scene.image, scene.spacing[0])
                scene = replace(scene, image=blend_blurred(optics_rng, scene.image, blurred))
                break
        if fading_rng.random() < difficulty * self.faded and not scene.unstained:
            scene = _fade(fading_rng, scene)
        if exposure_rng.random() < difficulty * self.overexposed and not scene.unstained:
            scene = _overexpose(exposure_rng, scene)
        if is_glowing and not scene.unstained and radius_quantile(scene.fibres, 0.5) < MAX_GLOWING_RADIUS:
            scene = _add_glow(rng, scene)
        if has_moved and scene.image.ndim == 3:
            scene = replace(scene, image=_move_slices(rng, scene.image, rng.uniform(*self.movement)))
        return _erase_blocks(rng, scene) if is_unwritten else scene


def _move_slices(rng: Generator, stack: Array, sigma: float) -> Array:
    """`stack` with all or some of its slices shifted by about `sigma` pixels, as breathing or a loose stage does."""
    offsets = rng.normal(0, sigma, (len(stack), 2))
    if rng.random() < 0.3:
        offsets *= rng.random((len(stack), 1)) < 0.4
    order = int(rng.random() < 0.4)
    return np.array([shift(plane, by, order=order, mode="nearest") for plane, by in zip(stack, offsets, strict=True)])


def _fade(rng: Generator, scene: Scene) -> Scene:
    """`scene` with a part of it dimmed, under fresh noise in which its usual fibre is barely visible there."""
    canvas = Canvas(scene.image.shape, scene.spacing)
    image: Array = scene.bright - np.median(scene.bright)
    contrast = abs(_measure_contrast(scene, image))
    radius = radius_quantile(scene.fibres, 0.3)
    least_gain = log_uniform(rng, 0.08, 0.6)
    depth = expit(2 * canvas.field(rng, canvas.extent.max() * rng.uniform(0.2, 0.6)) + rng.uniform(-1, 2))
    image = image * least_gain**depth
    faint = contrast * least_gain
    if count := int(sometimes(rng, 0.6, 20, 900 / radius**1.5 + 20)):
        image += faint * rng.uniform(0.3, 1) * clutter.specks(rng, canvas, radius, count)
    noise = faint * min(radius, 2) / log_uniform(rng, 2, 7)
    image = add_noise(rng, image, noise, 0, grain=sometimes(rng, 0.5, 0.45, 1))
    return _with_bright_image(scene, image)


def _overexpose(rng: Generator, scene: Scene) -> Scene:
    """`scene` saturated at about its usual fibre's brightness or below, and perhaps with a black background."""
    image = scene.bright - np.median(scene.bright)
    white = abs(_measure_contrast(scene, image)) * log_uniform(rng, 0.3, 1.3)
    canvas = Canvas(scene.image.shape, scene.spacing)
    widened = [replace(fibre, radius=fibre.radius + GLARE_WIDTH, brightness=np.ones(1)) for fibre in scene.fibres]
    is_background = canvas.tubes(widened) < 0.5
    for soma in scene.all_somata:
        is_background &= soma.beyond(canvas.positions()) > GLARE_WIDTH
    if white == 0 or not is_background.any():
        return scene
    white = max(white, 1.5 * float(np.quantile(image[is_background], 0.99)))  # nobody saturates the background
    black = white * rng.uniform(0, 0.2) if rng.random() < 0.5 else None
    image = image.clip(black, white) / white
    return _with_bright_image(scene, image)


def _with_bright_image(scene: Scene, bright: Array) -> Scene:
    """`scene` with the image `bright`, which is bright on dark, turned to the scene's own polarity."""
    return replace(scene, image=np.asarray(-bright if scene.dark else bright, np.float32))


def _measure_contrast(scene: Scene, image: Array) -> float:
    """The median of `image`, whose background is 0, on the fibres of `scene`."""
    return float(np.median(image[_pixels_at(scene, np.vstack([fibre.points for fibre in scene.fibres]))]))


def _add_glow(rng: Generator, scene: Scene) -> Scene:
    """`scene` with tissue that glows, around a stretch of its first fibre or anywhere, and perhaps black outside it."""
    canvas = Canvas(scene.image.shape, scene.spacing)
    image = scene.bright - np.median(scene.bright)
    contrast = _measure_contrast(scene, image)
    radius = log_uniform(rng, 4 + 3 * radius_quantile(scene.fibres, 0.5), 0.4 * canvas.extent.max() + 16)
    axis: Array
    if rng.random() < 0.6:
        axis = scene.fibres[0].points + rng.normal(0, 0.2 * radius, canvas.dims)
    else:
        axis = random_curve(rng, canvas.random_point(rng), random_direction(rng, canvas.dims), 4 * radius, step=radius)
    cord = canvas.tubes([Fibre(axis, np.array(radius), np.ones(1))])
    outline = cord + sometimes(rng, 0.6, 0.03, 0.2) * canvas.field(rng, radius * rng.uniform(0.3, 1))
    inside = expit((outline - 0.6) / log_uniform(rng, 0.004, 0.15))
    mottling = np.exp(sometimes(rng, 0.6, 0.03, 0.2) * canvas.field(rng, rng.uniform(2, 8)))
    image = image + abs(contrast) * log_uniform(rng, 0.2, 2) * inside * mottling
    if rng.random() < 0.4:
        return _erase(scene, image, inside < 0.5, float(np.quantile(image, 0.02)))
    return _with_bright_image(scene, image)


def _erase_blocks(rng: Generator, scene: Scene) -> Scene:
    """`scene` with the blocks of a coarse grid, a few or most, at the level of its background or below."""
    shape = np.array(scene.image.shape)
    sides = np.maximum(2, shape * rng.uniform(0.2, 0.9, len(shape))).astype(int)
    blocks = np.ix_(*((np.arange(size) + rng.integers(side)) // side for size, side in zip(shape, sides, strict=True)))
    is_erased = (rng.random(shape // sides + 2) < rng.uniform(0.3, 0.85))[blocks]
    image = scene.bright
    level = np.median(image) if rng.random() < 0.5 else image.min() - np.ptp(image) * sometimes(rng, 0.5, 0.02, 1)
    return _erase(scene, image, is_erased, float(level))


def _erase(scene: Scene, bright: Array, is_erased: Mask, level: float) -> Scene:
    """`scene` with the image `bright`, at one `level` and without fibres where it `is_erased`; or else as it was.

    It stays as it was if a soma, or too much of the first fibre, would be lost.
    """
    fibres = select_stretches(scene.fibres, lambda points: ~is_erased[_pixels_at(scene, points)])
    loses_soma = any(is_erased[_pixels_at(scene, soma.centre)] for soma in scene.all_somata)
    if loses_soma or not is_first_visible(fibres, Canvas(scene.image.shape, scene.spacing)):
        return scene
    return replace(_with_bright_image(scene, np.where(is_erased, level, bright)), fibres=fibres)


def _pixels_at(scene: Scene, points: Array) -> tuple[Indices, ...]:
    """The index of the pixel of `scene` that is nearest to each of `points` (..., dims)."""
    return tuple(np.rint(points.clip(0, scene.extent) / scene.spacing).astype(int).T)


def _paint_mask(rng: Generator, scene: Scene) -> Array:
    """The fibres and somata of `scene` as 1 on 0."""
    canvas = Canvas(scene.image.shape, scene.spacing, 0.4 * scene.spacing[0])
    even = [replace(fibre, radius=fibre.radius.clip(min=0.9), brightness=np.ones(1)) for fibre in scene.fibres]
    height = canvas.tubes(even)
    for soma in scene.somata:
        height = np.maximum(height, (0.6 - 0.3 * soma.beyond(canvas.positions())).clip(0, 1))
    raggedness = sometimes(rng, 0.5, 0.03, 0.15) * canvas.field(rng, rng.uniform(0.6, 2))
    is_inside = height * (1 + raggedness) > rng.uniform(0.5, 0.62)

    points = np.vstack([fibre.points for fibre in scene.fibres])
    radii = np.concatenate([fibre.radius for fibre in scene.fibres])
    holes_per_radius = sometimes(rng, 0.8, 0.05, 1.2) * (canvas.dims - 1)
    is_holed = (rng.random(len(radii)) < holes_per_radius / radii) & (radii > MIN_HOLED_RADIUS)
    radii = radii[is_holed]
    centres = points[is_holed] + radii[:, None] * rng.uniform(-0.7, 0.7, (len(radii), canvas.dims))
    hole_radii = np.maximum(0.6, radii.clip(max=12) * rng.uniform(0.05, 0.45, len(radii)))
    holes = canvas.blobs(centres, hole_radii, np.ones(len(radii))) > 0.6
    return np.asarray(is_inside & ~holes, np.float32)
