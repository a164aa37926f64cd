"""What an agent sees. Training and tracing both look through this code."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from lightning_tracker.agent.pose import Pose
from lightning_tracker.agent.pyramid import LEVELS, Pyramid
from lightning_tracker.errors import InputError, check_positive

# As a share of the image's range: below this, a flat view is not amplified any further.
MIN_DEVIATION = 3e-4


@cache
def lattice(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The points (k, dims) of a centred grid of `shape` with unit spacing."""
    with torch.inference_mode(False):
        return torch.cartesian_prod(*(torch.arange(size, device=device) - (size - 1) / 2 for size in shape))


def standardise(values: Tensor, inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row of `values` (n, k) about its own level and in its own deviation, with those two (n, 1).

    Both are estimated with outliers clipped, and the result is compressed, so that a bright bouton does not
    blind the agent to the faint fibre beside it. Samples off the image (`inside` is 0) come out as 0.
    """
    weight = inside / inside.sum(1, keepdim=True).clamp(min=1)
    level = (values * weight).sum(1, keepdim=True)
    centred = values - level
    limit = 1.5 * (centred.abs() * weight).sum(1, keepdim=True)
    clipped = torch.minimum(centred, limit)
    shift = (clipped * weight).sum(1, keepdim=True)
    deviation = (clipped.sub_(shift).abs_() * weight).sum(1, keepdim=True) + MIN_DEVIATION
    score = centred.sub_(shift).div_(deviation).mul_(inside)
    return score.mul_(score.abs().add_(1).rsqrt_()), level + shift, deviation


@dataclass
class Views:
    """Grids of samples that turn with the agent's heading and grow with the fibre's radius.

    Attributes:
        shapes: for each view, the number of samples ahead and aside (and, in 3D, the other aside).
        spacing: the distance between the first view's samples, in units of the agent's scale. Each further
            view doubles it, and reads from a copy of the image that is blurred to match.
    """

    shapes: tuple[tuple[int, ...], ...] = ((13, 11), (15, 15), (15, 13))
    spacing: float = 0.8

    def __post_init__(self) -> None:
        check_positive(spacing=self.spacing)
        if type(self) is not Views:  # a subclass may read `shapes` in its own way
            return
        lengths = {len(shape) for shape in self.shapes}
        if lengths not in ({2}, {3}) or min(map(min, self.shapes)) < 1:
            raise InputError(f"shapes must all have two positive sizes, or all three, not {self.shapes}.")

    @property
    def dims(self) -> int:
        """2 or 3."""
        return len(self.shapes[0])

    @property
    def memory(self) -> int:
        """How many earlier positions the views need in `Pose.trail`."""
        return 0

    @property
    def size(self) -> int:
        """The length of one observation."""
        return sum(math.prod(shape) + 2 for shape in self.shapes) + (4 if self.dims == 3 else 0)

    def __call__(self, pyramid: Pyramid, pose: Pose) -> Tensor:
        """The observations, (n, size). They do not change with the image's offset or gain."""
        pitch = self.spacing * pose.scale
        finest = (pitch.log2() + 0.5).floor()
        parts, levels, deviations = [], [], []
        for index, shape in enumerate(self.shapes):
            axes = pose.frame * (pitch * 2**index)[:, None, None]
            resolution = (finest + index).long().clamp(0, LEVELS - 1)
            samples = pyramid.sample(pose.image, resolution, pose.position, axes, lattice(tuple(shape), axes.device))
            view, level, deviation = standardise(*samples)
            parts.append(view)
            levels.append(level)
            deviations.append(deviation)
        level = torch.cat(levels, 1)
        deviation = torch.cat(deviations, 1)
        # How the views compare tells a fibre from noise, which standardising alone would hide.
        parts += [2 * deviation.log().diff(dim=1), (level.diff(dim=1) / deviation[:, 1:]).asinh()]
        # The scale is capped so that fibres wider than any in training look like the widest of those.
        parts += [pose.scale.clamp(max=3).log()[:, None] * 2 - 1, 3 * (pitch.log2() - finest)[:, None]]
        if self.dims == 3:
            parts += [2 * pose.frame[:, :, 0], (pyramid.spacing[pose.image, 0] / pose.scale).log()[:, None]]
        return torch.cat(parts, 1)
