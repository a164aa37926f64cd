"""The TorchRL environment in which each of the four agents trains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from lightning_tracker.em.proofreading.episodes import Episode, Picker, PointingMerger, episode_of
from lightning_tracker.em.proofreading.exercises import Exercise
from lightning_tracker.em.proofreading.features import stakes
from lightning_tracker.em.proofreading.policies import SLOTS, Role, Team
from lightning_tracker.em.proofreading.squares import first_window
from lightning_tracker.geometry import Array

FACTS = 4  # what the critic sees
SELECTOR_LIMIT = 6  # in training, to encourage exploration


def reward_for(before: float, after: float, role: Role, stopped: bool, errors_left: bool) -> float:
    """The paper's equation 1, from the CREMI scores `before` and `after` an action."""
    if stopped:
        return float(role == "selector" and not errors_left)
    return 1 + (before - after) / before if after < before else -1.0


class ProofreadingEnv(EnvBase):
    """`agents` episodes of `role` side by side, each in its own copy of one of `exercises`.

    An observation has `observation` and `bias` for the actor; `truth` for the critic; and `answers`, which is 1
    where the edit on offer helps and 0 where it does not, with their `weights`, for the supervised loss.
    """

    def __init__(
        self,
        exercises: Sequence[Exercise],
        team: Team,
        role: Role,
        agents: int,
        seed: int,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(device=device, batch_size=torch.Size([agents]))
        self.exercises, self.role, self._team, self._rng = exercises, role, (team,), np.random.default_rng(seed)
        self.episodes = [self._begin() for _ in range(agents)]
        self._seen = [self._observe(episode) for episode in self.episodes]
        shapes = {key: Unbounded((agents, *value.shape)) for key, value in self._seen[0].items()}
        self.observation_spec = Composite(shapes, shape=(agents,)).to(device)
        self.stop = len(self._seen[0]["bias"])
        self.action_spec = Categorical(self.stop + 1, (agents,), device=device)
        self.reward_spec = Unbounded((agents, 1), device=device)
        flags = {key: Categorical(2, (agents, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")}
        self.done_spec = Composite(flags, shape=(agents,)).to(device)

    def _set_seed(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)

    def _begin(self) -> Episode:
        team, work = self._team[0], self.exercises[int(self._rng.integers(len(self.exercises)))].copy()
        square = first_window(work.fragments, team)
        square = square if self.role == "locator" else square.patch(0)
        room = np.subtract(work.image.shape, (square.depth, square.side, square.side)).clip(min=0)
        z, top, left = self._rng.integers(room + 1).tolist()
        square, order = square._replace(z=z, top=top, left=left), self._rng.permutation(len(work.spots))
        episode = episode_of(self.role, team)(work, square, team, among=order)
        if isinstance(episode, Picker):
            episode.most = SLOTS * team.picks
        episode.limit = SELECTOR_LIMIT if self.role == "selector" else episode.limit
        return episode

    def _observe(self, episode: Any) -> dict[str, Array]:
        work, slots = episode.workspace, episode.slots()
        gains, weights = np.zeros((2, *slots.shape))
        for kind, rows, gain, weight in zip(episode.kinds, slots, gains, weights, strict=True):
            gain[rows >= 0] = work.gains(kind, rows[rows >= 0])
            weight[rows >= 0] = stakes(work.features[kind][rows[rows >= 0]])
        errors, first = float((gains > 0).sum()), getattr(episode, "first", None)
        facts = [np.tanh(errors / 2), errors > 0, episode.steps / episode.limit, first is None]
        observation = episode.observe()
        parts = {
            "observation": observation,
            "bias": episode.bias(),
            "truth": observation if self._team[0].body == "residual" else facts,
            "answers": gains > 0,
            "weights": weights * (gains != 0),
        }
        return {key: np.asarray(value, np.float32) for key, value in parts.items()}

    def _stacked(self, **more: Any) -> TensorDictBase:
        rows = {key: np.stack([seen[key] for seen in self._seen]) for key in self._seen[0]} | more
        return TensorDict(
            {key: torch.as_tensor(value) for key, value in rows.items()}, self.batch_size, device=self.device
        )

    def _reset(self, tensordict: TensorDictBase | None, **kwargs: Any) -> TensorDictBase:
        which = None if tensordict is None else tensordict.get("_reset", None)
        for index in range(len(self.episodes)) if which is None else which.view(-1).nonzero()[:, 0].tolist():
            self.episodes[index] = self._begin()
            self._seen[index] = self._observe(self.episodes[index])
        return self._stacked().update(self.full_done_spec.zero())

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        actions = tensordict["action"].tolist()
        rewards, done = np.zeros((len(actions), 1), np.float32), np.ones((len(actions), 1), bool)
        for index, (episode, action) in enumerate(zip(self.episodes, actions, strict=True)):
            work: Any = episode.workspace
            before = after = work.score().cremi_score
            errors_left = self.role == "selector" and any(
                (work.gains(kind, work.offers(kind, episode.rows)) > 0).any() for kind in episode.kinds
            )
            if action != self.stop:
                episode.act(action)
                after, self._seen[index] = work.score().cremi_score, self._observe(episode)
                done[index] = episode.steps >= episode.limit
            halfway = action != self.stop and isinstance(episode, PointingMerger) and episode.first is not None
            rewards[index] = 0 if halfway else reward_for(before, after, self.role, action == self.stop, errors_left)
        # The step limit is part of the task, and the critic sees the count, so reaching it is a true end.
        return self._stacked(reward=rewards, done=done, terminated=done.copy(), truncated=np.zeros_like(done))
