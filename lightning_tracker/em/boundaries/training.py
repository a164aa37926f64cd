"""Training the U-Net that finds membranes."""

from collections import deque
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from lightning_tracker.em.boundaries.api import detected
from lightning_tracker.em.boundaries.cells import close
from lightning_tracker.em.boundaries.gauge import PIXEL_SIZE
from lightning_tracker.em.boundaries.look import Look
from lightning_tracker.em.boundaries.membranes import KIND
from lightning_tracker.em.boundaries.sections import Section, cropped, read_sections, toned, validation_and_test
from lightning_tracker.em.boundaries.tissue import VOXEL, Tissue
from lightning_tracker.errors import check_within
from lightning_tracker.metrics.segmentation import membranes_of, score_partition
from lightning_tracker.networks.unet import UNet
from lightning_tracker.simulation import log_uniform
from lightning_tracker.training.batches import Batches, epoch_seed
from lightning_tracker.training.supervised import Supervised

LATITUDE = 1.45  # the factor by which crops differ from `PIXEL_SIZE`, either way
REGROWN = 700  # crops after which new tissue is simulated


class LabelledSections(LightningDataModule):
    """Random crops of labelled EM sections.

    Args:
        folders: each holds `images/` and `labels/`, paired by name. In a label, 0 is membrane; the cells may have
            one value or an id each. Every folder gets an equal share of the crops.
        held_out: the share of each folder, from its end, that is kept out: half for validation, half for testing.
        crop: the side of a crop, in pixels.
        batch_size: crops in a batch.
        batches: batches in an epoch.
        pixel_size: of the sections, in µm. With it, crops are brought to about `PIXEL_SIZE`, simulated tissue is
            mixed in, and the model will have images of any scale and polarity fitted to it. Without it, the model
            is for images that are like these sections.
        simulated: the share of the crops that are then of simulated tissue.
        smeared: whether a slanting membrane is labelled there as wide as it looks, as people label it.
    """

    feeds = KIND

    def __init__(
        self,
        folders: list[str] | None = None,
        held_out: float = 0.07,
        crop: int = 160,
        batch_size: int = 8,
        batches: int = 200,
        pixel_size: float | None = None,
        simulated: float = 0.4,
        smeared: bool = False,
    ) -> None:
        super().__init__()
        check_within(1, batch_size=batch_size, batches=batches)
        check_within(32, crop=crop)
        check_within(0, 1, simulated=simulated)
        self.pixel_size, self.simulated, self.smeared = pixel_size, simulated if pixel_size else 0, smeared
        self.training, spare = read_sections(folders, held_out)
        self.validation, self.testing = validation_and_test(spare)
        self.crop, self.batch_size, self.batches = crop, batch_size, batches

    def crops(
        self, rng: np.random.Generator, folders: list[list[Section]], sizes: tuple[float, float]
    ) -> Iterator[tuple[Section, float]]:
        """Varied crops without end, each with its pixel size: within `sizes`, if the sections' own is known."""
        tissues: deque[Tissue] = deque(maxlen=4)
        for count, sections in enumerate(cycle(folders)):
            if self.simulated and count % REGROWN == 0:
                tissues.append(Tissue.grown(rng))
            size, section = log_uniform(rng, *sizes), sections[rng.integers(len(sections))]
            if rng.random() < self.simulated:
                section = tissues[rng.integers(len(tissues))].section(rng, self.smeared)
                yield toned(rng, cropped(rng, section, self.crop, size / VOXEL), restain=0.1), size
            else:
                zoom = size / self.pixel_size if self.pixel_size else log_uniform(rng, 0.8, 1.9)
                yield toned(rng, cropped(rng, section, self.crop, zoom)), size

    def train_dataloader(self) -> Batches:
        """Images (n, 1, crop, crop) and their membranes (n, crop, crop)."""

        def epoch() -> Iterator[tuple[Tensor, Tensor]]:
            rng = np.random.default_rng(epoch_seed(self.trainer))
            drawn = self.crops(rng, self.training, (PIXEL_SIZE / LATITUDE, PIXEL_SIZE * LATITUDE))
            for _ in range(self.batches):
                crops = [crop for crop, _ in islice(drawn, self.batch_size)]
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
        self.network, self._given = network or UNet(), network and network.sizes

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the network, in place of a configured one of other sizes."""
        super().take_weights(contents, source)
        if self._given not in (None, self.network.sizes):
            self.overrule(source, {f"network.{name}": value for name, value in self.network.sizes.items()})

    def on_fit_start(self) -> None:
        """Have the model record the pixel size that it learns."""
        trainer: Any = self.trainer
        self.network.pixel_size = PIXEL_SIZE if getattr(trainer.datamodule, "pixel_size", None) else None

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """A missed membrane counts more, because one gap merges two cells."""
        images, membrane = batch
        return {
            "membrane": functional.binary_cross_entropy_with_logits(self.network(images), membrane, 1 + 0.5 * membrane)
        }

    def validation_step(self, section: Section, batch_idx: int) -> None:
        """The adapted Rand error of the cells that the network gives, before amendment."""
        trainer: Any = self.trainer
        look = Look(getattr(trainer.datamodule, "pixel_size", None) or PIXEL_SIZE)
        cells = close(*next(detected(section.image[None], look, self.network)), look.scale)[0]
        score = score_partition(cells, section.cells)
        stage = "test" if self.trainer.testing else "val"
        self.log(f"{stage}/rand_error", score.adapted_rand_error, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
