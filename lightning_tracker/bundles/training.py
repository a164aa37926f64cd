"""Training the bundle detector."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.bundles.api import KIND, Filters, predict_section, regions_of
from lightning_tracker.bundles.data import Sample
from lightning_tracker.bundles.networks import ClassificationArm, Detector, contrastive_loss, focal_loss
from lightning_tracker.bundles.simulation import draw_detections
from lightning_tracker.errors import check_positive, check_within
from lightning_tracker.metrics.detection import dice, score_detections
from lightning_tracker.training.supervised import Supervised

FOCAL_GAIN = 10.0  # the focal loss is about a tenth of the cross-entropy, and would be drowned by the others


class BundleModule(Supervised):
    """A segmentation loss, the classification arm's losses, and the triplanar prior's.

    The prior cannot learn from charts, which are never of consecutive sections. It learns from made-up volumes to
    keep what lasts through several sections.

    Args:
        loss: for segmentation.
        alpha: of the focal loss.
        gamma: of the focal loss.
        contrastive: the weight of the arm's losses; 0 leaves the arm out.
        temperature: of the contrastive loss.
        **kwargs: see `Supervised`.
    """

    kind = KIND
    monitor = ("val/dice", "max")

    def __init__(
        self,
        loss: Literal["focal", "cross_entropy"] = "focal",
        alpha: float = 0.25,
        gamma: float = 2.0,
        contrastive: float = 0.05,
        temperature: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_within(0, 1, alpha=alpha)
        check_within(0, gamma=gamma, contrastive=contrastive)
        check_positive(temperature=temperature)
        self.loss = loss
        self.alpha = alpha
        self.gamma = gamma
        self.contrastive = contrastive
        self.temperature = temperature
        self.network = Detector(local=True)
        self.arm = ClassificationArm(self.network.widths[-1]) if contrastive else None

    def on_fit_start(self) -> None:
        """Record in the model what it is trained on, and tell the data what it needs."""
        data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        self.network.pixel_size = data.pixel_size
        self.network.simulated = data.simulated
        data.local = self.network.local
        data.paired = self.arm is not None

    def losses(self, batch: tuple[Tensor, ...]) -> dict[str, Tensor]:
        """The losses of one batch."""
        patches, positives, charts = batch
        unet = self.network.segmenter
        levels = unet.encode(torch.cat([patches, positives]) if self.arm else patches)
        logits = unet.decode([level[: len(patches)] for level in levels])
        if self.loss == "focal":
            losses = {"segmentation": FOCAL_GAIN * focal_loss(logits, charts, self.alpha, self.gamma)}
        else:
            losses = {"segmentation": functional.binary_cross_entropy_with_logits(logits, charts)}
        if self.arm:
            features, classes = self.arm(levels[-1])
            has_bundle = (charts.mean((1, 2)) > 0.05).long().repeat(2)
            contrast = contrastive_loss(features[: len(patches)], features[len(patches) :], self.temperature)
            losses["contrastive"] = self.contrastive * contrast
            losses["class"] = self.contrastive * functional.cross_entropy(classes, has_bundle)
        return losses | {"prior": self._compute_prior_loss()}

    def _compute_prior_loss(self) -> Tensor:
        """The cross-entropy of the triplanar prior on a crop (8, 24, 24) of a new made-up volume."""
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        top, left = rng.integers(0, 25, 2)
        crop = np.s_[:8, top : top + 24, left : left + 24]
        detections, truth = (torch.from_numpy(volume[crop].copy()).to(self.device) for volume in draw_detections(rng))
        return functional.binary_cross_entropy_with_logits(self.network.prior(detections), truth)

    def validation_step(self, samples: list[Sample], batch_idx: int) -> None:
        """Log detection scores on charted sections; without the prior, since they are not consecutive."""
        predictions = [predict_section(self.network, sample.section) for sample in samples]
        found = regions_of(self.network, predictions, Filters(), prior=False)
        pairs = [(regions > 0, np.asarray(sample.chart)) for regions, sample in zip(found, samples, strict=True)]
        figures = score_detections(pairs)._asdict() | {"dice": dice(pairs)}
        stage = "test" if self.trainer.testing else "val"
        self.log_dict({f"{stage}/{name}": value for name, value in figures.items()}, batch_size=1, sync_dist=True)

    test_step = validation_step
