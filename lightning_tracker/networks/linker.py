"""The network that puts a probability on every segment, soma and link of a graph."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from lightning_tracker.errors import check_within
from lightning_tracker.networks.swappable import Swappable

# How many features `tracing.link.features` gives each endpoint and each arc.
ENDPOINT_COLUMNS = 31
ARC_COLUMNS = 30


class Relation(IntEnum):
    """What an arc's first endpoint is to its second: the classes of `LinkerLogits.relation`."""

    UNCONNECTED, PARENT, CHILD, SIBLING = range(4)


class GraphFeatures(NamedTuple):
    """A graph as the linker reads it.

    An endpoint is a segment's end or a soma candidate. An arc is a link in one of its two directions.

    Attributes:
        endpoints: (p, ENDPOINT_COLUMNS).
        arcs: (a, ARC_COLUMNS).
        pairs: (a, 2), each arc's first and second endpoint. The second half are the first half reversed.
        opposite: (p,), the endpoint at the other end of the same segment.
    """

    endpoints: Tensor
    arcs: Tensor
    pairs: Tensor
    opposite: Tensor

    def to(self, device: torch.device) -> Self:
        """The same on `device`."""
        return type(self)(*(table.to(device) for table in self))

    @classmethod
    def joined(cls, graphs: Sequence[Self]) -> Self:
        """Several graphs as one."""
        starts = torch.tensor([0, *(len(graph.endpoints) for graph in graphs)]).cumsum(0).tolist()
        return cls(
            torch.cat([graph.endpoints for graph in graphs]),
            join_arcs([graph.arcs for graph in graphs]),
            join_arcs([graph.pairs + start for graph, start in zip(graphs, starts, strict=False)]),
            torch.cat([graph.opposite + start for graph, start in zip(graphs, starts, strict=False)]),
        )


def join_arcs(tables: Sequence[Tensor]) -> Tensor:
    """Several graphs' rows for their arcs in one table, whose second half is still the first reversed."""
    return torch.cat([table.tensor_split(2)[half] for half in (0, 1) for table in tables])


class LinkerLogits(NamedTuple):
    """Logits for p endpoints and a arcs.

    Attributes:
        real: (p,), of a segment's being a fibre, or a soma candidate's being a soma.
        origin: (p,), of a tree's beginning at the endpoint.
        relation: (a, 4), of each `Relation`.
        onward: (a,), of the second endpoint's continuing the first's fibre.
        same_cell: (a,), of both belonging to one cell.
    """

    real: Tensor
    origin: Tensor
    relation: Tensor
    onward: Tensor
    same_cell: Tensor


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.LayerNorm(width), nn.SiLU(), nn.Linear(width, outputs))


class Linker(Swappable):
    """Passes messages along segments and links, so that each link is judged beside its rivals.

    Args:
        width: the length of the state of each endpoint and arc.
        rounds: how many links far a message travels.
    """

    def __init__(self, width: int = 48, rounds: int = 4) -> None:
        super().__init__()
        check_within(1, width=width)
        check_within(0, rounds=rounds)
        # Model files hold these layers' names, in which a port is an endpoint.
        self.port_input = _perceptron(ENDPOINT_COLUMNS, width, width)
        self.arc_input = _perceptron(ARC_COLUMNS, width, width)
        self.arc_steps = nn.ModuleList(_perceptron(4 * width, width, width) for _ in range(rounds + 1))
        self.port_steps = nn.ModuleList(_perceptron(4 * width, width, width) for _ in range(rounds))
        self.port_output = _perceptron(width, width, 2)
        self.arc_output = _perceptron(width, width, 5)

    def forward(self, graph: GraphFeatures) -> LinkerLogits:
        """The logits for all endpoints and arcs of `graph`."""
        endpoints = self.port_input(graph.endpoints)
        arcs = self.arc_input(graph.arcs)
        tail, head = graph.pairs.T
        links = len(arcs) // 2  # rolling by this many rows puts each arc's reverse in its place
        head_rows = head[:, None].expand_as(arcs)
        for number, arc_step in enumerate(self.arc_steps):
            at_tail = endpoints.index_select(0, tail)
            at_head = endpoints.index_select(0, head)
            arcs = arcs + arc_step(torch.cat([arcs, arcs.roll(links, 0), at_tail, at_head], 1))
            if number < len(self.port_steps):
                maximum = torch.zeros_like(endpoints).scatter_reduce(0, head_rows, arcs, "amax")
                total = torch.zeros_like(endpoints).index_add(0, head, arcs.relu()) / 4
                opposite = endpoints.index_select(0, graph.opposite)
                endpoints = endpoints + self.port_steps[number](torch.cat([endpoints, opposite, maximum, total], 1))

        real, origin = self.port_output(endpoints).unbind(1)
        unconnected, parent, sibling, onward, same_cell = self.arc_output(arcs).unbind(1)
        # What does not depend on the direction is averaged over a link's two arcs, and a segment's two ends.
        unconnected = (unconnected + unconnected.roll(links)) / 2
        sibling = (sibling + sibling.roll(links)) / 2
        same_cell = (same_cell + same_cell.roll(links)) / 2
        relation = torch.stack([unconnected, parent, parent.roll(links), sibling], 1)
        real = (real + real[graph.opposite]) / 2
        return LinkerLogits(real, origin, relation, onward, same_cell)
