"""Sholl profiles: how often fibres cross a circle or a sphere."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.geometry import Array, Indices

MOST_RADII = 1000  # at a batch's common step, however much larger one cell is than the rest


class Profile(NamedTuple):
    """The exact count at any radius: it is `counts[i]` beyond `changes[i − 1]`, up to and at `changes[i]`."""

    changes: Array
    counts: Indices

    @classmethod
    def of(cls, segments: Array) -> Self:
        """For `segments` (m, 2, dims) around the origin."""
        start, end = segments.transpose(1, 0, 2)
        along = end - start
        # A straight segment can enter a circle and leave it again, so each is split where it is nearest the centre.
        share = (-(start * along).sum(1) / np.maximum((along**2).sum(1), 1e-300)).clip(0, 1)[:, None]
        nearest = np.where(share == 1, end, start + share * along)
        radii, place = np.unique(np.linalg.norm(np.vstack([nearest, start, end]), axis=1), return_inverse=True)
        change = np.bincount(place, np.repeat([2, -1, -1], len(start))).astype(int)
        return cls(radii[change != 0], np.r_[0, np.cumsum(change[change != 0])])

    @property
    def reach(self) -> float:
        """The greatest radius that is crossed."""
        return float(self.changes.max(initial=0))

    def at(self, radii: Array) -> Indices:
        """The crossings at each of `radii`."""
        return self.counts[np.searchsorted(self.changes, radii)]

    def every(self, step: float) -> tuple[Array, Indices]:
        """The radii `step`, 2 × `step`, ... as far as the fibres reach, and the crossings at each."""
        radii = step * np.arange(1, int(self.reach / step) + 1)
        return radii, self.at(radii)


def step_for(reach: float, most: int = 50) -> float:
    """1, 2 or 5 times a power of ten, the least that goes into `reach` at `most` so often."""
    reach = reach or most
    decade = 10.0 ** np.floor(np.log10(reach / most))
    return float(next(factor * decade for factor in (1, 2, 5, 10) if reach / (factor * decade) <= most))


def reach_of(profiles: Sequence[Profile]) -> float:
    """The greatest radius that any of them crosses."""
    return max((profile.reach for profile in profiles), default=0.0)


def common_step(reaches: Sequence[float]) -> float:
    """One step for traces that reach so far: that of the median one."""
    known = [reach for reach in reaches if reach] or [0.0]
    return step_for(max(float(np.median(known)), max(known) * 20 / MOST_RADII))


def peaks(profiles: Sequence[Profile], step: float) -> dict[str, Array]:
    """For each, the most crossings at any multiple of `step`, and the least radius that has them."""
    sampled = (profile.every(step) for profile in profiles)
    found = [(counts.max(), radii[counts.argmax()]) if counts.any() else (0, np.nan) for radii, counts in sampled]
    most, radius = np.reshape(found, (-1, 2)).T
    return {"sholl_max": most.astype(int), "sholl_radius": radius, "sholl_step": np.full(len(most), step)}
