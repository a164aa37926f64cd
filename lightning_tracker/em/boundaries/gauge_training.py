"""Training the gauge, on labelled sections at many pixel sizes and in both polarities."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.em.boundaries.gauge import KIND, PIXEL_SIZE, SIZES, Gauge
from lightning_tracker.em.boundaries.greys import standardised
from lightning_tracker.em.boundaries.sections import Section
from lightning_tracker.em.boundaries.training import LabelledSections
from lightning_tracker.errors import InputError
from lightning_tracker.training.batches import TEST, VALIDATE, Batches, epoch_seed
from lightning_tracker.training.supervised import Supervised


class ScaledSections(LabelledSections):
    """Tiles (n, 1, crop, crop), and what a `Gauge` should say of them: (n, 2), the polarity as 0 or 1."""

    feeds = KIND

    def setup(self, stage: str) -> None:
        """Refuse sections of unknown scale."""
        if not self.pixel_size:
            raise InputError("The gauge learns pixel sizes. Give that of your sections, in µm, as --data.pixel_size.")

    def train_dataloader(self) -> Batches:
        """New tiles in every epoch."""
        return Batches(self.batches, lambda: self._tiles(self.training, epoch_seed(self.trainer), self.batches))

    def val_dataloader(self) -> Batches:
        """The same tiles every time."""
        return self._held_out(self.validation, VALIDATE)

    def test_dataloader(self) -> Batches:
        """Of sections that validation never saw."""
        return self._held_out(self.testing, TEST)

    def _held_out(self, sections: list[Section], seed: int) -> Batches:
        return Batches(count := 1 + self.batches // 20, lambda: self._tiles([sections], seed, count))

    def _tiles(self, folders: list[list[Section]], seed: int, batches: int) -> Iterator[tuple[Tensor, Tensor]]:
        crops = self.crops(rng := np.random.default_rng(seed), folders, SIZES)
        for _ in range(batches):
            drawn, bright = list(islice(crops, self.batch_size)), rng.integers(2, size=self.batch_size)
            tiles = np.stack([standardised(crop.image) for crop, _ in drawn]) * (1 - 2 * bright[:, None, None])
            truth = np.column_stack([np.log([size / PIXEL_SIZE for _, size in drawn]), bright])
            yield torch.from_numpy(tiles[:, None]).float(), torch.from_numpy(truth).float()


class GaugeModule(Supervised):
    """Regression on the logarithm of the pixel size, and cross-entropy on the polarity.

    Args:
        **kwargs: see `Supervised`.
    """

    kind, monitor = KIND, ("val/scale_error", "min")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = Gauge()

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """Of one batch from `ScaledSections`."""
        (size, odds), (true_size, bright) = self.network(batch[0]).T, batch[1].T
        return {
            "scale": functional.smooth_l1_loss(size, true_size, beta=0.1),
            "polarity": functional.binary_cross_entropy_with_logits(odds, bright),
        }

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        """For single tiles: the mean error of the logarithm, and the share with the wrong polarity."""
        (size, odds), (true_size, bright) = self.network(batch[0]).T, batch[1].T
        errors = {"scale_error": (size - true_size).abs(), "polarity_error": ((odds > 0) != bright).float()}
        stage = "test" if self.trainer.testing else "val"
        self.log_dict(
            {f"{stage}/{k}": v.mean() for k, v in errors.items()}, prog_bar=True, batch_size=1, sync_dist=True
        )

    test_step = validation_step
