"""The network that marks, all over a flat image, where fibres and somata may be."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.errors import check_within
from lightning_tracker.networks.filters import (
    as_channels,
    asinh,
    block_max,
    block_mean,
    enlarged,
    local_max,
    local_mean,
    shuffled,
)
from lightning_tracker.networks.unet import convolutions

Layer = TypeVar("Layer")
# Set by hand, like the offsets and factors in `contrasts`. Every survey has learned with them.
CONTEXT = 4  # in blocks of 16 px: how far around a pixel its dark and bright levels are sought
SLICES = 5  # and how many slices above and below


class Maps(NamedTuple, Generic[Layer]):
    """What the survey says of each pixel, in a layer each: logits from the network, probabilities from `mark`.

    Attributes:
        centre: of lying on a centreline.
        log_radius: of the nearest fibre, in pixels.
        soma: of lying in a neuron's body.
        fork: of lying where a branch leaves its parent.
        crossing: of lying where two fibres overlap without joining.
    """

    centre: Layer
    log_radius: Layer
    soma: Layer
    fork: Layer
    crossing: Layer


def local_range(coarse: Tensor) -> tuple[Tensor, Tensor]:
    """The darkest and the brightest level around each block of 16 px, from images that are shrunk 4 times."""
    low, high = (sign * local_mean(local_max(block_max(sign * coarse, 4), 2 * CONTEXT - 1), 3) for sign in (-1, 1))
    if coarse.shape[1] > 1:
        low, high = (sign * _through_slices(sign * level) for sign, level in ((-1, low), (1, high)))
    return low, high


def _through_slices(levels: Tensor) -> Tensor:
    columns = levels.flatten(2).transpose(1, 2)
    highest = functional.max_pool1d(columns, 2 * SLICES + 1, 1, SLICES)
    return functional.avg_pool1d(highest, 5, 1, 2, count_include_pad=False).transpose(1, 2).reshape(levels.shape)


@torch.no_grad()
def contrasts(images: Tensor) -> list[Tensor]:
    """Three channels from `images` (n, slices, h, w), whose range is about 1.

    Each is relative to the pixel's surroundings alone, so that a tile of an image reads as the whole does: the
    level between the darkest and the brightest nearby, its logarithm, and the contrast against the local texture.
    `h` and `w` must be multiples of 16.
    """
    coarse = block_mean(images, 4)
    low, high = local_range(coarse)
    detail = images - enlarged(local_mean(coarse, 3), 4)
    texture = enlarged(local_mean(block_mean(detail.abs(), 4), 5), 4)
    return channels_of(images, detail, enlarged(low, 16), enlarged(high - low, 16), texture)


def channels_of(images: Tensor, detail: Tensor, low: Tensor, span: Tensor, texture: Tensor) -> list[Tensor]:
    """`contrasts` pixel by pixel, from what it has measured around each. The last three are overwritten."""
    contrast = asinh(detail / texture.add_(span, alpha=2e-3).add_(2e-4))
    level = low.neg_().add_(images).div_(span.add_(4e-3))
    return [level.clamp(-1, 3).mul_(2), asinh(level.mul_(25)).div_(2).sub_(0.7), contrast]


def maps_head(features: int, base_rates: Maps[float]) -> nn.Conv2d:
    """The last layer of a survey: all maps for each of 2 × 2 pixels, at first at their `base_rates`."""
    head = nn.Conv2d(features, 4 * len(Maps._fields), 1)
    nn.init.zeros_(head.weight)
    head.bias = nn.Parameter(torch.tensor(base_rates).repeat_interleave(4))
    return head


class Survey(nn.Module):
    """A U-Net from bright-on-dark images to `Maps`. Its levels see fibres 1 to 30 px wide and somata up to 130.

    Args:
        widths: the channels of each level. The first works at half the resolution, because few channels on many
            pixels are slow on a processor; each further one halves it again.
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64, 80, 96)) -> None:
        super().__init__()
        check_within(1, widths=min(widths, default=0))
        self.init_args = {"widths": list(widths)}
        self.stem = nn.Conv2d(3, widths[0], 4, 2, 1)
        self.down = nn.ModuleList(convolutions(before, after) for before, after in pairwise([widths[0], *widths]))
        self.narrow = nn.ModuleList(nn.Conv2d(wide, narrow, 1) for wide, narrow in pairwise(widths[::-1]))
        self.up = nn.ModuleList(convolutions(width, width) for width in widths[-2::-1])
        self.head = maps_head(widths[0], Maps(centre=-3.0, log_radius=0.3, soma=-4.0, fork=-5.0, crossing=-5.0))

    @torch.no_grad()
    def mark(self, images: Tensor) -> Maps[Tensor]:
        """The maps as probabilities, and by the network as it has learned, even in the midst of training."""
        training = self.training
        logits = self.eval()(images)
        self.train(training)
        return Maps(*(layer.sigmoid() for layer in logits))._replace(log_radius=logits.log_radius)

    def forward(self, images: Tensor, low_precision: bool = False) -> Maps[Tensor]:
        """The maps (n, h, w) of `images` (n, h, w), which have a range of about 1."""
        height, width = images.shape[-2:]
        padded = functional.pad(images[:, None], (0, -width % 16, 0, -height % 16), "replicate")
        # The padding is cut off again, since its streaks would look like fibres.
        channels = [channel[:, 0, : height + height % 2, : width + width % 2] for channel in contrasts(padded)]
        inputs = as_channels(channels, low_precision)
        with torch.autocast(images.device.type, torch.bfloat16, enabled=low_precision):
            levels = [self.down[0](self.stem(inputs).relu_())]
            for block in self.down[1:]:
                levels.append(block(functional.max_pool2d(levels[-1], 2, ceil_mode=True)))
            features = levels.pop()
            for narrow, block in zip(self.narrow, self.up, strict=True):
                skip, below = levels.pop(), functional.interpolate(narrow(features), scale_factor=2.0)
                features = block(below[..., : skip.shape[2], : skip.shape[3]] + skip)
            logits = self.head(features)
        return Maps(*shuffled(logits, 2)[..., :height, :width].unbind(1))
