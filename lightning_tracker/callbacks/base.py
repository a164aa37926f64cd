"""What the callbacks for a `Tracker` share."""

from typing import Any

from lightning import Callback

from lightning_tracker.errors import InputError


class TrackerCallback(Callback):
    """Refuses any other model before training starts."""

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Check the model."""
        if not hasattr(pl_module, "results"):
            raise InputError(f"The callback {type(self).__name__} is for a Tracker, not a {type(pl_module).__name__}.")
