"""The one U-Net of the surveys, the artefact network, and the networks for membranes and fibre bundles."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from lightning_tracker.errors import check_within
from lightning_tracker.geometry.tiles import Box, Tiling
from lightning_tracker.networks.filters import pixel_shuffle
from lightning_tracker.networks.swappable import Swappable


class _Conv3d(nn.Conv3d):
    """Runs in float32 on fewer than three slices, where oneDNN's gradient in bfloat16 is uninitialised memory."""

    def forward(self, input: Tensor) -> Tensor:
        if input.shape[2] >= 3:
            return super().forward(input)
        with torch.autocast(input.device.type, enabled=False):
            return super().forward(input.float())


def convolutions(before: int, after: int, conv_dims: int = 2, count: int = 2) -> nn.Sequential:
    """`count` convolutions of side 3, from `before` to `after` channels, each with batch normalisation and a ReLU."""
    convolution = nn.Conv2d if conv_dims == 2 else _Conv3d
    normalisation = nn.BatchNorm2d if conv_dims == 2 else nn.BatchNorm3d
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([before] + [after] * count):
        layers.append(convolution(inputs, outputs, 3, padding=1, bias=False))
        layers.append(normalisation(outputs))
        layers.append(nn.ReLU(inplace=True))
    return nn.Sequential(*layers)


class UNetBase(Swappable):
    """The layers of a U-Net in 2D or 3D, and the passes down and up. Each subclass has its own inputs and outputs.

    Skip connections are added, not concatenated. A stack has a hundred times the pixels of a flat image, so in 3D
    the first level and the decoder have one convolution a level instead of two.

    Args:
        conv_dims: 2 or 3.
        channels: of the input.
        widths: the channels of each level; the last is the bottleneck. Each halves the resolution along all axes.
        outputs: how many maps `decode_maps` gives.
        stride: the first level works at 1 / stride of the resolution along y and x. Few channels on many pixels are
            slow on a processor, so a strided first layer and a pixel shuffle at the end take their place.
    """

    def __init__(
        self, conv_dims: Literal[2, 3], channels: int, widths: Sequence[int], outputs: int, stride: int = 2
    ) -> None:
        super().__init__()
        check_within(1, channels=channels, widths=min(widths, default=0), stride=stride, outputs=outputs)
        self.conv_dims = conv_dims
        self.widths = list(widths)
        self.stride = stride

        # Model files hold these layers' names, and checkpoints their order.
        self.stem: nn.Conv2d | nn.Conv3d
        if conv_dims == 2:
            self.stem = nn.Conv2d(channels, widths[0], stride + 2, stride, padding=1)
        else:
            self.stem = _Conv3d(channels, widths[0], (3, stride + 2, stride + 2), (1, stride, stride), padding=1)
            self.pitch = nn.Linear(1, sum(widths))  # from the distance between slices to the `shifts` of `encode`
            nn.init.zeros_(self.pitch.weight)
            nn.init.zeros_(self.pitch.bias)
        count = 2 if conv_dims == 2 else 1
        pointwise = nn.Conv2d if conv_dims == 2 else nn.Conv3d
        self.down = nn.ModuleList([convolutions(widths[0], widths[0], conv_dims, count)])
        self.down.extend(convolutions(before, after, conv_dims) for before, after in pairwise(widths))
        self.narrow = nn.ModuleList(pointwise(wide, narrow, 1) for wide, narrow in pairwise(widths[::-1]))
        self.up = nn.ModuleList(convolutions(width, width, conv_dims, count) for width in widths[-2::-1])
        self.head = nn.Conv2d(widths[0], outputs * stride**2, 1)

    def reset_head(self, logits: Sequence[float]) -> None:
        """Make each map its value in `logits` everywhere, so that training starts from the base rates."""
        nn.init.zeros_(self.head.weight)
        self.head.bias = nn.Parameter(torch.tensor(logits).repeat_interleave(self.stride**2))

    def encode(self, images: Tensor, shifts: Sequence[Tensor] = ()) -> list[Tensor]:
        """The features of each level for `images` (n, channels, [d,] h, w); the last is the bottleneck.

        `h` and `w` must be multiples of `stride`. In 3D, each level's `shifts` (n, width) are added to its features.
        """
        features = self.stem(images).relu_()
        levels = []
        for depth, block in enumerate(self.down):
            features = block(self._pool(features) if depth else features)
            if shifts:
                features = features + shifts[depth][..., None, None, None]
            levels.append(features)
        return levels

    def decode_maps(self, levels: list[Tensor]) -> Tensor:
        """Logits (n, outputs, [d,] h, w) in float32. It empties the list that `encode` gave, to free its memory."""
        features = levels.pop()
        for narrow, block in zip(self.narrow, self.up, strict=True):
            skip = levels.pop()
            upsampled = functional.interpolate(narrow(features), scale_factor=2.0)
            upsampled = upsampled[tuple(map(slice, skip.shape))]  # pooling rounds odd sides up
            # A sum takes the memory layout of its first term, and the layout decides how later convolutions round.
            features = block(upsampled + skip if self.conv_dims == 2 else skip + upsampled)
        if self.conv_dims == 2:
            return pixel_shuffle(self.head(features), self.stride)
        slices = features.transpose(1, 2)
        logits = pixel_shuffle(self.head(slices.flatten(0, 1)), self.stride)
        return logits.unflatten(0, slices.shape[:2]).transpose(1, 2)

    def _pool(self, features: Tensor) -> Tensor:
        if self.conv_dims == 2:
            return functional.max_pool2d(features, 2, ceil_mode=True)
        return functional.max_pool3d(features, [min(2, size) for size in features.shape[2:]], 2, ceil_mode=True)


