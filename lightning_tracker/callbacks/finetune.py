"""Starting from a trained model."""

import warnings
from typing import Any

from lightning_tracker._moved import either, old_name_of
from lightning_tracker.callbacks.base import TrackerCallback
from lightning_tracker.errors import InputError, TracingWarning, check_within
from lightning_tracker.training.ppo import LEARNING_RATE
from lightning_tracker.training.tracker.labelled import measure_radii


class FineTune(TrackerCallback):
    """Trains on from the agent of a bundled model, model file or checkpoint. Optimiser and critic start afresh.

    Args:
        weights: where to start; `--weights` on the command line takes its place.
        learning_rate: replaces the model's own.
        simulated: the share of each epoch's scenes that is simulated, against forgetting.
        freeze: how many of the body's layers, from the input on, stay as they are.
        unfreeze_at: the epoch from which they learn after all; null for never.
        measure_radii: replace the labels' radii, which are often placeholders, by the starting model's estimates.
        evidence_factor: the agent's `evidence_factor` after learning from complete labels.
        caution: release 0.1's name for `evidence_factor`.
    """

    caution = old_name_of("evidence_factor")

    def __init__(
        self,
        weights: str = "axon",
        learning_rate: float = 2e-3,
        simulated: float = 0.15,
        freeze: int = 0,
        unfreeze_at: int | None = None,
        measure_radii: bool = True,
        evidence_factor: float = 0.45,
        caution: float | None = None,
    ) -> None:
        if not 0 <= simulated < 1:
            raise InputError(f"The share of simulated scenes must be at least 0 and below 1, not {simulated}.")
        check_within(0, learning_rate=learning_rate, freeze=freeze)
        self.weights = weights
        self.learning_rate = learning_rate
        self.simulated = simulated
        self.evidence_factor = either("evidence_factor", evidence_factor, 0.45, "caution", caution)
        self.freeze = freeze
        self.unfreeze_at = unfreeze_at
        self.measure_radii = measure_radii

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Load the weights. Lightning restores a checkpoint after this, so a resumed run keeps its own."""
        super().setup(trainer, pl_module, stage)
        if pl_module.loaded_from is None:
            pl_module.load_weights(self.weights)
        if stage == "fit" and pl_module.learning_rate not in (LEARNING_RATE, self.learning_rate):
            message = f"FineTune's learning_rate of {self.learning_rate:g} replaces the model's; set that one instead."
            warnings.warn(message, TracingWarning, stacklevel=2)
        pl_module.learning_rate = self.learning_rate
        if stage == "fit" and hasattr(trainer.datamodule, "training_images"):
            self._prepare_labelled_images(trainer.datamodule, pl_module)

    def _prepare_labelled_images(self, data: Any, pl_module: Any) -> None:
        agent = pl_module.agent
        data.simulated = self.simulated
        if data.complete:
            agent.evidence_factor = self.evidence_factor
        for scene in data.training_images:
            if scene.image.ndim != agent.dims:
                raise InputError(
                    f"{pl_module.loaded_from} traces in {agent.dims}D, and the images do not fit that."
                    " Choose other --weights, or project stacks with --data.project true."
                )
            if self.measure_radii:
                measure_radii(agent, scene)

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Any) -> None:
        """Freeze by dropping gradients: DDP only ever synchronises the weights that could learn at the start."""
        if self.unfreeze_at is None or trainer.current_epoch < self.unfreeze_at:
            layers = 0
            for weight in pl_module.agent.body.parameters():
                if weight.ndim > 1:  # each layer begins with its matrix
                    layers += 1
                if layers <= self.freeze:
                    weight.grad = None
