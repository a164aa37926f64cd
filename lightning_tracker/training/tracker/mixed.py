"""Simulated scenes with crops of real images among them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lightning_tracker.errors import check_within
from lightning_tracker.simulation import Scene
from lightning_tracker.training.batches import TRAIN
from lightning_tracker.training.tracker.augment import ZOOMS
from lightning_tracker.training.tracker.data import SimulatedScenes
from lightning_tracker.training.tracker.labelled import LabelledImages, measure_radii


class MixedScenes(SimulatedScenes):
    """`SimulatedScenes`, of which a share are crops of real images if there are any. Validation is on simulated ones.

    Args:
        folders: each holds `images/` and `labels/`, as for `LabelledImages`.
        real_share: the share of each epoch's scenes that is from those.
        complete: whether every fibre is labelled. If not, nothing is learned from unlabelled places.
        has_radii: whether the labels' radii are true, as those of masks are. If not, the agent measures them.
        crop: the width of a crop, in pixels.
        zooms: the least and greatest factor by which half of the crops are shrunk.
        **kwargs: see `SimulatedScenes`.
    """

    def __init__(
        self,
        folders: Sequence[str] = (),
        real_share: float = 0.2,
        complete: bool = True,
        has_radii: bool = True,
        crop: int = 288,
        zooms: tuple[float, float] = ZOOMS,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_within(0, 1, real_share=real_share)
        self.real_share = real_share
        self.has_radii = has_radii
        self.sources = [
            LabelledImages(folder, fold=None, complete=complete, crop=crop, zooms=zooms) for folder in folders
        ]

    @cached_property
    def _images(self) -> list[Scene]:
        images = [image for source in self.sources for image in source.training_images]
        if not self.has_radii:
            trainer: Any = self.trainer
            for image in images:
                measure_radii(trainer.lightning_module.agent, image)
        return images

    def training_scenes(self, seed: int) -> list[Scene]:
        """One epoch's simulated scenes, and its crops."""
        if not self.sources:
            return super().training_scenes(seed)
        crop_count = round(self.real_share * self.scenes)
        rng = np.random.default_rng((TRAIN, seed))
        order = np.resize(rng.permutation(len(self._images)), crop_count)
        crops = [self.sources[0].draw_crop(rng, self._images[index], vary=True) for index in order]
        return self.simulate(seed, self.scenes - crop_count) + crops
