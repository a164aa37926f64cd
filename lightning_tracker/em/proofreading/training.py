"""Training the four agents, bottom-up, with the project's PPO module and a categorical head."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from lightning import LightningDataModule
from tensordict import TensorDictBase
from tensordict.nn import ProbabilisticTensorDictModule, TensorDictModule
from torch import Tensor, nn
from torch.nn import functional
from torchrl.objectives import A2CLoss

from lightning_tracker.em.boundaries.membranes import load_membrane_network
from lightning_tracker.em.boundaries.sections import Section, read_sections, split_held_out
from lightning_tracker.em.proofreading.api import KIND
from lightning_tracker.em.proofreading.environment import CRITIC_INPUTS, ProofreadingEnv
from lightning_tracker.em.proofreading.exercises import Exercise
from lightning_tracker.em.proofreading.features import CONTEXT_FEATURE_COUNT, FEATURE_COUNT
from lightning_tracker.em.proofreading.mending import mend
from lightning_tracker.em.proofreading.policies import EDITING_ROLES, ROLES, Body, Pointwise, Role, Team
from lightning_tracker.em.proofreading.scenes import ExerciseMaker
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.io.models import pack_module, save_module, unpack_module
from lightning_tracker.training.batches import TEST, VALIDATE, Batches, epoch_seed
from lightning_tracker.training.ppo import PPO

HIDDEN_WIDTH = 64  # of a new pointwise network
# The deviations of the noise on the features in training, set by hand. Another lab's tissue shifts every feature a
# little, so the agents learn not to trust them exactly.
FEATURE_NOISE = 0.25
CONTEXT_NOISE = 0.7


class FaultySections(LightningDataModule):
    """Labelled EM sections and simulated stacks, with the errors that automatic segmentation makes in them.

    Args:
        folders: each holds `images/` and `labels/`, as for the config `membranes`.
        held_out: the share of each folder, from its end, that is kept out: half for validation, half for testing.
        membranes: the model that gives the membrane maps.
        crop: the side of a crop, in pixels. Stacks are about half as wide.
        errors: the most merge errors that are also made on purpose in a crop; there are up to twice as many splits.
        scenes: crops and stacks in an epoch, and a quarter as many for validation and for testing.
        rollouts: rollouts in an epoch.
        automatic: how many automatic segmentations there are of each scene.
        stacks: the share of the scenes that are stacks.
    """

    feeds = KIND

    def __init__(
        self,
        folders: list[str] | None = None,
        held_out: float = 0.07,
        membranes: str = "membranes",
        crop: int = 256,
        errors: int = 6,
        scenes: int = 48,
        rollouts: int = 12,
        automatic: int = 3,
        stacks: float = 0.2,
    ) -> None:
        super().__init__()
        check_within(1, scenes=scenes, rollouts=rollouts)
        check_within(0, errors=errors, automatic=automatic)
        check_within(0, 1, stacks=stacks)
        check_within(32, crop=crop)
        self.training, kept_out = read_sections(folders, held_out)
        self.validation, self.testing = split_held_out(kept_out)
        self.maker = ExerciseMaker(load_membrane_network(membranes), crop, errors, automatic, stacks)
        self.scenes = scenes
        self.rollouts = rollouts
        self._validation: list[Exercise] = []

    def train_dataloader(self) -> Batches:
        """Rollouts of the module's current policy."""

        def epoch() -> Iterator[TensorDictBase]:
            trainer: Any = self.trainer
            seed = epoch_seed(trainer)
            rng = np.random.default_rng(seed)
            folders = (self.training[index % len(self.training)] for index in range(self.scenes))
            exercises = self.maker(rng, [sections[rng.integers(len(sections))] for sections in folders])
            module = trainer.lightning_module
            return module.collect(module.environment(exercises, seed), self.rollouts)

        return Batches(self.rollouts, epoch)

    def val_dataloader(self) -> Batches:
        """One batch: the same exercises every time."""
        self._validation = self._validation or self._make_fixed_exercises(self.validation, VALIDATE)
        return Batches(1, lambda: iter([self._validation]))

    def test_dataloader(self) -> Batches:
        """One batch, from sections that validation never saw."""
        return Batches(1, lambda: iter([self._make_fixed_exercises(self.testing, TEST)]))

    def _make_fixed_exercises(self, sections: list[Section], seed: int) -> list[Exercise]:
        chosen = np.linspace(0, len(sections) - 1, max(1, self.scenes // 4)).round().astype(int)
        return self.maker(np.random.default_rng(seed), [sections[index] for index in chosen])


class _SharedCritic(nn.Module):
    """The paper's critic: a linear layer on the actor's trunk."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.trunk = policy.trunk
        self.head = nn.Linear(policy.features, 1)

    def forward(self, pictures: Tensor) -> Tensor:
        return self.head(self.trunk(pictures.flatten(0, -4))).view(*pictures.shape[:-3], 1)


class Corrector(PPO):
    """Trains one agent. Those below it come from `--weights`, stay as they are, and are saved with it.

    Args:
        role: the agent to train.
        body: see `Team`.
        window: see `Team`.
        picks: see `Team`.
        algorithm: clipped PPO, or the paper's advantage actor-critic in its synchronous form.
        warm_start: the first epochs, in which only the supervised loss on the known errors counts.
        supervised_coeff: that loss's weight afterwards. It keeps the logits calibrated as confidences.
        pixels: see `Team`.
        **kwargs: see `PPO`.
    """

    kind = KIND
    monitor = ("val/cremi_left", "min")

    def __init__(
        self,
        role: Role = "merger",
        body: Body = "pointwise",
        window: int = 256,
        picks: int = 2,
        algorithm: Literal["ppo", "a2c"] = "ppo",
        warm_start: int = 2,
        supervised_coeff: float = 1.0,
        pixels: int = 128,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.role = role
        self.algorithm = algorithm
        self.warm_start = warm_start
        self.supervised_coeff = supervised_coeff
        self._policy_coeff = self.policy_coeff
        self._configured = dict(body=body, window=window, picks=picks, pixels=pixels)
        self._is_trained = False
        self._use_team(Team((), body, window, picks, FEATURE_COUNT, HIDDEN_WIDTH, pixels))

    def _use_team(self, team: Team) -> None:
        """Train the agent for `role` in `team`, with a new critic, and freeze the others."""
        team.add_agent(self.role)
        self.team = team.requires_grad_(False).train()
        self.policy.requires_grad_(True)
        small_critic = nn.Sequential(nn.Linear(CRITIC_INPUTS, 32), nn.SiLU(), nn.Linear(32, 1))
        self.critic = small_critic if isinstance(self.policy, Pointwise) else _SharedCritic(self.policy)

    @property
    def policy(self) -> Any:
        """The network that is being trained."""
        return self.team.policies[self.role]

    def setup(self, stage: str) -> None:
        """Refuse to train an agent before those that it calls, or to score one that the weights lack."""
        if stage != "fit" and self.loaded_from and not self._is_trained:
            raise InputError(f"{self.loaded_from} holds no {self.role}. Pass the model that was trained for this role.")
        below = () if self.role in EDITING_ROLES else ROLES[: ROLES.index(self.role)]
        if missing := [role for role in below if role not in self.team.policies]:
            raise InputError(
                f"The {self.role} calls the {missing[0]}. Train that first, and pass its model.pt as --weights."
            )

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the agents that the file holds, with its `body` and sizes."""
        team = unpack_module(KIND, Team, contents, source)
        self._is_trained = self.role in team.policies
        stored = team.init_args
        differing = {name: stored[name] for name, value in self._configured.items() if value != stored[name]}
        self.overrule(source, differing)
        self._use_team(team)

    def save_weights(self, path: Path) -> None:
        """Write all agents so far as one model file."""
        save_module(KIND, self.team, path)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the agents in the form of a model file."""
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(pack_module(KIND, self.team))

    def environment(self, exercises: list[Exercise], seed: int) -> ProofreadingEnv:
        """The environment that training steps through."""
        return ProofreadingEnv(exercises, self.team, self.role, self.agents, seed, self.device)

    def actor(self) -> TensorDictModule:
        """The logits of all actions; stopping, the last, has 0."""

        def compute_logits(observation: Tensor, bias: Tensor) -> Tensor:
            return functional.pad(self.policy(observation) + bias, (0, 1))

        return TensorDictModule(compute_logits, ["observation", "bias"], ["logits"])

    def sampler(self) -> ProbabilisticTensorDictModule:
        """A categorical head."""
        head = torch.distributions.Categorical
        return ProbabilisticTensorDictModule(["logits"], ["action"], distribution_class=head, return_log_prob=True)

    def hidden_weights(self) -> list[nn.Parameter]:
        """None: these networks are too small to gain from Muon."""
        return []

    def on_train_epoch_start(self) -> None:
        """Switch the policy gradient on after the warm start."""
        self.policy_coeff = self._policy_coeff if self.current_epoch >= self.warm_start else 0.0

    def auxiliary_losses(self, minibatch: TensorDictBase) -> dict[str, Tensor]:
        """The logits and, for a pointwise network, how well they tell right edits from wrong ones."""
        self.actor()(minibatch)
        if not isinstance(self.policy, Pointwise):
            return {}
        observation = minibatch["observation"]
        edit_noise = [FEATURE_NOISE] * (FEATURE_COUNT - CONTEXT_FEATURE_COUNT)
        context_noise = [CONTEXT_NOISE] * CONTEXT_FEATURE_COUNT
        deviations = observation.new_tensor([*edit_noise, *context_noise, 0])  # the last column marks filled slots
        logits = self.policy.score_slots(observation + deviations * torch.randn_like(observation))
        loss = functional.binary_cross_entropy_with_logits(
            logits, minibatch["answers"], minibatch["weights"], reduction="sum"
        )
        return {"loss_supervised": self.supervised_coeff * loss / len(logits)}

    def objective(self) -> Callable[[TensorDictBase], TensorDictBase]:
        """TorchRL's loss for the `algorithm`."""
        if self.algorithm == "ppo":
            return super().objective()
        critic = TensorDictModule(self.critic, ["truth"], ["state_value"])
        return A2CLoss(
            self.sampler(), critic, entropy_coeff=self.entropy_coeff, critic_coeff=self.critic_coeff, functional=False
        )

    def validation_step(self, exercises: list[Exercise], batch_idx: int) -> None:
        """Log the share of the CREMI score that is left when this agent has been over the held-out exercises."""
        before = 0.0
        after = 0.0
        for exercise in exercises:
            mended = exercise.copy()
            mend(mended, self.team, roles=[self.role])
            before += exercise.score().cremi_score
            after += mended.score().cremi_score
        stage = "test" if self.trainer.testing else "val"
        self.log(f"{stage}/cremi_left", after / (before or 1), prog_bar=True, batch_size=1, sync_dist=True)

    test_step = validation_step
