"""The benchmark's rows about training."""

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

Row = tuple[str, str, str, str]
GIVE_UP = 240.0  # seconds
QUIET: dict[str, Any] = dict(
    logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False
)
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="lightning.*")


def steps_per_second(config: str, name: str, rollouts: int, *overrides: object) -> float:
    """The median over `rollouts` after the first, which also draws the scenes."""
    length = ("--trainer.max_epochs", 1, "--data.rollouts", rollouts + 1, "--data.held_out", 2, "--data.scenes", 48)
    fit(config, Path(name), *length, "--trainer.log_every_n_steps", 1, *overrides)
    with Path(name, "metrics.csv").open() as file:
        return float(
            np.median([float(row[key]) for row in csv.DictReader(file) if row[key := "train/steps_per_s"]][1:])
        )


def recipes() -> Iterator[Row]:
    """The default recipe against the paper's."""
    default, paper = steps_per_second("axon", "default", 6, *AGENT_ALONE), steps_per_second("paper/si", "paper", 1)
    yield "Training, default recipe", f"{default:,.0f} steps/s", f"the paper's: {paper:,.0f}", f"{default / paper:.0f}×"


def _second_epoch(model: Tracker) -> tuple[float, float]:
    """The seconds of an epoch of `fit`, and of the networks within it. The first also draws the held-out scenes."""
    spent, starts = [0.0], []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start, result = time.perf_counter(), function(*args, **kwargs)
            spent[0] += time.perf_counter() - start
            return result

        return call

    class Stopwatch(Callback):
        def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
            owners = [(model.agent, "forward"), (model.critic, "forward"), (model, "manual_backward")]
            for owner, method in [*owners, *((optimizer, "step") for optimizer in trainer.optimizers)]:
                setattr(owner, method, timed(getattr(owner, method)))

        def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
            spent[0] = 0.0
            starts.append(time.perf_counter())

    trainer = Trainer(max_epochs=2, devices=1, num_sanity_val_steps=0, callbacks=[Stopwatch()], **QUIET)
    trainer.fit(model, SimulatedScenes())
    return time.perf_counter() - starts[-1], spent[0]


def network_share() -> Iterator[Row]:
    """Forward, backward and optimiser against a whole epoch, with its drawing of scenes and its validation."""
    for name, fast in (("default", True), ("float32", False)):
        whole, networks = _second_epoch(
            Tracker(bfloat16="auto" if fast else False, companions=SupervisedNetworks(crops=0, graphs=0))
        )
        yield (
            f"Networks in an epoch, {name}",
            f"{networks:.1f} s",
            f"the whole: {whole:.1f} s",
            f"{networks / whole:.0%}",
        )


def ranks() -> Iterator[Row]:
    """Two processes under DDP against one."""
    one, two = (
        steps_per_second("axon", f"ranks{count}", 8, *AGENT_ALONE, "--trainer.devices", count) for count in (1, 2)
    )
    yield "Training on two ranks", f"{two:,.0f} steps/s", f"one: {one:,.0f}", f"{two / one:.2f}×"


class Race:
    """Times training until 95% coverage and 0.4 px on held-out SI scenes; scoring does not count."""

    def __init__(self) -> None:
        self.scenes = [PaperAxon().scene((1, 0, index), 1.0) for index in range(48)]
        self.seconds, self.reached, self._since = 0.0, False, time.perf_counter()  # drawing training scenes counts

    def over(self, agent: Agent) -> bool:
        """Score `agent`, and say whether to stop."""
        self.seconds += time.perf_counter() - self._since
        coverage, _, _, error, _ = np.mean(
            [result.score for result in PaperEvaluator(max_steps=80)(agent, self.scenes)], axis=0
        )
        self.reached, self._since = coverage >= 95 and error <= 0.4, time.perf_counter()
        return self.reached or self.seconds > GIVE_UP


def _ours(seed: int) -> Race:
    seed_everything(seed, verbose=False)
    model, race = (
        Tracker(
            Agent(network=Network((256, 256))),
            agents=256,
            rollout_steps=8,
            minibatch=256,
            companions=SupervisedNetworks(crops=0, graphs=0),
        ),
        Race(),
    )

    class Referee(Callback):
        def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
            trainer.should_stop = race.over(model.agent)

    trainer = Trainer(max_epochs=50, devices=1, limit_val_batches=0, callbacks=[Referee()], **QUIET)
    trainer.fit(model, SimulatedScenes(PaperAxon(), scenes=48))
    return race


@dataclass
class _Unstopped(Actions):
    can_trace: ClassVar[bool] = False  # SB3's policy has no head for stopping, so the evaluator stops it at the far end


def _theirs(seed: int, batched: bool) -> Race:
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
            seen, reward, terminated, truncated, info = env.step(self.actions)
            last = zip(info["final_obs"], truncated, strict=True)
            return (
                seen,
                reward,
                terminated | truncated,
                [{"terminal_observation": o, "TimeLimit.truncated": t} for o, t in last],
            )

        def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
            return [None] * self.num_envs

        close = set_attr = env_method = env_is_wrapped = get_attr  # type: ignore[assignment]

    class Wrapped(Agent):
        def forward(self, observation: torch.Tensor) -> Outputs:
            mean = model.policy.get_distribution(observation).mode().clamp(-0.999, 0.999) / 2 + 0.5
            return (
                super()
                .forward(observation)
                ._replace(alpha=1e3 * mean, beta=1e3 * (1 - mean), log_radius=0 * mean[:, 0])
            )

    race, settings = Race(), dict[str, Any](batch_size=256, n_epochs=2, gamma=0.9, gae_lambda=0.7, learning_rate=1e-3)
    if batched:
        env = TrackingVectorEnv(256, PaperAxon(), scenes=48)
        envs: VecEnv = Batched(env.num_envs, env.single_observation_space, env.single_action_space)
    else:
        envs = DummyVecEnv([lambda: TrackingGym(structure=PaperAxon(), scenes=6)] * 8)
    layers = {"net_arch": {"pi": [256, 256], "vf": [64, 64]}, "log_std_init": -1, "activation_fn": torch.nn.ReLU}
    model = PPO(
        "MlpPolicy", envs, n_steps=2048 // envs.num_envs, policy_kwargs=layers, seed=seed, device="cpu", **settings
    )
    agent = Wrapped(actions=_Unstopped(), network=Network((1,)))
    while not race.over(agent):
        model.learn(1, reset_num_timesteps=False)
    return race


def against_sb3() -> Iterator[Row]:
    """Both with two layers of 256, the same views, reward, discount and batch; the median of three seeds."""

    def median(run: Callable[[int], Race]) -> tuple[float, str]:
        race = sorted(map(run, range(3)), key=lambda race: race.seconds)[1]
        return race.seconds, f"{race.seconds:.1f} s" if race.reached else f"not in {GIVE_UP:.0f} s"

    ours, shown = median(_ours)
    for name, batched in (("8 `TrackingGym`s", False), ("`TrackingVectorEnv`", True)):
        theirs, other = median(partial(_theirs, batched=batched))
        yield (
            "Time to 95% coverage and 0.4 px on SI",
            shown,
            f"Stable-Baselines3 on {name}: {other}",
            f"{theirs / ours:.1f}× sooner",
        )
