"""Clipped PPO as a LightningModule. What is learned is left to the subclass."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from tensordict import TensorDictBase
from tensordict.nn import ProbabilisticTensorDictModule, TensorDictModule, TensorDictSequential
from torch import Tensor, nn
from torchrl.collectors import Collector
from torchrl.envs import EnvBase, ExplorationType
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from lightning_tracker.errors import check_positive, check_within
from lightning_tracker.training.optimising import learning_rate_share, make_optimizers, step_optimizers
from lightning_tracker.training.trainable import Trainable

LEARNING_RATE = 3e-3  # like the other defaults of `PPO`, set by hand on the simulator
WARM_UP_ROLLOUTS = 8
LOGGED_NAMES = {"kl_approx": "kl", "loss_objective": "loss_policy"}  # of TorchRL's terms
UNLOGGED_TERMS = ("ESS", "max_ratio", "mean_ratio")


class PPO(Trainable):
    """One training step is one rollout: advantages, then a few epochs of minibatches.

    Args:
        agents: how many agents step together, on each rank.
        rollout_steps: the steps that each takes between two updates.
        whole_episodes: whether each rollout starts afresh and only each agent's first episode in it is used.
        epochs: passes over a rollout.
        minibatch: frames in one optimiser step.
        gamma: the discount.
        gae_lambda: the λ of generalised advantage estimation.
        clip: how far the probability ratio may move from 1.
        policy_coeff: the weight of the clipped objective.
        entropy_coeff: the weight of the entropy bonus, relative to the clipped objective.
        critic_coeff: the weight of the value loss.
        learning_rate: the greatest learning rate.
        muon: whether the actor's hidden layers learn by Muon; all else learns by Adam.
        weight_decay: Adam's L2 penalty.
        anneal: whether the rate warms up and then falls to 0 by the last epoch.
        max_grad_norm: gradients are clipped to this norm.
    """

    critic: nn.Module

    def __init__(
        self,
        agents: int = 512,
        rollout_steps: int = 16,
        whole_episodes: bool = False,
        epochs: int = 1,
        minibatch: int = 2048,
        gamma: float = 0.9,
        gae_lambda: float = 0.7,
        clip: float = 0.2,
        policy_coeff: float = 0.3,
        entropy_coeff: float = 0.0,
        critic_coeff: float = 0.5,
        learning_rate: float = LEARNING_RATE,
        muon: bool = True,
        weight_decay: float = 0.0,
        anneal: bool = True,
        max_grad_norm: float = 2.0,
    ) -> None:
        super().__init__()
        check_within(1, agents=agents, rollout_steps=rollout_steps, epochs=epochs, minibatch=minibatch)
        check_within(0, 1, gamma=gamma, gae_lambda=gae_lambda, clip=clip)
        check_within(0, learning_rate=learning_rate, weight_decay=weight_decay)
        check_within(0, policy_coeff=policy_coeff, critic_coeff=critic_coeff)
        check_positive(max_grad_norm=max_grad_norm)
        self.agents = agents
        self.rollout_steps = rollout_steps
        self.whole_episodes = whole_episodes
        self.epochs = epochs
        self.minibatch = minibatch
        self.gamma = gamma
        self.gae_lambda = gae_lambda
        self.clip = clip
        self.policy_coeff = policy_coeff
        self.entropy_coeff = entropy_coeff
        self.critic_coeff = critic_coeff
        self.learning_rate = learning_rate
        self.muon = muon
        self.weight_decay = weight_decay
        self.anneal = anneal
        self.max_grad_norm = max_grad_norm
        self.frames = self._rollouts = 0
        self._clock = time.perf_counter()

    def actor(self) -> TensorDictModule:
        """From observations to the parameters of the action's distribution."""
        raise NotImplementedError

    def sampler(self) -> ProbabilisticTensorDictModule:
        """From those parameters to an `action` and its log-probability."""
        raise NotImplementedError

    def hidden_weights(self) -> list[nn.Parameter]:
        """The weights that Muon may take."""
        raise NotImplementedError

    def own_weights(self) -> list[nn.Parameter]:
        """The weights of actor and critic."""
        return list(self.parameters())

    def auxiliary_losses(self, minibatch: TensorDictBase) -> dict[str, Tensor]:
        """Write the current parameters into `minibatch`, and return any further losses, already weighted."""
        self.actor()(minibatch)
        return {}

    def rehearse(self, minibatch: TensorDictBase) -> dict[str, Tensor]:
        """The name of `auxiliary_losses` up to release 0.2. The update calls this, so either may be overridden."""
        return self.auxiliary_losses(minibatch)

    def collect(self, env: EnvBase, rollouts: int) -> Iterator[TensorDictBase]:
        """Rollouts (agents, rollout_steps) of the current policy, each made only when it is asked for."""
        collector = Collector(
            env,
            TensorDictSequential(self.actor(), self.sampler()),
            frames_per_batch=self.agents * self.rollout_steps,
            exploration_type=ExplorationType.RANDOM,
            reset_at_each_iter=self.whole_episodes,
            trust_policy=True,
            track_traj_ids=False,
            auto_register_policy_transforms=False,
            use_buffers=False,
        )
        try:
            for _, rollout in zip(range(rollouts), collector, strict=False):
                yield rollout
        finally:
            collector.shutdown()

    def advantages(self, rollout: TensorDictBase) -> TensorDictBase:
        """Add `advantage` and `value_target` to a `rollout` (agents, time) that still has its time axis."""
        estimator = GAE(
            gamma=self.gamma, lmbda=self.gae_lambda, value_network=None, vectorized=False, device=self.device
        )
        with torch.no_grad():
            for moment in (rollout, rollout["next"]):
                moment["state_value"] = self.critic(moment["truth"])
            return estimator(rollout)

    def objective(self) -> Callable[[TensorDictBase], TensorDictBase]:
        """TorchRL's loss. It reads the parameters that `auxiliary_losses` wrote, so the actor runs only once."""
        return ClipPPOLoss(
            self.sampler(),
            TensorDictModule(self.critic, ["truth"], ["state_value"]),
            clip_epsilon=self.clip,
            entropy_coeff=self.entropy_coeff,
            critic_coeff=self.critic_coeff,
            normalize_advantage=True,
            functional=False,
            device=self.device,
        )

    def training_step(self, rollout: TensorDictBase, batch_idx: int) -> None:
        """Update actor and critic from one rollout."""
        rate = self.learning_rate * (
            learning_rate_share(self.trainer, self._rollouts, WARM_UP_ROLLOUTS) if self.anneal else 1
        )
        frames = self.advantages(rollout).exclude("next")
        rewards = rollout["next", "reward"]
        if self.whole_episodes:
            done = rollout["next", "done"][..., 0].long()
            in_first_episode = done.cumsum(1) == done
            frames = frames[in_first_episode]
            rewards = rewards[in_first_episode]
        else:
            frames = frames.reshape(-1)
            rewards = rewards.flatten(0, 1)
        objective = self.objective()
        history = defaultdict(list)
        for _ in range(self.epochs):
            for index in torch.randperm(len(frames), device=self.device).split(self.minibatch):
                minibatch = frames[index]
                auxiliary = self.rehearse(minibatch)
                terms = objective(minibatch)
                policy_loss = self.policy_coeff * (terms["loss_objective"] + terms["loss_entropy"])
                loss = policy_loss + terms["loss_critic"] + sum(auxiliary.values())
                norm = step_optimizers(self, loss, rate, self.max_grad_norm)
                figures = dict(terms.items()) | auxiliary | {"loss": loss, "grad_norm": norm}
                for name, value in figures.items():
                    history[name].append(value.detach())
        self._log_update(rewards, history, rate)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam, and Muon if it is asked for; `training_step` sets their rate."""
        hidden = self.hidden_weights() if self.muon else []
        return make_optimizers(self.own_weights(), hidden, self.learning_rate, self.weight_decay)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Rollouts are made on the device, and held-out scenes are moved there by whoever uses them."""
        return batch

    def on_train_start(self) -> None:
        """Start the clock for steps/s."""
        self._clock = time.perf_counter()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the frame count."""
        checkpoint["frames"] = self.frames
        checkpoint["rollouts"] = self._rollouts

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the frame count."""
        super().on_load_checkpoint(checkpoint)
        self.frames = checkpoint["frames"]
        self._rollouts = checkpoint["rollouts"]

    def _log_update(self, rewards: Tensor, history: dict[str, list[Any]], rate: float) -> None:
        """Count and log one rollout: its `rewards` (frames, 1), and each figure's `history` over its minibatches."""
        now = time.perf_counter()
        frames = len(rewards) * self.trainer.world_size
        speed = frames / (now - self._clock)
        self._clock = now
        self.frames += frames
        self._rollouts += 1
        figures: dict[str, Tensor | float] = {
            f"train/{LOGGED_NAMES.get(name, name)}": torch.stack(values).mean()
            for name, values in history.items()
            if name not in UNLOGGED_TERMS
        }
        if "max_ratio" in history:
            figures["train/first_ratio"] = history["max_ratio"][0]
        figures["train/reward"] = rewards.mean()
        self.log_dict(figures | {"train/learning_rate": rate, "frames": float(self.frames)}, batch_size=1)
        self.log("train/steps_per_s", speed, prog_bar=True, batch_size=1)
