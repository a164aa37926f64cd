"""How episodes begin and end."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent import Agent
from lightning_tracker.agent.pose import scale_for
from lightning_tracker.errors import check_positive, check_within
from lightning_tracker.training.tracker.auxiliary import MIN_ON_DISTANCE
from lightning_tracker.training.tracker.scene_batch import STARTS_PER_SCENE, SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState

# Set by hand, on held-out simulated scenes. Starts stray by normal amounts with these deviations, times `jitter`.
POSITION_DEVIATION = 1.1  # in units of the fibre's scale
MAX_POSITION_SHIFT = 1.9  # along each axis, in units of the fibre's scale
HEADING_DEVIATION = 0.3  # in about radians
LOG_SCALE_DEVIATION = 0.55
GIVE_UP_PROBABILITY = 0.15  # a lost agent's episode ends once it puts its chance of being on a fibre below this


@dataclass
class Episodes:
    """Starts as rough as a user's click, and a few steps beyond every failure.

    The steps that an agent takes after losing its fibre, or from a decoy, earn nothing. They show the heads
    the places where tracing has to stop.

    Attributes:
        max_steps: an episode is truncated after this many steps.
        lost: the distance, in units of the fibre's scale, at which the fibre counts as lost.
        linger: the most steps taken after that; the episode ends sooner if the agent knows that it is off.
        decoys: the share of episodes that start off any fibre.
        jitter: how far starts stray in position, heading and scale; 0 starts exactly on the fibre.
    """

    max_steps: int = 40
    lost: float = 2.8
    linger: int = 9
    decoys: float = 0.55
    jitter: float = 1.0

    def __post_init__(self) -> None:
        check_positive(max_steps=self.max_steps, lost=self.lost)
        check_within(0, linger=self.linger, jitter=self.jitter)
        check_within(0, 1, decoys=self.decoys)

    @old_keywords(bank="scene_batch")
    def begin(self, scene_batch: SceneBatch, agent: Agent, count: int, generator: torch.Generator) -> EpisodeState:
        """`count` fresh agents, anywhere on any fibre, facing either way."""
        dims = scene_batch.pyramid.dims
        device = scene_batch.pyramid.device
        uniform = torch.rand(6, count, generator=generator).to(device)
        normal = torch.randn(count, 2 * dims + 1, generator=generator).to(device)
        scene = (uniform[0] * len(scene_batch)).long()
        place = (uniform[1] * STARTS_PER_SCENE).long()
        direction = torch.where(uniform[2] < 0.5, -1.0, 1.0)
        decoy = uniform[3] < self.decoys
        node = scene_batch.starts[scene, place]
        shift, swing, zoom = (normal * self.jitter * (0.3 + uniform[4, :, None])).split([dims, dims, 1], 1)

        scale = scale_for(scene_batch.radius[node])
        chord = scene_batch.walk(node, (direction * scale)[:, None] * torch.tensor([-2, 2], device=device))
        heading = normalize(chord[:, 1] - chord[:, 0], dim=-1) + HEADING_DEVIATION * swing.clamp(-2.5, 2.5)
        offset = (POSITION_DEVIATION * shift).clamp(-MAX_POSITION_SHIFT, MAX_POSITION_SHIFT)
        position = scene_batch.points[node] + scale[:, None] * offset
        scale = (scale * (LOG_SCALE_DEVIATION * zoom[:, 0]).exp()).clamp(min=1)

        position = torch.where(decoy[:, None], scene_batch.decoys[scene, place], position)
        heading = torch.where(decoy[:, None], normal[:, :dims], heading)
        scale = torch.where(decoy, (2.5 * scale) ** (uniform[5] ** 2), scale)
        return self.at(scene_batch, agent, scene, node, direction, position, heading, scale, ~decoy)

    @staticmethod
    @old_keywords(bank="scene_batch")
    def at(
        scene_batch: SceneBatch,
        agent: Agent,
        scene: Tensor,
        node: Tensor,
        direction: Tensor,
        position: Tensor,
        heading: Tensor,
        scale: Tensor,
        held: Tensor,
    ) -> EpisodeState:
        """Agents that start near `node` and should walk in `direction`, where they are `held`."""
        pose = agent.place(scene, position, heading, scale)
        zero = torch.zeros_like(scene)
        fix = scene_batch.locate(position, node, scale)
        no_step = torch.zeros_like(position)
        return EpisodeState(
            pose, fix, direction, held, ended=zero.bool(), steps=zero, adrift=zero, step=no_step, reversals=zero
        )

    @old_keywords(bank="scene_batch")
    def judge(self, scene_batch: SceneBatch, now: EpisodeState, believed: Tensor) -> tuple[Tensor, Tensor]:
        """Update `held`, `ended` and `adrift` after a step; return terminated and truncated, (n,) each.

        `believed` (n,) is the actor's probability, before the step, of being on a fibre. Going on for as long as
        it is fooled spends the lost steps on its own mistakes.
        """
        fix = now.fix
        side = (now.direction > 0).long()
        scale = scale_for(fix.radius)
        at_end = now.held & (fix.nodes_to(scene_batch.ends[fix.node, side]).abs() < 0.01)
        is_tip = scene_batch.tips[fix.node, side]
        now.ended = now.ended | (at_end & is_tip & (fix.distance > fix.radius.clamp(min=MIN_ON_DISTANCE)))
        now.held = now.held & ~now.ended & (fix.distance < self.lost * scale)
        now.adrift = now.adrift + ~now.held
        terminated = (now.adrift > self.linger) | ((now.adrift > 2) & (believed < GIVE_UP_PROBABILITY))
        outside = ~scene_batch.pyramid.contains(now.pose.image, now.pose.position)
        cut_short = outside | (at_end & ~is_tip) | (now.steps >= self.max_steps)
        return terminated, cut_short & ~terminated
