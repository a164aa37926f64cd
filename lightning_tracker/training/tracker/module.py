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
from lightning_tracker.errors import check_within
from lightning_tracker.io.models import FORMAT_VERSION, pack_agent, save_agent
from lightning_tracker.simulation import Scene
from lightning_tracker.training.batches import TEST, VALIDATE
from lightning_tracker.training.held_out import HeldOutImage, image_from_scene, spread_indices
from lightning_tracker.training.loggers import log_table, wandb_loggers
from lightning_tracker.training.ppo import PPO
from lightning_tracker.training.tracker.auxiliary import LOSS_WEIGHTS, Targets, head_losses
from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.environment import TrackingEnv
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.evaluator import Evaluator, Result
from lightning_tracker.training.tracker.loading import other_dimensions, take_agent
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.scene_batch import SceneBatch
from lightning_tracker.training.tracker.supervised_networks import SupervisedNetworks, parameters_of
from lightning_tracker.training.tracker.trace_validation import TraceResult, score_tracer, summarise, warn_of_failures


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
        evaluator: how the agent alone is scored, on one fibre of each held-out scene.
        auxiliary_coeff: the weight of the auxiliary heads' losses.
        bfloat16: whether the actor's body trains in bfloat16; `auto` does where the processor has it.
        supervised_networks: how the survey and the linker learn.
        exam: release 0.1's name for `evaluator`.
        belief_coeff: release 0.1's name for `auxiliary_coeff`.
        companions: release 0.2's name for `supervised_networks`.
        traced_images: how many held-out scenes or images each validation traces whole, to score the whole tracer.
        **kwargs: see `PPO`.

    Attributes:
        configured: the settings of `agent` that were given, and that weights therefore do not simply replace.
        results: of the agent alone in the last validation or test, on this rank's scenes.
        trace_results: of the whole tracer in the last validation or test, on all ranks' images.
    """

    critic: Critic
    kind = "agent"
    exam = old_name_of("evaluator")
    belief_coeff = old_name_of("auxiliary_coeff")
    companions = old_name_of("supervised_networks")
    _monitor: tuple[str, str] | None = None

    def __init__(
        self,
        agent: Agent | None = None,
        critic: Critic | None = None,
        reward: Reward | None = None,
        episodes: Episodes | None = None,
        evaluator: Evaluator | None = None,
        auxiliary_coeff: float = 1.0,
        bfloat16: bool | Literal["auto"] = "auto",
        supervised_networks: SupervisedNetworks | None = None,
        exam: Evaluator | None = None,
        belief_coeff: float | None = None,
        companions: SupervisedNetworks | None = None,
        traced_images: int = 8,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_within(0, traced_images=traced_images)
        self.agent = agent or Agent()
        self.critic = critic or Critic()
        self.critic.build(self.agent.views)
        self.reward = reward or Reward()
        self.episodes = episodes or Episodes()
        self.mixed_precision = bfloat16
        self.evaluator = either("model.evaluator", evaluator, None, "model.exam", exam) or Evaluator()
        self.auxiliary_coeff = either("model.auxiliary_coeff", auxiliary_coeff, 1.0, "model.belief_coeff", belief_coeff)
        self.traced_images = traced_images
        self.results: list[Result] = []
        self.trace_results: list[TraceResult] = []
        self.configured = self.agent.given
        networks = either("model.supervised_networks", supervised_networks, None, "model.companions", companions)
        self.supervised_networks = networks or SupervisedNetworks()
        self.supervised_networks.equip(self.agent)

    @property
    def monitor(self) -> tuple[str, str]:
        """Unless another is set, the whole tracer's F1; the agent's own if no whole image is traced."""
        return self._monitor or ("val/trace_f1" if self._traces_whole_images else "val/f1", "max")

    @monitor.setter
    def monitor(self, monitor: tuple[str, str]) -> None:
        self._monitor = monitor

    @property
    def _traces_whole_images(self) -> bool:
        return self.agent.actions.can_trace and self.traced_images > 0

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the file's agent. Its views, actions and network give way to `configured` ones that its weights fit."""
        self.agent, overruled = take_agent(self.agent, self.configured, self.supervised_networks, contents, source)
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
        self.supervised_networks.prepare(self.agent, scenes, seed)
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
        """The weights of actor and critic, without those of the survey and the linker."""
        others = set(parameters_of(self.agent))
        return [weight for weight in self.parameters() if weight not in others]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Those of the survey and the linker come last, so that a checkpoint of format 1 fits the first ones."""
        return super().configure_optimizers() + self.supervised_networks.optimizers(self.agent, self.learning_rate)

    def auxiliary_losses(self, minibatch: TensorDictBase) -> dict[str, Tensor]:
        """Run the agent once, for all its heads; and the survey and the linker, on examples of their own."""
        outputs = self.agent(minibatch["observation"])
        minibatch["alpha"] = outputs.alpha
        minibatch["beta"] = outputs.beta
        losses = head_losses(outputs, Targets.unpacked(minibatch["answers"], self.agent.dims))
        weighted = {f"loss_{name}": self.auxiliary_coeff * LOSS_WEIGHTS[name] * loss for name, loss in losses.items()}
        return weighted | self.supervised_networks.losses(self.agent)

    def on_fit_start(self) -> None:
        """Choose the precision for this device."""
        self.agent.low_precision = self.uses_bfloat16()
        is_wide = self.critic.network.features >= 256  # in a narrower critic, the casts cost more than they save
        self.critic.low_precision = self.agent.low_precision and is_wide

    def on_fit_end(self) -> None:
        """Leave the agent as tracing will use it."""
        self.agent.low_precision = False

    def on_validation_epoch_start(self) -> None:
        """Forget the last results."""
        self.results = []
        self.trace_results = []

    def validation_step(self, scenes: list[Scene], batch_idx: int) -> None:
        """Score the agent alone on a batch of held-out scenes."""
        self._check_dimensions(scenes)
        self.results += self.evaluator(self.agent, scenes)

    def on_validation_epoch_end(self) -> None:
        """Score the whole tracer, and log the figures over all ranks' scenes."""
        self._trace_whole_images(VALIDATE)
        self._log_scores("val")

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step

    def on_test_epoch_end(self) -> None:
        """Score the whole tracer, and log the figures over all ranks' scenes."""
        self._trace_whole_images(TEST)
        self._log_scores("test")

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
        """A checkpoint of an earlier format may lack a survey, linker or selector. Those stay as equipped."""
        if checkpoint.get("format_version", FORMAT_VERSION) < FORMAT_VERSION:
            prefixes = ("agent.survey.", "agent.linker.", "agent.selector.")
            lacking = {name: weight for name, weight in self.state_dict().items() if name.startswith(prefixes)}
            checkpoint["state_dict"] = lacking | checkpoint["state_dict"]
        super().on_load_checkpoint(checkpoint)

    def _trace_whole_images(self, purpose: int) -> None:
        """Fill `trace_results`, for `VALIDATE` or `TEST`. All ranks must call it together."""
        if not self._traces_whole_images:
            return
        draw = self.trainer.strategy.broadcast(bool(wandb_loggers(self.trainer)))  # only the first rank has that logger
        results = score_tracer(self.agent, self._whole_images(purpose), self.evaluator.tolerance, draw)
        self.trace_results = self._gather(results)
        if self.trainer.is_global_zero:
            warn_of_failures(self.trace_results)

    def _whole_images(self, purpose: int) -> list[HeldOutImage]:
        """This rank's share: of the data module's `whole_images` if it has any, and else of the scenes just scored."""
        trainer: Any = self.trainer
        count = 1 if trainer.fast_dev_run or trainer.sanity_checking else self.traced_images
        if hasattr(trainer.datamodule, "whole_images"):
            return trainer.datamodule.whole_images(purpose, count)
        # Scenes are dealt to the ranks in turn, so the same ones are traced however many ranks there are.
        numbers = [trainer.global_rank + trainer.world_size * index for index in range(len(self.results))]
        all_numbers = sorted(self._gather(numbers))
        chosen = {all_numbers[index] for index in spread_indices(len(all_numbers), count)}
        return [
            image_from_scene(result.scene, f"scene_{number:03}")
            for number, result in zip(numbers, self.results, strict=True)
            if number in chosen
        ]

    def _gather(self, items: list[Any]) -> list[Any]:
        """Every rank's `items`, in one list. All ranks must call it together."""
        ranks = range(self.trainer.world_size)
        return [item for rank in ranks for item in self.trainer.strategy.broadcast(items, src=rank)]

    def _log_scores(self, stage: str) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sync_dist=True.*")  # these figures are reduced already
            for name in ("coverage", "precision", "f1", "error", "length"):
                value = self.mean_over_ranks([getattr(result.score, name) for result in self.results])
                self.log(f"{stage}/{name}", value, prog_bar=name in ("coverage", "error"))
            if self.trace_results:
                for name, value in summarise(self.trace_results).items():
                    self.log(f"{stage}/{name}", value, prog_bar=name == "trace_f1")
                log_table(self.trainer, f"{stage}/traces", [result._asdict() for result in self.trace_results])
            if self.trainer.state.fn == "fit":
                self.log("frames", float(self.frames))
