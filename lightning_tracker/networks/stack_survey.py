"""The survey for stacks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_tracker.networks.filters import as_channels
from lightning_tracker.networks.survey import Maps, input_channels
from lightning_tracker.networks.unet import UNetBase


class StackSurvey(UNetBase):
    """A U-Net from bright-on-dark stacks to `Maps`. It reads the slices as they are, and is told their distance.

    A stack has a hundred times the pixels of a flat image, so this is far leaner than `Survey`: about 8,000
    multiplications a voxel. It sees fibres up to about 20 px wide, and wider ones in a stack that was shrunk.
    Tracing runs this very class through a sparse equivalent of `forward`, and any subclass through `forward` itself.

    Args:
        widths: the channels of each level. The first halves the resolution within the slices; each further one
            halves it along all axes.
    """

    def __init__(self, widths: Sequence[int] = (16, 32, 48, 64)) -> None:
        super().__init__(conv_dims=3, channels=3, widths=widths, outputs=len(Maps._fields))
        self.reset_head(Maps(centre=-4.5, log_radius=0.3, soma=-5.0, fork=-6.0, crossing=-7.0))

    def shifts(self, pitch: Tensor) -> Sequence[Tensor]:
        """What is added to each level's features, (n, width), for slices that are `pitch` (n,) pixels apart."""
        return self.pitch(pitch.log()[:, None] - 1).split(self.widths, 1)

    def forward(self, stacks: Tensor, pitch: Tensor, low_precision: bool = False) -> Maps[Tensor]:
        """The maps' logits (n, d, h, w) for `stacks` (n, d, h, w), whose slices are `pitch` (n,) pixels apart."""
        height, width = stacks.shape[-2:]
        inputs = as_channels(input_channels(stacks), low_precision)
        shifts = self.shifts(pitch)
        with torch.autocast(stacks.device.type, torch.bfloat16, enabled=low_precision):
            logits = self.decode_maps(self.encode(inputs, shifts))
        return Maps(*logits[..., :height, :width].unbind(1))
