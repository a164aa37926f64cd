"""The TorchRL environment: a batch of agents in a `SceneBatch`."""

from dataclasses import replace
from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from lightning_tracker.agent import Agent
from lightning_tracker.agent.heads import radius_from
from lightning_tracker.training.tracker.auxiliary import Targets, compute_targets
from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.state import EpisodeState


class TrackingEnv(EnvBase):
    """`agents` agents that step together.

    An observation has three keys: `observation` for the actor, `truth` for the critic and `answers`, the packed
    `Targets` of the auxiliary heads. An action has three: the step `action`, and the actor's `log_radius` and `on`,
    which set the scale of its next view and let it give up, as in tracing.
    """

    def __init__(
        self,
        scene_batch: SceneBatch,
        agent: Agent,
        critic: Critic,
        reward: Reward,
        episodes: Episodes,
        agents: int,
        seed: int = 0,
    ) -> None:
        device = scene_batch.pyramid.device
        super().__init__(device=device, batch_size=torch.Size([agents]))
        self.scene_batch = scene_batch
        self.score = reward
        self.episodes = episodes
        self._models = (agent, critic)  # in a tuple, so that the environment does not adopt their weights
        self._generator = torch.Generator().manual_seed(seed)
        sizes = {
            "observation": agent.views.size,
            "truth": critic.size(agent.views),
            "answers": sum(Targets.sizes(agent.dims)),
        }
        self.observation_spec = Composite(
            {key: Unbounded((agents, size)) for key, size in sizes.items()}, shape=(agents,)
        ).to(device)
        self.action_spec = Composite(
            action=Bounded(0, 1, (agents, agent.dims)),
            log_radius=Unbounded((agents, 1)),
            on=Unbounded((agents, 1)),
            shape=(agents,),
        ).to(device)
        self.reward_spec = Unbounded((agents, 1), device=device)
        self.done_spec = Composite(
            {key: Categorical(2, (agents, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")},
            shape=(agents,),
        ).to(device)
        self.now = episodes.begin(scene_batch, agent, agents, self._generator)
        self._reserve: tuple[EpisodeState, dict[str, Tensor]] | None = None

    def _set_seed(self, seed: int | None) -> None:
        self._generator.manual_seed(seed or 0)
        self._reserve = None

    def _take_starts(self, count: int) -> tuple[EpisodeState, dict[str, Tensor]]:
        """`count` fresh agents and what they see, from a reserve: a whole batch costs only twice as much as a few."""
        agent, _ = self._models
        if self._reserve is None or len(self._reserve[0].pose) < count:
            fresh = self.episodes.begin(self.scene_batch, agent, self.batch_size[0], self._generator)
            self._reserve = fresh, self._observe(fresh)
        fresh, observed = self._reserve
        self._reserve = fresh[count:], {key: rows[count:] for key, rows in observed.items()}
        return fresh[:count], {key: rows[:count] for key, rows in observed.items()}

    def _observe(self, now: EpisodeState) -> dict[str, Tensor]:
        agent, critic = self._models
        observation = agent.views(self.scene_batch.pyramid, now.pose)
        truth = critic.observe(self.scene_batch, now, observation)
        return {"observation": observation, "truth": truth, "answers": compute_targets(self.scene_batch, now).packed()}

    def _reset(self, tensordict: TensorDictBase | None, **kwargs: Any) -> TensorDictBase:
        agents = self.batch_size[0]
        to_reset = None if tensordict is None else tensordict.get("_reset", None)
        index = torch.arange(agents, device=self.device) if to_reset is None else to_reset.view(-1).nonzero()[:, 0]
        fresh, observed = self._take_starts(len(index))
        self.now.put(index, fresh)
        # TorchRL keeps the old rows of the agents that were not reset.
        rows = {key: new.new_zeros(agents, new.shape[1]).index_copy_(0, index, new) for key, new in observed.items()}
        return TensorDict(rows, self.batch_size, device=self.device).update(self.full_done_spec.zero())

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        agent, _ = self._models
        before = self.now
        radius = radius_from(tensordict["log_radius"][:, 0], before.pose.scale)
        pose = agent.actions(before.pose, tensordict["action"], radius)
        step = pose.position - before.pose.position
        self.now = replace(
            before,
            pose=pose,
            fix=self.scene_batch.locate(pose.position, before.fix.node, before.pose.scale),
            steps=before.steps + 1,
            step=step,
            reversals=before.reversals + ((step * before.step).sum(-1) < 0),
        )
        terminated, truncated = self.episodes.judge(self.scene_batch, self.now, tensordict["on"][:, 0].sigmoid())
        outcome = {
            "reward": self.score(self.scene_batch, before, self.now),
            "terminated": terminated,
            "truncated": truncated,
            "done": terminated | truncated,
        }
        rows = self._observe(self.now) | {key: value[:, None] for key, value in outcome.items()}
        return TensorDict(rows, self.batch_size, device=self.device)
