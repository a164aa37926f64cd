import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from drawing import scene_of
from tensordict import TensorDict
from torchrl.envs.utils import check_env_specs

from lightning_tracker.agent import Actions, Agent
from lightning_tracker.agent.heads import spokes
from lightning_tracker.simulation import Axon
from lightning_tracker.training import Episodes, Reward, Tracker
from lightning_tracker.training.tracker.auxiliary import Targets, compute_targets
from lightning_tracker.training.tracker.scene_batch import SceneBatch

ALONG_X = ((50, 10), (50, 90))


def placed(scene, position, node, direction=1, heading=(0, 1), **options):
    """An environment with one agent at `position`, whose actions span 0 to 4 px ahead and ±4 px aside."""
    agent = Agent(actions=Actions(ahead=(0, 4), aside=4, inertia=1, adaptation=0))
    env = Tracker(agent, agents=1, **options).environment(SceneBatch([scene], 0), 0)
    whole, real = torch.tensor([[0], [node]]), torch.tensor([[position], [heading]]).float()
    env.now = Episodes.at(
        env.scene_batch, agent, *whole, torch.tensor([1.0 * direction]), *real, torch.ones(1), torch.tensor([True])
    )
    return env


def step(env, ahead, aside=0.0, on=5.0):
    action = {"action": torch.tensor([[ahead / 4, 0.5 + aside / 8]]), "log_radius": torch.zeros(1, 1)}
    return env.step(TensorDict(action | {"on": torch.full((1, 1), on)}, [1]))["next"]


def test_specs():
    check_env_specs(Tracker(agents=6).environment(SceneBatch([Axon().scene(s, 1.0) for s in range(3)], 0), 0))


@pytest.mark.parametrize(
    ("direction", "ahead", "aside", "expected"),
    [(1, 3, 0, 3), (1, 2.5, 1, 2.5 / math.e - 0.1), (1, 0, -2, -0.2), (-1, 2, 0, -2)],
)
def test_reward_is_progress_discounted_by_distance(direction, ahead, aside, expected):
    env = placed(scene_of(ALONG_X), (50, 30.25), 20, direction, reward=Reward(gain=1))
    assert step(env, ahead, aside)["reward"].item() == pytest.approx(expected, abs=1e-4)


def test_a_lost_agent_earns_nothing_more_and_is_terminated_not_truncated():
    env = placed(scene_of(ALONG_X), (50, 30), 20, episodes=Episodes(linger=2))
    step(env, 1, 4)
    back, last = step(env, 2, -4), step(env, 2)
    assert back["reward"].item() == last["reward"].item() == 0
    assert not back["done"].item()
    assert last["terminated"].item() and not last["truncated"].item()


def test_the_step_limit_and_the_images_edge_truncate():
    env = placed(scene_of(ALONG_X), (50, 30), 20, episodes=Episodes(max_steps=2))
    assert [step(env, 2)["truncated"].item() for _ in range(2)] == [False, True]
    leaving = step(placed(scene_of(((50, 10), (50, 110))), (50, 98), 88), 3)
    assert leaving["truncated"].item() and not leaving["terminated"].item()


def named_answers(env):
    targets = Targets.unpacked(compute_targets(env.scene_batch, env.now).packed(), 2)
    return {name: values[0].numpy() for name, values in targets._asdict().items()}


def test_answers_beside_a_fibre_and_past_its_tip():
    env = placed(scene_of(ALONG_X, radius=1.2), (51, 87), 77)
    beside = named_answers(env)
    assert (beside["on"], beside["ended"]) == (1, 0)
    assert beside["offset"] == pytest.approx([0, -1], abs=1e-5)
    assert beside["tangent"] == pytest.approx([1, 0], abs=1e-5)
    assert beside["log_radius"] == pytest.approx(math.log(1.2))
    step(env, 3, -1), step(env, 2.5)
    past = named_answers(env)
    assert (past["on"], past["ended"]) == (0, 1)
    assert past["offset"] == pytest.approx([-2.5, 0], abs=1e-5)


@pytest.mark.parametrize("parent", [0, None])
def test_spokes_tell_a_branch_from_another_fibre(parent):
    scene = scene_of(ALONG_X, ((50, 50), (80, 50)), parents=[None, parent])
    found = named_answers(placed(scene, (50, 50), 40))
    ends = spokes(2, torch.device("cpu")).numpy()
    assert np.array_equal(found["neighbour"] > 0, (np.abs(ends[:, 0]) < 1) & (ends[:, 1] > 0))
    assert (found["same_cell"][found["neighbour"] > 0] == (parent is not None)).all()


def test_a_route_runs_from_a_branch_on_along_the_trunk():
    scene_batch = SceneBatch([scene_of(ALONG_X, ((50, 50), (68, 74)), parents=[None, 0])], 0)
    tip = torch.tensor([len(scene_batch.points) - 1.0])
    assert scene_batch.walk(tip, torch.tensor([[0.0, -30, -45]]))[0].numpy() == pytest.approx(
        np.array([[68, 74], [50, 50], [50, 35]]), abs=1e-4
    )


def test_the_actor_is_blind_to_the_truth():
    scene = scene_of(ALONG_X)
    elsewhere = replace(scene, fibres=scene_of(((48, 10), (53, 90)), radius=2.0).fibres)
    right, wrong = (step(placed(s, (50, 30), 20), 2) for s in (scene, elsewhere))
    assert torch.equal(right["observation"], wrong["observation"])
    assert not torch.equal(right["truth"], wrong["truth"])
    tracker = Tracker()
    assert tracker.actor().in_keys == ["observation"]
    assert not set(tracker.agent.parameters()) & set(tracker.critic.parameters())
