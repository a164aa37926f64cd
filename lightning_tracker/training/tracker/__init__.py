"""All that only the tracker's training needs. `module` is the LightningModule that brings it together."""

from lightning_tracker.training.tracker.module import Tracker

__all__ = ["Tracker"]