class UNet(UNetBase):
    """From flat images (n, channels, h, w) to logits (n, h, w).

    Args:
        channels: of the input.
        widths: the channels of each level; the last is the bottleneck.
        stride: the first level works at 1 / stride of the resolution.
        outputs: how many maps `decode_maps` gives.
        pixel_size: in µm, of the images that it is trained for, if that is known.

    Attributes:
        sizes: the arguments that decide the shapes of its weights.
        multiple: the side of a pixel of the bottleneck, in the image's pixels.
    """

    def __init__(
        self,
        channels: int = 1,
        widths: Sequence[int] = (24, 40, 64, 96),
        stride: int = 2,
        outputs: int = 1,
        pixel_size: float | None = None,
    ) -> None:
        super().__init__(2, channels, widths, outputs, stride)
        self.sizes = {"channels": channels, "widths": list(widths), "stride": stride}
        if outputs > 1:
            self.sizes["outputs"] = outputs
        self.multiple = stride * 2 ** (len(widths) - 1)
        self._pixel_size = pixel_size
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def pixel_size(self) -> float | None:
        """As the argument. Training sets it, and the model file then holds the new value."""
        return self._pixel_size

    @pixel_size.setter
    def pixel_size(self, size: float | None) -> None:
        if size != self._pixel_size:
            self._pixel_size = size
            self.init_args = self.init_args | {"pixel_size": size}

    def encode(self, images: Tensor, shifts: Sequence[Tensor] = ()) -> list[Tensor]:
        """The features of each level for `images` (n, channels, h, w) in any memory layout."""
        return super().encode(images.contiguous(memory_format=torch.channels_last), shifts)

    def decode(self, levels: list[Tensor]) -> Tensor:
        """The first map's logits (n, h, w) from what `encode` gave, which is left as it is."""
        return self.decode_maps(list(levels))[:, 0]

    def forward(self, images: Tensor) -> Tensor:
        """Logits (n, h, w) for `images` (n, channels, h, w) of any size."""
        height, width = images.shape[-2:]
        return self.decode(self.encode(self._pad(images)))[:, :height, :width]

    def _pad(self, images: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        return functional.pad(images, (0, -width % self.multiple, 0, -height % self.multiple), mode="replicate")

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
        flips = ((), (-2, -1), (-1,), (-2,))[:turns]
        for tile in tiling.tiles():
            pixels = np.ascontiguousarray(read(tiling.box(tile, margin)), np.float32)
            image = self._pad(torch.from_numpy(pixels)[None].to(self.head.weight.device))
            logits = torch.stack([self(image.flip(axes)).flip(axes)[0] for axes in flips]).mean(0)
            yield tiling.box(tile), logits[tiling.inner_box(tile, margin)].float().sigmoid().cpu().numpy()
