"""Manual optimisation, as all the project's LightningModules do it."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn

from lightning_tracker.errors import InputError
from lightning_tracker.training.muon import Muon

DECAY_SHARE = 0.8  # the last share of a run, over which the rate falls; set by hand, on the simulator


def make_optimizers(
    weights: Iterable[Tensor], hidden: Sequence[Tensor], rate: float, weight_decay: float = 0.0
) -> list[torch.optim.Optimizer]:
    """Muon for the `hidden` weights, if there are any, and Adam for the rest of `weights`."""
    for_muon = set(hidden)
    rest = [weight for weight in weights if weight.requires_grad and weight not in for_muon]
    adam = torch.optim.Adam(rest, rate, (0.9, 0.99), weight_decay=weight_decay, fused=True)
    return [adam, Muon(hidden, rate)] if hidden else [adam]


def learning_rate_share(trainer: Trainer, done: int, warm_up: int) -> float:
    """The share of the greatest learning rate after `done` batches: it rises, holds, and falls to 0 at the end."""
    if not trainer.max_epochs or trainer.max_epochs < 0:
        return 1.0
    total = trainer.max_epochs * trainer.num_training_batches
    rising = (done + 1) / min(warm_up, total)
    falling = (1 - done / total) / DECAY_SHARE
    return max(0.0, min(1.0, rising, falling))


def step_optimizers(module: LightningModule, loss: Tensor, rate: float, max_norm: float) -> Tensor:
    """Step all of `module`'s optimisers on `loss` at `rate`, and return the gradient's norm before clipping."""
    module.zero_grad()
    module.manual_backward(loss)
    norm = nn.utils.clip_grad_norm_(module.parameters(), max_norm, foreach=True)
    # Gradients are averaged over the ranks, so all of them see this and stop together.
    if not torch.isfinite(norm):
        raise InputError(
            f"The loss stopped being finite in epoch {module.current_epoch}. The last checkpoint is intact;"
            " lower model.learning_rate, and check your data and subclasses for NaN."
        )
    wrapped: Any = module.optimizers()
    for optimizer in wrapped if isinstance(wrapped, list) else [wrapped]:
        group = optimizer.optimizer.param_groups[0]
        group["lr"] = rate * group.get("share", 1.0)
        optimizer.step()
    return norm
