"""The network that takes the first look at a flat image: what is specimen, and how its fibres show."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Generic, Literal, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.networks.filters import as_channels, asinh, block_mean, enlarged, local_mean
from lightning_tracker.networks.survey import local_range
from lightning_tracker.networks.unet import UNet

KIND = "screen"
Polarity = Literal["bright", "dark", "unstained"]
POLARITIES: tuple[Polarity, ...] = get_args(Polarity)
Layer = TypeVar("Layer")


class Findings(NamedTuple, Generic[Layer]):
    """What the screen says of each pixel, in a layer each: logits from the network, probabilities from `mark`.

    Attributes:
        artefact: of showing no specimen, but a mark, a seam or padding.
        centre: of lying on a centreline, whatever its look.
        fibre: of lying in an unstained neuron, be it in a fibre or in its body.
        soma: of lying in that body.
        looks: for each of `POLARITIES`, along an axis of its own, of a fibre here having that look.
    """

    artefact: Layer
    centre: Layer
    fibre: Layer
    soma: Layer
    looks: Layer


@torch.no_grad()
def _inputs(images: Tensor) -> list[Tensor]:
    """Four channels from `images` (n, 1, h, w), which favour neither bright nor dark.

    They are the level between the darkest and the brightest nearby, the contrast at two scales, and the roughness,
    which is nil on what was drawn. The offsets and factors are set by hand; every screen has learned with them.
    """
    coarse = block_mean(images, 4)
    low, high = local_range(coarse)
    span = enlarged(high - low + 1e-4, 16)
    fine = images - enlarged(local_mean(coarse, 3), 4)
    broad = images - enlarged(local_mean(block_mean(coarse, 4), 3), 16)
    texture = block_mean(fine.abs(), 4)
    near = enlarged(local_mean(texture, 5), 4).add_(span, alpha=1e-3)
    far = enlarged(local_mean(block_mean(texture, 4), 5), 16).add_(span, alpha=1e-3)
    padded = functional.pad(images, (0, 1, 0, 1), "replicate")
    rough = (padded[..., 1:, :-1] - images).abs_().add_((padded[..., :-1, 1:] - images).abs_())
    level = (images - enlarged((low + high) / 2, 16)).div_(span).mul_(3).clamp_(-4, 4)
    return [level, asinh(fine.div_(near)), asinh(broad.div_(far).div_(2)), rough.div_(far).add_(0.01).log_().div_(2)]


class ArtefactNetwork(nn.Module):
    """A U-Net from images of any look to `Findings`. One screen serves every model.

    Args:
        widths: the channels of each level; the first works at half the resolution.
    """

    def __init__(self, widths: Sequence[int] = (24, 40, 64, 80, 80)) -> None:
        super().__init__()
        self.init_args, self.low_precision = {"widths": list(widths)}, False
        self.network = UNet(4, widths, outputs=4 + len(POLARITIES))
        nn.init.zeros_(self.network.head.weight)
        self.network.head.bias = nn.Parameter(torch.tensor([-3.0] * 4 + [0.0] * len(POLARITIES)).repeat_interleave(4))

    @torch.no_grad()
    def mark(self, images: Tensor) -> Findings[Tensor]:
        """The findings as probabilities."""
        *layers, looks = self(images)
        return Findings._make([*(layer.sigmoid() for layer in layers), looks.softmax(1)])

    def forward(self, images: Tensor) -> Findings[Tensor]:
        """The findings (n, h, w) in `images` (n, h, w), which have a range of about 1."""
        height, width = images.shape[-2:]
        with torch.autocast(images.device.type, enabled=False):
            inputs = _inputs(functional.pad(images[:, None], (0, -width % 16, 0, -height % 16), "replicate"))
        # Zeros take the place of the padding, whose streaks would look like fibres.
        lack = (0, -width % self.network.multiple, 0, -height % self.network.multiple)
        channels = as_channels([channel[:, 0, :height, :width] for channel in inputs], self.low_precision)
        with torch.autocast(images.device.type, torch.bfloat16) if self.low_precision else nullcontext():
            levels = self.network.encode(functional.pad(channels, lack) if any(lack) else channels)
            logits = self.network.layers(levels)[..., :height, :width]
        return Findings._make([*logits[:, :4].unbind(1), logits[:, 4:]])
