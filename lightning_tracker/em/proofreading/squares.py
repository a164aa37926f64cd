"""Where an agent works: the locator's windows, and the patches within them."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.em.boundaries.fragments import Fragments
from lightning_tracker.em.proofreading.policies import PATCHES, Team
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

    def lattice(self, stack: NDArray, count: int) -> NDArray:
        """Its first section of `stack` at `count` × `count` evenly spread places; 0 off it."""
        image = stack[self.z]
        y, x = (start + ((np.arange(count) + 0.5) * self.side / count).astype(int) for start in self[:2])
        inside = (y < image.shape[0])[:, None] & (x < image.shape[1])
        return image[y.clip(max=image.shape[0] - 1)[:, None], x.clip(max=image.shape[1] - 1)] * inside

    def patch(self, number: int) -> "Square":
        """The four squares around one of the locator's 49 grid points in this window."""
        row, column = divmod(number, PATCHES)
        step = self.side // (PATCHES + 1)
        return self._replace(top=self.top + row * step, left=self.left + column * step, side=2 * step)


def first_window(fragments: Fragments, team: Team) -> Square:
    """It is as deep as a patch is wide, so patches are cubes; but the paper's network sees one section."""
    step = max(1, round(team.window / fragments.look.scale / (PATCHES + 1)))
    depth = 1 if team.body == "residual" else max(1, round(2 * step / fragments.look.aspect))
    return Square(0, 0, step * (PATCHES + 1), 0, depth)


def windows(shape: tuple[int, ...], first: Square) -> list[Square]:
    """Windows like the `first` that cover a stack of `shape`, spread evenly."""
    starts = (
        np.linspace(0, max(0, size - side), -(-size // side)).astype(int).tolist()
        for size, side in zip(shape, (first.depth, first.side, first.side), strict=True)
    )
    return [first._replace(z=z, top=top, left=left) for z, top, left in product(*starts)]
