"""Sholl profiles: how often fibres cross a circle or a sphere."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lightning_tracker.geometry import Array, Indices

MAX_RADII = 1000  # at a batch's common step, however much larger one cell is than the rest


class ShollProfile(NamedTuple):
    """The exact crossings at any radius: `counts[i]` beyond `breakpoints[i − 1]`, up to and at `breakpoints[i]`."""

    breakpoints: Array
    counts: Indices

    @classmethod
    def from_segments(cls, segments: Array) -> Self:
        """The profile of straight `segments` (m, 2, dims) around the origin."""
        start, end = segments.transpose(1, 0, 2)
        direction = end - start
        # A straight segment can enter a circle and leave it again, so each is split where it is nearest the centre.
        fraction = -(start * direction).sum(1) / np.maximum((direction**2).sum(1), 1e-300)
        fraction = fraction.clip(0, 1)[:, None]
        nearest = np.where(fraction == 1, end, start + fraction * direction)
        # As the radius grows, both halves begin to be crossed at that point, and each ceases to be at its far end.
        distances = np.linalg.norm(np.vstack([nearest, start, end]), axis=1)
        radii, radius_index = np.unique(distances, return_inverse=True)
        changes = np.bincount(radius_index, np.repeat([2, -1, -1], len(start))).astype(int)
        return cls(radii[changes != 0], np.r_[0, np.cumsum(changes[changes != 0])])

    @property
    def reach(self) -> float:
        """The greatest radius that is crossed."""
        return float(self.breakpoints.max(initial=0))

    def sample(self, step: float) -> tuple[Array, Indices]:
        """The radii `step`, 2 × `step`, ... as far as the fibres reach, and the crossings at each."""
        radii = step * np.arange(1, int(self.reach / step) + 1)
        return radii, self.counts[np.searchsorted(self.breakpoints, radii)]


def choose_step(reach: float, max_steps: int = 50) -> float:
    """The least of 1, 2 or 5 times a power of ten that goes into `reach` at most `max_steps` times."""
    reach = reach or max_steps
    decade = 10.0 ** np.floor(np.log10(reach / max_steps))
    return float(next(factor * decade for factor in (1, 2, 5, 10) if reach / (factor * decade) <= max_steps))


def max_reach(profiles: Sequence[ShollProfile]) -> float:
    """The greatest radius that any of `profiles` crosses."""
    return max((profile.reach for profile in profiles), default=0.0)


def choose_common_step(reaches: Sequence[float]) -> float:
    """One step for traces of these `reaches`: that of the median trace, unless the largest would get too many radii."""
    reaches = [reach for reach in reaches if reach] or [0.0]
    # `choose_step` gives 20 radii or more, up to 50.
    min_reach = max(reaches) * 20 / MAX_RADII
    return choose_step(max(float(np.median(reaches)), min_reach))


def tabulate_peaks(profiles: Sequence[ShollProfile], step: float) -> dict[str, Array]:
    """Columns with each profile's most crossings at any multiple of `step`, and the least radius that has them."""
    peak_counts = np.zeros(len(profiles), int)
    peak_radii = np.full(len(profiles), np.nan)
    for index, profile in enumerate(profiles):
        radii, counts = profile.sample(step)
        if counts.any():
            peak_counts[index] = counts.max()
            peak_radii[index] = radii[counts.argmax()]
    return {"sholl_max": peak_counts, "sholl_radius": peak_radii, "sholl_step": np.full(len(profiles), step)}
