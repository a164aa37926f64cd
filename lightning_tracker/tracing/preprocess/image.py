"""From an image as it was read to the image that is traced: cleaned, without artefacts, and with bright fibres."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_tracker.agent.pyramid import downsample
from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import Box, LazyArray, is_large
from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.image import Image
from lightning_tracker.io.cleaning import clean_pixels, estimate_background, flatten_spikes
from lightning_tracker.io.models import bundled_artefact_network
from lightning_tracker.networks.artefacts import ArtefactNetwork, Findings, Polarity
from lightning_tracker.tracing.preprocess.artefacts import find_artefacts, paint_over, paint_over_slices
from lightning_tracker.tracing.preprocess.labels import count_labels
from lightning_tracker.tracing.preprocess.polarity import PolarityVotes, predict_findings, stain_virtually
from lightning_tracker.tracing.preprocess.registration import find_slice_shifts, move_slices_back
from lightning_tracker.tracing.preprocess.tiles import (
    MAX_UNTILED_SIZE,
    at_level,
    choose_sample_place,
    choose_windows,
    map_tiles,
)

PolarityOption = Literal["auto", "bright", "dark", "unstained"]
PAINTING_ROUNDS = 2  # a glaring artefact can hide a faint one, which then shows in the next round


@dataclass
class PreprocessedImage:
    """An image that is ready to be traced.

    Attributes:
        image: with bright fibres, in float32 or, for a stack of 8 or 16 bits, in as few bits. A large one is
            preprocessed as it is read. For a label image, this is the mask of all its labels.
        polarity: how the fibres show in the original.
        level: how often `image` was halved.
        labels: the original, if it is a label image of several cells.
        votes: for each polarity; None for a mask, which needs none.
        painted_share: the share of the examined pixels that were painted over.
        sample_place: (dims,), the point around which a large image was sampled; None for its middle.
        slice_shifts: (z, 2), how far each slice of a stack had moved, in pixels; None if none was moved back.
    """

    image: Image
    polarity: Polarity
    level: int = 0
    labels: Any = None
    votes: PolarityVotes | None = None
    painted_share: float = 0.0
    sample_place: Array | None = None
    slice_shifts: Indices | None = None

    @property
    def zoom(self) -> int:
        """The width of `image`'s pixels in the original's."""
        return int(2**self.level)


class _Painted(NamedTuple):
    """A `plane` after its `artefacts` (h, w) were painted over, and the network's `findings` in what is left."""

    plane: Array
    artefacts: Mask
    findings: Findings[Array]


