"""A `StackSurvey`, run on those blocks of a stack that hold something. On all of them, it gives what `forward` does."""

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.networks.filters import SLAB, block_mean, enlarged, local_mean
from lightning_tracker.networks.sparse import ROWS, Sites, rows_of
from lightning_tracker.networks.stack_survey import StackSurvey
from lightning_tracker.networks.survey import Maps, channels_of, local_range

BLOCK = np.array([2, 8, 8])  # slices and pixels that are surveyed or skipped together
SITE = np.array([1, 2, 2])  # those that the network's first level takes as one
GRID = np.array([8, 16, 16])  # and its last; a part of a stack that begins on this grid is seen as in the whole
CONTEXT = np.array([8, 80, 80])  # how far around a block `contrasts` looks
FAINT = 0.012  # set by hand: the share of the image's range within which a voxel has no contrast


@torch.no_grad()
def marks_in(
    survey: StackSurvey,
    read: Callable[[slice], Tensor],
    shape: Indices,
    wanted: Mask,
    pitch: float,
    least: float,
    low_precision: bool = False,
) -> tuple[Indices, Maps[Tensor], Mask]:
    """The voxels (n, 3) that may lie on a centreline or in a soma, their logits, and which of them are filling.

    Filling has no noise and no contrast, as in the unwritten chunks of a file. The survey goes by local contrast, and
    takes a wide patch of it for the inside of something saturated.

    Args:
        survey: the network.
        read: gives some slices of the stack.
        shape: (3,), the stack's.
        wanted: for each `BLOCK` of the stack, whether it is surveyed.
        pitch: the distance between slices, in pixels.
        least: the logit from which they may.
        low_precision: whether the network runs in bfloat16.
    """
    sites = Sites(np.argwhere(wanted), BLOCK // SITE, -(-shape // SITE))
    features, is_filling = _inputs(read, shape, wanted, torch.bfloat16 if low_precision else torch.float32)
    features = sites.table(features)
    features = _features(survey, sites, features, pitch)
    found, marks = [], []
    for number, logits in enumerate(_pointwise(survey.head, features)):
        layers = Maps(*(logits := logits.view(ROWS, -1, 4)).unbind(1))
        index = np.flatnonzero((torch.maximum(layers.centre, layers.soma) > least).cpu().numpy())
        index = index[index < 4 * (sites.count - number * ROWS)]
        found.append(4 * number * ROWS + index)
        marks.append(logits[torch.from_numpy(index // 4), :, torch.from_numpy(index % 4)])
    rows, corner = np.divmod(np.concatenate(found), 4)
    voxels = sites.places(rows) * SITE + np.column_stack([0 * corner, corner // 2, corner % 2])
    inside = (voxels < shape).all(1)
    is_filling = is_filling[rows // (BLOCK // SITE).prod(), *(voxels % BLOCK).T]
    return voxels[inside], Maps(*rows_of(torch.cat(marks), np.flatnonzero(inside)).float().T), is_filling[inside]


def _inputs(read: Callable[[slice], Tensor], shape: Indices, wanted: Mask, dtype: torch.dtype) -> tuple[Tensor, Mask]:
    """`contrasts` in the `wanted` blocks, as (sites, 3 channels × 2 × 2 pixels), and their filling (n, 2, 8, 8)."""
    lack = -shape % [2, 16, 16]
    wanted = np.pad(wanted, [(0, n) for n in (shape + lack) // BLOCK - wanted.shape])
    near = ndimage.maximum_filter(wanted, (1, 5, 5))  # the texture is taken from this far around
    depth, means, slabs = 2 * max(1, SLAB // int(shape[1:].prod())), [], []
    for start in range(0, shape[0], depth):
        slab = read(slice(start, min(start + depth, shape[0])))[None, None]
        pads = (0, int(lack[2]), 0, int(lack[1]), 0, slab.shape[2] % 2)
        slab = (functional.pad(slab, pads, "replicate") if any(pads) else slab)[0, 0]
        own = slice(start // 2, (start + depth) // 2)
        means.append(coarse := block_mean(slab, 4))
        if len(blocks := np.argwhere(near[own])):
            index = torch.from_numpy(blocks).unbind(1)
            images, texture = _blocks_of(slab, 8)[index], torch.zeros_like(coarse)
            detail = images - _enlarged_in(local_mean(coarse, 3), blocks)
            _blocks_of(texture, 2)[index] = block_mean(detail.abs(), 4)
            rows = np.flatnonzero(wanted[own][near[own]])
            images, detail, blocks = rows_of(images, rows), rows_of(detail, rows), blocks[rows]
            texture = _enlarged_in(local_mean(texture, 5), blocks)
            slabs.append((blocks + np.array([own.start, 0, 0]), images, detail, texture))
    coarse = torch.cat(means)[None, : shape[0]]
    ground, (low, high) = float(coarse.mean()), local_range(coarse)
    low, span = (functional.pad(part, (0, 0, 0, 0, 0, int(lack[0])))[0] for part in (low, high - low))
    parts, filling = [], []
    while slabs:
        blocks, images, detail, texture = slabs.pop(0)
        channels = channels_of(images, detail, _enlarged_in(low, blocks, 16), _enlarged_in(span, blocks, 16), texture)
        pixels = torch.stack([channel.to(dtype).view(-1, 2, 4, 2) for channel in channels], 1)
        parts.append(pixels.permute(0, 3, 1, 2, 4).reshape(-1, 12))
        filling.append(_is_even(values := images.cpu().numpy()) & (np.abs(values - ground) < FAINT))
    return torch.cat(parts), np.concatenate(filling)


def _is_even(images: Array) -> Mask:
    """Which voxels of blocks (n, 2, 8, 8) equal one beside them along y, and one along x."""
    partner = np.arange(8) ^ 1
    return np.asarray((images == images.take(partner, 2)) & (images == images.take(partner, 3)))


def _blocks_of(stack: Tensor, side: int) -> Tensor:
    """A view of `stack` with three axes for its blocks of 2 × `side` × `side`, and three within each."""
    return stack.view(len(stack) // 2, 2, -1, side, stack.shape[2] // side, side).permute(0, 2, 4, 1, 3, 5)


def _enlarged_in(coarse: Tensor, blocks: Indices, factor: int = 4) -> Tensor:
    """(n, 2, 8, 8), those `blocks` (n, 3) of a stack that is `coarse`, enlarged by a `factor` of 4 or 16."""
    count = 4 if factor == 4 else 2  # of the coarse pixels along an axis that a block draws on
    first = (8 * blocks[:, 1:] - factor // 2) // factor
    y, x = ((first[:, [axis]] + np.arange(count)).clip(0, coarse.shape[1 + axis] - 1) for axis in (0, 1))
    z = 2 * blocks[:, [0]] + np.arange(2)
    index = (z[:, :, None, None] * coarse.shape[1] + y[:, None, :, None]) * coarse.shape[2] + x[:, None, None]
    around = rows_of(coarse.flatten(), index.ravel()).view(-1, count**2)
    weights = _bilinear(factor, count, coarse.device)
    if factor == 4:
        return (around @ weights).view(-1, 2, 8, 8)
    quarter = (1 - blocks[:, 1:] % 2) @ [2, 1]  # of the square between four coarse pixels
    rows = np.asarray(4 * np.arange(len(around)) + quarter.repeat(2), np.intp)
    return rows_of((around @ weights).view(-1, 64), rows).view(-1, 2, 8, 8)


@cache
def _bilinear(factor: int, count: int, device: torch.device) -> Tensor:
    """The weights of `count`² coarse pixels in the blocks of 8 × 8 that lie amid them."""
    with torch.inference_mode(False):
        weights = enlarged(torch.eye(count**2, device=device).view(1, -1, count, count), factor)[0]
        inner = weights[:, 4:12, 4:12] if factor == 4 else weights[:, 8:24, 8:24]
        return inner.unflatten(2, (-1, 8)).unflatten(1, (-1, 8)).transpose(2, 3).flatten(1)


def _features(survey: StackSurvey, sites: Sites, inputs: Tensor, pitch: float) -> Tensor:
    """The U-Net up to its head."""
    shifts = survey.shifts(inputs.new_tensor([pitch], dtype=torch.float32))
    # Over sites of 2 × 2 pixels, the strided 4 × 4 kernel is a plain 3 × 3 one.
    kernel = functional.pad(survey.stem.weight, (1, 1, 1, 1)).unflatten(3, (3, 2)).unflatten(5, (3, 2))
    assert survey.stem.bias is not None
    features = sites.convolved(inputs, kernel.permute(0, 1, 4, 6, 2, 3, 5).flatten(1, 3), survey.stem.bias)
    skips = []
    for number, (block, shift) in enumerate(zip(survey.down, shifts, strict=True)):
        if number:
            above, children, parents = sites.halved()
            skips.append((sites, features, parents))
            eighths = map(partial(rows_of, features), children)
            sites, features = above, above.table(reduce(torch.maximum, eighths))
        features = sites.padded(_through(block, sites, features).add_(shift.flatten().to(features.dtype)))
    for narrow, block in zip(survey.narrow, survey.up, strict=True):
        sites, skip, parents = skips.pop()
        skip[: sites.count] += rows_of(torch.cat(list(_pointwise(narrow, features))), parents)
        features = _through(block, sites, sites.padded(skip))
    return features


def _through(block: nn.Module, sites: Sites, features: Tensor) -> Tensor:
    layers = list(block.children())
    for layer, norm in zip(layers[::3], layers[1::3], strict=True):
        statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        features = sites.convolved(features, *fuse_conv_bn_weights(layer.weight, None, *statistics))  # type: ignore[arg-type]
    return features


def _pointwise(layer: nn.Module, features: Tensor) -> Iterator[Tensor]:
    """A 1 × 1 convolution of `ROWS` sites after another; the last are filled up."""
    weight, bias = (part.to(features.dtype) for part in layer.parameters())
    for part in features.split(ROWS):
        yield functional.linear(functional.pad(part, (0, 0, 0, ROWS - len(part))), weight.flatten(1), bias)
