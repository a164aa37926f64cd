"""The value function, which alone may see the truth."""

import torch
from torch import Tensor, nn

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent import Network, Views
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState

# Set by hand, on held-out simulated scenes.
DISTANCES_AHEAD = (0.0, 2.0, 4.0, 7.0, 11.0, 16.0)  # where the true curve is sampled, in units of the agent's scale


class Critic(nn.Module):
    """Values a state from the true curve ahead of the agent; the image would only add noise.

    Args:
        network: its body.
    """

    def __init__(self, network: Network | None = None) -> None:
        super().__init__()
        self.network = network or Network((64, 64))
        self.low_precision = False

    def build(self, views: Views) -> None:
        """Make the layers, for an actor that sees through `views`."""
        self.layers = nn.Sequential(self.network.build(self.size(views)), nn.Linear(self.network.features, 1))

    def size(self, views: Views) -> int:
        """The length of what `observe` returns."""
        return len(DISTANCES_AHEAD) * views.dims + 5

    @old_keywords(bank="scene_batch")
    def observe(self, scene_batch: SceneBatch, now: EpisodeState, observation: Tensor) -> Tensor:
        """What the critic sees, (n, size), given the actor's `observation`."""
        pose = now.pose
        fix = now.fix
        ahead = (now.direction * pose.scale)[:, None] * torch.tensor(DISTANCES_AHEAD, device=observation.device)
        curve = pose.to_local(scene_batch.walk(fix.node, fix.beyond[:, None] + ahead) - pose.position[:, None])
        end = scene_batch.ends[fix.node, (now.direction > 0).long()]
        remaining = fix.nodes_to(end).abs() / pose.scale
        scale = scale_for(fix.radius)
        scalars = [
            (remaining / 30).tanh(),
            fix.distance / scale,
            (pose.scale / scale).log(),
            scale.log(),
            torch.ones_like(remaining),
        ]
        return torch.cat([curve.flatten(1) / 4, torch.stack(scalars, 1)], 1) * now.held[:, None]

    def forward(self, truth: Tensor) -> Tensor:
        """The value (..., 1) of `truth` (..., size)."""
        body, head = self.layers
        with torch.autocast(truth.device.type, torch.bfloat16, enabled=self.low_precision):
            features = body(truth.flatten(0, -2))
        return head(features.float()).view(*truth.shape[:-1], 1)
