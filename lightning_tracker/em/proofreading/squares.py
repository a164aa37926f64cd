"""Where an agent works: the locator's windows, and the patches within them."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.fragments import Fragments
from lightning_tracker.em.proofreading.policies import PATCHES_PER_SIDE, Team
from lightning_tracker.geometry import Indices, Mask


class Square(NamedTuple):
    """A patch or a window, in pixels, through `depth` sections from `z` on. It may overhang the image."""

    top: int
    left: int
    side: int
    z: int = 0
    depth: int = 1

    def holds(self, places: Indices) -> Mask:
        """Which of `places` (n, 3) lie in it."""
        offsets = places - (self.z, self.top, self.left)
        return np.asarray(((offsets >= 0) & (offsets < (self.depth, self.side, self.side))).all(1))

    def sample(self, stack: NDArray, count: int) -> NDArray:
        """The values (count, count) of `stack` at evenly spread points of the square's first section; 0 off it."""
        image = stack[self.z]
        height, width = image.shape
        offsets = ((np.arange(count) + 0.5) * self.side / count).astype(int)
        y = self.top + offsets[:, None]
        x = self.left + offsets
        inside = (y < height) & (x < width)
        return image[y.clip(max=height - 1), x.clip(max=width - 1)] * inside

    def patch(self, number: int) -> "Square":
        """One of this window's 49 patches, which are a quarter as wide as it and overlap by half."""
        row, column = divmod(number, PATCHES_PER_SIDE)
        step = self.side // (PATCHES_PER_SIDE + 1)
        return self._replace(top=self.top + row * step, left=self.left + column * step, side=2 * step)


def first_window(fragments: Fragments, team: Team) -> Square:
    """The locator's window in the image's first corner.

    It is as deep as a patch is wide, so patches are cubes; but the paper's network sees one section.
    """
    step = max(1, round(team.window / fragments.acquisition.scale / (PATCHES_PER_SIDE + 1)))
    depth = 1 if team.body == "residual" else max(1, round(2 * step / fragments.acquisition.aspect))
    return Square(0, 0, step * (PATCHES_PER_SIDE + 1), 0, depth)


def cover_with_windows(shape: tuple[int, ...], first: Square) -> list[Square]:
    """Windows like the `first` that cover a stack of `shape`. They are spread evenly, and so may overlap."""
    starts = (
        np.linspace(0, max(0, size - side), -(-size // side)).astype(int).tolist()
        for size, side in zip(shape, (first.depth, first.side, first.side), strict=True)
    )
    return [first._replace(z=z, top=top, left=left) for z, top, left in product(*starts)]
