"""The views, actions and network of Dai et al. 2019, section 3 and Table 3."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from lightning_tracker.agent.actions import Actions
from lightning_tracker.agent.backbone import Network
from lightning_tracker.agent.pose import Pose
from lightning_tracker.agent.pyramid import Pyramid
from lightning_tracker.agent.views import Views, lattice
from lightning_tracker.errors import check_within

SIDE = 11  # of every window, in samples


@dataclass
class PaperViews(Views):
    """For each of the last `frames` positions: an 11 px window, a 21 px window and the path so far, all 11 × 11.

    They keep to the image's axes, are interpolated bilinearly, and are 0 off the image.

    Attributes:
        spacing: pixels between the samples of the small window; the paper uses 1.5 on real images.
        frames: how many positions, this one included.
        history: how many positions the path view remembers.
    """

    shapes: tuple[tuple[int, ...], ...] = ((SIDE, SIDE),)
    spacing: float = 1.0
    frames: int = 4
    history: int = 24

    def __post_init__(self) -> None:
        super().__post_init__()
        check_within(1, frames=self.frames, history=self.history)

    @property
    def memory(self) -> int:
        """Enough for the oldest frame's path."""
        return self.history + self.frames - 1

    @property
    def size(self) -> int:
        """Three channels a frame."""
        return 3 * self.frames * SIDE**2

    def centres(self, pose: Pose) -> Tensor:
        """The position in each frame, (n, frames, 2), latest first."""
        return torch.cat([pose.position[:, None], pose.trail[:, : self.frames - 1]], 1)

    def __call__(self, pyramid: Pyramid, pose: Pose) -> Tensor:
        """The observations, (n, frames × 3 × 11 × 11)."""
        count = len(pose) * self.frames
        device = pose.position.device
        centres = self.centres(pose).reshape(count, 2)
        image = pose.image.repeat_interleave(self.frames)
        axes = self.spacing * torch.eye(2, device=device).expand(count, 2, 2)
        grid = lattice((SIDE, SIDE), device)
        values, inside = pyramid.sample(image, torch.zeros_like(image), centres, axes, torch.cat([grid, 2 * grid]))
        visited = pose.trail.unfold(1, self.history, 1).reshape(count, 2, self.history)
        ticks = torch.arange(SIDE, device=device)[:, None] - SIDE // 2
        offsets = (visited - centres[..., None])[:, :, None] / self.spacing  # in samples, from the window's middle
        rows, columns = (1 - (offsets - ticks).abs()).relu().unbind(1)  # the bilinear weights of each position
        path = (rows @ columns.mT).clamp(max=1)
        return torch.cat([values * inside, path.flatten(1)], 1).view(len(pose), self.size)


@dataclass
class PaperActions(Actions):
    """Steps of up to `aside` pixels along each of the image's axes. There is no heading and no scale."""

    aside: float = 4.0
    can_trace: ClassVar[bool] = False

    def __call__(self, pose: Pose, action: Tensor, radius: Tensor) -> Pose:
        """The pose after `action` (n, 2), each from 0 to 1."""
        return pose.moved(self.aside * (2 * action - 1), pose.frame, pose.scale)


class _ChannelsLast(nn.Module):
    def forward(self, flat: Tensor) -> Tensor:
        return flat.reshape(len(flat), -1, SIDE, SIDE).contiguous(memory_format=torch.channels_last)


@dataclass
class PaperNetwork(Network):
    """The backbone of Tables 3 and 4. The second padding is 2, not their 1, as their 5,408 inputs require.

    Attributes:
        channels: of both convolutions.
    """

    widths: tuple[int, ...] = (512,)
    channels: int = 32

    def build(self, inputs: int) -> nn.Module:
        """Two convolutions and a linear layer."""
        check_within(1, channels=self.channels)
        return nn.Sequential(
            _ChannelsLast(),
            nn.Conv2d(inputs // SIDE**2, self.channels, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(self.channels, self.channels, 3, padding=2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(self.channels * (SIDE + 2) ** 2, self.features),
            nn.ReLU(),
        )
