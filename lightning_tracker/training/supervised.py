"""What the LightningModules that train a U-Net share."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_tracker.errors import check_within
from lightning_tracker.io.descriptions import describe
from lightning_tracker.io.models import module_entry, pack_module, package_class_of, save_module
from lightning_tracker.training.optimising import learning_rate_share, make_optimizers, step_optimizers
from lightning_tracker.training.trainable import Trainable
from lightning_tracker.training.transfer import choose_network, is_described_by, transfer_weights

WARM_UP_STEPS = 20


class Supervised(Trainable):
    """Minimises the sum of `losses`, with Muon on the hidden weights, Adam on the rest and an annealed rate.

    Args:
        learning_rate: the greatest learning rate.

    Attributes:
        network: what is trained, and written to the model file.
        network_is_configured: whether the config states its sizes, and so must be corrected if weights have others.
    """

    network: Any
    network_is_configured = False
    max_grad_norm = 5.0  # set by hand

    def __init__(self, learning_rate: float = 6e-3) -> None:
        super().__init__()
        check_within(0, learning_rate=learning_rate)
        self.learning_rate = learning_rate
        self._steps = 0

    def setup(self, stage: str) -> None:
        """Refuse a network that no model file could hold, before any time is spent on it."""
        describe(self.network)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        """The weighted losses of one batch, by name."""
        raise NotImplementedError

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """One optimiser step."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.uses_bfloat16()):
            losses = self.losses(batch)
        total = torch.stack(list(losses.values())).sum()
        rate = self.learning_rate * learning_rate_share(self.trainer, self._steps, WARM_UP_STEPS)
        step_optimizers(self, total, rate, self.max_grad_norm)
        self._steps += 1
        self.log_dict({f"train/loss_{name}": loss for name, loss in losses.items()}, prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon takes the 3 × 3 convolutions that feed a normalisation."""
        hidden = [layer.weight for layer in self.modules() if isinstance(layer, nn.Conv2d) and layer.bias is None]
        return make_optimizers(self.parameters(), hidden, self.learning_rate)

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the file's network, whatever its sizes. A configured subclass stays, and takes the weights that fit."""
        configured = self.network
        base = package_class_of(configured)
        entry = module_entry(self.kind, base, contents, source)
        subclassed = None if type(configured) is base else configured
        network = choose_network(subclassed, base, entry, entry["weights"], source).train()
        transfer_weights(network, entry, entry["weights"], source, "model.network")
        if is_described_by(configured, describe(network)):
            configured.load_state_dict(network.state_dict())
            return
        self.network = network
        if self.network_is_configured or subclassed is not None or type(network) is not base:
            self.overrule(source, {"network": describe(network)})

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
