import lightning
import numpy as np
import pytest
import torch
from lightning import Callback, Trainer

from lightning_tracker.agent import Agent, Network
from lightning_tracker.callbacks import Curriculum
from lightning_tracker.simulation import Axon
from lightning_tracker.training import Episodes, SimulatedScenes, SupervisedNetworks, Tracker
from lightning_tracker.training.batches import TEST, VALIDATE
from lightning_tracker.training.muon import orthogonalise

pytestmark = pytest.mark.filterwarnings("ignore:.*transfer_batch_to_device.*")


def small(seed=0, **options):
    lightning.seed_everything(seed, verbose=False)
    defaults = dict(
        agents=32,
        rollout_steps=8,
        minibatch=128,
        bfloat16=False,
        supervised_networks=SupervisedNetworks(crops=0, graphs=0),
        traced_images=0,
    )
    return Tracker(Agent(network=Network((64, 64))), **defaults | options)


def trainer(epochs=1, callbacks=()):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    return Trainer(max_epochs=epochs, callbacks=list(callbacks), accelerator="cpu", num_sanity_val_steps=0, **quiet)


def scenes(**options):
    return SimulatedScenes(Axon(size=96), **dict(scenes=4, rollouts=3, held_out=4) | options)


class Record(Callback):
    def __init__(self, name):
        self.name, self.values = name, []

    def on_train_batch_end(self, trainer, *args):
        self.values.append(trainer.callback_metrics[self.name].item())


def test_advantages_equal_gae_recomputed_by_hand():
    model = small(rollout_steps=24, episodes=Episodes(max_steps=7, linger=2))
    rollout = model.advantages(next(model.rollouts(scenes().training_scenes(0), 0, 1)))
    assert rollout["next", "terminated"].any() and rollout["next", "truncated"].any()
    with torch.no_grad():
        value, after = (model.critic(moment["truth"])[..., 0].numpy() for moment in (rollout, rollout["next"]))
    reward, terminated, done = (rollout["next", key][..., 0].numpy() for key in ("reward", "terminated", "done"))
    expected, carried = np.zeros_like(value), 0
    for t in reversed(range(24)):
        surprise = reward[:, t] + 0.9 * after[:, t] * ~terminated[:, t] - value[:, t]
        expected[:, t] = carried = surprise + 0.9 * 0.7 * ~done[:, t] * carried
    assert rollout["advantage"][..., 0].numpy() == pytest.approx(expected, abs=1e-5)
    assert rollout["value_target"][..., 0].numpy() == pytest.approx(expected + value, abs=1e-5)


def test_training_samples_and_evaluation_takes_the_mean():
    model = small()
    rollout = next(model.rollouts(scenes().training_scenes(0), 0, 1))
    mean = rollout["alpha"] / (rollout["alpha"] + rollout["beta"])
    assert (rollout["action"] - mean).std() > 0.05
    assert torch.allclose(model.agent(rollout["observation"]).mean_action, mean, atol=1e-5)


def test_no_rollout_is_stale():
    first, later = Record("train/first_ratio"), Record("train/kl")
    trainer(2, [first, later]).fit(small(learning_rate=0.02, anneal=False), scenes())
    assert first.values == pytest.approx([1] * 6, abs=1e-4)
    assert max(map(abs, later.values)) > 1e-3  # the policy did move, so a stale rollout would have shown


def test_ppo_alone_learns_to_follow():
    model, reward = small(agents=128, minibatch=256, auxiliary_coeff=0, learning_rate=5e-3), Record("train/reward")
    model.episodes = Episodes(decoys=0, linger=0)
    trainer(1, [reward]).fit(model, scenes(difficulty=0, scenes=24, rollouts=30))
    assert np.mean(reward.values[-3:]) > 0.09 > 2 * reward.values[0]


def test_a_short_run_learns_to_trace_and_to_stop():
    model, data = small(agents=128, minibatch=256, learning_rate=6e-3), scenes(difficulty=0, scenes=40, rollouts=70)
    held_out = [Axon(size=96).scene((9, seed), 0.0) for seed in range(16)]
    before = np.mean([result.score.coverage for result in model.evaluator(model.agent, held_out)])
    trainer().fit(model, data)
    coverage, precision, _, error, length = np.mean(
        [result.score for result in model.evaluator(model.agent, held_out)], 0
    )
    assert before < 60 and coverage > 90 and precision > 90
    assert error < 0.5 and length == pytest.approx(1, abs=0.1)


def test_a_seed_stands_for_one_set_of_weights():
    def weights(seed):
        model = small(seed)
        trainer(2).fit(model, scenes())
        return torch.nn.utils.parameters_to_vector(model.parameters())

    assert torch.equal(weights(1), weights(1))
    assert not torch.equal(weights(1), weights(2))


@pytest.mark.parametrize(("coverage", "levels"), [(0, [0.2, 0.7, 1.0]), (101, [0.2, 0.2, 0.2])])
def test_the_curriculum_rises_only_as_coverage_allows(coverage, levels):
    drawn = []

    class Spy(SimulatedScenes):
        def training_scenes(self, seed):
            made = super().training_scenes(seed)
            drawn.append(max(scene.difficulty for scene in made))
            return made

    run = trainer(3, [Curriculum(0.2, 0.5, coverage)])
    run.fit(small(), Spy(Axon(size=64), scenes=3, rollouts=1, held_out=3))
    assert drawn == pytest.approx(levels)
    run.save_checkpoint("run.ckpt")
    assert torch.load("run.ckpt", weights_only=True)["callbacks"]["Curriculum"] == {"difficulty": levels[-1]}


def test_held_out_scenes_are_fixed_and_apart_from_all_others():
    def prints(made):
        return {scene.image.tobytes() for scene in made}

    validation = prints(scenes().held_out_scenes(VALIDATE))
    lightning.seed_everything(7)
    assert validation == prints(scenes(difficulty=0.1).held_out_scenes(VALIDATE))
    assert not validation & (prints(scenes().held_out_scenes(TEST)) | prints(scenes().training_scenes(0)))


def test_orthogonalising_keeps_directions_and_evens_out_sizes():
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(30, 8))[0], torch.linalg.qr(torch.randn(8, 8))[0]
    result = left.T @ orthogonalise(left * torch.logspace(-1.3, 0, 8) @ right).float() @ right.T
    assert ((result.diag() > 0.6) & (result.diag() < 1.3)).all()
    assert (result - result.diag().diag()).abs().max() < 0.1


def test_a_run_in_python_resumes_into_the_very_agent_that_it_is_given():
    class Own(Network):  # no module holds this class by its name
        pass

    first, second = (
        Tracker(
            Agent(network=Own((16,))),
            supervised_networks=SupervisedNetworks(crops=0, graphs=0),
            agents=8,
            traced_images=0,
        )
        for _ in "12"
    )
    first.agent.evidence_factor, agent = 0.4, second.agent
    run = trainer()
    run.fit(first, scenes(rollouts=1))
    run.save_checkpoint("run.ckpt")
    trainer().fit(second, scenes(rollouts=1), ckpt_path="run.ckpt")
    assert second.agent is agent and agent.evidence_factor == 0.4
    assert torch.equal(agent.body[0].weight, first.agent.body[0].weight)
