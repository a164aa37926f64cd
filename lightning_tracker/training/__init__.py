"""Training a tracker with Lightning and TorchRL. Every class here can be subclassed and named in a config."""

from lightning_tracker.training.tracker.critic import Critic
from lightning_tracker.training.tracker.data import SimulatedScenes
from lightning_tracker.training.tracker.episodes import Episodes
from lightning_tracker.training.tracker.evaluator import Evaluator, Exam
from lightning_tracker.training.tracker.labelled import LabelledImages
from lightning_tracker.training.tracker.mixed import MixedScenes
from lightning_tracker.training.tracker.module import Tracker
from lightning_tracker.training.tracker.rewards import Reward
from lightning_tracker.training.tracker.supervised_networks import SupervisedNetworks

Companions = SupervisedNetworks  # its name up to release 0.2

__all__ = [
    "Companions",
    "Critic",
    "Episodes",
    "Evaluator",
    "Exam",
    "LabelledImages",
    "MixedScenes",
    "Reward",
    "SimulatedScenes",
    "SupervisedNetworks",
    "Tracker",
]
