"""The survey for stacks."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.errors import check_within
from lightning_tracker.networks.filters import as_channels, shuffled
from lightning_tracker.networks.survey import Maps, contrasts, maps_head


class _Convolution(nn.Conv3d):
    """On fewer than three slices, oneDNN's gradient in bfloat16 has whatever the memory held. This avoids it."""

    def forward(self, input: Tensor) -> Tensor:
        if input.shape[2] >= 3:
            return super().forward(input)
        with torch.autocast(input.device.type, enabled=False):
            return super().forward(input.float())


def _convolutions(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in pairwise(widths):
        layers += [_Convolution(before, after, 3, padding=1, bias=False), nn.BatchNorm3d(after), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class StackSurvey(nn.Module):
    """A U-Net from bright-on-dark stacks to `Maps`. It reads the slices as they are, and is told their distance.

    A stack has a hundred times the pixels of a flat image, so this is far leaner than `Survey`: about 8,000
    multiplications a voxel. It sees fibres up to about 20 px wide, and wider ones in a stack that was shrunk.
    It learns through `forward`; tracing runs it by `sparse_survey.marks_in`.

    Args:
        widths: the channels of each level. The first halves the resolution within the slices; each further one
            halves it along all axes.
    """

    def __init__(self, widths: Sequence[int] = (16, 32, 48, 64)) -> None:
        super().__init__()
        check_within(1, widths=min(widths, default=0))
        self.init_args = {"widths": list(widths)}
        first = widths[0]
        self.stem, self.pitch = _Convolution(3, first, (3, 4, 4), (1, 2, 2), 1), nn.Linear(1, sum(widths))
        deeper = (_convolutions(before, after, after) for before, after in pairwise(widths))
        self.down = nn.ModuleList([_convolutions(first, first), *deeper])
        self.narrow = nn.ModuleList(nn.Conv3d(wide, narrow, 1) for wide, narrow in pairwise(widths[::-1]))
        self.up = nn.ModuleList(_convolutions(width, width) for width in widths[-2::-1])
        self.head = maps_head(first, Maps(centre=-4.5, log_radius=0.3, soma=-5.0, fork=-6.0, crossing=-7.0))
        nn.init.zeros_(self.pitch.weight)
        nn.init.zeros_(self.pitch.bias)

    def shifts(self, pitch: Tensor) -> Sequence[Tensor]:
        """What is added to each level's features, (n, width), for slices that are `pitch` (n,) pixels apart."""
        return self.pitch(pitch.log()[:, None] - 1).split(self.init_args["widths"], 1)

    def forward(self, stacks: Tensor, pitch: Tensor, low_precision: bool = False) -> Maps[Tensor]:
        """The maps (n, d, h, w) of `stacks` (n, d, h, w), whose slices are `pitch` (n,) pixels apart."""
        count, depth, height, width = stacks.shape
        padded = functional.pad(stacks, (0, -width % 16, 0, -height % 16), "replicate")
        channels = [channel[..., : height + height % 2, : width + width % 2] for channel in contrasts(padded)]
        shifts = [shift[..., None, None, None] for shift in self.shifts(pitch)]
        with torch.autocast(stacks.device.type, torch.bfloat16, enabled=low_precision):
            features = self.stem(as_channels(channels, low_precision)).relu_()
            levels: list[Tensor] = []
            for block, shift in zip(self.down, shifts, strict=True):
                levels.append(block(_halved(levels[-1]) if levels else features) + shift)
            features = levels.pop()
            for narrow, block in zip(self.narrow, self.up, strict=True):
                skip, below = levels.pop(), functional.interpolate(narrow(features), scale_factor=2.0)
                features = block(skip + below[..., : skip.shape[2], : skip.shape[3], : skip.shape[4]])
            logits = self.head(features.transpose(1, 2).flatten(0, 1))
        maps = shuffled(logits, 2)[..., :height, :width]
        return Maps(*maps.unflatten(0, (count, depth)).unbind(2))


def _halved(features: Tensor) -> Tensor:
    return functional.max_pool3d(features, [min(2, size) for size in features.shape[2:]], 2, ceil_mode=True)
