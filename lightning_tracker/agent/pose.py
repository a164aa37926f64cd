"""Where a batch of agents is, which way they face and at what scale they look."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

# Set by hand, on held-out simulated scenes. Every model has learned with these.
SCALE_PER_RADIUS = 0.75  # an agent's unit of length, in radii of its fibre
MAX_SCALE = 24.0  # in pixels
LEVELLING_RATE = 0.3  # in a stack, how far each step rolls an agent back towards level


def scale_for(radius: Tensor) -> Tensor:
    """The unit of views and steps, in pixels, on a fibre of `radius`: never finer than a pixel."""
    return (SCALE_PER_RADIUS * radius).clamp(1, MAX_SCALE)


def frame_along(heading: Tensor) -> Tensor:
    """An orthonormal frame (n, dims, dims) whose first row is `heading` (n, dims); in 3D the second is level."""
    ahead = normalize(heading, dim=-1)
    azimuth = torch.atan2(ahead[:, -2], ahead[:, -1])
    side = torch.stack([azimuth.cos(), -azimuth.sin()], -1)
    if heading.shape[-1] == 2:
        return torch.stack([ahead, side], 1)
    side = torch.cat([torch.zeros_like(side[:, :1]), side], -1)
    return torch.stack([ahead, side, torch.linalg.cross(ahead, side)], 1)


def turn(frame: Tensor, heading: Tensor) -> Tensor:
    """Carry `frame` (n, dims, dims) to `heading` (n, dims) by the smallest rotation, so that it never flips."""
    old = frame[:, :1]
    new = normalize(heading, dim=-1)[:, None]
    sides = frame[:, 1:]
    cosine = (old * new).sum(-1, keepdim=True)
    along_new = (sides * new).sum(-1, keepdim=True)
    sides = sides - along_new / (1 + cosine).clamp(min=1e-4) * (old + new)
    if frame.shape[-1] == 3:
        # Rolling back a little towards level keeps the axial blur in the same place in the views.
        side, up = sides.unbind(1)
        roll = LEVELLING_RATE * side[:, :1] * up[:, :1]
        sides = torch.stack([side - roll * up, up + roll * side], 1)
    return torch.cat([new, normalize(sides, dim=-1)], 1)


@dataclass
class Pose:
    """The state of n agents.

    Attributes:
        image: (n,), which image of the pyramid each is in.
        position: (n, dims), in pixels.
        frame: (n, dims, dims); the rows are ahead, aside and, in 3D, the other aside.
        scale: (n,), the unit of views and steps, in pixels.
        trail: (n, memory, dims), the positions before this one, latest first.
    """

    image: Tensor
    position: Tensor
    frame: Tensor
    scale: Tensor
    trail: Tensor

    def __post_init__(self) -> None:
        self.scale = self.scale.clamp(max=MAX_SCALE)

    @classmethod
    def start(cls, image: Tensor, position: Tensor, heading: Tensor, scale: Tensor, memory: int = 0) -> Self:
        """Agents that have not moved yet."""
        return cls(image, position, frame_along(heading), scale, position[:, None].repeat(1, memory, 1))

    @property
    def heading(self) -> Tensor:
        """(n, dims)."""
        return self.frame[:, 0]

    def to_world(self, vectors: Tensor) -> Tensor:
        """Turn `vectors` (n, k, dims), in each agent's frame and scale, into pixels along the image's axes."""
        return (vectors[..., None] * self.frame[:, None]).sum(2) * self.scale[:, None, None]

    def to_local(self, vectors: Tensor) -> Tensor:
        """The inverse of `to_world`."""
        return (vectors[:, :, None] * self.frame[:, None]).sum(3) / self.scale[:, None, None]

    def moved(self, step: Tensor, frame: Tensor, scale: Tensor) -> Self:
        """The pose after a `step` (n, dims) in pixels."""
        trail = torch.cat([self.position[:, None], self.trail], 1)[:, :-1]
        return type(self)(self.image, self.position + step, frame, scale, trail)

    def __len__(self) -> int:
        return len(self.image)

    def __getitem__(self, index: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def __setitem__(self, index: Tensor, other: Self) -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name).index_put((index,), getattr(other, field.name)))
