"""A selector whose answers are known beforehand, for tests of what is made of them."""

import torch

from lightning_tracker.networks.selector import Selector, SelectorOutputs

REAL, JOINED = 6, 18  # the columns of these probabilities' log-odds, divided by 3


class TrustingSelector(Selector):
    """Repeats the linker. What no link reaches is no part of a clicked cell."""

    def forward(self, forest):
        is_root = forest.parent == torch.arange(len(forest.parent))
        certain = torch.full((len(is_root),), 20.0)
        holds = torch.where(is_root, -certain, 3 * forest.pieces[:, JOINED])
        return SelectorOutputs(holds, 3 * forest.pieces[:, REAL], -certain, certain, -certain)
