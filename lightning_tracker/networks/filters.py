"""Filters over the last two axes of images. On a processor, each is several times quicker than the usual one."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.geometry import Array

SLAB = 500_000  # voxels that are filtered at once: more would fall out of the processor's cache


def asinh(values: Tensor) -> Tensor:
    """The inverse hyperbolic sine, without gradients."""
    return (values * values).add_(1).sqrt_().add_(values.abs()).log_().copysign_(values)


def _reduce_blocks(images: Tensor, side: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    rows = reduce(combine, images.unflatten(-2, (-1, side)).unbind(-2))
    return reduce(combine, rows.unflatten(-1, (-1, side)).unbind(-1))


def block_mean(images: Tensor, side: int) -> Tensor:
    """The mean of each square of `side` pixels. The images' sides must be multiples of `side`."""
    return _reduce_blocks(images, side, torch.add) / side**2


def block_max(images: Tensor, side: int) -> Tensor:
    """The maximum of each square of `side` pixels. The images' sides must be multiples of `side`."""
    return _reduce_blocks(images, side, torch.maximum)


def _reduce_windows(images: Tensor, side: int, combine: Callable[..., Tensor]) -> Tensor:
    for axis in (-2, -1):
        size = images.shape[axis]
        result = images.clone()
        for shift in range(1, min(side // 2 + 1, size)):
            for start in (0, shift):
                part = result.narrow(axis, start, size - shift)
                combine(part, images.narrow(axis, shift - start, size - shift), out=part)
        images = result
    return images


def local_mean(images: Tensor, side: int) -> Tensor:
    """The mean in a square of `side` pixels, an odd number, around each pixel, as far as that lies in the image."""

    def window_lengths(size: int) -> Tensor:
        lengths = [min(index, side // 2) + 1 + min(size - 1 - index, side // 2) for index in range(size)]
        return torch.tensor(lengths, device=images.device)

    counts = window_lengths(images.shape[-2])[:, None] * window_lengths(images.shape[-1])
    return _reduce_windows(images, side, torch.add).div_(counts.to(images.dtype))


def local_max(images: Tensor, side: int) -> Tensor:
    """The maximum in a square of `side` pixels, an odd number, around each pixel."""
    return _reduce_windows(images, side, torch.maximum)


def gaussian(image: Array, sigma: float, truncate: float) -> Array:
    """SciPy's `gaussian_filter` of a flat `image`, in float32."""
    radius = int(truncate * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    result = torch.from_numpy(np.pad(image.astype(np.float32, copy=False), radius, "symmetric"))
    for axis, size in enumerate(image.shape):
        padded = result
        result = torch.zeros_like(padded.narrow(axis, 0, size))
        for start, weight in enumerate((weights / weights.sum()).tolist()):
            result.add_(padded.narrow(axis, start, size), alpha=weight)
    return result.numpy()


def enlarge(images: Tensor, factor: int) -> Tensor:
    """`images` (n, k, h, w), interpolated bilinearly to `factor` times their size."""
    return functional.interpolate(images, scale_factor=factor, mode="bilinear")


def as_channels(layers: Sequence[Tensor], low_precision: bool) -> Tensor:
    """`layers` (n, ...) as one input (n, channels, ...), laid out as convolutions want it."""
    result = layers[0].new_empty(*layers[0].shape, len(layers), dtype=torch.bfloat16 if low_precision else None)
    for channel, layer in enumerate(layers):
        result[..., channel] = layer.to(result.dtype)
    return result.movedim(-1, 1)


def pixel_shuffle(logits: Tensor, factor: int) -> Tensor:
    """The pixel shuffle of `logits` (n, k × factor², h, w), in float32."""
    if logits.requires_grad or factor != 2 or not logits.is_cpu:
        return functional.pixel_shuffle(logits.float().contiguous(), factor)
    # Two values that stay side by side are moved together, as one integer of twice their size.
    count, _, height, width = logits.shape
    pairs = logits.permute(0, 2, 3, 1).contiguous().flatten().view(torch.int32 if logits.itemsize == 2 else torch.int64)
    pairs = pairs.view(count, height, width, -1, 2).permute(0, 3, 1, 4, 2).contiguous().flatten()
    return pairs.view(logits.dtype).view(count, -1, 2 * height, 2 * width).float()
