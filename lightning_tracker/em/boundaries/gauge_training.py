"""Training the gauge, on labelled sections at many pixel sizes and in both polarities."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.em.boundaries.gauge import KIND, MAX_PIXEL_SIZE, MIN_PIXEL_SIZE, PIXEL_SIZE, Gauge
from lightning_tracker.em.boundaries.greys import standardise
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
        return Batches(self.batches, lambda: self._draw_tiles(self.training, epoch_seed(self.trainer), self.batches))

    def val_dataloader(self) -> Batches:
        """The same tiles every time."""
        return self._batch_held_out(self.validation, VALIDATE)

    def test_dataloader(self) -> Batches:
        """Tiles of sections that validation never saw."""
        return self._batch_held_out(self.testing, TEST)

    def _batch_held_out(self, sections: list[Section], seed: int) -> Batches:
        count = 1 + self.batches // 20
        return Batches(count, lambda: self._draw_tiles([sections], seed, count))

    def _draw_tiles(self, folders: list[list[Section]], seed: int, batches: int) -> Iterator[tuple[Tensor, Tensor]]:
        rng = np.random.default_rng(seed)
        crops = self.crops(rng, folders, (MIN_PIXEL_SIZE, MAX_PIXEL_SIZE))
        for _ in range(batches):
            drawn = list(islice(crops, self.batch_size))
            bright = rng.integers(2, size=self.batch_size)
            signs = 1 - 2 * bright[:, None, None]
            tiles = np.stack([standardise(crop.image) for crop, _ in drawn]) * signs
            log_scales = np.log([pixel_size / PIXEL_SIZE for _, pixel_size in drawn])
            truth = np.column_stack([log_scales, bright])
            yield torch.from_numpy(tiles[:, None]).float(), torch.from_numpy(truth).float()


class GaugeModule(Supervised):
    """Regression on the logarithm of the pixel size, and cross-entropy on the polarity.

    Args:
        **kwargs: see `Supervised`.
    """

    kind = KIND
    monitor = ("val/scale_error", "min")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = Gauge()

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """The two losses of one batch from `ScaledSections`."""
        tiles, truth = batch
        log_scale, bright_logit = self.network(tiles).T
        true_log_scale, bright = truth.T
        return {
            "scale": functional.smooth_l1_loss(log_scale, true_log_scale, beta=0.1),
            "polarity": functional.binary_cross_entropy_with_logits(bright_logit, bright),
        }

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        """Log, for single tiles, the mean error of the logarithm and the share with the wrong polarity."""
        tiles, truth = batch
        log_scale, bright_logit = self.network(tiles).T
        true_log_scale, bright = truth.T
        stage = "test" if self.trainer.testing else "val"
        errors = {
            f"{stage}/scale_error": (log_scale - true_log_scale).abs().mean(),
            f"{stage}/polarity_error": ((bright_logit > 0) != bright).float().mean(),
        }
        self.log_dict(errors, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
