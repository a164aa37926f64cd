"""Labelled sections and simulated stacks, as the membrane network sees them, with segmentations of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from skimage.measure import label

from lightning_tracker.em.boundaries.acquisition import Acquisition, measure_acquisition
from lightning_tracker.em.boundaries.augment import extrude, random_crop, vary_appearance
from lightning_tracker.em.boundaries.gauge import PIXEL_SIZE
from lightning_tracker.em.boundaries.membranes import greys_of, predict_membranes
from lightning_tracker.em.boundaries.sections import Section
from lightning_tracker.em.boundaries.tissue import VOXEL_SIZE, Tissue
from lightning_tracker.em.proofreading.exercises import (
    Exercise,
    Scene,
    add_errors,
    map_darkness,
    redraw_true_cells,
    segment_automatically,
)
from lightning_tracker.image import Image
from lightning_tracker.networks.unet import UNet
from lightning_tracker.simulation import log_uniform

MAX_SCALE_ERROR = 1.25  # the factor by which a scene's pixel size is misjudged
MAX_FALSE_MEMBRANE = 0.7  # the membrane probability that a dark organelle is given, on average


@dataclass
class ExerciseMaker:
    """Makes exercises from labelled sections. `network` gives the membrane maps; `FaultySections` explains the rest."""

    network: UNet
    crop: int
    errors: int
    automatic: int
    stacks: float

    def __call__(self, rng: np.random.Generator, sections: Sequence[Section]) -> list[Exercise]:
        """The exercises of one scene for each of `sections`."""
        exercises = []
        for number, section in enumerate(sections):
            is_stack = int((number + 1) * self.stacks) > int(number * self.stacks)
            scene = self._draw_stack(rng, section) if is_stack else self._draw_section(rng, section)
            segmentations = [segment_automatically(rng, scene) for _ in range(self.automatic)]
            if is_stack:
                segmentations.append(redraw_true_cells(rng, scene))
            else:
                segmentations += [self._add_errors(rng, scene) for _ in range(3)]
            fresh = [Exercise(scene, ids) for ids in segmentations]
            partly_merged = [exercise.merge_partly(rng) for exercise in fresh]
            exercises += [*fresh, *filter(None, partly_merged)]
        return exercises

    def _add_errors(self, rng: np.random.Generator, scene: Scene) -> NDArray:
        """The true cells (1, y, x) of a single section, with a random number of errors."""
        merges = int(rng.integers(self.errors + 1))
        splits = int(rng.integers(2 * self.errors + 1))
        jitter = max(0, rng.uniform(-1, 1.5))
        return add_errors(rng, scene.image[0], scene.cells[0], merges, splits, jitter)[None]

    def _draw_section(self, rng: np.random.Generator, section: Section) -> Scene:
        scale = log_uniform(rng, 0.65, 1.3)
        image, cells = self._draw_crop(rng, section, self.crop, scale)
        return self._make_scene(rng, Section(image[None], cells[None]), Acquisition(PIXEL_SIZE * scale))

    def _draw_stack(self, rng: np.random.Generator, section: Section) -> Scene:
        """Serial sections or a volume: simulated, or drawn out of `section`, whose stain and faults are real."""
        thickness = int(rng.integers(3, 7)) if rng.random() < 0.5 else 1
        if rng.random() < (0.7 if thickness == 1 else 0.2):
            stack = Tissue.grow(rng, self.crop // 5 * 2).cut_stack(rng, thickness)
            return self._make_scene(rng, stack, Acquisition(VOXEL_SIZE, aspect=thickness))
        side = self.crop // 2 if thickness == 1 else self.crop * 3 // 4
        scale = 1.2
        crop = self._draw_crop(rng, section, side, scale)
        stack = extrude(rng, crop, count=32 // thickness, drift=thickness * rng.uniform(0.2, 0.8))
        return self._make_scene(rng, stack, Acquisition(scale * PIXEL_SIZE, aspect=thickness))

    def _draw_crop(self, rng: np.random.Generator, section: Section, side: int, scale: float) -> Section:
        """A crop (side, side) with dark membranes and pixels of `scale` times `PIXEL_SIZE`.

        It is varied, which keeps the membrane network from reciting what it trained on.
        """
        sections = section.image[None]
        acquisition = measure_acquisition(Image(section.image), sections, gauged=bool(self.network.pixel_size))
        dark = Section(next(greys_of(sections, acquisition)), label(section.cells, connectivity=1))
        crop = random_crop(rng, dark, side, scale / acquisition.scale)
        if rng.random() < 0.4:
            crop = vary_appearance(rng, crop, restain=0.3)
        return Section(crop.image, label(crop.cells, connectivity=1))

    def _make_scene(self, rng: np.random.Generator, stack: Section, acquisition: Acquisition) -> Scene:
        """`stack` with the membrane map that another lab's tissue would get: at a misjudged scale, and with faults."""
        scale_error = log_uniform(rng, 1 / MAX_SCALE_ERROR, MAX_SCALE_ERROR)
        acquisition = replace(acquisition, pixel_size=acquisition.pixel_size * scale_error)
        greys = np.stack(list(greys_of(stack.image, acquisition)))
        membrane = np.stack(list(predict_membranes(self.network, stack.image, acquisition, turns=1)))
        scene = Scene(greys, membrane, stack.cells, acquisition)
        # The network knows this tissue's organelles. In another lab's, it half believes that some are membranes.
        field = scene.canvas.field(rng, 30)
        false_share = rng.uniform(0, MAX_FALSE_MEMBRANE) * (0.6 + 0.5 * field).clip(0, 1.3)
        return scene._replace(membrane=membrane + false_share * map_darkness(rng, scene) * (1 - membrane))
