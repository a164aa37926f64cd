"""The TorchRL environment in which each of the four agents trains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from lightning_tracker.em.proofreading.episodes import Episode, Picker, PointingMerger, episode_class_of
from lightning_tracker.em.proofreading.exercises import Exercise
from lightning_tracker.em.proofreading.features import weigh_edits
from lightning_tracker.em.proofreading.policies import SLOTS_PER_PICK, Role, Team
from lightning_tracker.em.proofreading.squares import first_window
from lightning_tracker.geometry import Array

CRITIC_INPUTS = 4  # how many numbers the critic of a pointwise network sees
SELECTOR_TRAINING_STEPS = 6  # more than the selector takes after training, to encourage exploration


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
        self.exercises = exercises
        self.role = role
        self._team = (team,)  # in a tuple, the team does not become a submodule of the environment
        self._rng = np.random.default_rng(seed)
        self.episodes = [self._start_episode() for _ in range(agents)]
        self._observations = [self._observe(episode) for episode in self.episodes]
        shapes = {key: Unbounded((agents, *value.shape)) for key, value in self._observations[0].items()}
        self.observation_spec = Composite(shapes, shape=(agents,)).to(device)
        self.stop_action = len(self._observations[0]["bias"])
        self.action_spec = Categorical(self.stop_action + 1, (agents,), device=device)
        self.reward_spec = Unbounded((agents, 1), device=device)
        flags = {key: Categorical(2, (agents, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")}
        self.done_spec = Composite(flags, shape=(agents,)).to(device)

    def _set_seed(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)

    def _start_episode(self) -> Episode:
        """An episode at a random place in a copy of a random exercise, whose edits are offered in a random order."""
        (team,) = self._team
        exercise = self.exercises[int(self._rng.integers(len(self.exercises)))].copy()
        square = first_window(exercise.fragments, team)
        if self.role != "locator":
            square = square.patch(0)
        room = np.subtract(exercise.image.shape, (square.depth, square.side, square.side)).clip(min=0)
        z, top, left = self._rng.integers(room + 1).tolist()
        square = square._replace(z=z, top=top, left=left)
        order = self._rng.permutation(len(exercise.positions))
        episode = episode_class_of(self.role, team)(exercise, square, team, among=order)
        if isinstance(episode, Picker):
            episode.slot_count = SLOTS_PER_PICK * team.picks
        if self.role == "selector":
            episode.max_steps = SELECTOR_TRAINING_STEPS
        return episode

    def _observe(self, episode: Any) -> dict[str, Array]:
        """The entries of one episode's observation."""
        exercise = episode.workspace
        slots = episode.slots()
        gains = np.zeros(slots.shape)
        weights = np.zeros(slots.shape)
        for index, kind in enumerate(episode.kinds):
            filled = slots[index] >= 0
            rows = slots[index, filled]
            gains[index, filled] = exercise.gains(kind, rows)
            weights[index, filled] = weigh_edits(exercise.features[kind][rows])
        errors = float((gains > 0).sum())
        critic_inputs = [np.tanh(errors / 2), errors > 0, episode.steps / episode.max_steps, not _is_halfway(episode)]
        observation = episode.observe()
        entries = {
            "observation": observation,
            "bias": episode.bias(),
            "truth": observation if self._team[0].body == "residual" else critic_inputs,
            "answers": gains > 0,
            "weights": weights * (gains != 0),
        }
        return {key: np.asarray(value, np.float32) for key, value in entries.items()}

    def _stack_observations(self, **more: Any) -> TensorDictBase:
        """The latest observations of all episodes, with `more` entries."""
        arrays = {key: np.stack([entries[key] for entries in self._observations]) for key in self._observations[0]}
        tensors = {key: torch.as_tensor(value) for key, value in (arrays | more).items()}
        return TensorDict(tensors, self.batch_size, device=self.device)

    def _reset(self, tensordict: TensorDictBase | None, **kwargs: Any) -> TensorDictBase:
        ended = None if tensordict is None else tensordict.get("_reset", None)
        indices = range(len(self.episodes)) if ended is None else ended.view(-1).nonzero()[:, 0].tolist()
        for index in indices:
            self.episodes[index] = self._start_episode()
            self._observations[index] = self._observe(self.episodes[index])
        return self._stack_observations().update(self.full_done_spec.zero())

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        actions = tensordict["action"].tolist()
        rewards = np.zeros((len(actions), 1), np.float32)
        done = np.ones((len(actions), 1), bool)
        for index, (episode, action) in enumerate(zip(self.episodes, actions, strict=True)):
            exercise: Any = episode.workspace
            before = exercise.score().cremi_score
            errors_left = self.role == "selector" and any(
                (exercise.gains(kind, exercise.offers(kind, episode.rows)) > 0).any() for kind in episode.kinds
            )
            if action == self.stop_action:
                rewards[index] = reward_for(before, before, self.role, stopped=True, errors_left=errors_left)
                continue
            episode.act(action)
            after = exercise.score().cremi_score
            self._observations[index] = self._observe(episode)
            done[index] = episode.steps >= episode.max_steps
            if not _is_halfway(episode):
                rewards[index] = reward_for(before, after, self.role, stopped=False, errors_left=errors_left)
        # The step limit is part of the task, and the critic sees the count, so reaching it is a true end.
        truncated = np.zeros_like(done)
        return self._stack_observations(reward=rewards, done=done, terminated=done.copy(), truncated=truncated)


def _is_halfway(episode: Episode) -> bool:
    """Whether the paper's merger has made the first of the two picks of a merge."""
    return isinstance(episode, PointingMerger) and episode.first_pick is not None
