"""How an agent moves. Training and tracing both step through this code."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_tracker.agent.pose import Pose, scale_for, turn
from lightning_tracker.errors import InputError, check_within


@dataclass
class Actions:
    """Steps in the agent's own frame, in units of its scale.

    Attributes:
        ahead: the shortest and the longest step forward.
        aside: the longest step to either side.
        inertia: the weight of the old heading in the new one; the rest is the step's direction.
        adaptation: how far one step takes the scale towards that of the radius just estimated.
    """

    ahead: tuple[float, float] = (0.3, 3.0)
    aside: float = 2.5
    inertia: float = 0.3
    adaptation: float = 0.3
    can_trace: ClassVar[bool] = True  # false if agents that move this way are not taught the heads that tracing needs

    def __post_init__(self) -> None:
        if not self.ahead[0] <= self.ahead[1] > 0:
            raise InputError(f"ahead must be the shortest step and then the longest, not {list(self.ahead)}.")
        check_within(0, aside=self.aside)
        check_within(0, 1, inertia=self.inertia, adaptation=self.adaptation)

    def __call__(self, pose: Pose, action: Tensor, radius: Tensor) -> Pose:
        """The pose after `action` (n, dims), each from 0 to 1, on a fibre of estimated `radius` (n,)."""
        shortest, longest = self.ahead
        ahead = shortest + (longest - shortest) * action[:, :1]
        aside = self.aside * (2 * action[:, 1:] - 1)
        step = pose.to_world(torch.cat([ahead, aside], 1)[:, None])[:, 0]
        heading = torch.lerp(normalize(step, dim=-1), pose.heading, self.inertia)
        scale = pose.scale * (scale_for(radius) / pose.scale) ** self.adaptation
        return pose.moved(step, turn(pose.frame, heading), scale)
