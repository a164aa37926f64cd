"""The U-Net that finds artefacts, membranes and fibre bundles, and running it over images of any size."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.errors import check_within
from lightning_tracker.geometry.tiles import Box, Tiling
from lightning_tracker.networks.filters import shuffled


def convolutions(before: int, after: int) -> nn.Sequential:
    """Two 3 × 3 convolutions, each with batch normalisation and a ReLU."""
    layers: list[nn.Module] = []
    for inputs in (before, after):
        layers += [nn.Conv2d(inputs, after, 3, padding=1, bias=False), nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    """From images (n, channels, h, w) to logits (n, h, w).

    Args:
        channels: of the input.
        widths: the channels of each level; the last is the bottleneck.
        stride: the first level works at 1 / stride of the resolution. Few channels on many pixels are slow on a
            processor, so a strided first layer and a pixel shuffle at the end take their place.
        outputs: how many maps `layers` gives.
        pixel_size: in µm, of the images that it is trained for, if that is known.
    """

    def __init__(
        self,
        channels: int = 1,
        widths: Sequence[int] = (24, 40, 64, 96),
        stride: int = 2,
        outputs: int = 1,
        pixel_size: float | None = None,
    ) -> None:
        super().__init__()
        check_within(1, channels=channels, widths=min(widths, default=0), stride=stride, outputs=outputs)
        self.sizes = {"channels": channels, "widths": list(widths), "stride": stride} | (
            {"outputs": outputs} if outputs > 1 else {}
        )
        self.pixel_size = pixel_size
        self.stride, self.multiple = stride, stride * 2 ** (len(widths) - 1)
        self.stem = nn.Conv2d(channels, widths[0], stride + 2, stride, padding=1)
        self.down = nn.ModuleList(convolutions(before, after) for before, after in pairwise([widths[0], *widths]))
        self.narrow = nn.ModuleList(nn.Conv2d(wide, narrow, 1) for wide, narrow in pairwise(widths[::-1]))
        self.up = nn.ModuleList(convolutions(width, width) for width in widths[-2::-1])
        self.head = nn.Conv2d(widths[0], outputs * stride**2, 1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def init_args(self) -> dict[str, Any]:
        """What builds this network again."""
        return self.sizes | ({"pixel_size": self.pixel_size} if self.pixel_size else {})

    def encode(self, images: Tensor) -> list[Tensor]:
        """The features of each level; the last is the bottleneck. The sides must be multiples of `multiple`."""
        levels = [self.stem(images.contiguous(memory_format=torch.channels_last)).relu_()]
        for depth, block in enumerate(self.down):
            levels.append(block(functional.max_pool2d(levels[-1], 2) if depth else levels[-1]))
        return levels[1:]

    def decode(self, levels: list[Tensor]) -> Tensor:
        """Logits (n, h, w) from what `encode` gave."""
        return self.layers(levels)[:, 0]

    def layers(self, levels: list[Tensor]) -> Tensor:
        """As `decode`, for all outputs: (n, outputs, h, w)."""
        features = levels[-1]
        for narrow, block, skip in zip(self.narrow, self.up, levels[-2::-1], strict=True):
            features = block(functional.interpolate(narrow(features), scale_factor=2.0) + skip)
        return shuffled(self.head(features), self.stride)

    def forward(self, images: Tensor) -> Tensor:
        """Logits for images of any size."""
        height, width = images.shape[-2:]
        padded = functional.pad(images, (0, -width % self.multiple, 0, -height % self.multiple), mode="replicate")
        return self.decode(self.encode(padded))[:, :height, :width]

    @torch.no_grad()
    def in_tiles(
        self, read: Callable[[Box], NDArray], shape: Sequence[int], side: int = 1024, turns: int = 1
    ) -> Iterator[tuple[Box, NDArray]]:
        """The probabilities in one box after another of an image of `shape`, which `read` gives as (channels, h, w).

        Tiles overlap by more than the network can see, so they leave no seams. The logits are averaged over
        `turns` views: 1, 2 (half a turn) or 4 (mirrored too).
        """
        margin = 8 * self.multiple
        tiling = Tiling(tuple(shape), -(-side // self.multiple) * self.multiple)
        device = self.head.weight.device
        for place in tiling.tiles():
            tile = torch.from_numpy(np.ascontiguousarray(read(tiling.box(place, margin)), np.float32))[None].to(device)
            height, width = tile.shape[-2:]
            tile = functional.pad(tile, (0, -width % self.multiple, 0, -height % self.multiple), mode="replicate")
            views = ((), (-2, -1), (-1,), (-2,))[:turns]
            logits = torch.stack([self(tile.flip(axes)).flip(axes)[0] for axes in views]).mean(0)
            yield tiling.box(place), logits[tiling.inner_box(place, margin)].float().sigmoid().cpu().numpy()
