"""The network that says, for each piece of a forest, whether it belongs to the cell at its root."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from lightning_tracker.errors import check_within
from lightning_tracker.networks.swappable import Swappable

KIND = "selector"

# How many features `tracing.solve.features` gives each piece, and `tracing.solve.spanning` each arc.
PIECE_COLUMNS = 79
ARC_COLUMNS = 9

# The links on a path do not fail independently, so their hazards (−log p) add up as a norm of this order. As a plain
# sum they would lose any fibre that is cut into enough pieces. The selector has learned with it.
HAZARD_NORM = 2


class ForestFeatures(NamedTuple):
    """A forest as the selector reads it. Its n pieces are in an order in which each subtree is one run of rows.

    Attributes:
        pieces: (n, PIECE_COLUMNS).
        parent: (n,), the row of each piece's parent; its own at a root.
        stop: (n,), the row after the last of its subtree.
        root: (n,), the row of its root.
        mass: (n,), its weight in any mean; above 0.
        contacts: (m, 2), pairs of pieces that may be linked, each both ways.
        strength: (m,), the probability of each of those links.
    """

    pieces: Tensor
    parent: Tensor
    stop: Tensor
    root: Tensor
    mass: Tensor
    contacts: Tensor
    strength: Tensor

    @classmethod
    def joined(cls, forests: Sequence[Self]) -> Self:
        """Several forests as one."""
        starts = torch.tensor([0, *(len(forest.pieces) for forest in forests)]).cumsum(0).tolist()

        def join(tables: Sequence[Tensor]) -> Tensor:
            if tables[0].is_floating_point():
                return torch.cat(list(tables))
            return torch.cat([rows + start for rows, start in zip(tables, starts, strict=False)])

        return cls(*map(join, zip(*forests, strict=True)))

    def sum_below(self, values: Tensor) -> Tensor:
        """(n, k), the sum of `values` (n, k) over each piece's subtree."""
        running = nn.functional.pad(values.double().cumsum(0), (0, 0, 1, 0))
        return (running.index_select(0, self.stop) - running[:-1]).to(values.dtype)

    def sum_above(self, values: Tensor) -> Tensor:
        """(n, k), the sum of `values` (n, k) over the path from its root to each piece, both included."""
        changes = nn.functional.pad(values.double(), (0, 0, 0, 1)).index_add(0, self.stop, -values.double())
        return changes[:-1].cumsum(0).to(values.dtype)


class SelectorOutputs(NamedTuple):
    """What the selector says of each of n pieces. All but the last are logits.

    Attributes:
        holds: (n,), that its parent's cell goes on in it. At a root without a click: that it is of a clicked cell.
        real: (n,), that it lies on a fibre that is asked for, given that it holds.
        soma: (n,), that it is a neuron's soma.
        fibrous: (n,), that its image shows fibres at all.
        log_unseen: (n,), the log of the length of its cell that lies near it and in no segment, as a share of its own.
    """

    holds: Tensor
    real: Tensor
    soma: Tensor
    fibrous: Tensor
    log_unseen: Tensor


def log_belonging(forest: ForestFeatures, outputs: SelectorOutputs, is_anchor: Tensor) -> Tensor:
    """(n,), the log-probability that each piece is real and that every link above it holds.

    The roots that are an anchor (n,), such as a click, are taken to hold.
    """
    hazards = -logsigmoid(outputs.holds).masked_fill(is_anchor, 0)
    powers = forest.sum_above(hazards[:, None] ** HAZARD_NORM)[:, 0].clamp(min=1e-12)
    return logsigmoid(outputs.real) - powers ** (1 / HAZARD_NORM)


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.LayerNorm(width), nn.SiLU(), nn.Linear(width, outputs))


class Selector(Swappable):
    """Passes messages up and down each tree, and across its contacts, so that each piece is judged by the whole cell.

    Args:
        width: the length of each piece's state.
        message: the length of what a piece tells the others.
        rounds: how often they tell each other.

    Attributes:
        arc_weights: gives the log-odds that an arc, if it is joined, leads from a parent to its child.
        evidence_factor: the agent's, at which the probabilities are to be taken as they are.
    """

    evidence_factor: Tensor

    def __init__(self, width: int = 32, message: int = 8, rounds: int = 2) -> None:
        super().__init__()
        check_within(1, width=width, message=message)
        check_within(0, rounds=rounds)
        self.arc_weights = nn.Linear(ARC_COLUMNS, 1).requires_grad_(False)
        self.register_buffer("evidence_factor", torch.ones(()))
        self.input = _perceptron(PIECE_COLUMNS, width, width)
        self.messages = nn.ModuleList(nn.Sequential(nn.Linear(width, message), nn.Tanh()) for _ in range(rounds))
        self.steps = nn.ModuleList(_perceptron(width + 5 * message, width, width) for _ in range(rounds))
        self.output = _perceptron(width, width, len(SelectorOutputs._fields))

    def forward(self, forest: ForestFeatures) -> SelectorOutputs:
        """The outputs for all pieces of `forest`."""
        mass = forest.mass[:, None]
        mass_below = forest.sum_below(mass)
        mass_above = forest.sum_above(mass)
        tail, head = forest.contacts.T
        strength = forest.strength[:, None]
        total_strength = torch.ones_like(mass).index_add(0, head, strength)

        state = self.input(forest.pieces)
        for write, step in zip(self.messages, self.steps, strict=True):
            message = write(state)
            from_parent = message.index_select(0, forest.parent)
            from_subtree = forest.sum_below(mass * message) / mass_below
            from_path = forest.sum_above(mass * message) / mass_above
            from_tree = from_subtree.index_select(0, forest.root)
            sent = strength * message.index_select(0, tail)
            from_contacts = torch.zeros_like(message).index_add(0, head, sent) / total_strength
            state = state + step(torch.cat([state, from_parent, from_subtree, from_path, from_tree, from_contacts], 1))
        return SelectorOutputs(*self.output(state).unbind(1))
