"""The data module of the artefact network."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from lightning_tracker.errors import InputError, check_within
from lightning_tracker.networks.artefacts import KIND, POLARITIES
from lightning_tracker.simulation import Neuron, Structure
from lightning_tracker.training.artefacts.examples import Example
from lightning_tracker.training.batches import TEST, TRAIN, VALIDATE, Batches, epoch_seed

POOL_SIZE = 96  # a batch is cropped from this many of the latest scenes; set by hand, for memory
TRIMMED_SHARE = 0.3  # of batches: their sides are such that the network has to pad them, as in most images


class SpoiltScenes(LightningDataModule):
    """Crops of simulated scenes, with marks, seams and padding added.

    Args:
        structure: what to draw; flat scenes.
        crop: the side of a crop, in pixels, at most.
        batch_size: crops in a batch.
        fresh: scenes that are drawn anew for each batch.
        batches: batches in an epoch.
        held_out: scenes for validation, and as many others for testing.
    """

    feeds = KIND

    def __init__(
        self,
        structure: Structure | None = None,
        crop: int = 160,
        batch_size: int = 10,
        fresh: int = 2,
        batches: int = 400,
        held_out: int = 96,
    ) -> None:
        super().__init__()
        check_within(1, batch_size=batch_size, fresh=fresh, batches=batches, held_out=held_out)
        self.structure = structure or Neuron()
        check_within(32, self.structure.size, crop=crop)
        if self.structure.depth:
            raise InputError("The artefact network learns from flat scenes. Give a structure whose depth is 0.")
        self.crop, self.batch_size, self.fresh, self.batches, self.held_out = crop, batch_size, fresh, batches, held_out

    def _make_example(self, *seed: int) -> Example:
        rng = np.random.default_rng(seed)
        difficulty = min(1.0, rng.uniform(0, 3))
        return Example.from_scene(rng, self.structure.scene(seed, difficulty))

    def train_dataloader(self) -> Batches:
        """Images (n, h, w), the truth (n, 4, h, w) about each, and the index (n,) of its polarity."""

        def epoch() -> Iterator[Any]:
            seed = epoch_seed(self.trainer)
            rng = np.random.default_rng(seed)
            pool = deque[Example](maxlen=POOL_SIZE)
            for batch in range(self.batches):
                count = self.fresh if batch else min(2 * self.batch_size, self.batches)
                pool.extend(self._make_example(TRAIN, seed, batch, index) for index in range(count))
                trim = rng.integers(20, size=2)
                is_trimmed = rng.random() < TRIMMED_SHARE
                height, width = self.crop - trim if is_trimmed else (self.crop, self.crop)
                chosen = rng.integers(len(pool), size=self.batch_size)
                yield _collate([pool[index].augment(rng, (height, width)) for index in chosen])

        return Batches(self.batches, epoch)

    def _held_out(self, purpose: int) -> Batches:
        def examples() -> Iterator[Any]:
            for index in range(self.held_out):
                example = self._make_example(purpose, index)
                yield _collate([example.augment(np.random.default_rng(index), example.image.shape)])

        return Batches(self.held_out, examples)

    def val_dataloader(self) -> Batches:
        """Whole scenes, one at a time."""
        return self._held_out(VALIDATE)

    def test_dataloader(self) -> Batches:
        """Scenes that validation, and so the choice of the best checkpoint, never saw."""
        return self._held_out(TEST)


def _collate(examples: Sequence[Example]) -> list[Tensor]:
    images, truths, polarities = zip(*examples, strict=True)
    floats = (torch.from_numpy(np.stack(arrays)).float() for arrays in (images, truths))
    return [*floats, torch.tensor([POLARITIES.index(polarity) for polarity in polarities])]
