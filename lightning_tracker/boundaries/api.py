"""From a section or a stack to closed boundaries and cell labels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from lightning_tracker.agent.unet import UNet
from lightning_tracker.boundaries.amendment import Amendment
from lightning_tracker.boundaries.cells import between_cells, close
from lightning_tracker.boundaries.fusion import Fusion
from lightning_tracker.boundaries.membranes import membrane_network, membrane_probability, standardised
from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.batch import progress
from lightning_tracker.io.images import as_image, sections_of

Method = Literal["learned", "fusion"]
# `MEMBRANE` and `MARGIN` were set by hand, on the labelled sections of docs/boundaries.md.
MEMBRANE = 0.32  # the probability from which a pixel is membrane
METHODS = ("learned", "fusion")
MARGIN = 0.5  # by how much, from 0 to 1, an amended border must be more like membrane than its two cells


@dataclass
class Boundaries:
    """Arrays of the image's shape.

    Attributes:
        labels: a cell for every pixel, from 1. Sections of a stack are segmented one by one and share no ids.
        membrane: the closed boundaries, at their own width.
        amended: the pixels that the walker added to close gaps.
    """

    labels: NDArray[np.uint32]
    membrane: Mask
    amended: Mask


def find_boundaries(
    image: str | Path | Image | ArrayLike,
    method: Method = "learned",
    *,
    amend: bool = True,
    model: str | Path | UNet | None = None,
) -> Boundaries:
    """Find the cells in an electron micrograph with dark membranes and pixels of about 3 to 8 nm.

    Args:
        image: a file, an `Image` or an array: one section, or a stack of them.
        method: `learned` uses a U-Net; `fusion` is the paper's method, which needs no training.
        amend: close gaps with the walker.
        model: for `learned`, a model file or checkpoint in place of the bundled `membranes`.
    """
    if method not in METHODS:
        raise InputError(f"The method must be learned or fusion, not {method!r}.")
    if method == "fusion" and model is not None:
        raise InputError("The method fusion uses no model. Leave the model out, or use the method learned.")
    image = as_image(image)
    sections, network = sections_of(image), membrane_network(model) if method == "learned" else None
    result, count = Boundaries(*(np.zeros(sections.shape, kind) for kind in (np.uint32, bool, bool))), 0
    for z in progress(range(len(sections)), "sections", "section"):
        section = standardised(sections[z])
        membrane, height = detect(section, network)
        added = amendments(membrane, height) if amend else np.zeros_like(membrane)
        labels, result.membrane[z] = close(membrane | added, height)
        result.labels[z], result.amended[z] = labels + count, added & result.membrane[z]
        count += int(labels.max())
    return Boundaries(*(array.reshape(image.data.shape) for array in vars(result).values()))


def detect(section: Array, network: UNet | None, fusion: Fusion | None = None) -> tuple[Mask, Array]:
    """The membrane pixels of a standardised `section`, and how much like membrane every pixel is, from 0 to 1."""
    if network is None:
        return (fusion or Fusion())(section), (-ndimage.gaussian_filter(section, 1.5) / 1.5).clip(0, 1)
    probability = ndimage.gaussian_filter(membrane_probability(network, section), 0.8)
    return probability > MEMBRANE, probability


def amendments(membrane: Mask, height: Array) -> Mask:
    """The pixels that close gaps in what `detect` gave."""
    return between_cells(membrane, Amendment()(membrane, height), height, MARGIN)
