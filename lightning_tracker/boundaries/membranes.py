"""The probability of membrane at each pixel, from a U-Net."""

from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from lightning_tracker.agent.unet import UNet
from lightning_tracker.formats.lazy import box_around
from lightning_tracker.geometry import Array
from lightning_tracker.io.cleaning import cleaned
from lightning_tracker.io.models import load_module

KIND = "membranes"
PRIOR_PIXELS = 40_000  # the statistics of training weigh as much as a sample of this size


def standardised(section: NDArray) -> Array:
    """`section` with mean 0 and deviation 1."""
    values = cleaned(section)
    values -= values.mean()
    return values / np.float32(values.std() or 1)


def membrane_network(model: str | Path | UNet | None) -> UNet:
    """The network that `model` stands for; by default the bundled one."""
    return model if isinstance(model, UNet) else load_module(KIND, UNet, model) if model else _bundled()


@cache
def _bundled() -> UNet:
    return load_module(KIND, UNet, "membranes")


@torch.no_grad()
def adapted(network: UNet, section: Array) -> UNet:
    """A copy of `network` whose batch normalisation is moved towards the statistics of `section`'s middle.

    This learns nothing and needs no labels, and it takes up much of the difference between stains.
    """
    sample, network = section[box_around(np.array(section.shape) // 2, section.shape, 384)], deepcopy(network).train()
    if min(sample.shape) > network.multiple and sample.any():
        for layer in (layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)):
            layer.momentum = sample.size / (sample.size + PRIOR_PIXELS)
        network(torch.from_numpy(sample.copy())[None, None].to(network.head.weight.device))
    return network.eval()


def membrane_probability(network: UNet, section: Array, turns: int = 2) -> Array:
    """For a `standardised` section of any size."""
    network, result = adapted(network, section), np.empty(section.shape, np.float32)
    for box, part in network.in_tiles(lambda box: section[box][None], section.shape, turns=turns):
        result[box] = part
    return result
