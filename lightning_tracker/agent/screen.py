"""The network that takes the first look at a flat image: what is specimen, and how its fibres show."""

from collections.abc import Sequence
from typing import Generic, Literal, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.agent.survey import enlarged, local_mean, local_range
from lightning_tracker.agent.unet import UNet

KIND = "screen"
Look = Literal["bright", "dark", "unstained"]
LOOKS: tuple[Look, ...] = get_args(Look)
Layer = TypeVar("Layer")


class Findings(NamedTuple, Generic[Layer]):
    """What the screen says of each pixel, in a layer each: logits from the network, probabilities from `mark`.

    Attributes:
        artefact: of showing no specimen, but a mark, a seam or padding.
        centre: of lying on a centreline, whatever its look.
        fibre: of lying in an unstained neuron, be it in a fibre or in its body.
        soma: of lying in that body.
        looks: for each of `LOOKS`, along an axis of its own, of a fibre here having that look.
    """

    artefact: Layer
    centre: Layer
    fibre: Layer
    soma: Layer
    looks: Layer


def _inputs(images: Tensor) -> Tensor:
    """Four channels (n, 4, h, w) from `images` (n, 1, h, w), which favour neither bright nor dark.

    They are the level between the darkest and the brightest nearby, the contrast at two scales, and the roughness,
    which is nil on what was drawn. The offsets and factors are set by hand; every screen has learned with them.
    """
    coarse = functional.avg_pool2d(images, 4)
    low, high = local_range(coarse)
    span = enlarged(high - low, 16) + 1e-4
    fine = images - enlarged(local_mean(coarse, 3), 4)
    broad = images - enlarged(local_mean(functional.avg_pool2d(coarse, 4), 3), 16)
    texture = functional.avg_pool2d(fine.abs(), 4)
    near = enlarged(local_mean(texture, 5), 4) + 1e-3 * span
    far = enlarged(local_mean(functional.avg_pool2d(texture, 4), 5), 16) + 1e-3 * span
    padded = functional.pad(images, (0, 1, 0, 1), "replicate")
    rough = (padded[..., 1:, :-1] - images).abs() + (padded[..., :-1, 1:] - images).abs()
    level = (3 * (images - enlarged(low + high, 16) / 2) / span).clamp(-4, 4)
    return torch.cat([level, (fine / near).asinh(), (0.5 * broad / far).asinh(), 0.5 * (rough / far + 0.01).log()], 1)


class Screen(nn.Module):
    """A U-Net from images of any look to `Findings`. One screen serves every model.

    Args:
        widths: the channels of each level; the first works at half the resolution.
    """

    def __init__(self, widths: Sequence[int] = (24, 40, 64, 80, 80)) -> None:
        super().__init__()
        self.init_args = {"widths": list(widths)}
        self.network = UNet(4, widths, outputs=4 + len(LOOKS))
        nn.init.zeros_(self.network.head.weight)
        self.network.head.bias = nn.Parameter(torch.tensor([-3.0] * 4 + [0.0] * len(LOOKS)).repeat_interleave(4))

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
        levels = self.network.encode(functional.pad(inputs[..., :height, :width], lack))
        logits = self.network.layers(levels)[..., :height, :width]
        return Findings._make([*logits[:, :4].unbind(1), logits[:, 4:]])
