"""Training the screen, on simulated scenes of every look that are spoilt with artefacts."""

from lightning_tracker.training.screen.data import SpoiltScenes
from lightning_tracker.training.screen.module import ScreenModule

__all__ = ["ScreenModule", "SpoiltScenes"]
