"""Training the artefact network, on simulated scenes of every polarity with artefacts added."""

from lightning_tracker.training.artefacts.data import SpoiltScenes
from lightning_tracker.training.artefacts.module import ArtefactModule

__all__ = ["ArtefactModule", "SpoiltScenes"]
