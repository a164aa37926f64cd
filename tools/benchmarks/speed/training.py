"""The rows about training."""

import csv
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import Callback, Trainer, seed_everything

from lightning_tracker.agent import Actions, Agent, Network
from lightning_tracker.agent.heads import Outputs
from lightning_tracker.simulation.paper import PaperAxon
from lightning_tracker.training import SimulatedScenes, SupervisedNetworks, Tracker
from lightning_tracker.training.tracker.paper import PaperEvaluator
from tools.benchmarks.common import AGENT_ALONE, fit
from tools.benchmarks.speed.harness import Row

MAX_RACE_SECONDS = 240.0
QUIET: dict[str, Any] = dict(
    logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False
)
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="lightning.*")


def measure_steps_per_second(config: str, name: str, rollouts: int, *overrides: object) -> float:
    """The median over `rollouts` after the first, which also draws the scenes."""
    length = ("--trainer.max_epochs", 1, "--data.rollouts", rollouts + 1, "--data.held_out", 2, "--data.scenes", 48)
    fit(config, Path(name), *length, "--trainer.log_every_n_steps", 1, *overrides)
    with Path(name, "metrics.csv").open() as file:
        cells = [row["train/steps_per_s"] for row in csv.DictReader(file)]
    rates = [float(cell) for cell in cells if cell]
    return float(np.median(rates[1:]))


def time_recipes() -> Iterator[Row]:
    """The default recipe against the paper's."""
    default = measure_steps_per_second("axon", "default", 6, *AGENT_ALONE)
    paper = measure_steps_per_second("paper/si", "paper", 1)
    yield Row(
        "Training, default recipe", f"{default:,.0f} steps/s", f"the paper's: {paper:,.0f}", f"{default / paper:.0f}×"
    )


class Stopwatch(Callback):
    """Notes the `epoch_start`, and the `network_seconds` since then in forward, backward and the optimisers."""

    epoch_start = 0.0
    network_seconds = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Wrap the methods that are timed."""
        methods = [(pl_module.agent, "forward"), (pl_module.critic, "forward"), (pl_module, "manual_backward")]
        methods += [(optimizer, "step") for optimizer in trainer.optimizers]
        for owner, name in methods:
            setattr(owner, name, self._wrap(getattr(owner, name)))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Start again from 0."""
        self.network_seconds = 0.0
        self.epoch_start = time.perf_counter()

    def _wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            self.network_seconds += time.perf_counter() - start
            return result

        return call


def time_networks() -> Iterator[Row]:
    """Forward, backward and optimiser against a whole epoch, with its drawing of scenes and its validation.

    The second epoch counts, since the first also draws the held-out scenes.
    """
    for name, is_default in (("default", True), ("float32", False)):
        model = Tracker(
            bfloat16="auto" if is_default else False, supervised_networks=SupervisedNetworks(crops=0, graphs=0)
        )
        stopwatch = Stopwatch()
        trainer = Trainer(max_epochs=2, devices=1, num_sanity_val_steps=0, callbacks=[stopwatch], **QUIET)
        trainer.fit(model, SimulatedScenes())
        whole = time.perf_counter() - stopwatch.epoch_start
        networks = stopwatch.network_seconds
        yield Row(
            f"Networks in an epoch, {name}", f"{networks:.1f} s", f"the whole: {whole:.1f} s", f"{networks / whole:.0%}"
        )


def time_ranks() -> Iterator[Row]:
    """Two processes under DDP against one."""
    one, two = (
        measure_steps_per_second("axon", f"ranks{count}", 8, *AGENT_ALONE, "--trainer.devices", count)
        for count in (1, 2)
    )
    yield Row("Training on two ranks", f"{two:,.0f} steps/s", f"one: {one:,.0f}", f"{two / one:.2f}×")


class Race:
    """Times training until 95% coverage and 0.4 px on held-out SI scenes.

    Drawing the training scenes counts, and scoring does not.
    """

    def __init__(self) -> None:
        self.scenes = [PaperAxon().scene((1, 0, index), 1.0) for index in range(48)]
        self.seconds = 0.0
        self.has_reached_goal = False
        self._resumed = time.perf_counter()

    def is_over(self, agent: Agent) -> bool:
        """Score `agent`, and say whether to stop."""
        self.seconds += time.perf_counter() - self._resumed
        scores = [result.score for result in PaperEvaluator(max_steps=80)(agent, self.scenes)]
        coverage, _, _, error, _ = np.mean(scores, axis=0)
        self.has_reached_goal = coverage >= 95 and error <= 0.4
        self._resumed = time.perf_counter()
        return self.has_reached_goal or self.seconds > MAX_RACE_SECONDS

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s" if self.has_reached_goal else f"not in {MAX_RACE_SECONDS:.0f} s"


