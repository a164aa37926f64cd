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

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.api import mark_membranes
from lightning_tracker.em.boundaries.augment import random_crop, vary_appearance
from lightning_tracker.em.boundaries.cells import close
from lightning_tracker.em.boundaries.gauge import PIXEL_SIZE
from lightning_tracker.em.boundaries.membranes import KIND
from lightning_tracker.em.boundaries.sections import Section, read_sections, split_held_out
from lightning_tracker.em.boundaries.tissue import VOXEL_SIZE, Tissue
from lightning_tracker.errors import check_within
from lightning_tracker.metrics.segmentation import membranes_of, score_partition
from lightning_tracker.networks.unet import UNet
from lightning_tracker.simulation import log_uniform
from lightning_tracker.training.batches import Batches, epoch_seed
from lightning_tracker.training.supervised import Supervised

MAX_SCALE_FACTOR = 1.45  # by which the pixels of a crop are larger or smaller than `PIXEL_SIZE`
CROPS_PER_TISSUE = 700  # after this many, a new cube of tissue is simulated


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
        self.pixel_size = pixel_size
        self.simulated = simulated if pixel_size else 0
        self.smeared = smeared
        self.crop = crop
        self.batch_size = batch_size
        self.batches = batches
        self.training, kept_out = read_sections(folders, held_out)
        self.validation, self.testing = split_held_out(kept_out)

    def crops(
        self, rng: np.random.Generator, folders: list[list[Section]], sizes: tuple[float, float]
    ) -> Iterator[tuple[Section, float]]:
        """Varied crops without end, each with its pixel size: within `sizes`, if the sections' own is known."""
        tissues: deque[Tissue] = deque(maxlen=4)
        for count, sections in enumerate(cycle(folders)):
            if self.simulated and count % CROPS_PER_TISSUE == 0:
                tissues.append(Tissue.grow(rng))
            pixel_size = log_uniform(rng, *sizes)
            section = sections[rng.integers(len(sections))]
            if rng.random() < self.simulated:
                tissue = tissues[rng.integers(len(tissues))]
                section = tissue.cut_section(rng, self.smeared)
                crop = random_crop(rng, section, self.crop, pixel_size / VOXEL_SIZE)
                yield vary_appearance(rng, crop, restain=0.1), pixel_size
            else:
                zoom = pixel_size / self.pixel_size if self.pixel_size else log_uniform(rng, 0.8, 1.9)
                crop = random_crop(rng, section, self.crop, zoom)
                yield vary_appearance(rng, crop), pixel_size

    def train_dataloader(self) -> Batches:
        """Images (n, 1, crop, crop) and their membranes (n, crop, crop)."""

        def epoch() -> Iterator[tuple[Tensor, Tensor]]:
            rng = np.random.default_rng(epoch_seed(self.trainer))
            sizes = PIXEL_SIZE / MAX_SCALE_FACTOR, PIXEL_SIZE * MAX_SCALE_FACTOR
            drawn = self.crops(rng, self.training, sizes)
            for _ in range(self.batches):
                crops = [crop for crop, _ in islice(drawn, self.batch_size)]
                images = torch.from_numpy(np.stack([crop.image for crop in crops]))[:, None]
                targets = torch.from_numpy(np.stack([_to_target(crop.cells) for crop in crops]))
                yield images, targets.float()

        return Batches(self.batches, epoch)

    def val_dataloader(self) -> Batches:
        """Whole sections, one at a time."""
        return Batches(len(self.validation), lambda: iter(self.validation))

    def test_dataloader(self) -> Batches:
        """Sections that validation, and so the choice of the best checkpoint, never saw."""
        return Batches(len(self.testing), lambda: iter(self.testing))


def _to_target(cells: np.ndarray) -> np.ndarray:
    """The membrane (y, x) of `cells`, at least 3 px wide, so that thinly drawn labels teach the same as thick ones."""
    membrane = membranes_of(cells)
    thin = membrane & ~ndimage.binary_opening(membrane, np.ones((3, 3)))
    return ndimage.binary_dilation(thin) | membrane


class MembraneModule(Supervised):
    """Cross-entropy on membrane pixels.

    Args:
        network: the U-Net.
        **kwargs: see `Supervised`.
    """

    kind = KIND
    monitor = ("val/rand_error", "min")

    def __init__(self, network: UNet | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network or UNet()
        self._configured_sizes = network.sizes if network else None

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the network, in place of a configured one of other sizes."""
        super().take_weights(contents, source)
        if self._configured_sizes not in (None, self.network.sizes):
            self.overrule(source, {f"network.{name}": value for name, value in self.network.sizes.items()})

    def on_fit_start(self) -> None:
        """Have the model record the pixel size that it learns."""
        trainer: Any = self.trainer
        self.network.pixel_size = PIXEL_SIZE if getattr(trainer.datamodule, "pixel_size", None) else None

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """The loss of one batch. A missed membrane counts more, because one gap merges two cells."""
        images, membrane = batch
        weights = 1 + 0.5 * membrane
        return {"membrane": functional.binary_cross_entropy_with_logits(self.network(images), membrane, weights)}

    def validation_step(self, section: Section, batch_idx: int) -> None:
        """Log the adapted Rand error of the cells that the network gives, before amendment."""
        trainer: Any = self.trainer
        acquisition = Acquisition(getattr(trainer.datamodule, "pixel_size", None) or PIXEL_SIZE)
        membrane, height = next(mark_membranes(section.image[None], acquisition, self.network))
        cells, _ = close(membrane, height, acquisition.scale)
        score = score_partition(cells, section.cells)
        stage = "test" if self.trainer.testing else "val"
        self.log(f"{stage}/rand_error", score.adapted_rand_error, prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
