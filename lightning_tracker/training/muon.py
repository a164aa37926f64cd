"""Muon (Jordan et al. 2024): momentum whose matrix is made nearly orthogonal before it is applied.

Neighbouring samples of a view are strongly correlated, which slows Adam down but not Muon.
`torch.optim.Muon` always multiplies in bfloat16, which most laptop processors can only emulate; hence this one.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_tracker.networks.inference import has_fast_bfloat16

# The published coefficients of the iteration's polynomial, which lift small singular values fastest.
LINEAR, CUBIC, QUINTIC = 3.4445, -4.7750, 2.0315


def orthogonalise(matrix: Tensor, steps: int = 4) -> Tensor:
    """`matrix` with its singular values moved towards 1, by Newton–Schulz iteration."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = (matrix.T if is_tall else matrix) / matrix.norm().clamp(min=1e-12)
    wide = wide.bfloat16() if has_fast_bfloat16(matrix.device) else wide
    for _ in range(steps):
        gram = wide @ wide.T
        higher_terms = torch.addmm(gram, gram, gram, beta=CUBIC, alpha=QUINTIC)
        wide = torch.addmm(wide, higher_terms, wide, beta=LINEAR)
    return wide.T if is_tall else wide


class Muon(torch.optim.Optimizer):
    """For hidden layers' weights. Updates are scaled to the size of Adam's, so the two share a learning rate."""

    def __init__(self, params: Iterable[Tensor], lr: float, momentum: float = 0.9, weight_decay: float = 0.02) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters that have a gradient."""
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is None:
                        continue
                    if not self.state[weight]:
                        self.state[weight]["momentum"] = torch.zeros_like(weight)
                    momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - group["momentum"])
                    update = orthogonalise(weight.grad.lerp(momentum, group["momentum"]).flatten(1))
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * 0.2 * max(update.shape) ** 0.5)
        return loss
