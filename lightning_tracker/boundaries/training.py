"""Training the U-Net that finds membranes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from lightning_tracker.agent.unet import UNet
from lightning_tracker.boundaries.api import detect
from lightning_tracker.boundaries.cells import close
from lightning_tracker.boundaries.membranes import KIND
from lightning_tracker.boundaries.sections import Section, read_sections, validation_and_test, varied
from lightning_tracker.errors import check_within
from lightning_tracker.metrics.segmentation import membranes_of, score_partition
from lightning_tracker.training.batches import Batches, epoch_seed
from lightning_tracker.training.supervised import Supervised


class LabelledSections(LightningDataModule):
    """Random crops of labelled EM sections.

    Args:
        folders: each holds `images/` and `labels/`, paired by name. In a label, 0 is membrane; the cells may have
            one value or an id each. Every folder gets an equal share of the crops.
        held_out: the share of each folder, from its end, that is kept out: half for validation, half for testing.
        crop: the side of a crop, in pixels.
        batch_size: crops in a batch.
        batches: batches in an epoch.
    """

    feeds = KIND

    def __init__(
        self,
        folders: list[str] | None = None,
        held_out: float = 0.07,
        crop: int = 160,
        batch_size: int = 8,
        batches: int = 200,
    ) -> None:
        super().__init__()
        check_within(1, batch_size=batch_size, batches=batches)
        check_within(32, crop=crop)
        self.training, spare = read_sections(folders, held_out)
        self.validation, self.testing = validation_and_test(spare)
        self.crop, self.batch_size, self.batches = crop, batch_size, batches

    def train_dataloader(self) -> Batches:
        """Images (n, 1, crop, crop) and their membranes (n, crop, crop)."""

        def epoch() -> Iterator[tuple[Tensor, Tensor]]:
            rng = np.random.default_rng(epoch_seed(self.trainer))
            for _ in range(self.batches):
                folders = (self.training[index % len(self.training)] for index in range(self.batch_size))
                crops = [varied(rng, sections[rng.integers(len(sections))], self.crop) for sections in folders]
                images = torch.from_numpy(np.stack([crop.image for crop in crops]))[:, None]
                yield images, torch.from_numpy(np.stack([_target(crop.cells) for crop in crops])).float()

        return Batches(self.batches, epoch)

    def val_dataloader(self) -> Batches:
        """Whole sections, one at a time."""
        return Batches(len(self.validation), lambda: iter(self.validation))

    def test_dataloader(self) -> Batches:
        """Sections that validation, and so the choice of the best checkpoint, never saw."""
        return Batches(len(self.testing), lambda: iter(self.testing))


def _target(cells: np.ndarray) -> np.ndarray:
    """The membrane, at least 3 px wide, so that thinly drawn labels teach the same as thick ones."""
    membrane = membranes_of(cells)
    return ndimage.binary_dilation(membrane & ~ndimage.binary_opening(membrane, np.ones((3, 3)))) | membrane


class MembraneModule(Supervised):
    """Cross-entropy on membrane pixels.

    Args:
        network: the U-Net.
        **kwargs: see `Supervised`.
    """

    kind, monitor = KIND, ("val/rand_error", "min")

    def __init__(self, network: UNet | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network, self._given = network or UNet(), network and network.init_args

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the network, in place of a configured one of other sizes."""
        super().take_weights(contents, source)
        if self._given not in (None, self.network.init_args):
            self.overrule(source, {f"network.{name}": value for name, value in self.network.init_args.items()})

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """A missed membrane counts more, because one gap merges two cells."""
        images, membrane = batch
        return {
            "membrane": functional.binary_cross_entropy_with_logits(self.network(images), membrane, 1 + 0.5 * membrane)
        }

    def validation_step(self, section: Section, batch_idx: int) -> None:
        """The adapted Rand error of the cells that the network gives, before amendment."""
        score = score_partition(close(*detect(section.image, self.network))[0], section.cells)
        stage = "test" if self.trainer.testing else "val"
        self.log(f"{stage}/rand_error", score.adapted_rand_error, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
