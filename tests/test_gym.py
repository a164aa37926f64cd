import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from lightning_tracker.simulation.paper import PaperAxon
from lightning_tracker.training.tracker.gym import TrackingGym, TrackingVectorEnv


@pytest.mark.filterwarnings("ignore:.*infinity.*")
def test_gymnasiums_own_checks():
    check_env(TrackingGym(structure=PaperAxon(), scenes=2), skip_render_check=True)


def test_going_straight_pays_more_than_veering_and_ended_agents_restart():
    env, totals = TrackingVectorEnv(64, PaperAxon(), scenes=4), []
    for aside in (0, 1):
        env.reset(seed=0)
        steps = [env.step(np.tile([0.5, aside], (64, 1))) for _ in range(3)]
        totals.append(sum(reward.sum() for _, reward, *_ in steps))
    seen, _, terminated, truncated, info = steps[1]
    assert totals[0] > totals[1] and terminated.any()
    assert np.array_equal((seen != info["final_obs"]).any(1), terminated | truncated)
