"""Lightning callbacks."""

from lightning_tracker.callbacks.curriculum import Curriculum
from lightning_tracker.callbacks.figures import Overlays
from lightning_tracker.callbacks.finetune import FineTune

__all__ = ["Curriculum", "FineTune", "Overlays"]
