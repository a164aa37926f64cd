"""The whole state of a batch of episodes, truth included."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_tracker.agent.pose import Pose
from lightning_tracker.training.tracker.scene_batch import Fix


@dataclass
class EpisodeState:
    """n agents and where they are on their routes.

    Attributes:
        pose: all that the actor may know.
        fix: the nearest point of each agent's own route.
        direction: (n,), +1 or −1: the direction along the route's nodes in which it should walk.
        held: (n,), whether it has kept to that route ever since the start.
        ended: (n,), whether it left the route by walking past its tip.
        steps: (n,), steps taken.
        adrift: (n,), steps taken since it left the route.
        step: (n, dims), the last step, in pixels.
        reversals: (n,), how many steps turned by more than 90° from the one before.
    """

    pose: Pose
    fix: Fix
    direction: Tensor
    held: Tensor
    ended: Tensor
    steps: Tensor
    adrift: Tensor
    step: Tensor
    reversals: Tensor

    def __getitem__(self, rows: slice) -> "EpisodeState":
        fix = Fix(*(column[rows] for column in self.fix))
        others = {name: value[rows] for name, value in vars(self).items() if name != "fix"}
        return EpisodeState(fix=fix, **others)

    def put(self, index: Tensor, other: "EpisodeState") -> None:
        """Replace the agents at `index` (k,) by the k of `other`."""
        self.pose[index] = other.pose
        self.fix = Fix(*(own.index_put((index,), new) for own, new in zip(self.fix, other.fix, strict=True)))
        for name, value in vars(other).items():
            if isinstance(value, torch.Tensor):
                setattr(self, name, getattr(self, name).index_put((index,), value))


Situation = EpisodeState  # release 0.1's name
