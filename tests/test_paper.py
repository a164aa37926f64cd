import numpy as np
import pytest
import torch
import yaml
from drawing import scene_of
from scipy.ndimage import map_coordinates
from tensordict import TensorDict

import lightning_tracker as lt
from lightning_tracker.agent import Agent
from lightning_tracker.agent.paper import PaperActions, PaperNetwork, PaperViews
from lightning_tracker.metrics.calibration import auroc, calibration_error
from lightning_tracker.simulation.paper import PaperAxon
from lightning_tracker.training import Tracker
from lightning_tracker.training.tracker.paper import PaperCritic, PaperEpisodes, PaperReward, tracking_error
from lightning_tracker.training.tracker.scene_batch import SceneBatch

SCENE = scene_of(((50, 4), (50, 40)))


def paper(**options):
    return Tracker(Agent(PaperViews(), PaperActions(), PaperNetwork(), 1), PaperCritic(), agents=1, **options)


def play(*steps, max_steps=200, headed=False, **reward):
    """The outcome of each of `steps` (dy, dx), from the start of a fibre along x."""
    episodes = PaperEpisodes(max_steps, headed=headed)
    env = paper(reward=PaperReward(**reward), episodes=episodes).environment(SceneBatch([SCENE], 0), 0)
    unused = {"log_radius": torch.zeros(1, 1), "on": torch.zeros(1, 1)}
    return [
        env.step(TensorDict({"action": torch.tensor([step]) / 8 + 0.5, **unused}, [1]))["next"][0] for step in steps
    ]


@pytest.mark.parametrize(
    ("steps", "rewards"),
    [
        ([(0, 4), (0, 1)], [1, 1]),  # the mean does not grow with the step's length
        ([(0, 0)], [-1]),
        ([(0.5, 3), (0, 3)], [0.75, 0.5]),  # from 1 down to 0.5, then along at 0.5
        ([(2, 2), (0, 4)], [0.2525, 0]),  # 50 of the 100 points are within a pixel: (50 − 2 × 1225 / 99) / 100
        ([(0, 4), (0, 4), (0, -2), (0, -2), (0, 3)], [1, 1, -1, -1, 1]),  # negative while the count is odd
    ],
)
def test_algorithm_1_on_cases_worked_out_by_hand(steps, rewards):
    assert [outcome["reward"].item() for outcome in play(*steps)] == pytest.approx(rewards, abs=1e-4)


@pytest.mark.parametrize(("headed", "rewards"), [(False, [0.5, -0.5, -1]), (True, [-0.5, 0.5, 1])])
def test_a_first_step_backwards_is_a_reversal_only_if_episodes_are_headed(headed, rewards):
    outcomes = play((0, -1), (0, 1), (0, 4), headed=headed)
    assert [outcome["reward"].item() for outcome in outcomes] == pytest.approx(rewards, abs=1e-4)


def test_the_texts_readings_of_the_reward():
    def rewards(**reading):
        return [outcome["reward"].item() for outcome in play((0, 4), (0, -2), (0, -1), (0, 3), (0, 2), **reading)]

    assert rewards(penalised="reversal") == pytest.approx([1, 1, 1, -1, 1], abs=1e-4)
    assert rewards(integral=True) == pytest.approx([4, -2, -1, 3, 2], abs=1e-3)


def test_the_algorithms_sum_is_a_gain_of_one():
    assert play((0, 4), gain=1)[0]["reward"].item() == pytest.approx(100, abs=1e-2)


def test_an_episode_ends_at_the_far_end_or_the_step_limit():
    assert [outcome["terminated"].item() for outcome in play(*[(0, 4)] * 9)] == [False] * 8 + [True]
    assert [outcome["truncated"].item() for outcome in play((0, 1), (0, 1), max_steps=2)] == [False, True]


def test_views_are_bilinear_zero_padded_and_four_frames_deep():
    last = play((0.5, 1.25), (-0.5, 2))[-1]
    frames = last["observation"].view(4, 3, 11, 11).numpy()
    grid = np.indices((11, 11)) - 5
    for frame, centre in zip(frames, [(50, 7.25), (50.5, 5.25), (50, 4), (50, 4)], strict=True):
        for window, spacing in zip(frame, (1, 2), strict=False):
            places = np.array(centre)[:, None, None] + spacing * grid
            on = places[1] >= 0
            expected = map_coordinates(SCENE.image, places, order=1)
            assert np.corrcoef(window[on], expected[on])[0, 1] > 0.99999
            assert not window[places[1] < -0.5].any()
    assert frames[0, 2, 5:7, 3] == pytest.approx([0.5, 0.5])  # the last position, between two rows
    assert not frames[0, 2, :, 4:].any()
    truth = last["truth"].view(16, 11, 11).numpy()
    assert np.array_equal(truth[:12], frames.reshape(12, 11, 11))
    assert truth[12, :, 7] == pytest.approx(np.eye(11)[5]) and truth[13, 4:6, 7] == pytest.approx([0.5, 0.5])


def test_the_networks_are_those_of_tables_3_and_4():
    model = paper()

    def shapes(*modules):
        return [tuple(weight.shape) for module in modules for weight in module.parameters() if weight.ndim > 1]

    assert shapes(model.agent.body, model.agent.heads.policy) == [(32, 12, 5, 5), (32, 32, 3, 3), (512, 5408), (4, 512)]
    assert shapes(model.critic) == [(32, 16, 5, 5), (32, 32, 3, 3), (512, 5408), (1, 512)]
    with pytest.raises(lt.InputError, match="paper's recipe"):
        lt.trace(SCENE.image, model=model.agent)


def test_the_config_holds_the_published_settings(cli):
    config = yaml.safe_load(cli("fit", "--config", "paper/si-en", "--print_config").out)
    published = dict(agents=32, epochs=10, gamma=0.99, gae_lambda=0.95, clip=0.2, learning_rate=5e-4, weight_decay=3e-4)
    assert published.items() <= config["model"]["init_args"].items()
    assert config["data"]["init_args"]["structure"]["init_args"]["condition"] == "SI-EN"


def test_the_conditions_differ_as_named():
    def measured(condition):
        scene = PaperAxon(condition).scene(0, 1.0)
        assert scene.fibres[0].points.min() > 0 and scene.fibres[0].points.max() < 127
        return map_coordinates(scene.image, scene.fibres[0].points.T).mean(), scene.image[:3].std(), scene.image.sum()

    height, noise, light = measured("SI")
    assert measured("SI-RC")[0] == pytest.approx(height / 2, rel=0.1)
    assert measured("SI-EN")[1] > 2 * noise and measured("SI-W")[2] > 2 * light


def test_only_long_losses_are_left_out_of_the_error():
    assert tracking_error(np.array([1.0] * 5 + [12] * 5)) == 6.5
    assert tracking_error(np.array([1.0] * 5 + [12] * 6 + [7])) == 2


def test_auroc_and_calibration_error_by_hand():
    truth = np.array([False, True, False, True])
    assert auroc(np.array([0.1, 0.4, 0.4, 0.9]), truth) == 3.5 / 4
    assert calibration_error(np.array([0.05, 0.95, 0.95, 1.0]), truth) == pytest.approx((0.05 + abs(2.9 - 2)) / 4)
