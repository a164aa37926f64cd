"""What the LightningModules that train a U-Net share."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_tracker.errors import check_within
from lightning_tracker.io.models import pack_module, save_module, unpack_module
from lightning_tracker.training.optimising import descend, optimizers_for, pace
from lightning_tracker.training.trainable import Trainable


class Supervised(Trainable):
    """Minimises the sum of `losses`, with Muon on the hidden weights, Adam on the rest and an annealed rate.

    Args:
        learning_rate: the greatest learning rate.
    """

    network: Any
    max_grad_norm = 5.0  # set by hand

    def __init__(self, learning_rate: float = 6e-3) -> None:
        super().__init__()
        check_within(0, learning_rate=learning_rate)
        self.learning_rate, self._steps = learning_rate, 0

    def losses(self, batch: Any) -> dict[str, Tensor]:
        """The weighted losses of one batch, by name."""
        raise NotImplementedError

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """One optimiser step."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.uses_bfloat16()):
            losses = self.losses(batch)
        descend(
            self,
            torch.stack(list(losses.values())).sum(),
            self.learning_rate * pace(self.trainer, self._steps, 20),
            self.max_grad_norm,
        )
        self._steps += 1
        self.log_dict({f"train/loss_{name}": loss for name, loss in losses.items()}, prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon takes the 3 × 3 convolutions that feed a normalisation."""
        hidden = [layer.weight for layer in self.modules() if isinstance(layer, nn.Conv2d) and layer.bias is None]
        return optimizers_for(self.parameters(), hidden, self.learning_rate)

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the network, whatever its sizes."""
        stored = unpack_module(self.kind, type(self.network), contents, source).train()
        if stored.init_args == self.network.init_args:
            self.network.load_state_dict(stored.state_dict())
        else:
            self.network = stored

    def save_weights(self, path: Path) -> None:
        """Write the network as a model file."""
        save_module(self.kind, self.network, path)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the network in the form of a model file."""
        checkpoint.update(pack_module(self.kind, self.network), steps=self._steps)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the schedule."""
        super().on_load_checkpoint(checkpoint)
        self._steps = checkpoint["steps"]
