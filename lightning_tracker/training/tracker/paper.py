"""The critic, reward, episodes and scores of Dai et al. 2019."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent import Agent, Network, Views
from lightning_tracker.agent.paper import SIDE, PaperNetwork, PaperViews
from lightning_tracker.agent.views import lattice
from lightning_tracker.agent.walk import Walk
from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array, find_runs
from lightning_tracker.metrics.centreline import MAX_ERROR_DISTANCE, CentrelineScore, distance_to, polyline_segments
from lightning_tracker.simulation import Fibre, Scene
from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.evaluator import Evaluator
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState

ARRIVAL_DISTANCE = 3.0  # in pixels: this near to the axon's far end, the agent has found it
MAX_LOST_STEPS = 5  # a longer stretch off the axon is left out of the error, by the paper's note 11


def centreline_image(scene_batch: SceneBatch, scene: Tensor, points: Tensor) -> Tensor:
    """The paper's I_G at `points` (n, k, 2): a 1 px line read bilinearly, so 1 on it and 0 from 1 px away."""
    node = scene_batch.nearest_node(scene, points)
    first, last = scene_batch.ends[node].unbind(-1)
    start = scene_batch.points[torch.maximum(node - 2, first)]
    end = scene_batch.points[torch.minimum(node + 2, last)]
    along = end - start
    share = (((points - start) * along).sum(-1) / along.square().sum(-1)).clamp(0, 1)
    return (1 - (points - start - share[..., None] * along).norm(dim=-1)).relu()


class PaperCritic(Critic):
    """Sees all that the actor does, and in each frame a window on the centreline: 16 channels (Table 4).

    Args:
        network: its body, in place of the paper's.
    """

    def __init__(self, network: Network | None = None) -> None:
        super().__init__(network or PaperNetwork())

    def size(self, views: Views) -> int:
        """One more channel a frame."""
        if not isinstance(views, PaperViews):
            raise InputError("PaperCritic only works with an agent whose views are PaperViews.")
        self._views = views
        return views.size + views.frames * SIDE**2

    @old_keywords(bank="scene_batch")
    def observe(self, scene_batch: SceneBatch, now: EpisodeState, observation: Tensor) -> Tensor:
        """The actor's channels, then the centreline's."""
        window = self._views.spacing * lattice((SIDE, SIDE), observation.device)
        points = (self._views.centres(now.pose)[:, :, None] + window).flatten(1, 2)
        return torch.cat([observation, centreline_image(scene_batch, now.pose.image, points)], 1)


@dataclass
class PaperReward(Reward):
    """Algorithm 1: I_G at 100 points along the step; −1 for standing still; negated after an odd number of reversals.

    Attributes:
        gain: a factor on the sum of those points. 0.01 gives the mean, as in the text; 1 the sum, as in the algorithm.
        penalised: which steps' rewards are negated: all while the count of reversals is `odd`, as in the algorithm, or
            each `reversal` after the first, as in the text.
        integral: whether the reward grows with the step's length, as the text's "integral along" it would.
    """

    gain: float = 0.01
    penalised: Literal["odd", "reversal"] = "odd"
    integral: bool = False

    @old_keywords(bank="scene_batch")
    def __call__(self, scene_batch: SceneBatch, before: EpisodeState, after: EpisodeState) -> Tensor:
        """The reward (n,) for going from `before` to `after`."""
        share = torch.linspace(0, 1, 100, device=after.step.device)[:, None]
        points = before.pose.position[:, None] + share * after.step[:, None]
        reward = self.gain * centreline_image(scene_batch, after.pose.image, points).sum(1)
        if self.integral:
            reward = reward * after.step.norm(dim=1)
        if self.penalised == "odd":
            negated = after.reversals % 2 == 1
        else:
            negated = after.reversals > before.reversals.clamp(min=1)
        has_moved = after.step.any(1)
        return torch.where(has_moved, torch.where(negated, -reward, reward), -1.0)


@dataclass
class PaperEpisodes(Episodes):
    """From one end of the axon until the agent finds the other, leaves the image or has taken `max_steps`.

    Attributes:
        headed: whether a first step against the axon's direction is a reversal. Algorithm 2 starts with a direction,
            but does not say which. With the axon's, the agent learns more slowly.
    """

    max_steps: int = 200
    headed: bool = False

    @old_keywords(bank="scene_batch")
    def begin(self, scene_batch: SceneBatch, agent: Agent, count: int, generator: torch.Generator) -> EpisodeState:
        """`count` agents, each on the first point of a scene's first fibre."""
        scene = torch.randint(len(scene_batch), (count,), generator=generator).to(scene_batch.pyramid.device)
        node = scene_batch.roots[scene]
        position = scene_batch.points[node]
        heading = scene_batch.points[node + 1] - position
        ones = torch.ones(count, device=scene.device)
        now = self.at(scene_batch, agent, scene, node, ones, position, heading, scale=ones, held=ones.bool())
        return replace(now, step=now.pose.heading.clone()) if self.headed else now

    @old_keywords(bank="scene_batch")
    def judge(self, scene_batch: SceneBatch, now: EpisodeState, believed: Tensor) -> tuple[Tensor, Tensor]:
        """Terminated and truncated, (n,) each."""
        pose = now.pose
        far_end = scene_batch.points[scene_batch.ends[now.fix.node, 1]]
        arrived = (pose.position - far_end).norm(dim=1) < ARRIVAL_DISTANCE
        terminated = arrived | ~scene_batch.pyramid.contains(pose.image, pose.position)
        return terminated, ~terminated & (now.steps >= self.max_steps)


def tracking_error(distance: Array) -> float:
    """The mean `distance` (steps,), without the periods of more than 5 steps over 11 px (the paper's note 11)."""
    kept = np.ones(len(distance), bool)
    for start, stop in find_runs(distance > MAX_ERROR_DISTANCE):
        kept[start:stop] = stop - start <= MAX_LOST_STEPS
    return float(distance[kept].mean()) if kept.any() else float("nan")


@dataclass
class PaperEvaluator(Evaluator):
    """The paper's error. An agent that cannot stop by itself is stopped when it finds the far end, as there.

    Attributes:
        end_given: whether every agent is stopped so.
    """

    end_given: bool = False

    def follow(self, agent: Agent, scenes: Sequence[Scene], fibres: Sequence[Fibre], **rules: float) -> list[Walk]:
        """Walk from the first point of each of `fibres`."""
        if agent.actions.can_trace and not self.end_given:
            return super().follow(agent, scenes, fibres, **rules)
        paths = []
        for path, fibre in zip(super().follow(agent, scenes, fibres, threshold=0.0), fibres, strict=True):
            arrived = np.linalg.norm(path.points - fibre.points[-1], axis=1) < ARRIVAL_DISTANCE
            paths.append(path[: int(arrived.argmax()) + 1] if arrived.any() else path)
        return paths

    def score(self, points: Array, truth: Array) -> CentrelineScore:
        """As `Evaluator.score`, but for the error."""
        error = tracking_error(distance_to(points, polyline_segments(truth)))
        return super().score(points, truth)._replace(error=error)


PaperExam = PaperEvaluator  # release 0.1's name
