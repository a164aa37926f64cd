"""Labelled sections and simulated stacks, as the membrane network sees them, with segmentations of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from skimage.measure import label

from lightning_tracker.em.boundaries.gauge import PIXEL_SIZE
from lightning_tracker.em.boundaries.look import Look, look_of
from lightning_tracker.em.boundaries.membranes import greys_of, membrane_maps
from lightning_tracker.em.boundaries.sections import Section, cropped, drifting, toned
from lightning_tracker.em.boundaries.tissue import VOXEL, Tissue
from lightning_tracker.em.proofreading.exercises import Exercise, Scene, automatic, correct, darkness, with_errors
from lightning_tracker.image import Image
from lightning_tracker.networks.unet import UNet
from lightning_tracker.simulation import Canvas, log_uniform

MISJUDGED = 1.25  # the factor by which a scene's pixel size is misjudged, at most
CREDULOUS = 0.7  # the most membrane probability that a dark thing is lent, on average


@dataclass
class ExerciseMaker:
    """See `FaultySections` for the attributes; `network` gives the membrane maps."""

    network: UNet
    crop: int
    errors: int
    automatic: int
    stacks: float

    def __call__(self, rng: np.random.Generator, sections: Sequence[Section]) -> list[Exercise]:
        """Those of one scene for each of `sections`."""
        exercises = []
        for number, section in enumerate(sections):
            is_stack = int((number + 1) * self.stacks) > int(number * self.stacks)
            scene = self._stack(rng, section) if is_stack else self._section(rng, section)
            segmentations = [automatic(rng, scene) for _ in range(self.automatic)]
            segmentations += [correct(rng, scene)] if is_stack else [self._spoilt(rng, scene) for _ in range(3)]
            fresh = [Exercise(scene, ids) for ids in segmentations]
            exercises += [*fresh, *filter(None, (exercise.advanced(rng) for exercise in fresh))]
        return exercises

    def _spoilt(self, rng: np.random.Generator, scene: Scene) -> NDArray:
        counts = int(rng.integers(self.errors + 1)), int(rng.integers(2 * self.errors + 1))
        return with_errors(rng, scene.image[0], scene.cells[0], *counts, max(0, rng.uniform(-1, 1.5)))[None]

    def _section(self, rng: np.random.Generator, section: Section) -> Scene:
        image, cells = self._varied(rng, section, self.crop, scale := log_uniform(rng, 0.65, 1.3))
        return self._seen(rng, Section(image[None], cells[None]), Look(PIXEL_SIZE * scale))

    def _stack(self, rng: np.random.Generator, section: Section) -> Scene:
        """Serial sections or a volume: simulated, or drawn out of `section`, whose stain and faults are real."""
        thickness = int(rng.integers(3, 7)) if rng.random() < 0.5 else 1
        if rng.random() < (0.7 if thickness == 1 else 0.2):
            stack = Tissue.grown(rng, self.crop // 5 * 2).stack(rng, thickness)
            return self._seen(rng, stack, Look(VOXEL, aspect=thickness))
        crop = self._varied(rng, section, self.crop * (2 if thickness == 1 else 3) // 4, 1.2)
        stack = drifting(rng, crop, 32 // thickness, thickness * rng.uniform(0.2, 0.8))
        return self._seen(rng, stack, Look(1.2 * PIXEL_SIZE, aspect=thickness))

    def _varied(self, rng: np.random.Generator, section: Section, crop: int, scale: float) -> Section:
        """With pixels of `scale` times `PIXEL_SIZE`. Varying it keeps the network from reciting what it trained on."""
        look = look_of(Image(section.image), section.image[None], gauged=bool(self.network.pixel_size))
        upright = Section(next(greys_of(section.image[None], look)), label(section.cells, connectivity=1))
        varied = cropped(rng, upright, crop, scale / look.scale)
        image, cells = toned(rng, varied, restain=0.3) if rng.random() < 0.4 else varied
        return Section(image, label(cells, connectivity=1))

    def _seen(self, rng: np.random.Generator, stack: Section, look: Look) -> Scene:
        look = replace(look, pixel_size=look.pixel_size * log_uniform(rng, 1 / MISJUDGED, MISJUDGED))
        greys = np.stack(list(greys_of(stack.image, look)))
        scene = Scene(greys, np.stack(list(membrane_maps(self.network, stack.image, look, turns=1))), stack.cells, look)
        # The network knows this tissue's organelles. In a stranger's, it half believes that some are membranes.
        field = Canvas(greys.shape, (min(look.aspect, 9.0), 1.0, 1.0)).field(rng, 30)
        credence = rng.uniform(0, CREDULOUS) * (0.6 + 0.5 * field).clip(0, 1.3)
        return scene._replace(membrane=scene.membrane + credence * darkness(rng, scene) * (1 - scene.membrane))
