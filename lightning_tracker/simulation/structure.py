"""The class that users subclass to train on a new kind of fibre."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lightning_tracker.errors import InputError, check_ranges, check_within
from lightning_tracker.geometry import Array
from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.curves import keep_or_zero, log_uniform
from lightning_tracker.simulation.imaging import add_flare, add_noise, compress
from lightning_tracker.simulation.scene import Fibre, Scene, Soma, clip_fibres, list_somata, tree_ids
from lightning_tracker.simulation.somata import paint_somata

# Fibres go on this far beyond the image, so that leaving the image is not mistaken for an end.
FIBRE_MARGIN = 12.0  # pixels
MIN_VISIBLE_POINTS = 12  # of a scene's first fibre, which validation follows
MAX_ATTEMPTS = 100  # at drawing fibres of which the first is visible


class Structure(ABC):
    """A kind of fibre. Write `fibres`; override `render` if it does not look like fluorescence.

    Args:
        size: the width and height of a scene, in pixels.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.

    Attributes:
        is_rooted: whether each fibre runs away from its cell's root, on which a user would click.
    """

    is_rooted = True

    def __init__(self, size: int = 160, depth: int = 0, anisotropy: tuple[float, float] = (1.0, 6.0)) -> None:
        if size < 32:
            raise InputError(f"A scene of size {size} is too small to hold a fibre; use at least 32.")
        check_within(0, depth=depth)
        check_ranges(anisotropy=anisotropy)
        self.size, self.depth, self.anisotropy = size, depth, anisotropy

    @abstractmethod
    def fibres(self, rng: Generator, canvas: Canvas, difficulty: float) -> list[Fibre]:
        """The centrelines of one scene. Validation follows the first; they may leave the canvas."""

    def canvas(self, rng: Generator) -> Canvas:
        """The grid of one scene."""
        if not self.depth:
            return Canvas((self.size, self.size), (1.0, 1.0))
        z_spacing = log_uniform(rng, *self.anisotropy)
        # Slices are chosen to sample the axial blur, so it is never much less than their distance.
        depth_blur = max(z_spacing * rng.uniform(0.45, 1.2), log_uniform(rng, 0.8, 6))
        slices = max(3, round(self.depth / z_spacing) + 1)
        return Canvas((slices, self.size, self.size), (z_spacing, 1.0, 1.0), depth_blur)

    def is_dark(self, rng: Generator) -> bool:
        """Whether one scene shows dark fibres on a bright background: `render`'s image is then inverted."""
        return False

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """An image of what belongs to the fibres but is not to be traced: by default, their somata."""
        return paint_somata(rng, canvas, list_somata(fibres))

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """A fluorescence image of `fibres`, with more clutter and noise as `difficulty` goes from 0 to 1."""
        radius = float(np.median(fibres[0].radius))
        image = self._paint_fibres(rng, canvas, fibres, difficulty)
        image += self.attachments(rng, canvas, fibres, difficulty)
        if canvas.dims == 3 and rng.random() < 0.65 * difficulty:
            image = add_flare(rng, image, canvas.spacing[0])
        image += self._paint_background(rng, canvas, radius, difficulty)
        # The eye sums over a fibre's width, so brightness × radius over the noise says how visible it is.
        weak_signal = np.quantile(np.concatenate([fibre.brightness * fibre.radius for fibre in fibres]), 0.2)
        noise = min(radius / log_uniform(rng, 12 - 10 * difficulty**0.5, 70), weak_signal / 1.5)
        shot = keep_or_zero(rng, rng.uniform(0.3, 1), chance=0.4)
        grain = keep_or_zero(rng, rng.uniform(0.4, 0.9), chance=0.3 * difficulty)
        image = add_noise(rng, image, noise, shot, grain)
        return self._digitise(rng, image, noise, difficulty)

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """Draw the scene that `seed` and `difficulty` (0 to 1) stand for: always the same one."""
        if not 0 <= difficulty <= 1:
            raise InputError(f"The difficulty must lie between 0 and 1, not {difficulty}.")
        rng = np.random.default_rng(seed)
        canvas = self.canvas(rng)
        for _ in range(MAX_ATTEMPTS):
            fibres = clip_fibres(self.fibres(rng, canvas, difficulty), canvas.extent, FIBRE_MARGIN)
            if is_first_visible(fibres, canvas):
                break
        else:
            raise InputError(
                f"{type(self).__name__}.fibres never put {MIN_VISIBLE_POINTS} px of its first fibre on the canvas."
            )
        image = np.asarray(self.render(rng, canvas, fibres, difficulty), dtype=np.float32)
        bare_somata = _find_bare_somata(canvas, fibres, image)
        dark = self.is_dark(rng)
        if dark:
            image = image.max() - image
        return Scene(image, fibres, canvas.spacing, dark, difficulty, rooted=self.is_rooted, bare_somata=bare_somata)

    @staticmethod
    def _paint_fibres(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """The fluorescence of `fibres` alone, sometimes with a glow around the first few."""
        sharpness = rng.uniform(2, 4) if rng.random() < 0.2 * difficulty else 2.0
        # Crossing fibres add up in a widefield image and hide each other in a maximum projection.
        combine = np.add if rng.random() < 0.5 else np.maximum
        trees = tree_ids(fibres)
        image = canvas.blank()
        for tree in sorted(set(trees)):
            members = (fibre for fibre, fibre_tree in zip(fibres, trees, strict=True) if fibre_tree == tree)
            combine(image, canvas.tubes(members, sharpness), out=image)
        if rng.random() < 0.3 * difficulty:
            glow = [replace(fibre, radius=2.5 * fibre.radius) for fibre in fibres[:3]]
            image += rng.uniform(0.05, 0.25) * canvas.tubes(glow)
        return image

    @staticmethod
    def _paint_background(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
        """Clutter, haze and texture, sized for fibres of `radius` pixels."""
        image = canvas.blank()
        if rng.random() < 0.55 * difficulty:
            image += clutter.specks(rng, canvas, radius, int(log_uniform(rng, 2, 4 + 90 / radius)))
        cell_chance = (0.25 + 0.35 / max(radius, 1)) * difficulty
        if canvas.dims == 3:
            cell_chance /= 3
        if rng.random() < cell_chance:
            count = rng.integers(1, 3 + int(7 / radius))
            centres = rng.random((count, canvas.dims)) * canvas.extent
            image += clutter.cells(rng, canvas, radius, centres)
        if rng.random() < 0.3 * difficulty:
            image += clutter.neuropil(rng, canvas, radius, int(rng.integers(3, 12)))
        if rng.random() < 0.6 * difficulty:
            image += clutter.haze(rng, canvas, radius)
        if rng.random() < 0.3 * difficulty:
            image += rng.uniform(0.01, 0.09) * canvas.field(rng, radius * rng.uniform(0.8, 2.5))
        if rng.random() < 0.15 * difficulty:
            image += log_uniform(rng, 0.1, 2) * clutter.region(rng, canvas, log_uniform(rng, 0.3, 4))
        return image

    @staticmethod
    def _digitise(rng: Generator, image: Array, noise: float, difficulty: float) -> Array:
        """`image`, perhaps with a black level, saturation, and 8-bit rounding or JPEG loss."""
        background = float(np.median(image))
        if rng.random() < 0.25 * difficulty:
            image = image.clip(min=background + min(rng.uniform(-0.5, 3) * noise, 0.15))
        if rng.random() < 0.3 * difficulty:
            min_headroom = 0.45 if image.ndim == 2 else 0.25
            saturation = background + log_uniform(rng, min_headroom, 2.5)
            image = image.clip(max=max(saturation, float(np.quantile(image, 0.88))))
        if rng.random() < 0.3 * difficulty:
            gain = min(rng.uniform(20, 120), 255 / float(np.ptp(image)))
            image = (image - image.min()) * gain
            is_lossy = image.ndim == 2 and rng.random() < 0.6
            image = compress(image, int(rng.integers(60, 96))) if is_lossy else image.round()
        return image


def _find_bare_somata(canvas: Canvas, fibres: list[Fibre], image: Array) -> list[Soma]:
    """The somata without `fibres` that were painted on `canvas`, and that no mask or padding has taken from `image`."""
    own = list_somata(fibres)
    bare = (soma for soma in canvas.somata if soma not in own)
    return [soma for soma in bare if (image[soma.beyond(canvas.positions()) < 0] > image.min()).sum() > soma.radius**2]


def is_first_visible(fibres: list[Fibre], canvas: Canvas) -> bool:
    """Whether enough of the first of `fibres` lies on `canvas`, in one stretch, to be followed."""
    return any(len(stretch.points) >= MIN_VISIBLE_POINTS for stretch in clip_fibres(fibres[:1], canvas.extent))
