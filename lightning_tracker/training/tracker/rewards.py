"""What a step is worth."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.errors import check_positive
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState


@dataclass
class Reward:
    """Progress along the true curve × exp(−distance / tolerance) − penalty × distance, while on the route.

    Lengths are in units of the fibre's own scale, so that thin and wide fibres count alike.

    Attributes:
        tolerance: the distance at which progress is worth 1/e.
        penalty: the cost of a unit of distance, up to 3 units.
        gain: a factor on the whole, which keeps returns near 1.
    """

    tolerance: float = 1.0
    penalty: float = 0.1
    gain: float = 0.1

    def __post_init__(self) -> None:
        check_positive(tolerance=self.tolerance)

    @old_keywords(bank="scene_batch")
    def __call__(self, scene_batch: SceneBatch, before: EpisodeState, after: EpisodeState) -> Tensor:
        """The reward (n,) for going from `before` to `after`."""
        scale = scale_for(after.fix.radius)
        progress = (before.fix.nodes_to(after.fix.node) + after.fix.beyond) * before.direction / scale
        distance = after.fix.distance / scale
        reward = progress * torch.exp(-distance / self.tolerance) - self.penalty * distance.clamp(max=3)
        return self.gain * reward * before.held
