"""The network that marks, all over a flat image, where fibres and somata may be."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.networks.filters import (
    as_channels,
    asinh,
    block_max,
    block_mean,
    enlarge,
    local_max,
    local_mean,
)
from lightning_tracker.networks.inference import evaluating
from lightning_tracker.networks.unet import UNetBase

Layer = TypeVar("Layer")
# How far around a pixel its dark and bright levels are sought. Set by hand, like the offsets and factors in
# `contrast_channels`. Every survey has learned with them.
RANGE_BLOCKS = 4  # along y and x, in blocks of 16 px
RANGE_SLICES = 5  # along z


class Maps(NamedTuple, Generic[Layer]):
    """What the survey says of each pixel, in a layer each: logits from the network, probabilities from `mark`.

    Attributes:
        centre: of lying on a centreline.
        log_radius: of the nearest fibre, in pixels.
        soma: of lying in a soma.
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
    return -_bright_level(-coarse), _bright_level(coarse)


def _bright_level(coarse: Tensor) -> Tensor:
    """The smoothed local maximum (n, slices, h / 4, w / 4) of `coarse` (n, slices, h, w)."""
    levels = local_mean(local_max(block_max(coarse, 4), 2 * RANGE_BLOCKS - 1), 3)
    if coarse.shape[1] == 1:
        return levels
    columns = levels.flatten(2).transpose(1, 2)
    highest = functional.max_pool1d(columns, 2 * RANGE_SLICES + 1, 1, RANGE_SLICES)
    return functional.avg_pool1d(highest, 5, 1, 2, count_include_pad=False).transpose(1, 2).reshape(levels.shape)


@torch.no_grad()
def input_channels(images: Tensor) -> list[Tensor]:
    """A survey's three input channels for `images` (n, slices, h, w) with a range of about 1.

    Each has the shape of `images`, with `h` and `w` rounded up to even numbers. Each is relative to the pixel's
    surroundings alone, so that a tile of an image reads as the whole does.
    """
    height, width = images.shape[-2:]
    padded = functional.pad(images, (0, -width % 16, 0, -height % 16), "replicate")
    coarse = block_mean(padded, 4)
    low, high = local_range(coarse)
    detail = padded - enlarge(local_mean(coarse, 3), 4)
    texture = enlarge(local_mean(block_mean(detail.abs(), 4), 5), 4)
    channels = contrast_channels(padded, detail, enlarge(low, 16), enlarge(high - low, 16), texture)
    # The padding is cut off again, since its streaks would look like fibres.
    return [channel[..., : height + height % 2, : width + width % 2] for channel in channels]


def contrast_channels(images: Tensor, detail: Tensor, low: Tensor, span: Tensor, texture: Tensor) -> list[Tensor]:
    """Each pixel's level between the darkest and the brightest nearby, its logarithm, and its contrast to the texture.

    All arguments have one shape. `low`, `span` and `texture` are overwritten.
    """
    contrast = asinh(detail / texture.add_(span, alpha=2e-3).add_(2e-4))
    level = low.neg_().add_(images).div_(span.add_(4e-3))
    linear = level.clamp(-1, 3).mul_(2)
    logarithmic = asinh(level.mul_(25)).div_(2).sub_(0.7)
    return [linear, logarithmic, contrast]


class Survey(UNetBase):
    """A U-Net from bright-on-dark images to `Maps`. Its levels see fibres 1 to 30 px wide and somata up to 130.

    Args:
        widths: the channels of each level. The first works at half the resolution, because few channels on many
            pixels are slow on a processor; each further one halves it again.
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64, 80, 96)) -> None:
        super().__init__(conv_dims=2, channels=3, widths=widths, outputs=len(Maps._fields))
        self.reset_head(Maps(centre=-3.0, log_radius=0.3, soma=-4.0, fork=-5.0, crossing=-5.0))

    @torch.no_grad()
    def mark(self, images: Tensor) -> Maps[Tensor]:
        """The maps as probabilities, but for the log radius. They come from evaluation mode, even during training."""
        with evaluating(self):
            logits = self(images)
        return Maps(*(layer.sigmoid() for layer in logits))._replace(log_radius=logits.log_radius)

    def forward(self, images: Tensor, low_precision: bool = False) -> Maps[Tensor]:
        """The maps' logits (n, h, w) for `images` (n, h, w), which have a range of about 1."""
        height, width = images.shape[-2:]
        inputs = as_channels([channel[:, 0] for channel in input_channels(images[:, None])], low_precision)
        with torch.autocast(images.device.type, torch.bfloat16, enabled=low_precision):
            logits = self.decode_maps(self.encode(inputs))
        return Maps(*logits[..., :height, :width].unbind(1))
