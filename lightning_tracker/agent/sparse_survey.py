"""A `StackSurvey`, run on those blocks of a stack that hold something. On all of them, it gives what `forward` does."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

from lightning_tracker.agent.filters import block_mean, enlarged, local_mean
from lightning_tracker.agent.pyramid import SLAB
from lightning_tracker.agent.sparse import ROWS, Sites, rows_of
from lightning_tracker.agent.stack_survey import StackSurvey
from lightning_tracker.agent.survey import Maps, channels_of, local_range
from lightning_tracker.geometry import Indices, Mask

BLOCK = np.array([2, 8, 8])  # slices and pixels that are surveyed or skipped together
SITE = np.array([1, 2, 2])  # those that the network's first level takes as one


@torch.no_grad()
def marks_in(
    survey: StackSurvey,
    read: Callable[[slice], Tensor],
    shape: Indices,
    wanted: Mask,
    pitch: float,
    least: float,
    low_precision: bool = False,
) -> tuple[Indices, Maps[Tensor]]:
    """The voxels (n, 3) at which the logit of a centreline or a soma is over `least`, and all their logits (n,).

    Args:
        survey: the network.
        read: gives some slices of the stack.
        shape: (3,), the stack's.
        wanted: for each `BLOCK` of the stack, whether it is surveyed.
        pitch: the distance between slices, in pixels.
        least: see above.
        low_precision: whether the network runs in bfloat16.
    """
    sites = Sites(np.argwhere(wanted), BLOCK // SITE, -(-shape // SITE))
    inputs = _inputs(read, shape, wanted, torch.bfloat16 if low_precision else torch.float32)
    features = _features(survey, sites, sites.table(inputs), pitch)
    logits = _pointwise(survey.head, features)[: sites.count].view(-1, len(Maps._fields), 4)
    layers = Maps(*logits.unbind(1))
    rows, corner = np.divmod(np.flatnonzero((torch.maximum(layers.centre, layers.soma) > least).cpu().numpy()), 4)
    voxels = sites.places(rows) * SITE + np.column_stack([0 * corner, corner // 2, corner % 2])
    inside = (voxels < shape).all(1)
    return voxels[inside], Maps(*logits[rows[inside], :, corner[inside]].float().T)


def _inputs(read: Callable[[slice], Tensor], shape: Indices, wanted: Mask, dtype: torch.dtype) -> Tensor:
    """`contrasts` in the `wanted` blocks, as (sites, 3 channels × 2 × 2 pixels). Only its coarse maps are dense."""
    lack = -shape % [2, 16, 16]
    wanted = np.pad(wanted, [(0, n) for n in (shape + lack) // BLOCK - wanted.shape])
    near = ndimage.maximum_filter(wanted, (1, 5, 5))  # the texture is taken from this far around
    depth, means, textures, patches = 2 * max(1, SLAB // int(2 * shape[1:].prod())), [], [], []
    for start in range(0, shape[0], depth):
        slab = read(slice(start, min(start + depth, shape[0])))[None, None]
        pads = (0, int(lack[2]), 0, int(lack[1]), 0, slab.shape[2] % 2)
        slab = (functional.pad(slab, pads, "replicate") if any(pads) else slab)[0, 0]
        own = slice(start // 2, (start + depth) // 2)
        blocks = np.argwhere(near[own])
        means.append(block_mean(slab, 4))
        images = _blocks_of(slab, 8)[*blocks.T]
        detail = images - _enlarged_in(local_mean(means[-1], 3), blocks)
        textures.append(torch.zeros_like(means[-1]))
        _blocks_of(textures[-1], 2)[*blocks.T] = block_mean(detail.abs(), 4)
        patches.append(torch.stack([part[wanted[own][near[own]]] for part in (images, detail)], 1))
    low, high = local_range(torch.cat(means)[None, : shape[0]])
    low, span = (functional.pad(part, (0, 0, 0, 0, 0, int(lack[0])))[0] for part in (low, high - low))
    texture, blocks = local_mean(torch.cat(textures), 5), np.argwhere(wanted)
    parts = []
    for some, patch in zip(np.split(blocks, range(ROWS, len(blocks), ROWS)), torch.cat(patches).split(ROWS), strict=True):
        maps = (_enlarged_in(low, some, 16), _enlarged_in(span, some, 16), _enlarged_in(texture, some))
        channels = torch.stack([channel.to(dtype) for channel in channels_of(*patch.unbind(1), *maps)], 2)
        parts.append(channels.view(-1, 3, 4, 2, 4, 2).permute(0, 2, 4, 1, 3, 5).reshape(-1, 12))
    return torch.cat(parts)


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
    around = rows_of(coarse.reshape(-1, 1), index.ravel()).view(-1, count**2)
    weights = enlarged(torch.eye(count**2, device=coarse.device).view(1, -1, count, count), factor)[0]
    weights = weights[:, factor // 2 :, factor // 2 :] if factor == 16 else weights[:, 4:, 4:]
    if factor == 4:
        return (around @ weights[:, :8, :8].reshape(-1, 64)).view(-1, 2, 8, 8)
    quarters = (around @ weights[:, :16, :16].reshape(-1, 256)).view(-1, 2, 2, 8, 2, 8)
    return quarters[np.arange(len(blocks)), :, 1 - blocks[:, 1] % 2, :, 1 - blocks[:, 2] % 2]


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
            eighths = (rows_of(features, column) for column in np.ascontiguousarray(children.T))
            sites, features = above, above.table(torch.stack(list(eighths)).amax(0))
        features = sites.padded(_through(block, sites, features).add_(shift.flatten().to(features.dtype)))
    for narrow, block in zip(survey.narrow, survey.up, strict=True):
        sites, skip, parents = skips.pop()
        skip[: sites.count] += rows_of(_pointwise(narrow, features), parents)
        features = _through(block, sites, sites.padded(skip))
    return features


def _through(block: nn.Module, sites: Sites, features: Tensor) -> Tensor:
    layers = list(block.children())
    for layer, norm in zip(layers[::3], layers[1::3], strict=True):
        statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        features = sites.convolved(features, *fuse_conv_bn_weights(layer.weight, None, *statistics))  # type: ignore[arg-type]
    return features


def _pointwise(layer: nn.Module, features: Tensor) -> Tensor:
    weight, bias = (part.to(features.dtype) for part in layer.parameters())
    padded = functional.pad(features, (0, 0, 0, -len(features) % ROWS))
    return torch.cat([functional.linear(part, weight.flatten(1), bias) for part in padded.split(ROWS)])[: len(features)]
