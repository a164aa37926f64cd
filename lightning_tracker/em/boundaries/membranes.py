"""The probability of membrane at each pixel, from a U-Net."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.greys import central_box, resize, standardise
from lightning_tracker.geometry import Array
from lightning_tracker.io.models import load_module
from lightning_tracker.networks.inference import freeze, traces_in_bfloat16
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

KIND = "membranes"
PRIOR_PIXELS = 40_000  # in batch normalisation, the statistics of training weigh as much as a sample of this size
MIN_VOLUME_DEPTH = 16  # sections, below which a plane across them shows too little


def load_membrane_network(model: str | Path | UNet | None) -> UNet:
    """The network that `model` stands for; by default the bundled one."""
    if isinstance(model, UNet):
        return model
    return load_module(KIND, UNet, model) if model else _load_bundled()


@cache
def _load_bundled() -> UNet:
    return load_module(KIND, UNet, "membranes")


def to_dark_membranes(pixels: NDArray, acquisition: Acquisition) -> Array:
    """`pixels`, of a section or a volume, standardised; and inverted if their membranes are bright."""
    return standardise(pixels) * (-1 if acquisition.bright else 1)


def greys_of(sections: NDArray, acquisition: Acquisition) -> Iterator[Array]:
    """Each of `sections` (n, y, x) standardised on its own, with dark membranes."""
    return (to_dark_membranes(section, acquisition) for section in sections)


def predict_membranes(network: UNet, sections: NDArray, acquisition: Acquisition, turns: int = 4) -> Iterator[Array]:
    """The probabilities (y, x) in each of `sections` (n, y, x): from `turns` views, or from three axes in a volume."""
    zoom = acquisition.pixel_size / network.pixel_size if network.pixel_size else 1
    if acquisition.isotropic and len(sections) >= MIN_VOLUME_DEPTH:
        volume = to_dark_membranes(sections, acquisition)
        yield from _predict_volume(network, volume, zoom, acquisition.aspect)
        return
    for z in progress(range(len(sections)), "sections", "section"):
        section = to_dark_membranes(sections[z], acquisition)
        adapted = _adapt_batch_norm(network, section[None], zoom)
        yield _predict_plane(adapted, section, (zoom, zoom), turns)


def _predict_volume(network: UNet, volume: Array, zoom: float, aspect: float) -> Iterator[Array]:
    """The probabilities (y, x) in each section of `volume`, from its planes along all three axes.

    A membrane does not show in the plane that it lies flat in, so the lowest of the three answers is left out.
    """
    network = _adapt_batch_norm(network, volume[:: len(volume) // 4], zoom)
    zooms = [zoom * aspect, zoom, zoom]
    total = np.zeros_like(volume)
    lowest = np.ones_like(volume)
    planes = [(axis, index) for axis in range(3) for index in range(volume.shape[axis])]
    for axis, index in progress(planes, "planes", "plane"):
        plane = (slice(None),) * axis + (index,)
        plane_zooms = zooms[:axis] + zooms[axis + 1 :]
        probability = _predict_plane(network, volume[plane], plane_zooms, turns=1)
        total[plane] += probability
        np.minimum(lowest[plane], probability, out=lowest[plane])
    for z in range(len(volume)):
        yield ((total[z] - lowest[z]) / 2).clip(0, 1)


def _rescale(plane: Array, zooms: Sequence[float]) -> Array:
    """`plane` (y, x) with `zooms` times as many pixels along each axis."""
    shape = tuple(max(1, round(size * zoom)) for size, zoom in zip(plane.shape, zooms, strict=True))
    return resize(plane, shape)


@torch.no_grad()
def _adapt_batch_norm(network: UNet, sections: Array, zoom: float) -> UNet:
    """A frozen copy of `network` whose batch normalisation is moved towards the statistics of the `sections`' middle.

    This learns nothing and needs no labels, and it takes up much of the difference between stains.
    """
    box = central_box(sections, round(384 / zoom))
    sample = np.stack([_rescale(section[box], (zoom, zoom)) for section in sections])
    network = deepcopy(network).train()
    device = network.head.weight.device
    if min(sample.shape[1:]) > network.multiple and sample.any():
        for layer in network.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.momentum = sample.size / (sample.size + PRIOR_PIXELS)
        network(torch.from_numpy(sample)[:, None].to(device))
    return freeze(network, device)


def _predict_plane(network: UNet, plane: Array, zooms: Sequence[float], turns: int) -> Array:
    """The probabilities (y, x) in `plane`, which the network sees rescaled by `zooms`."""
    rescaled = _rescale(plane, zooms)
    device = network.head.weight.device
    probability = np.empty(rescaled.shape, np.float32)
    with torch.autocast(device.type, torch.bfloat16, enabled=traces_in_bfloat16(device)):
        for box, tile in network.in_tiles(lambda box: rescaled[box][None], rescaled.shape, turns=turns):
            probability[box] = tile
    return resize(probability, plane.shape).clip(0, 1)
