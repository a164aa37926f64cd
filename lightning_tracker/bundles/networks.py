"""The networks and losses of bundle detection."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.networks.unet import UNet, convolutions

PRIOR_BATCH_PIXELS = 10**6  # about so many go through a network of the prior at once


class Detector(nn.Module):
    """What detection needs: the segmenting U-Net and the triplanar prior.

    Args:
        pixel_size: in µm, of the sections that it was trained on; others are resampled to it.
        simulated: whether those were simulated.
        widths: of the segmenting U-Net.
        local: whether it reads sections against the local white matter. Models of release 0.1 do not.
    """

    def __init__(
        self,
        pixel_size: float = 10.0,
        simulated: bool = True,
        widths: tuple[int, ...] = (16, 32, 48, 64),
        local: bool = False,
    ) -> None:
        super().__init__()
        self.pixel_size = pixel_size
        self.simulated = simulated
        self.widths = tuple(widths)
        self.local = local
        self.segmenter = UNet(3, widths)
        self.planes = nn.ModuleList(UNet(1, (8, 16), stride=1) for _ in range(3))

    @property
    def init_args(self) -> dict[str, object]:
        """What builds this detector again."""
        return {"pixel_size": self.pixel_size, "simulated": self.simulated, "widths": self.widths, "local": self.local}

    def prior(self, volume: Tensor) -> Tensor:
        """The logit of a lasting bundle in a `volume` (sections, h, w) of rough detections: the mean of three views."""
        views = []
        for axis, network in enumerate(self.planes):
            planes = volume.movedim(axis, 0)[:, None]
            batches = planes.split(max(1, PRIOR_BATCH_PIXELS // planes[0].numel()))
            logits = torch.cat([network(batch) for batch in batches])
            views.append(logits.movedim(0, axis))
        return torch.stack(views).mean(0)


class ClassificationArm(nn.Module):
    """On the U-Net's bottleneck: two poolings with two convolutions each, layers of 1,024 and 256, and two classes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        down = (layer for _ in range(2) for layer in (nn.MaxPool2d(2, ceil_mode=True), convolutions(width, width)))
        dense = nn.Linear(4 * width, 1024), nn.ReLU(), nn.Linear(1024, 256)
        self.embed = nn.Sequential(*down, nn.AdaptiveAvgPool2d(2), nn.Flatten(), *dense)
        self.classify = nn.Linear(256, 2)

    def forward(self, bottleneck: Tensor) -> tuple[Tensor, Tensor]:
        """The features (n, 256) for the contrastive loss, and the logits (n, 2) of background and bundle."""
        features = self.embed(bottleneck)
        return features.float(), self.classify(features.relu()).float()


def focal_loss(logits: Tensor, target: Tensor, alpha: float = 0.25, gamma: float = 2.0) -> Tensor:
    """The mean of −αₜ (1 − pₜ)^γ log pₜ, the paper's equation 1. `target` is 1 on bundles and 0 elsewhere."""
    cross_entropy = functional.binary_cross_entropy_with_logits(logits, target, reduction="none")
    weight = torch.where(target > 0.5, alpha, 1 - alpha)
    error = -torch.expm1(-cross_entropy)  # 1 − pₜ
    return (weight * error**gamma * cross_entropy).mean()


def contrastive_loss(features: Tensor, positives: Tensor, temperature: float = 0.5) -> Tensor:
    """SimCLR's loss on pairs of rows: the paper's equation 2, with the −log that it lacks."""
    both = functional.normalize(torch.cat([features, positives]), dim=1)
    similarity = (both @ both.T).float().fill_diagonal_(-torch.inf) / temperature
    partners = torch.arange(len(both), device=both.device).roll(len(features))
    return functional.cross_entropy(similarity, partners)
