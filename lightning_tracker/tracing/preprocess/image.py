"""An image as the tracer is to see it: cleaned, judged and rid of artefacts, once."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_tracker.agent.pyramid import shrunk
from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.cleaning import cleaned, flatten_spikes, ground_of
from lightning_tracker.io.models import bundled_artefact_network
from lightning_tracker.networks.artefacts import ArtefactNetwork, Findings, Polarity
from lightning_tracker.tracing.preprocess.artefacts import artefacts_in, paint_over_slices, painted_over
from lightning_tracker.tracing.preprocess.labels import count_labels
from lightning_tracker.tracing.preprocess.polarity import PolarityVotes, findings_in, virtual_stain
from lightning_tracker.tracing.preprocess.tiles import WHOLE, at_level, liveliest, tile_by_tile, windows

PolarityOption = Literal["auto", "bright", "dark", "unstained"]


@dataclass
class PreprocessedImage:
    """What screening makes of an image.

    Attributes:
        image: with bright fibres, in float32 or, for a stack of 8 or 16 bits, in as few. A large one is screened as it
            is read. Of a label image, its mask.
        polarity: how the fibres show in the original.
        level: how often `image` was halved.
        labels: the original, if it is a label image of several cells.
        votes: the votes for each look; None for a mask, which needs none.
        hidden: the share of the pixels that were looked at and painted over.
        place: around which a large stack was judged; None for its middle.
    """

    image: Image
    polarity: Polarity
    level: int = 0
    labels: Any = None
    votes: PolarityVotes | None = None
    hidden: float = 0.0
    place: Array | None = None

    @property
    def zoom(self) -> int:
        """The width of `image`'s pixels in the original's."""
        return int(2**self.level)


@dataclass
class Preprocessing:
    """How images are screened.

    Attributes:
        polarity: the fibres' look, if it is known.
        project: whether a stack is made flat.
        keep_artefacts: whether nothing is painted over.
        screen: the network.
    """

    polarity: PolarityOption = "auto"
    project: bool = False
    keep_artefacts: bool = False
    screen: ArtefactNetwork = field(default_factory=bundled_artefact_network)

    def __call__(self, image: Image, seeds: Array | None = None) -> PreprocessedImage:
        """The specimen in `image`. With `seeds` (n, dims), their surroundings say most about its look."""
        seeds = np.empty((0, image.dims)) if seeds is None else seeds
        place = seeds[0] if len(seeds) else liveliest(image.data)
        return replace(self._judged(image, np.asarray(image.around(place).data), seeds), place=place)

    def _judged(self, image: Image, sample: NDArray, seeds: Array) -> PreprocessedImage:
        if count := count_labels(sample):
            return self._mask(image, sample, count)
        if image.dims == 2:
            return self._flat(image, seeds, self.polarity)
        # The sum of both extremes along z treats dark and bright alike, as neither alone would.
        both = np.fmax.reduce(sample).astype(float) + np.fmin.reduce(sample)
        is_whole = sample.shape == image.data.shape
        votes, _, hidden = self._examine(both, seeds[: len(seeds) * is_whole, 1:])
        look = next(iter(votes.shares)) if self.polarity == "auto" else self.polarity
        if look == "unstained" and not (self.project and is_whole):
            if self.polarity == "unstained":
                raise InputError(f"{image.name}: unstained fibres are traced in flat images. Give its sharpest slice.")
            look = next(other for other in votes.shares if other != "unstained")
        if self.project:
            flat = Image(both, image.spacing[1:], image.unit, image.name)
            flat = flat if look == "unstained" else image.projected(look == "dark")
            return replace(self._flat(flat, seeds[:, 1:], look), votes=votes)
        data = _cleaned(image.data, sample, look == "dark")
        if is_whole and hidden[0].shape == data.shape[1:] and hidden[0].any():
            paint_over_slices(data, hidden[0])
        return PreprocessedImage(replace(image, data=data), look, votes=votes, hidden=float(hidden[0].mean()))

    def _mask(self, image: Image, sample: NDArray, count: int) -> PreprocessedImage:
        """In a mask the fibres have the rarer value. A label image counts as grey if its polarity is given."""
        is_dark = count == 1 and 2 * np.count_nonzero(sample == sample.max()) > sample.size
        look: Polarity = "dark" if self.polarity == "dark" or (is_dark and self.polarity != "bright") else "bright"
        image = image.projected(look == "dark") if self.project else image
        given = data = image.data
        if is_labelled := count > 1 and self.polarity == "auto":
            data = LazyArray(given.shape, np.uint8, lambda box: (np.asarray(given[box]) != 0).view(np.uint8))
            sample = (sample != 0).view(np.uint8)
        mask = replace(image, data=_cleaned(data, sample, look == "dark"))
        return PreprocessedImage(mask, look, labels=given if is_labelled else None)

    def _flat(self, image: Image, seeds: Array, polarity: PolarityOption) -> PreprocessedImage:
        votes, planes, hidden = self._examine(image.data, seeds)
        look = next(iter(votes.shares)) if polarity == "auto" else polarity
        ground, span, sign = (
            ground_of(image.around().data),
            float(max(map(np.ptp, planes))) or 1,
            -1 if look == "dark" else 1,
        )
        data = sign * planes[0]
        if image.data.size > WHOLE:
            data = tile_by_tile(image.data, lambda block: sign / span * self._screened(cleaned(block, ground))[0])
        level = votes.level if look == "unstained" else 0
        if look == "unstained":
            data = tile_by_tile(at_level(data, level), partial(virtual_stain, self.screen))
        # Without seeds all of it will be looked at, and that is quicker in memory.
        data = data if is_large(data) or len(seeds) else np.asarray(data)
        share = float(np.mean([mask.mean() for mask in hidden]))
        return PreprocessedImage(replace(image, data=data), look, level, votes=votes, hidden=share)

    def _examine(self, data: Any, seeds: Array) -> tuple[PolarityVotes, list[Array], list[Mask]]:
        """The votes in flat `data` and, for each window that was looked at, its screened pixels and the hidden ones."""
        votes, planes, masks = PolarityVotes(), [], []
        for box in windows(data.shape, seeds):
            plane, hidden, found = self._screened(cleaned(np.asarray(data[box])))
            votes.add(self.screen, plane, found, seeds - [part.start for part in box])
            planes.append(plane)
            masks.append(hidden)
        return votes, planes, masks

    def _screened(self, plane: Array) -> tuple[Array, Mask, Findings[Array]]:
        """A cleaned `plane` without its artefacts, where those were, and the findings in what is left."""
        hidden, found = np.zeros(plane.shape, bool), findings_in(self.screen, plane)
        for _ in range(0 if self.keep_artefacts else 2):  # a glaring mark can hide a faint one
            if not (more := artefacts_in(plane, found.artefact, found.centre) & ~hidden).any():
                break
            hidden |= more
            plane = painted_over(plane, hidden)
            found = findings_in(self.screen, plane)
        return plane, hidden, found


def _narrow(stack: NDArray, dark: bool) -> NDArray:
    """A `stack` of 8 or 16 bits, cleaned, in no more memory than it takes itself. The rounding is finer than noise."""
    if stack.dtype == np.uint8:
        result = np.invert(stack) if dark else stack.copy()
        flatten_spikes(result)
        return result
    result, ground = np.empty(stack.shape, np.float16), ground_of(stack)
    for plane, target in zip(stack, torch.from_numpy(result), strict=True):
        target.copy_(torch.from_numpy(cleaned(plane, ground, dark)).div_(2))  # 65,535 would overflow
    return result


def _cleaned(data: Any, sample: NDArray, dark: bool) -> Any:
    """`data` with bright fibres. If it is large, it is cleaned as it is read, and scaled to the range of `sample`."""
    if not is_large(data):
        is_narrow_stack = data.ndim == 3 and data.dtype.kind != "f" and data.dtype.itemsize <= 2
        return _narrow(np.asarray(data), dark) if is_narrow_stack else cleaned(np.asarray(data), dark=dark)
    ground = ground_of(sample)
    # As a `Pyramid` measures the range of a whole image.
    span = np.float32(np.ptp(shrunk(torch.from_numpy(cleaned(sample, ground)), (0, 1, 1)[-data.ndim :]).numpy()) or 1)

    def read(box: Box) -> Array:
        block = cleaned(np.asarray(data[box]), ground, dark)
        return np.divide(block, span, out=block)

    return LazyArray(data.shape, np.float32, read)