@dataclass
class Preprocessing:
    """The options of the step preprocess. Call it with an image.

    Attributes:
        polarity: of the fibres, or `auto` to let the network's votes decide.
        project: whether a stack is made flat.
        keep_artefacts: whether nothing is painted over, and no slice is moved back.
        network: finds the artefacts and the polarity.
    """

    polarity: PolarityOption = "auto"
    project: bool = False
    keep_artefacts: bool = False
    network: ArtefactNetwork = field(default_factory=bundled_artefact_network)

    def __call__(self, image: Image, seeds: Array | None = None) -> PreprocessedImage:
        """`image`, ready to be traced. The surroundings of any `seeds` (n, dims) count most for its polarity."""
        seeds = np.empty((0, image.dims)) if seeds is None else seeds
        place = seeds[0] if len(seeds) else choose_sample_place(image.data)
        sample = np.asarray(image.around(place).data)
        if label_count := count_labels(sample):
            preprocessed = self._preprocess_mask(image, sample, label_count)
        elif image.dims == 2:
            preprocessed = self._preprocess_flat(image, seeds, self.polarity)
        else:
            preprocessed = self._preprocess_stack(image, sample, seeds)
        return replace(preprocessed, sample_place=place)

    def _preprocess_mask(self, image: Image, sample: NDArray, label_count: int) -> PreprocessedImage:
        """In a mask the fibres have the rarer value. A label image counts as grey if its polarity is given."""
        low_is_rarer = label_count == 1 and 2 * np.count_nonzero(sample == sample.max()) > sample.size
        is_dark = self.polarity == "dark" or bool(low_is_rarer and self.polarity != "bright")
        polarity: Polarity = "dark" if is_dark else "bright"
        if self.project:
            image = image.projected(is_dark)
        if label_count == 1 or self.polarity != "auto":
            return PreprocessedImage(replace(image, data=_clean(image.data, sample, is_dark)), polarity)
        labels = image.data
        mask = LazyArray(labels.shape, np.uint8, lambda box: (np.asarray(labels[box]) != 0).view(np.uint8))
        data = _clean(mask, (sample != 0).view(np.uint8), is_dark)
        return PreprocessedImage(replace(image, data=data), polarity, labels=labels)

    def _preprocess_flat(self, image: Image, seeds: Array, option: PolarityOption) -> PreprocessedImage:
        votes, windows = self._examine(image.data, seeds)
        polarity = votes.winner if option == "auto" else option
        sign = -1 if polarity == "dark" else 1
        if image.data.size > MAX_UNTILED_SIZE:
            ground = estimate_background(image.around().data)
            span = float(max(np.ptp(window.plane) for window in windows)) or 1
            data = map_tiles(image.data, lambda tile: sign / span * self._paint(clean_pixels(tile, ground)).plane)
        else:
            data = sign * windows[0].plane
        level = 0
        if polarity == "unstained":
            level = votes.unstained_level
            data = map_tiles(at_level(data, level), partial(stain_virtually, self.network))
        if not len(seeds) and not is_large(data):
            # Without seeds the whole image will be read, and that is quicker in memory.
            data = np.asarray(data)
        share = float(np.mean([window.artefacts.mean() for window in windows]))
        return PreprocessedImage(replace(image, data=data), polarity, level, votes=votes, painted_share=share)

    def _preprocess_stack(self, image: Image, sample: NDArray, seeds: Array) -> PreprocessedImage:
        """The network is flat, so it examines a projection of `sample`, which is the stack or a part of it."""
        # The sum of both extremes along z treats dark and bright fibres alike, as neither extreme alone would.
        projection = np.fmax.reduce(sample).astype(float) + np.fmin.reduce(sample)
        is_whole = sample.shape == image.data.shape
        flat_seeds = seeds[:, 1:]
        votes, windows = self._examine(projection, flat_seeds if is_whole else flat_seeds[:0])
        polarity = votes.winner if self.polarity == "auto" else self.polarity
        if polarity == "unstained" and not (self.project and is_whole):
            if self.polarity == "unstained":
                raise InputError(f"{image.name}: unstained fibres are traced in flat images. Give its sharpest slice.")
            polarity = next(other for other in votes.shares if other != "unstained")

        if self.project:
            if polarity == "unstained":
                flat = Image(projection, image.spacing[1:], image.unit, image.name)
            else:
                flat = image.projected(polarity == "dark")
            return replace(self._preprocess_flat(flat, flat_seeds, polarity), votes=votes)
        data = _clean(image.data, sample, polarity == "dark")
        artefacts = windows[0].artefacts
        if is_whole and artefacts.shape == data.shape[1:] and artefacts.any():
            paint_over_slices(data, artefacts)
        result = PreprocessedImage(replace(image, data=data), polarity, votes=votes, painted_share=artefacts.mean())
        if not is_large(data) and not self.keep_artefacts and (shifts := find_slice_shifts(data)).any():
            move_slices_back(data, shifts)
            result.slice_shifts = shifts
        return result

    def _examine(self, data: Any, seeds: Array) -> tuple[PolarityVotes, list[_Painted]]:
        """The votes in flat `data`, and each window that was examined. An image that needs no tiles is one window."""
        votes = PolarityVotes()
        windows = []
        for box in choose_windows(data.shape, seeds):
            window = self._paint(clean_pixels(np.asarray(data[box])))
            votes.add(self.network, window.plane, window.findings, seeds - [part.start for part in box])
            windows.append(window)
        return votes, windows

    def _paint(self, plane: Array) -> _Painted:
        """Paint over the artefacts of a cleaned `plane`, unless they are to be kept."""
        artefacts = np.zeros(plane.shape, bool)
        findings = predict_findings(self.network, plane)
        for _ in range(0 if self.keep_artefacts else PAINTING_ROUNDS):
            new = find_artefacts(plane, findings.artefact, findings.centre) & ~artefacts
            if not new.any():
                break
            artefacts |= new
            plane = paint_over(plane, artefacts)
            findings = predict_findings(self.network, plane)
        return _Painted(plane, artefacts, findings)


def _clean(data: Any, sample: NDArray, dark: bool) -> Any:
    """`data` with bright fibres. If it is large, it is cleaned as it is read, and scaled to the range of `sample`."""
    if not is_large(data):
        if data.ndim == 3 and data.dtype.kind != "f" and data.dtype.itemsize <= 2:
            return _clean_compactly(np.asarray(data), dark)
        return clean_pixels(np.asarray(data), dark=dark)
    ground = estimate_background(sample)
    # The range is measured at half the resolution, as a `Pyramid` measures that of a whole image.
    halved = downsample(torch.from_numpy(clean_pixels(sample, ground)), (0, 1, 1)[-data.ndim :])
    span = np.float32(np.ptp(halved.numpy()) or 1)

    def read(box: Box) -> Array:
        block = clean_pixels(np.asarray(data[box]), ground, dark)
        return np.divide(block, span, out=block)

    return LazyArray(data.shape, np.float32, read)


def _clean_compactly(stack: NDArray, dark: bool) -> NDArray:
    """A `stack` of 8 or 16 bits, cleaned, in no more memory than it takes itself. The rounding is finer than noise."""
    if stack.dtype == np.uint8:
        result = np.invert(stack) if dark else stack.copy()
        flatten_spikes(result)
        return result
    result = np.empty(stack.shape, np.float16)
    ground = estimate_background(stack)
    for plane, target in zip(stack, torch.from_numpy(result), strict=True):
        # The values are halved because 65,535 would overflow float16.
        target.copy_(torch.from_numpy(clean_pixels(plane, ground, dark)).div_(2))
    return result
