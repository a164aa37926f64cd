"""From a section or a stack to closed boundaries and cell labels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from lightning_tracker.em.boundaries.acquisition import Acquisition, measure_acquisition
from lightning_tracker.em.boundaries.amendment import Amendment
from lightning_tracker.em.boundaries.cells import close, keep_between_cells, widen_borders
from lightning_tracker.em.boundaries.fusion import Fusion
from lightning_tracker.em.boundaries.linking import link_cells
from lightning_tracker.em.boundaries.membranes import (
    greys_of,
    load_membrane_network,
    predict_membranes,
    to_dark_membranes,
)
from lightning_tracker.em.boundaries.plausibility import check_membranes
from lightning_tracker.errors import InputError, warn_about
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image, load_sections
from lightning_tracker.networks.unet import UNet
from lightning_tracker.runtime.progress import progress

Method = Literal["learned", "fusion"]
METHODS = ("learned", "fusion")
BLUR_SIGMA = 0.6  # pixels of 6 nm, over which the probability is smoothed
FUSION_PIXEL_SIZE = 0.004  # µm: what `Fusion` is tuned for
# These two were set by hand, on the labelled sections of docs/boundaries.md.
MEMBRANE_THRESHOLD = 0.2  # the probability from which a pixel is membrane
AMENDMENT_MARGIN = 0.5  # by how much, from 0 to 1, an amended border must be more like membrane than its two cells


@dataclass
class Boundaries:
    """Arrays of the image's shape, and how the image was read.

    Attributes:
        labels: a cell for every pixel, from 1. Unless they are linked, the sections of a stack share no ids.
        membrane: the closed boundaries, at their own width.
        amended: the pixels that the walker added to close gaps.
        look: the acquisition that was assumed: pixel size, polarity and distance between sections.
    """

    labels: NDArray[np.uint32]
    membrane: Mask
    amended: Mask
    look: Acquisition = field(default_factory=Acquisition)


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
    sections = load_sections(image)
    network = load_membrane_network(model) if method == "learned" else None
    acquisition = measure_acquisition(image, sections, gauged=network is None or bool(network.pixel_size))
    check_membranes(image.name, load_membrane_network(network), sections, acquisition, "Do not trust the cells.")
    if link and len(sections) > 1:
        if math.isinf(acquisition.aspect):
            warn_about(
                image.name, "its sections have little in common, so links between them are unreliable. Align them."
            )
        labels, membrane, amended = _segment_volume(sections, acquisition, network, amend)
    else:
        labels, membrane, amended = _segment_sections(sections, acquisition, network, amend)
    shape = image.data.shape
    return Boundaries(labels.reshape(shape), membrane.reshape(shape), amended.reshape(shape), acquisition)


def _segment_sections(
    sections: NDArray, acquisition: Acquisition, network: UNet | None, amend: bool
) -> tuple[NDArray, Mask, Mask]:
    """The three arrays (n, y, x) of `Boundaries`, with other ids in each section."""
    labels = np.zeros(sections.shape, np.uint32)
    closed = np.zeros(sections.shape, bool)
    amended = np.zeros(sections.shape, bool)
    count = 0
    for z, (membrane, height) in enumerate(mark_membranes(sections, acquisition, network)):
        added = find_amendments(membrane, height) if amend else np.zeros_like(membrane)
        cells, closed[z] = close(membrane | added, height, acquisition.scale)
        labels[z] = cells + count
        amended[z] = added & closed[z]
        count += int(cells.max())
    return labels, closed, amended


def _segment_volume(
    sections: NDArray, acquisition: Acquisition, network: UNet | None, amend: bool
) -> tuple[NDArray, Mask, Mask]:
    """The three arrays (n, y, x) of `Boundaries`, with one id for a cell in all sections."""
    if network is None:
        _, closed, amended = _segment_sections(sections, acquisition, None, amend)
        probabilities = ndimage.gaussian_filter(closed.astype(np.float32), (0, 1, 1))
    else:
        probabilities = np.stack(list(predict_membranes(network, sections, acquisition)))
        amended = np.zeros(sections.shape, bool)
    greys = np.stack(list(greys_of(sections, acquisition)))
    labels = link_cells(greys, probabilities, acquisition)
    closed = np.zeros(sections.shape, bool)
    for z, probability in enumerate(probabilities):
        closed[z] = widen_borders(probability > MEMBRANE_THRESHOLD, labels[z], acquisition.scale)
    return labels, closed, amended & closed


def mark_membranes(
    sections: NDArray, acquisition: Acquisition, network: UNet | None, fusion: Fusion | None = None
) -> Iterator[tuple[Mask, Array]]:
    """For each of `sections`: its membrane pixels (y, x), and a height from 0 to 1 that is greatest on membranes.

    Without a `network`, they come from `fusion`.
    """
    if network is not None:
        for probability in predict_membranes(network, sections, acquisition):
            height = ndimage.gaussian_filter(probability, BLUR_SIGMA / acquisition.scale)
            yield height > MEMBRANE_THRESHOLD, height
        return
    zoom = acquisition.pixel_size / FUSION_PIXEL_SIZE
    fusion = fusion or Fusion()
    fusion = replace(fusion, sigma=fusion.sigma / zoom)
    for z in progress(range(len(sections)), "sections", "section"):
        section = to_dark_membranes(sections[z], acquisition)
        darkness = -ndimage.gaussian_filter(section, 1.5 / zoom) / 1.5
        yield fusion(section), darkness.clip(0, 1)


def find_amendments(membrane: Mask, height: Array) -> Mask:
    """The pixels (y, x) that close gaps between cells, in a `membrane` and `height` that `mark_membranes` gave."""
    added = Amendment()(membrane, height)
    return keep_between_cells(membrane, added, height, AMENDMENT_MARGIN)
