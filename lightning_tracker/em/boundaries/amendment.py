"""Closing the gaps in a boundary, in the direction in which its curves were going."""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from skimage.morphology import remove_small_objects, skeletonize

from lightning_tracker.em.boundaries.curves import MOVES, extrapolate, find_open_ends
from lightning_tracker.em.boundaries.walker import MOVE_LENGTHS, Walk, Walker
from lightning_tracker.geometry import Array, Indices, Mask

ENDS_PER_BATCH = 128


@dataclass(frozen=True)
class Amendment:
    """The rewards that stand in for the paper's equation 31.

    Attributes:
        gain: for reaching a marked pixel. A blank one costs 1, so this is also the longest plain gap that is closed.
        end_gain: for reaching another open end, which is far more likely to be the other side of a gap.
        deviation_cost: the further cost of a blank pixel for each pixel that it lies off the fitted curve.
        radius: how far from an end the walker may go, in pixels.
        tail_length: how many pixels before an end are fitted.
        min_tail_length: the fewest pixels before an end; a shorter spur is an artefact of thinning or a vesicle.
        max_speck_area: the area of the largest isolated patch of boundary that is ignored.
        full_support: the `support` at which a blank pixel costs only a tenth.
        walker: what learns the paths.
    """

    gain: float = 7.0
    end_gain: float = 18.0
    deviation_cost: float = 0.4
    radius: int = 22
    tail_length: int = 14
    min_tail_length: int = 7
    max_speck_area: int = 200
    full_support: float = 0.5
    walker: Walker = field(default_factory=Walker)

    def __call__(self, boundary: Mask, support: Array | None = None) -> Mask:
        """The pixels that close gaps in `boundary`. Where `support`, from 0 to 1, is high, a blank pixel costs less."""
        skeleton = skeletonize(remove_small_objects(boundary, max_size=self.max_speck_area, connectivity=2))
        tails, valid = find_open_ends(skeleton, self.tail_length, self.min_tail_length)
        gains = np.float32(self.gain) * skeleton
        gains[*tails[:, :2].reshape(-1, 2).T] = self.end_gain
        support = np.zeros_like(gains) if support is None else (support / self.full_support).clip(0, 1) ** 2
        support = np.maximum(support, boundary)  # thinning pulls the ends back, but that stretch is marked already
        gain_windows = self._as_windows(gains)
        support_windows = self._as_windows(support)

        added = np.zeros_like(boundary)
        last_pixel = np.array(added.shape) - 1
        for start in range(0, len(tails), ENDS_PER_BATCH):
            batch = slice(start, start + ENDS_PER_BATCH)
            ends = tails[batch, 0]
            walks = self._walk(tails[batch], valid[batch], gain_windows[*ends.T], support_windows[*ends.T])
            for end, walk in zip(ends, walks, strict=True):
                if walk.total_reward > 0:
                    pixels = (end + walk.path).clip(0, last_pixel)
                    added[*pixels.T] = True
        return added & ~boundary

    def _as_windows(self, image: Array) -> Array:
        """A view (y, x, side, side) of the square that the walker can reach from each pixel of `image`."""
        side = 2 * self.radius + 1
        return sliding_window_view(np.pad(image, self.radius), (side, side))

    def _walk(self, tails: Indices, valid: Mask, gains: Array, support: Array) -> list[Walk]:
        """The best walk out of each of n open ends, given the windows (n, side, side) of `gains` and `support`."""
        deviation, advance = self._compare_with_fit(tails, valid)
        weight = 1 + 2 * (advance == 0)  # behind the end, a deviation costs three times as much
        cost = (1 + self.deviation_cost * (deviation - 0.5).clip(min=0) * weight) * (1 - 0.9 * support)
        marked = gains > 0
        forbidden = self._mark_forbidden(tails, marked.shape)
        terminal = marked | forbidden
        reward = np.where(marked, gains - cost, -cost)
        reward = np.where(forbidden, -self.gain, reward).astype(float)

        values = _initialise_values(reward, advance)
        unlearned = self.walker.walk_greedily(reward, terminal, values)
        values = self.walker.learn(reward, terminal, values)
        learned = self.walker.walk_greedily(reward, terminal, values)
        # Learning finds targets that the fit misses, but its noise can spoil a path that was the best already.
        return [max(pair, key=lambda walk: walk.total_reward) for pair in zip(unlearned, learned, strict=True)]

    def _compare_with_fit(self, tails: Indices, valid: Mask) -> tuple[Array, Indices]:
        """For each window's pixels (n, side, side): how far they lie off the extrapolated curve, and along it."""
        curves = extrapolate(tails, valid, self.radius).astype(np.float32)
        side = 2 * self.radius + 1
        y, x = np.indices((side, side), np.float32)[..., None] - self.radius
        squared_distances = (y - curves[:, None, None, :, 0]) ** 2 + (x - curves[:, None, None, :, 1]) ** 2
        return np.sqrt(squared_distances.min(-1)), squared_distances.argmin(-1)

    def _mark_forbidden(self, tails: Indices, shape: tuple[int, ...]) -> Mask:
        """Where (n, side, side) a walk ends with a loss: on the window's rim, and back on its own tail.

        The tail includes the start, so this is the paper's first stop condition.
        """
        forbidden = np.zeros(shape, bool)
        windows = np.arange(len(tails))[:, None]
        pixels = (tails - tails[:, :1] + self.radius).clip(0, 2 * self.radius)
        forbidden[windows, pixels[..., 0], pixels[..., 1]] = True
        forbidden[:, [0, -1]] = True
        forbidden[:, :, [0, -1]] = True
        return forbidden


def _initialise_values(reward: Array, advance: Indices) -> Array:
    """The action values (n, side, side, 8) from which learning starts.

    The paper's are arbitrary. Ours are each move's own reward, less a little unless it advances along the fitted
    curve, so that the first walks follow that curve and a few episodes are enough.
    """
    values = np.stack([np.roll(reward, -move, (1, 2)) for move in MOVES], -1)
    onward = np.stack([np.roll(advance, -move, (1, 2)) - advance for move in MOVES], -1).clip(-1, 1)
    return np.where(values < 0, values * MOVE_LENGTHS, values) + 0.6 * (onward - 1)
