"""The tracking task for other RL libraries. Needs the `gym` extra."""

import math
from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray
from tensordict import TensorDict

from lightning_tracker.agent import Agent
from lightning_tracker.agent.pose import SCALE_PER_RADIUS
from lightning_tracker.simulation import Axon, Structure
from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.environment import TrackingEnv
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.scene_batch import SceneBatch


class TrackingVectorEnv(VectorEnv):
    """`num_envs` agents that follow simulated fibres, with the default views, actions and reward.

    An action is a step ahead and aside, each from −1 to 1. An agent keeps the scale that it starts with, and its
    episode ends when it loses the fibre. It is reset in the same step; `info["final_obs"]` has what it saw last.

    Args:
        num_envs: how many agents.
        structure: what to draw.
        difficulty: from 0 to 1.
        scenes: how many are drawn, at each `reset` that is given a seed.
    """

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # type: ignore[misc]

    def __init__(
        self, num_envs: int = 64, structure: Structure | None = None, difficulty: float = 1.0, scenes: int = 192
    ) -> None:
        self.num_envs = num_envs
        self.structure = structure or Axon()
        self.difficulty = difficulty
        self.scenes = scenes
        self.agent = Agent()
        self._env: TrackingEnv | None = None
        self.single_observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (self.agent.views.size,))
        self.single_action_space = gymnasium.spaces.Box(-1, 1, (self.agent.dims,))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray, dict[str, Any]]:
        """Start all agents afresh."""
        super().reset(seed=seed)
        if seed is not None or self._env is None:
            number = int(self.np_random.integers(2**31))
            scenes = [self.structure.scene((number, index), self.difficulty) for index in range(self.scenes)]
            scene_batch = SceneBatch(scenes, number)
            episodes = Episodes(decoys=0, linger=0)
            self._env = TrackingEnv(scene_batch, self.agent, Critic(), Reward(), episodes, self.num_envs, number)
        return self._env.reset()["observation"].numpy(), {}

    def step(self, actions: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray, dict[str, Any]]:
        """Move all agents."""
        if self._env is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        same_scale = torch.full((self.num_envs, 1), -math.log(SCALE_PER_RADIUS))
        action = torch.tensor(np.clip(actions, -1, 1), dtype=torch.float32) / 2 + 0.5
        given = TensorDict(
            {"action": action, "log_radius": same_scale, "on": torch.zeros_like(same_scale)}, [self.num_envs]
        )
        taken, following = self._env.step_and_maybe_reset(given)
        reward, terminated, truncated = (
            taken["next", key][:, 0].numpy() for key in ("reward", "terminated", "truncated")
        )
        info = {"final_obs": taken["next", "observation"].numpy(), "_final_obs": terminated | truncated}
        return following["observation"].numpy(), reward, terminated, truncated, info


class TrackingGym(gymnasium.Env):
    """One such agent. It takes the arguments of `TrackingVectorEnv`, which is much faster for many."""

    def __init__(self, **kwargs: Any) -> None:
        self._batch = TrackingVectorEnv(1, **kwargs)
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray, dict[str, Any]]:
        """Start a new episode."""
        super().reset(seed=seed)
        observations, _ = self._batch.reset(seed=seed)
        return observations[0], {}

    def step(self, action: NDArray) -> tuple[NDArray, float, bool, bool, dict[str, Any]]:
        """Move."""
        _, reward, terminated, truncated, info = self._batch.step(np.asarray(action)[None])
        return info["final_obs"][0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), {}
