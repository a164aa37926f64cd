"""What must be known of an electron micrograph before its membranes are sought: scale, polarity and thickness."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from lightning_tracker.em.boundaries.gauge import PIXEL_SIZE, SIZES, bundled_gauge
from lightning_tracker.em.boundaries.greys import resized, standardised
from lightning_tracker.errors import note
from lightning_tracker.formats.lazy import box_around
from lightning_tracker.image import Image

TILE, TILES = 96, 32  # the side in pixels of what the gauge is shown, and how many
COARSEST = 0.04  # µm: no membrane shows at a stated size above this, so the statement is a writer's default
DISSENT = 2.5  # the factor between a stated and a gauged size that is worth a warning
ISOTROPIC = 2.0  # pixels between sections, up to which planes across them are as readable as they are
THICKEST = 30  # pixels between sections
UNRELATED = 0.03  # the correlation between neighbouring sections below which they have nothing in common


@dataclass(frozen=True)
class Look:
    """How sections show their tissue.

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
        return self.aspect <= ISOTROPIC

    def __str__(self) -> str:
        depth = ", isotropic" if self.isotropic else ", serial sections" * math.isfinite(self.aspect)
        return f"{'bright' if self.bright else 'dark'} membranes, {1000 * self.pixel_size:.2g} nm pixels{depth}"

    def flat(self) -> Self:
        """That of one of the sections on its own."""
        return replace(self, aspect=math.inf)


def look_of(image: Image, sections: NDArray, gauged: bool = True) -> Look:
    """Of the `sections` (n, y, x) of `image`. Unless it is `gauged`, it is taken to be as a network expects."""
    aspect = max(aspect_of(sections), image.aspect[0])
    if not gauged:
        return Look(aspect=aspect)
    stated = image.spacing[-1] if image.unit == "um" else None
    size, bright = _gauge(sections)
    if stated and (stated > COARSEST or not 1 / DISSENT < stated / size < DISSENT):
        outcome = (
            "That is too coarse for membranes, so it is ignored" if stated > COARSEST else "The stated size is used"
        )
        note(
            image.name,
            f"its pixels are stated to be {1000 * stated:.3g} nm wide, but look like {1000 * size:.2g} nm."
            f" {outcome}; --spacing gives another, in µm.",
        )
    return Look(stated if stated and stated <= COARSEST else size, bright, aspect)


@torch.no_grad()
def _gauge(sections: NDArray) -> tuple[float, bool]:
    """The gauge is surest near `PIXEL_SIZE`, so it looks again at the scale that it has found."""
    size, odds, places = PIXEL_SIZE, 0.0, np.random.default_rng(0).random((TILES, 3)) * sections.shape
    for _ in range(3):
        side = min(round(TILE * PIXEL_SIZE / size), *sections.shape[1:])
        shown = max(8, round(side * size / PIXEL_SIZE))
        corners = (places[:, 1:] / sections.shape[1:] * (np.array(sections.shape[1:]) - side + 1)).astype(int)
        cut = (sections[int(z), y : y + side, x : x + side] for z, (y, x) in zip(places[:, 0], corners, strict=True))
        tiles = [standardised(resized(tile, (shown, shown))) for tile in map(standardised, cut) if tile.any()]
        if not tiles:
            break
        # Each tile is shown in both polarities, so that an image and its negative are gauged alike.
        plain, negative = (bundled_gauge()(sign * torch.from_numpy(np.stack(tiles))[:, None]) for sign in (1, -1))
        error, odds = float((plain + negative)[:, 0].median()) / 2, float((plain - negative)[:, 1].quantile(0.5))
        size = float(np.clip(size * math.exp(error), SIZES[0] / 4, SIZES[1]))
    return size, odds > 0


def aspect_of(sections: NDArray) -> float:
    """The shift within a section, in pixels, that changes it as much as a step to the next one does.

    Poorly aligned sections share less than their thickness says. Fibres that all run through them share more.
    """
    found, shifts = [], np.arange(min(THICKEST, min(sections.shape[1:]) // 2) + 1)
    box = box_around(np.array(sections.shape[1:]) // 2, sections.shape[1:], 256)
    for z in np.unique(np.linspace(0, len(sections) - 2, 9).astype(int)) if len(sections) > 1 else ():
        for planes in (standardised(sections[z : z + 2, *box]).transpose(order) for order in ((0, 1, 2), (0, 2, 1))):
            # Noise and shading go by filtering along rows alone, which treats the other two directions alike.
            fine, coarse = (ndimage.gaussian_filter1d(planes, sigma) for sigma in (1.5, 12))
            if (fine - coarse).std((1, 2)).min() > 1e-3:
                one, other = map(standardised, fine - coarse)
                alike, step = [(one[n:] * one[: len(one) - n]).mean() for n in shifts], float((one * other).mean())
                found.append(np.interp(-step, -np.minimum.accumulate(alike), shifts) if step > UNRELATED else math.inf)
    return max(1.0, float(np.median(found))) if found else math.inf
