"""The network that preprocessing runs on a flat image: it finds artefacts, and tells the fibres' polarity."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Generic, Literal, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.networks.filters import as_channels, asinh, block_mean, enlarge, local_mean
from lightning_tracker.networks.survey import local_range
from lightning_tracker.networks.swappable import Swappable
from lightning_tracker.networks.unet import UNet

KIND = "screen"  # its key in model files
Polarity = Literal["bright", "dark", "unstained"]
POLARITIES: tuple[Polarity, ...] = get_args(Polarity)
Layer = TypeVar("Layer")


class Findings(NamedTuple, Generic[Layer]):
    """What the network says of each pixel, in a layer each: logits from `forward`, probabilities from `mark`.

    Attributes:
        artefact: of showing no tissue, but a mark, a seam or padding.
        centre: of lying on a centreline, whatever its polarity.
        fibre: of lying in an unstained neuron, be it in a fibre or in its soma.
        soma: of lying in that soma.
        polarity: for each of `POLARITIES`, along an axis of its own, of a fibre here having that polarity.
    """

    artefact: Layer
    centre: Layer
    fibre: Layer
    soma: Layer
    polarity: Layer


@torch.no_grad()
def _input_channels(images: Tensor) -> list[Tensor]:
    """Four channels from `images` (n, 1, h, w), which favour neither bright nor dark.

    They are the level between the darkest and the brightest nearby, the contrast at two scales, and the roughness,
    which is zero on drawn marks. The offsets and factors are set by hand; every model has learned with them.
    """
    coarse = block_mean(images, 4)
    low, high = local_range(coarse)
    span = enlarge(high - low + 1e-4, 16)
    fine = images - enlarge(local_mean(coarse, 3), 4)
    broad = images - enlarge(local_mean(block_mean(coarse, 4), 3), 16)
    texture = block_mean(fine.abs(), 4)
    near_texture = enlarge(local_mean(texture, 5), 4).add_(span, alpha=1e-3)
    far_texture = enlarge(local_mean(block_mean(texture, 4), 5), 16).add_(span, alpha=1e-3)
    padded = functional.pad(images, (0, 1, 0, 1), "replicate")
    roughness = (padded[..., 1:, :-1] - images).abs_().add_((padded[..., :-1, 1:] - images).abs_())
    level = (images - enlarge((low + high) / 2, 16)).div_(span).mul_(3).clamp_(-4, 4)
    fine_contrast = asinh(fine.div_(near_texture))
    broad_contrast = asinh(broad.div_(far_texture).div_(2))
    log_roughness = roughness.div_(far_texture).add_(0.01).log_().div_(2)
    return [level, fine_contrast, broad_contrast, log_roughness]


class ArtefactNetwork(Swappable):
    """A U-Net from images of any polarity to `Findings`. One such network serves every model.

    Args:
        widths: the channels of each level; the first works at half the resolution.
    """

    def __init__(self, widths: Sequence[int] = (24, 40, 64, 80, 80)) -> None:
        super().__init__()
        self.low_precision = False
        self.network = UNet(4, widths, outputs=4 + len(POLARITIES))
        self.network.reset_head([-3.0] * 4 + [0.0] * len(POLARITIES))

    @torch.no_grad()
    def mark(self, images: Tensor) -> Findings[Tensor]:
        """The findings as probabilities."""
        *layers, polarity = self(images)
        return Findings._make([*(layer.sigmoid() for layer in layers), polarity.softmax(1)])

    def forward(self, images: Tensor) -> Findings[Tensor]:
        """The findings (n, h, w) in `images` (n, h, w), which have a range of about 1."""
        height, width = images.shape[-2:]
        with torch.autocast(images.device.type, enabled=False):
            inputs = _input_channels(functional.pad(images[:, None], (0, -width % 16, 0, -height % 16), "replicate"))
        # Zeros take the place of the padding, whose streaks would look like fibres.
        padding = (0, -width % self.network.multiple, 0, -height % self.network.multiple)
        channels = as_channels([channel[:, 0, :height, :width] for channel in inputs], self.low_precision)
        with torch.autocast(images.device.type, torch.bfloat16) if self.low_precision else nullcontext():
            levels = self.network.encode(functional.pad(channels, padding) if any(padding) else channels)
            logits = self.network.decode_maps(levels)[..., :height, :width]
        return Findings._make([*logits[:, :4].unbind(1), logits[:, 4:]])
