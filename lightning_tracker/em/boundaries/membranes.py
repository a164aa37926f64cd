"""The probability of membrane at each pixel, from a U-Net."""

from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from lightning_tracker.em.boundaries.greys import resized, standardised
from lightning_tracker.em.boundaries.look import Look
from lightning_tracker.formats.lazy import box_around
from lightning_tracker.geometry import Array
from lightning_tracker.io.models import load_module
from lightning_tracker.networks.inference import frozen, traces_in_bfloat16
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

KIND = "membranes"
PRIOR_PIXELS = 40_000  # the statistics of training weigh as much as a sample of this size
SHALLOWEST = 16  # sections, below which a plane across them shows too little


def membrane_network(model: str | Path | UNet | None) -> UNet:
    """The network that `model` stands for; by default the bundled one."""
    return model if isinstance(model, UNet) else load_module(KIND, UNet, model) if model else _bundled()


@cache
def _bundled() -> UNet:
    return load_module(KIND, UNet, "membranes")


def greys_of(sections: NDArray, look: Look) -> Iterator[Array]:
    """Each of `sections` standardised, with dark membranes."""
    return (standardised(section) * (-1 if look.bright else 1) for section in sections)


def membrane_maps(network: UNet, sections: NDArray, look: Look, turns: int = 4) -> Iterator[Array]:
    """The map of each of `sections` (n, y, x), as the mean of `turns` views.

    A volume is looked at in three directions. A membrane does not show in the one that it lies flat in, so the
    lowest of the three is left out.
    """
    zoom = look.pixel_size / network.pixel_size if network.pixel_size else 1
    if look.isotropic and len(sections) >= SHALLOWEST:
        volume = standardised(sections) * (-1 if look.bright else 1)
        total, lowest, zooms = np.zeros_like(volume), np.ones_like(volume), [zoom * look.aspect, zoom, zoom]
        network = _adapted(network, volume[:: len(volume) // 4], (zoom, zoom))
        for axis, index in progress([(a, i) for a in range(3) for i in range(volume.shape[a])], "planes", "plane"):
            plane, along = (slice(None),) * axis + (index,), zooms[:axis] + zooms[axis + 1 :]
            total[plane] += (probability := _probability(network, volume[plane], along, 1))
            np.minimum(lowest[plane], probability, out=lowest[plane])
        yield from (((both - least) / 2).clip(0, 1) for both, least in zip(total, lowest, strict=True))
    else:
        for _, section in zip(
            progress(range(len(sections)), "sections", "section"), greys_of(sections, look), strict=True
        ):
            yield _probability(_adapted(network, section[None], (zoom, zoom)), section, (zoom, zoom), turns)


def _zoomed(section: Array, zooms: tuple[float, ...] | list[float]) -> Array:
    return resized(section, tuple(max(1, round(size * zoom)) for size, zoom in zip(section.shape, zooms, strict=True)))


@torch.no_grad()
def _adapted(network: UNet, sections: Array, zooms: tuple[float, float]) -> UNet:
    """A frozen copy of `network` whose batch normalisation is moved towards the statistics of the `sections`' middle.

    This learns nothing and needs no labels, and it takes up much of the difference between stains.
    """
    box = box_around(np.array(sections.shape[1:]) // 2, sections.shape[1:], round(384 / zooms[0]))
    sample, network = np.stack([_zoomed(section[box], zooms) for section in sections]), deepcopy(network).train()
    if min(sample.shape[1:]) > network.multiple and sample.any():
        for layer in (layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)):
            layer.momentum = sample.size / (sample.size + PRIOR_PIXELS)
        network(torch.from_numpy(sample)[:, None].to(network.head.weight.device))
    return frozen(network, network.head.weight.device)


def _probability(network: UNet, section: Array, zooms: tuple[float, ...] | list[float], turns: int) -> Array:
    seen, device = _zoomed(section, zooms), network.head.weight.device
    result = np.empty(seen.shape, np.float32)
    with torch.autocast(device.type, torch.bfloat16, enabled=traces_in_bfloat16(device)):
        for box, part in network.in_tiles(lambda box: seen[box][None], seen.shape, turns=turns):
            result[box] = part
    return resized(result, section.shape).clip(0, 1)
