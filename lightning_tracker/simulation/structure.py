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
from lightning_tracker.simulation.curves import log_uniform
from lightning_tracker.simulation.imaging import add_flare, add_noise, compress
from lightning_tracker.simulation.scene import Fibre, Scene, clip_fibres, somata_of, tree_ids
from lightning_tracker.simulation.somata import paint_somata

# Fibres go on this far beyond the image, so that leaving the image is not mistaken for an end.
MARGIN = 12.0


class Structure(ABC):
    """A kind of fibre. Write `fibres`; override `render` if it does not look like fluorescence.

    Args:
        size: the width and height of a scene, in pixels.
        depth: 0 for flat scenes; for stacks, their depth in pixel widths.
        anisotropy: in a stack, the least and greatest distance between slices, in pixel widths.
    """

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
        pitch = log_uniform(rng, *self.anisotropy)
        # Slices are chosen to sample the axial blur, so it is never much less than their distance.
        blur = max(pitch * rng.uniform(0.45, 1.2), log_uniform(rng, 0.8, 6))
        return Canvas((max(3, round(self.depth / pitch) + 1), self.size, self.size), (pitch, 1.0, 1.0), blur)

    def is_dark(self, rng: Generator) -> bool:
        """Whether one scene shows dark fibres on a bright ground: `render`'s image is then inverted."""
        return False

    def attachments(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """What `render` adds to the fibres that belongs to them but is not to be traced: by default, their somata."""
        return paint_somata(rng, canvas, somata_of(fibres))

    def render(self, rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        """A fluorescence image of `fibres`, with more clutter and noise as `difficulty` goes from 0 to 1."""
        radius = float(np.median(fibres[0].radius))
        image = self._fluorescence(rng, canvas, fibres, difficulty)
        image += self.attachments(rng, canvas, fibres, difficulty)
        if canvas.dims == 3 and rng.random() < 0.65 * difficulty:
            image = add_flare(rng, image, canvas.spacing[0])
        image += self._background(rng, canvas, radius, difficulty)
        # The eye sums over a fibre's width, so brightness × radius over the noise says how visible it is.
        dimmest = np.quantile(np.concatenate([f.brightness * f.radius for f in fibres]), 0.2)
        noise = min(radius / log_uniform(rng, 12 - 10 * difficulty**0.5, 70), dimmest / 1.5)
        shot = rng.uniform(0.3, 1) * (rng.random() < 0.4)
        image = add_noise(rng, image, noise, shot, rng.uniform(0.4, 0.9) * (rng.random() < 0.3 * difficulty))
        return self._record(rng, image, noise, difficulty)

    def scene(self, seed: int | Sequence[int], difficulty: float) -> Scene:
        """Draw the scene that `seed` and `difficulty` (0 to 1) stand for: always the same one."""
        if not 0 <= difficulty <= 1:
            raise InputError(f"The difficulty must lie between 0 and 1, not {difficulty}.")
        rng = np.random.default_rng(seed)
        canvas = self.canvas(rng)
        for _ in range(100):
            fibres = clip_fibres(self.fibres(rng, canvas, difficulty), canvas.extent, MARGIN)
            if fibres and any(len(f.points) >= 12 for f in clip_fibres(fibres[:1], canvas.extent)):
                break
        else:
            raise InputError(f"{type(self).__name__}.fibres never put 12 px of its first fibre on the canvas.")
        image = np.asarray(self.render(rng, canvas, fibres, difficulty), dtype=np.float32)
        dark = self.is_dark(rng)
        return Scene(image.max() - image if dark else image, fibres, canvas.spacing, dark, difficulty)

    @staticmethod
    def _fluorescence(rng: Generator, canvas: Canvas, fibres: list[Fibre], difficulty: float) -> Array:
        sharpness = rng.uniform(2, 4) if rng.random() < 0.2 * difficulty else 2.0
        # Crossing fibres add up in a widefield image and hide each other in a maximum projection.
        combine = np.add if rng.random() < 0.5 else np.maximum
        trees, image = tree_ids(fibres), canvas.blank()
        for tree in sorted(set(trees)):
            members = (fibre for fibre, own in zip(fibres, trees, strict=True) if own == tree)
            combine(image, canvas.tubes(members, sharpness), out=image)
        if rng.random() < 0.3 * difficulty:
            glow = [replace(fibre, radius=2.5 * fibre.radius) for fibre in fibres[:3]]
            image += rng.uniform(0.05, 0.25) * canvas.tubes(glow)
        return image

    @staticmethod
    def _background(rng: Generator, canvas: Canvas, radius: float, difficulty: float) -> Array:
        image = canvas.blank()
        if rng.random() < 0.55 * difficulty:
            image += clutter.specks(rng, canvas, radius, int(log_uniform(rng, 2, 4 + 90 / radius)))
        if rng.random() < (0.25 + 0.35 / max(radius, 1)) * difficulty / (2 * canvas.dims - 3):
            centres = rng.random((rng.integers(1, 3 + int(7 / radius)), canvas.dims)) * canvas.extent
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
    def _record(rng: Generator, image: Array, noise: float, difficulty: float) -> Array:
        """Black level, saturation, 8-bit rounding and JPEG loss."""
        ground = float(np.median(image))
        if rng.random() < 0.25 * difficulty:
            image = image.clip(min=ground + min(rng.uniform(-0.5, 3) * noise, 0.15))
        if rng.random() < 0.3 * difficulty:
            image = image.clip(
                max=max(
                    ground + log_uniform(rng, 0.45 if image.ndim == 2 else 0.25, 2.5), float(np.quantile(image, 0.88))
                )
            )
        if rng.random() < 0.3 * difficulty:
            image = (image - image.min()) * min(rng.uniform(20, 120), 255 / float(np.ptp(image)))
            lossy = image.ndim == 2 and rng.random() < 0.6
            image = compress(image, int(rng.integers(60, 96))) if lossy else image.round()
        return image
