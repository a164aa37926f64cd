"""The LightningModule that learns to trace."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from tensordict import TensorDictBase
from tensordict.nn import InteractionType, ProbabilisticTensorDictModule, TensorDictModule
from torch import Tensor, nn
from torch.distributions import Beta, Independent

from lightning_tracker._moved import either, old_keywords, old_name_of
from lightning_tracker.agent import Agent
from lightning_tracker.io.models import (
    FORMAT_VERSION,
    pack_agent,
    save_agent,
)
from lightning_tracker.simulation import Scene
from lightning_tracker.training.ppo import PPO
from lightning_tracker.training.tracker.auxiliary import WEIGHTS, Targets, head_losses
from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.environment import TrackingEnv
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.evaluator import Evaluator, Result
from lightning_tracker.training.tracker.loading import other_dimensions, take_agent
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.supervised_networks import SupervisedNetworks, parameters_of


class BetaStep(Independent):
    """One beta distribution for each axis of a step."""

    def __init__(self, alpha: Tensor, beta: Tensor) -> None:
        super().__init__(Beta(alpha, beta, validate_args=False), 1, validate_args=False)


class Tracker(PPO):
    """PPO with beta heads for the step, and auxiliary heads for all that tracing needs besides.

    Args:
        agent: the actor.
        critic: the value function.
        reward: what a step is worth.
        episodes: how episodes begin and end.
        evaluator: how held-out scenes are traced and scored.
        auxiliary_coeff: the weight of the auxiliary heads' losses.
        bfloat16: whether the actor's body trains in bfloat16; `auto` does where the processor has it.
        companions: how the survey and the linker learn.
        exam: release 0.1's name for `evaluator`.
        belief_coeff: its name for `auxiliary_coeff`.
        **kwargs: see `PPO`.

    Attributes:
        configured: the settings of `agent` that were given, and that weights therefore do not simply replace.
    """

    critic: Critic
    kind, monitor = "agent", ("val/f1", "max")
    exam, belief_coeff = old_name_of("evaluator"), old_name_of("auxiliary_coeff")

    def __init__(
        self,
        agent: Agent | None = None,
        critic: Critic | None = None,
        reward: Reward | None = None,
        episodes: Episodes | None = None,
        evaluator: Evaluator | None = None,
        auxiliary_coeff: float = 1.0,
        bfloat16: bool | Literal["auto"] = "auto",
        companions: SupervisedNetworks | None = None,
        exam: Evaluator | None = None,
        belief_coeff: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.agent, self.critic = agent or Agent(), critic or Critic()
        self.critic.build(self.agent.views)
        self.reward, self.episodes, self.mixed_precision = reward or Reward(), episodes or Episodes(), bfloat16
        self.evaluator = either("model.evaluator", evaluator, None, "model.exam", exam) or Evaluator()
        self.auxiliary_coeff = either("model.auxiliary_coeff", auxiliary_coeff, 1.0, "model.belief_coeff", belief_coeff)
        self.results: list[Result] = []
        self.configured = self.agent.given
        self.companions = companions or SupervisedNetworks()
        self.companions.equip(self.agent)

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the file's agent. Its views, actions and network give way to `configured` ones that its weights fit."""
        self.agent, overruled = take_agent(self.agent, self.configured, self.companions, contents, source)
        self.critic.build(self.agent.views)
        self.overrule(source, overruled)

    def _check_dimensions(self, scenes: Sequence[Scene]) -> None:
        if any(scene.image.ndim != self.agent.dims for scene in scenes):
            raise other_dimensions(self.loaded_from or "This agent", self.agent.dims, "the data are")

    def save_weights(self, path: Path) -> None:
        """Write the agent as a model file."""
        save_agent(self.agent, path)

    @old_keywords(bank="scene_batch")
    def environment(self, scene_batch: SceneBatch, seed: int) -> TrackingEnv:
        """The environment that training steps through."""
        return TrackingEnv(scene_batch, self.agent, self.critic, self.reward, self.episodes, self.agents, seed)

    def rollouts(self, scenes: Sequence[Scene], seed: int, count: int) -> Iterator[TensorDictBase]:
        """`count` rollouts in `scenes`."""
        self._check_dimensions(scenes)
        self.companions.prepare(self.agent, scenes, seed)
        return self.collect(self.environment(SceneBatch(scenes, seed, self.device), seed), count)

    def actor(self) -> TensorDictModule:
        """The agent, given `observation` and nothing else."""

        def act(observation: Tensor) -> tuple[Tensor, ...]:
            outputs = self.agent(observation)
            return outputs.alpha, outputs.beta, outputs.log_radius[..., None], outputs.on[..., None]

        return TensorDictModule(act, ["observation"], ["alpha", "beta", "log_radius", "on"])

    def sampler(self) -> ProbabilisticTensorDictModule:
        """Samples in training; the mean otherwise."""
        return ProbabilisticTensorDictModule(
            ["alpha", "beta"],
            ["action"],
            distribution_class=BetaStep,
            default_interaction_type=InteractionType.MEAN,
            return_log_prob=True,
        )

    def hidden_weights(self) -> list[nn.Parameter]:
        """The matrices of the actor's body."""
        return [weight for weight in self.agent.body.parameters() if weight.ndim > 1]

    def own_weights(self) -> list[nn.Parameter]:
        """The weights of actor and critic, without the companions'."""
        others = set(parameters_of(self.agent))
        return [weight for weight in self.parameters() if weight not in others]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """The companions' come last, so that a checkpoint of format 1 fits the first."""
        return super().configure_optimizers() + self.companions.optimizers(self.agent, self.learning_rate)

    def auxiliary_losses(self, minibatch: TensorDictBase) -> dict[str, Tensor]:
        """Run the agent once, for the policy and for the other heads; and its companions, on examples of their own."""
        outputs = self.agent(minibatch["observation"])
        minibatch["alpha"], minibatch["beta"] = outputs.alpha, outputs.beta
        losses = head_losses(outputs, Targets.unpacked(minibatch["answers"], self.agent.dims))
        weighted = {f"loss_{name}": self.auxiliary_coeff * WEIGHTS[name] * loss for name, loss in losses.items()}
        return weighted | self.companions.losses(self.agent)

    def on_fit_start(self) -> None:
        """Choose the precision for this device."""
        self.agent.low_precision = self.uses_bfloat16()
        self.critic.low_precision = (
            self.agent.low_precision and self.critic.network.features >= 256
        )  # or the casts cost more

    def on_fit_end(self) -> None:
        """Leave the agent as tracing will use it."""
        self.agent.low_precision = False

    def on_validation_epoch_start(self) -> None:
        """Forget the last results."""
        self.results = []

    def validation_step(self, scenes: list[Scene], batch_idx: int) -> None:
        """Trace and score a batch of held-out scenes."""
        self._check_dimensions(scenes)
        self.results += self.evaluator(self.agent, scenes)

    def on_validation_epoch_end(self) -> None:
        """Log the means over all ranks' scenes."""
        self._summarise("val")

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        """Log the means over all ranks' scenes."""
        self._summarise("test")

    def predict_step(self, task: Callable[[Agent], Any], batch_idx: int) -> Any:
        """A batch is this rank's share of the work, which only lacks the agent."""
        return task(self.agent)

    def mean_over_ranks(self, values: Sequence[float]) -> float:
        """The mean of every rank's `values`, NaN aside. All ranks must call it together."""
        kept = np.array(values, dtype=np.float32)[np.isfinite(values)]
        sums = self.trainer.strategy.reduce(torch.tensor([kept.sum(), len(kept)], device=self.device), reduce_op="sum")
        return float(sums[0] / sums[1])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the agent in the form of a model file, so that `trace --model` can take a checkpoint."""
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(pack_agent(self.agent))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint of an earlier format may have no survey or linker, so those stay as they were equipped."""
        if checkpoint.get("format_version", FORMAT_VERSION) < FORMAT_VERSION:
            lacking = {k: v for k, v in self.state_dict().items() if k.startswith(("agent.survey.", "agent.linker."))}
            checkpoint["state_dict"] = lacking | checkpoint["state_dict"]
        super().on_load_checkpoint(checkpoint)

    def _summarise(self, stage: str) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sync_dist=True.*")  # these figures are reduced already
            for name in ("coverage", "precision", "f1", "error", "length"):
                value = self.mean_over_ranks([getattr(result.score, name) for result in self.results])
                self.log(f"{stage}/{name}", value, prog_bar=name in ("coverage", "error"))
            if self.trainer.state.fn == "fit":
                self.log("frames", float(self.frames))
