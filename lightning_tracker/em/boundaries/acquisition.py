"""What must be known of an electron micrograph before its membranes are sought: scale, polarity and thickness."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.em.boundaries.gauge import MAX_PIXEL_SIZE, MIN_PIXEL_SIZE, PIXEL_SIZE, load_gauge
from lightning_tracker.em.boundaries.greys import central_box, resize, standardise
from lightning_tracker.errors import warn_about
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image

SAMPLE_SIDE = 96  # pixels of `PIXEL_SIZE`, of each sample that the gauge is shown
SAMPLE_COUNT = 32
MAX_STATED_SIZE = 0.04  # µm: no membrane shows at a stated size above this, so the statement is a writer's default
MAX_SIZE_RATIO = 2.5  # a stated and a gauged pixel size that differ by this factor are worth a warning
MAX_ISOTROPIC_ASPECT = 2.0  # pixels between sections, up to which planes across them are as readable as they are
MAX_ASPECT = 30  # the most pixels between sections that can be measured
MIN_CORRELATION = 0.03  # neighbouring sections that correlate less than this have nothing in common


@dataclass(frozen=True)
class Acquisition:
    """How sections were imaged: their scale, their polarity and the distance between them.

    Attributes:
        pixel_size: in µm.
        bright: whether membranes are brighter than cytoplasm.
        aspect: the distance between sections, in pixels; infinite for a single one, or for unrelated ones.
    """

    pixel_size: float = PIXEL_SIZE
    bright: bool = False
    aspect: float = math.inf

    @property
    def scale(self) -> float:
        """The width of a pixel, in pixels of `PIXEL_SIZE`."""
        return self.pixel_size / PIXEL_SIZE

    @property
    def isotropic(self) -> bool:
        """Whether a membrane that lies between two sections can be seen."""
        return self.aspect <= MAX_ISOTROPIC_ASPECT

    def __str__(self) -> str:
        polarity = "bright" if self.bright else "dark"
        text = f"{polarity} membranes, {1000 * self.pixel_size:.2g} nm pixels"
        if self.isotropic:
            return f"{text}, isotropic"
        if math.isfinite(self.aspect):
            return f"{text}, serial sections"
        return text

    def flat(self) -> Self:
        """The same scale and polarity, for one of the sections on its own."""
        return replace(self, aspect=math.inf)


def measure_acquisition(image: Image, sections: NDArray, gauged: bool = True) -> Acquisition:
    """How the `sections` (n, y, x) of `image` were imaged. Unless `gauged`, scale and polarity are the defaults."""
    aspect = max(measure_aspect(sections), image.aspect[0])
    if not gauged:
        return Acquisition(aspect=aspect)
    gauged_size, bright = _run_gauge(sections)
    return Acquisition(_decide_pixel_size(image, gauged_size), bright, aspect)


def _decide_pixel_size(image: Image, gauged_size: float) -> float:
    """The size in µm that `image` states, if it can be right, or else `gauged_size`. Warns if they differ much."""
    stated_size = image.spacing[-1] if image.unit == "um" else None
    if not stated_size:
        return gauged_size
    too_coarse = stated_size > MAX_STATED_SIZE
    if too_coarse or not 1 / MAX_SIZE_RATIO < stated_size / gauged_size < MAX_SIZE_RATIO:
        outcome = "That is too coarse for membranes, so it is ignored" if too_coarse else "The stated size is used"
        warn_about(
            image.name,
            f"its pixels are stated to be {1000 * stated_size:.3g} nm wide, but look like {1000 * gauged_size:.2g} nm."
            f" {outcome}; --spacing gives another, in µm.",
        )
    return stated_size if stated_size <= MAX_STATED_SIZE else gauged_size


@torch.no_grad()
def _run_gauge(sections: NDArray) -> tuple[float, bool]:
    """The pixel size of `sections` in µm, and whether their membranes are bright.

    The gauge is surest near `PIXEL_SIZE`, so it is run again on samples at the scale that it has found.
    """
    pixel_size = PIXEL_SIZE
    bright_logit = 0.0
    positions = np.random.default_rng(0).random((SAMPLE_COUNT, 3)) * sections.shape
    for _ in range(3):
        samples = _cut_samples(sections, positions, pixel_size)
        if not samples:
            break
        # Each sample is shown in both polarities, so that an image and its negative are gauged alike.
        batch = torch.from_numpy(np.stack(samples))[:, None]
        positive = load_gauge()(batch)
        negative = load_gauge()(-batch)
        log_error = float((positive + negative)[:, 0].median()) / 2
        bright_logit = float((positive - negative)[:, 1].quantile(0.5))
        pixel_size = float(np.clip(pixel_size * math.exp(log_error), MIN_PIXEL_SIZE / 4, MAX_PIXEL_SIZE))
    return pixel_size, bright_logit > 0


def _cut_samples(sections: NDArray, positions: Array, pixel_size: float) -> list[Array]:
    """A standardised square near each of `positions` (n, 3), resized from `pixel_size` to `PIXEL_SIZE`; none blank."""
    plane_shape = sections.shape[1:]
    side = min(round(SAMPLE_SIDE * PIXEL_SIZE / pixel_size), *plane_shape)
    resized_side = max(8, round(side * pixel_size / PIXEL_SIZE))
    corners = (positions[:, 1:] / plane_shape * (np.array(plane_shape) - side + 1)).astype(int)
    samples = []
    for z, (y, x) in zip(positions[:, 0], corners, strict=True):
        sample = standardise(sections[int(z), y : y + side, x : x + side])
        if sample.any():
            samples.append(standardise(resize(sample, (resized_side, resized_side))))
    return samples


def measure_aspect(sections: NDArray) -> float:
    """The shift within a section, in pixels, that changes it as much as a step to the next one does.

    Poorly aligned sections share less than their thickness says. Fibres that all run through them share more.
    """
    if len(sections) < 2:
        return math.inf
    shifts = np.arange(min(MAX_ASPECT, min(sections.shape[1:]) // 2) + 1)
    box = central_box(sections, 256)
    estimates = []
    for z in np.unique(np.linspace(0, len(sections) - 2, 9).astype(int)):
        pair = standardise(sections[z : z + 2, *box])
        for planes in (pair, pair.transpose(0, 2, 1)):
            # Noise and shading go by filtering along rows alone, which treats the other two directions alike.
            detail = ndimage.gaussian_filter1d(planes, 1.5) - ndimage.gaussian_filter1d(planes, 12)
            if detail.std((1, 2)).min() > 1e-3:
                estimates.append(_find_equivalent_shift(standardise(detail[0]), standardise(detail[1]), shifts))
    if not estimates:
        return math.inf
    return max(1.0, float(np.median(estimates)))


def _find_equivalent_shift(section: Array, following: Array, shifts: NDArray) -> float:
    """The shift along y, in pixels, after which `section` correlates with itself as it does with the `following`."""
    correlation = float((section * following).mean())
    if correlation <= MIN_CORRELATION:
        return math.inf
    autocorrelation = [(section[shift:] * section[: len(section) - shift]).mean() for shift in shifts]
    return float(np.interp(-correlation, -np.minimum.accumulate(autocorrelation), shifts))
