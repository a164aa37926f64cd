"""From a section or a stack to closed boundaries and cell labels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from lightning_tracker.em.boundaries.amendment import Amendment
from lightning_tracker.em.boundaries.cells import between_cells, close, parting
from lightning_tracker.em.boundaries.fusion import Fusion
from lightning_tracker.em.boundaries.linking import linked
from lightning_tracker.em.boundaries.look import Look, look_of
from lightning_tracker.em.boundaries.membranes import greys_of, membrane_maps, membrane_network
from lightning_tracker.em.boundaries.plausibility import check_membranes
from lightning_tracker.errors import InputError, note
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image, sections_of
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

Method = Literal["learned", "fusion"]
# `MEMBRANE` and `MARGIN` were set by hand, on the labelled sections of docs/boundaries.md.
MEMBRANE = 0.2  # the probability from which a pixel is membrane
BLUR = 0.6  # pixels of 6 nm, over which the probability is smoothed
FUSION_PIXEL = 0.004  # µm: the pixel size that `Fusion` is tuned for
METHODS = ("learned", "fusion")
MARGIN = 0.5  # by how much, from 0 to 1, an amended border must be more like membrane than its two cells


@dataclass
class Boundaries:
    """Arrays of the image's shape, and how the image was read.

    Attributes:
        labels: a cell for every pixel, from 1. Unless they are linked, the sections of a stack share no ids.
        membrane: the closed boundaries, at their own width.
        amended: the pixels that the walker added to close gaps.
        look: the pixel size, polarity and distance between sections that were used.
    """

    labels: NDArray[np.uint32]
    membrane: Mask
    amended: Mask
    look: Look = field(default_factory=Look)


def find_boundaries(
    image: str | Path | Image | ArrayLike,
    method: Method = "learned",
    *,
    amend: bool = True,
    model: str | Path | UNet | None = None,
    link: bool = False,
) -> Boundaries:
    """Find the cells in an electron micrograph. Its polarity is found from it, and so is its scale if none is stated.

    Args:
        image: a file, an `Image` or an array: one section, or a stack of them.
        method: `learned` uses a U-Net; `fusion` is the paper's method, which needs no labels.
        amend: close gaps with the walker. Linking by a U-Net's map has no need of that.
        model: for `learned`, a model file or checkpoint in place of the bundled `membranes`.
        link: give a cell one id through a stack.
    """
    if method not in METHODS:
        raise InputError(f"The method must be learned or fusion, not {method!r}.")
    if method == "fusion" and model is not None:
        raise InputError("The method fusion uses no model. Leave the model out, or use the method learned.")
    image = as_image(image)
    sections, network = sections_of(image), membrane_network(model) if method == "learned" else None
    look = look_of(image, sections, gauged=network is None or bool(network.pixel_size))
    check_membranes(image.name, membrane_network(network), sections, look, "Do not trust the cells.")
    if link and len(sections) > 1:
        if math.isinf(look.aspect):
            note(image.name, "its sections have little in common, so links between them are unreliable. Align them.")
        labels, membrane, amended = _in_depth(sections, look, network, amend)
    else:
        labels, membrane, amended = _by_section(sections, look, network, amend)
    shape = image.data.shape
    return Boundaries(labels.reshape(shape), membrane.reshape(shape), amended.reshape(shape), look)


def _by_section(sections: NDArray, look: Look, network: UNet | None, amend: bool) -> tuple[NDArray, Mask, Mask]:
    (labels, closed, amended), count = (np.zeros(sections.shape, kind) for kind in (np.uint32, bool, bool)), 0
    for z, (membrane, height) in enumerate(detected(sections, look, network)):
        added = amendments(membrane, height) if amend else np.zeros_like(membrane)
        cells, closed[z] = close(membrane | added, height, look.scale)
        labels[z], amended[z] = cells + count, added & closed[z]
        count += int(cells.max())
    return labels, closed, amended


def _in_depth(sections: NDArray, look: Look, network: UNet | None, amend: bool) -> tuple[NDArray, Mask, Mask]:
    if network is None:
        _, closed, amended = _by_section(sections, look, None, amend)
        chances = ndimage.gaussian_filter(closed.astype(np.float32), (0, 1, 1))
    else:
        chances, amended = np.stack(list(membrane_maps(network, sections, look))), np.zeros(sections.shape, bool)
    labels = linked(np.stack(list(greys_of(sections, look))), chances, look)
    closed = np.stack(
        [parting(chance > MEMBRANE, ids, look.scale) for chance, ids in zip(chances, labels, strict=True)]
    )
    return labels, closed, amended & closed


def detected(
    sections: NDArray, look: Look, network: UNet | None, fusion: Fusion | None = None
) -> Iterator[tuple[Mask, Array]]:
    """The membrane pixels of each of `sections`, and how much like membrane every pixel is, from 0 to 1."""
    if network is not None:
        for probability in membrane_maps(network, sections, look):
            yield (height := ndimage.gaussian_filter(probability, BLUR / look.scale)) > MEMBRANE, height
        return
    zoom = look.pixel_size / FUSION_PIXEL
    fusion = fusion or Fusion()
    for _, section in zip(progress(range(len(sections)), "sections", "section"), greys_of(sections, look), strict=True):
        darkness = -ndimage.gaussian_filter(section, 1.5 / zoom) / 1.5
        yield replace(fusion, sigma=fusion.sigma / zoom)(section), darkness.clip(0, 1)


def amendments(membrane: Mask, height: Array) -> Mask:
    """The pixels that close gaps in what `detected` gave."""
    return between_cells(membrane, Amendment()(membrane, height), height, MARGIN)
