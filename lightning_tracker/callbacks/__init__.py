"""Lightning callbacks."""

from lightning_tracker.callbacks.curriculum import Curriculum
from lightning_tracker.callbacks.figures import Overlays

__all__ = ["Curriculum", "Overlays"]
