"""Running a `StackSurvey` on those blocks of a stack that hold something.

The sparse pass is `StackSurvey.forward` written anew, and on all blocks it gives the same. Nothing is known of what a
subclass computes, so that goes through its own `forward`, on the whole box around the blocks.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

from lightning_tracker.geometry import Indices, Mask
from lightning_tracker.networks.filters import SLAB, block_mean, enlarge, local_mean
from lightning_tracker.networks.inference import evaluating
from lightning_tracker.networks.sparse import SITES_AT_ONCE, Sites, take_rows
from lightning_tracker.networks.stack_survey import StackSurvey
from lightning_tracker.networks.survey import Maps, contrast_channels, local_range

BLOCK = np.array([2, 8, 8])  # slices and pixels that are surveyed or skipped together
SITE = np.array([1, 2, 2])  # slices and pixels that the network's first level takes as one
GRID = np.array([8, 16, 16])  # the same for its last level; a box that begins on this grid is seen as in the whole
CONTEXT = np.array([8, 80, 80])  # how far around a block `input_channels` looks, in slices and pixels


def runs_sparsely(survey: StackSurvey) -> bool:
    """Whether the sparse pass is known to compute what `survey` does."""
    return type(survey) is StackSurvey


@torch.no_grad()
def survey_blocks(
    survey: StackSurvey,
    read: Callable[[slice], Tensor],
    shape: Indices,
    wanted: Mask,
    pitch: float,
    min_logit: float,
    low_precision: bool = False,
) -> tuple[Indices, Maps[Tensor]]:
    """The voxels (n, 3) that may lie on a centreline or in a soma, and their logits.

    Args:
        survey: the network.
        read: gives some slices of the stack.
        shape: (3,), the stack's.
        wanted: for each `BLOCK` of the stack, whether it is surveyed.
        pitch: the distance between slices, in pixels.
        min_logit: a voxel is returned if its logit of a centreline or of a soma is above this.
        low_precision: whether the network runs in bfloat16.
    """
    if not runs_sparsely(survey):
        return _survey_densely(survey, read(slice(0, shape[0])), wanted, pitch, min_logit, low_precision)
    sites = Sites(np.argwhere(wanted), BLOCK // SITE, -(-shape // SITE))
    features = _sparse_inputs(read, shape, wanted, torch.bfloat16 if low_precision else torch.float32)
    features = sites.to_table(features)
    features = _sparse_features(survey, sites, features, pitch)

    # A site has 4 pixels, which are numbered 4 × its row + their corner.
    found_pixels, found_logits = [], []
    for number, batch in enumerate(_run_pointwise(survey.head, features)):
        first_row = number * SITES_AT_ONCE
        logits = batch.view(SITES_AT_ONCE, -1, 4)
        maps = Maps(*logits.unbind(1))
        pixels = np.flatnonzero((torch.maximum(maps.centre, maps.soma) > min_logit).cpu().numpy())
        pixels = pixels[pixels < 4 * (sites.count - first_row)]
        found_pixels.append(4 * first_row + pixels)
        found_logits.append(logits[torch.from_numpy(pixels // 4), :, torch.from_numpy(pixels % 4)])
    rows, corner = np.divmod(np.concatenate(found_pixels), 4)
    voxels = sites.positions(rows) * SITE + np.column_stack([np.zeros_like(corner), corner // 2, corner % 2])
    inside = (voxels < shape).all(1)
    logits = take_rows(torch.cat(found_logits), np.flatnonzero(inside)).float()
    return voxels[inside], Maps(*logits.T)


def _survey_densely(
    survey: StackSurvey, stack: Tensor, wanted: Mask, pitch: float, min_logit: float, low_precision: bool
) -> tuple[Indices, Maps[Tensor]]:
    """What `survey_blocks` returns, from the survey's own `forward` on all of `stack` (d, h, w)."""
    with evaluating(survey):
        batch = survey(stack[None], stack.new_tensor([pitch]), low_precision)
    maps = Maps(*(layer[0] for layer in batch))
    voxels = np.argwhere((torch.maximum(maps.centre, maps.soma) > min_logit).cpu().numpy())
    voxels = voxels[wanted[*(voxels // BLOCK).T]]
    index = torch.from_numpy(voxels).to(stack.device).unbind(1)
    return voxels, Maps(*(layer[index].float() for layer in maps))


def _sparse_inputs(read: Callable[[slice], Tensor], shape: Indices, wanted: Mask, dtype: torch.dtype) -> Tensor:
    """`input_channels` in the `wanted` blocks, (sites, 3 channels × 2 × 2 pixels)."""
    padding = -shape % [2, 16, 16]
    wanted = np.pad(wanted, [(0, count) for count in (shape + padding) // BLOCK - wanted.shape])
    near = ndimage.maximum_filter(wanted, (1, 5, 5))  # the blocks from which the texture is taken
    depth = 2 * max(1, SLAB // int(shape[1:].prod()))
    coarse_slabs, slabs = [], []
    for start in range(0, shape[0], depth):
        slab = read(slice(start, min(start + depth, shape[0])))
        pads = (0, int(padding[2]), 0, int(padding[1]), 0, len(slab) % 2)
        if any(pads):
            slab = functional.pad(slab[None, None], pads, "replicate")[0, 0]
        coarse = block_mean(slab, 4)
        coarse_slabs.append(coarse)
        own = slice(start // 2, (start + depth) // 2)
        if near[own].any():
            blocks, images, detail, texture = _measure_blocks(slab, coarse, wanted[own], near[own])
            slabs.append((blocks + np.array([own.start, 0, 0]), images, detail, texture))

    coarse = torch.cat(coarse_slabs)[None, : shape[0]]
    low, high = local_range(coarse)
    low, span = (functional.pad(part, (0, 0, 0, 0, 0, int(padding[0])))[0] for part in (low, high - low))
    inputs = []
    while slabs:  # each is dropped once it is used, to free its memory
        blocks, images, detail, texture = slabs.pop(0)
        own_low = _enlarge_in_blocks(low, blocks, 16)
        own_span = _enlarge_in_blocks(span, blocks, 16)
        channels = contrast_channels(images, detail, own_low, own_span, texture)
        by_site = torch.stack([channel.to(dtype).view(-1, 2, 4, 2) for channel in channels], 1)
        inputs.append(by_site.permute(0, 3, 1, 2, 4).reshape(-1, 12))
    return torch.cat(inputs)


def _measure_blocks(slab: Tensor, coarse: Tensor, wanted: Mask, near: Mask) -> tuple[Indices, Tensor, Tensor, Tensor]:
    """The `wanted` blocks (n, 3) of a `slab`, and their values, detail and texture, each (n, 2, 8, 8)."""
    blocks = np.argwhere(near)
    index = torch.from_numpy(blocks).unbind(1)
    images = _as_blocks(slab, 8)[index]
    detail = images - _enlarge_in_blocks(local_mean(coarse, 3), blocks)
    coarse_texture = torch.zeros_like(coarse)
    _as_blocks(coarse_texture, 2)[index] = block_mean(detail.abs(), 4)
    rows = np.flatnonzero(wanted[near])
    texture = _enlarge_in_blocks(local_mean(coarse_texture, 5), blocks[rows])
    return blocks[rows], take_rows(images, rows), take_rows(detail, rows), texture


def _as_blocks(stack: Tensor, side: int) -> Tensor:
    """A view of `stack` with three axes for its blocks of 2 × `side` × `side`, and three within each."""
    return stack.view(len(stack) // 2, 2, -1, side, stack.shape[2] // side, side).permute(0, 2, 4, 1, 3, 5)


def _enlarge_in_blocks(coarse: Tensor, blocks: Indices, factor: int = 4) -> Tensor:
    """(n, 2, 8, 8), those `blocks` (n, 3) of a stack that is `coarse`, enlarged by a `factor` of 4 or 16."""
    count = 4 if factor == 4 else 2  # how many coarse pixels a block draws on, along each axis
    first = (8 * blocks[:, 1:] - factor // 2) // factor
    y, x = ((first[:, [axis]] + np.arange(count)).clip(0, coarse.shape[1 + axis] - 1) for axis in (0, 1))
    z = 2 * blocks[:, [0]] + np.arange(2)
    index = (z[:, :, None, None] * coarse.shape[1] + y[:, None, :, None]) * coarse.shape[2] + x[:, None, None]
    around = take_rows(coarse.flatten(), index.ravel()).view(-1, count**2)
    weights = _bilinear_weights(factor, count, coarse.device)
    if factor == 4:
        return (around @ weights).view(-1, 2, 8, 8)
    quarter = (1 - blocks[:, 1:] % 2) @ [2, 1]  # which quarter it is of the square between four coarse pixels
    rows = np.asarray(4 * np.arange(len(around)) + quarter.repeat(2), np.intp)
    return take_rows((around @ weights).view(-1, 64), rows).view(-1, 2, 8, 8)


@cache
def _bilinear_weights(factor: int, count: int, device: torch.device) -> Tensor:
    """The weights of `count`² coarse pixels in the blocks of 8 × 8 that lie amid them."""
    with torch.inference_mode(False):
        weights = enlarge(torch.eye(count**2, device=device).view(1, -1, count, count), factor)[0]
        inner = weights[:, 4:12, 4:12] if factor == 4 else weights[:, 8:24, 8:24]
        return inner.unflatten(2, (-1, 8)).unflatten(1, (-1, 8)).transpose(2, 3).flatten(1)


def _sparse_features(survey: StackSurvey, sites: Sites, inputs: Tensor, pitch: float) -> Tensor:
    """The table of features that the U-Net gives its head, from the table of its `inputs`."""
    shifts = survey.shifts(inputs.new_tensor([pitch], dtype=torch.float32))
    # Over sites of 2 × 2 pixels, the strided 4 × 4 kernel is a plain 3 × 3 one.
    kernel = functional.pad(survey.stem.weight, (1, 1, 1, 1)).unflatten(3, (3, 2)).unflatten(5, (3, 2))
    assert survey.stem.bias is not None
    features = sites.convolve(inputs, kernel.permute(0, 1, 4, 6, 2, 3, 5).flatten(1, 3), survey.stem.bias)
    skips = []
    for depth, (block, shift) in enumerate(zip(survey.down, shifts, strict=True)):
        if depth:
            coarse_sites, children, parents = sites.halve()
            skips.append((sites, features, parents))
            sites = coarse_sites
            features = sites.to_table(reduce(torch.maximum, map(partial(take_rows, features), children)))
        features = _run_block(block, sites, features)
        features = sites.zero_padding(features.add_(shift.flatten().to(features.dtype)))
    for narrow, block in zip(survey.narrow, survey.up, strict=True):
        sites, skip, parents = skips.pop()
        skip[: sites.count] += take_rows(torch.cat(list(_run_pointwise(narrow, features))), parents)
        features = _run_block(block, sites, sites.zero_padding(skip))
    return features


def _run_block(block: nn.Module, sites: Sites, features: Tensor) -> Tensor:
    """The table `features` after a `block` of convolutions, each with its batch normalisation and ReLU."""
    layers = list(block.children())
    for layer, norm in zip(layers[::3], layers[1::3], strict=True):
        statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        features = sites.convolve(features, *fuse_conv_bn_weights(layer.weight, None, *statistics))  # type: ignore[arg-type]
    return features


def _run_pointwise(layer: nn.Module, features: Tensor) -> Iterator[Tensor]:
    """The outputs of a 1 × 1 convolution, `SITES_AT_ONCE` rows at a time. The last batch is padded to as many."""
    weight, bias = (part.to(features.dtype) for part in layer.parameters())
    for part in features.split(SITES_AT_ONCE):
        yield functional.linear(functional.pad(part, (0, 0, 0, SITES_AT_ONCE - len(part))), weight.flatten(1), bias)
