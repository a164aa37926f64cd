"""Temporal ensembling: uncharted sections learn from the network's own recent predictions."""

from typing import Any

import torch
from lightning import Callback
from torch import Tensor

from lightning_tracker.bundles.api import predict_section
from lightning_tracker.errors import InputError


class TemporalEnsembling(Callback):
    """After pre-training, gives each uncharted section the thresholded mean of the last epochs' predictions.

    As in the paper, the pre-trained network's prediction serves for the first `memory` epochs after that.

    Args:
        pretraining: the epochs on charted sections alone.
        memory: how many epochs' predictions are averaged.
        threshold: on their mean.

    Attributes:
        history: for each remembered epoch, oldest first, each uncharted section's probabilities from 0 to 255.
    """

    def __init__(self, pretraining: int = 6, memory: int = 3, threshold: float = 0.4) -> None:
        if pretraining < 1 or memory < 1:
            raise InputError("Temporal ensembling needs at least one epoch of pre-training and one of memory.")
        self.pretraining = pretraining
        self.memory = memory
        self.threshold = threshold
        self.history: list[list[Tensor]] = []

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Refuse data of another kind."""
        if stage == "fit" and not hasattr(trainer.datamodule, "uncharted"):
            raise InputError("The callback TemporalEnsembling is for the data of the config bundles.")

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        """Predict with the network as the last epoch left it, and hand the data module its guessed charts."""
        epochs_since_pretraining = trainer.current_epoch - self.pretraining
        if epochs_since_pretraining < 0:
            return
        uncharted = trainer.datamodule.uncharted
        network = pl_module.network.eval()
        probabilities = (predict_section(network, sample.section).probability for sample in uncharted)
        latest = [torch.from_numpy(255 * probability).round().byte() for probability in probabilities]
        network.train()
        self.history = [*self.history, latest][-self.memory :]
        used = self.history if epochs_since_pretraining >= self.memory else self.history[:1]
        for sample, predictions in zip(uncharted, zip(*used, strict=True), strict=True):
            sample.chart = (torch.stack(predictions).float().mean(0) > 255 * self.threshold).numpy()

    def state_dict(self) -> dict[str, Any]:
        """What goes into the checkpoint."""
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on with the checkpoint's predictions."""
        self.history = [[prediction.cpu() for prediction in epoch] for epoch in state_dict["history"]]