def _race_tracker(seed: int) -> Race:
    seed_everything(seed, verbose=False)
    model = Tracker(
        Agent(network=Network((256, 256))),
        agents=256,
        rollout_steps=8,
        minibatch=256,
        supervised_networks=SupervisedNetworks(crops=0, graphs=0),
    )
    race = Race()

    class StopAtGoal(Callback):
        def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
            trainer.should_stop = race.is_over(model.agent)

    trainer = Trainer(max_epochs=50, devices=1, limit_val_batches=0, callbacks=[StopAtGoal()], **QUIET)
    trainer.fit(model, SimulatedScenes(PaperAxon(), scenes=48))
    return race


@dataclass
class _ActionsWithoutStop(Actions):
    can_trace: ClassVar[bool] = False  # SB3's policy has no head for stopping, so the evaluator stops it at the far end


def _race_sb3(seed: int, batched: bool) -> Race:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

    from lightning_tracker.training.tracker.gym import TrackingGym, TrackingVectorEnv

    class Batched(VecEnv):
        """Hands SB3 the batched environment, so that it pays no more for a step than we do."""

        def reset(self) -> Any:
            return env.reset(seed=seed)[0]

        def step_async(self, actions: Any) -> None:
            self.actions = actions

        def step_wait(self) -> Any:
            observations, reward, terminated, truncated, info = env.step(self.actions)
            infos = [
                {"terminal_observation": last, "TimeLimit.truncated": is_truncated}
                for last, is_truncated in zip(info["final_obs"], truncated, strict=True)
            ]
            return observations, reward, terminated | truncated, infos

        def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
            return [None] * self.num_envs

        close = set_attr = env_method = env_is_wrapped = get_attr  # type: ignore[assignment]

    class Wrapped(Agent):
        """Lets our evaluator walk with SB3's policy."""

        def forward(self, observation: torch.Tensor) -> Outputs:
            mean = model.policy.get_distribution(observation).mode().clamp(-0.999, 0.999) / 2 + 0.5
            outputs = super().forward(observation)
            return outputs._replace(alpha=1e3 * mean, beta=1e3 * (1 - mean), log_radius=0 * mean[:, 0])

    race = Race()
    settings = dict[str, Any](batch_size=256, n_epochs=2, gamma=0.9, gae_lambda=0.7, learning_rate=1e-3)
    if batched:
        env = TrackingVectorEnv(256, PaperAxon(), scenes=48)
        envs: VecEnv = Batched(env.num_envs, env.single_observation_space, env.single_action_space)
    else:
        envs = DummyVecEnv([lambda: TrackingGym(structure=PaperAxon(), scenes=6)] * 8)
    layers = {"net_arch": {"pi": [256, 256], "vf": [64, 64]}, "log_std_init": -1, "activation_fn": torch.nn.ReLU}
    model = PPO(
        "MlpPolicy", envs, n_steps=2048 // envs.num_envs, policy_kwargs=layers, seed=seed, device="cpu", **settings
    )
    agent = Wrapped(actions=_ActionsWithoutStop(), network=Network((1,)))
    while not race.is_over(agent):
        model.learn(1, reset_num_timesteps=False)
    return race


def time_against_sb3() -> Iterator[Row]:
    """Both with two layers of 256, the same views, reward, discount and batch; the median of three seeds."""

    def run_median(run: Callable[[int], Race]) -> Race:
        return sorted(map(run, range(3)), key=lambda race: race.seconds)[1]

    ours = run_median(_race_tracker)
    for name, batched in (("8 `TrackingGym`s", False), ("`TrackingVectorEnv`", True)):
        theirs = run_median(partial(_race_sb3, batched=batched))
        yield Row(
            "Time to 95% coverage and 0.4 px on SI",
            str(ours),
            f"Stable-Baselines3 on {name}: {theirs}",
            f"{theirs.seconds / ours.seconds:.1f}× sooner",
        )
