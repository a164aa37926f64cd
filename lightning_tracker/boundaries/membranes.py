"""The probability of membrane at each pixel, from a U-Net."""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.cleaning import cleaned
from lightning_tracker.geometry import Array
from lightning_tracker.io.models import load_module
from lightning_tracker.unet import UNet

KIND = "membranes"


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


def membrane_probability(network: UNet, section: Array, turns: int = 2) -> Array:
    """For a `standardised` section of any size."""
    result = np.empty(section.shape, np.float32)
    for box, part in network.in_tiles(lambda box: section[box][None], section.shape, turns=turns):
        result[box] = part
    return result
