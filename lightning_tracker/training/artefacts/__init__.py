"""Training the screen, on simulated scenes of every look that are spoilt with artefacts."""

from lightning_tracker.training.artefacts.data import SpoiltScenes
from lightning_tracker.training.artefacts.module import ArtefactModule

__all__ = ["ArtefactModule", "SpoiltScenes"]
