"""What a user's corrections ask of a forest, in the graph's own terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.solve.routes import cheapest_path
from lightning_tracker.tracing.solve.spanning import Forest

THROUGH_SOMA = 20.0  # in nats, what it costs to take a soma for a swelling on the way
KNOWN = 0.02  # and to follow a link that the forest has already


class SameCell(NamedTuple):
    """That a `endpoint` is in the tree of the endpoint `cell`. Its `rank` is as a link's."""

    endpoint: int
    cell: int
    rank: float


class Constraints(NamedTuple):
    """Links that may not be used need no place here: they are taken out of the graph.

    Attributes:
        must_link: (links,), above 0 for those that must hold, and up to 1. Where two conflict, the higher wins.
        wanted: the endpoints whose pieces may not be pruned.
        same_cell: what belongs to which cell.
        everything: whether all believable trees are asked for, beside those that were clicked.
        in_other_cell: (links,), as `links_between_cells` gives them; None if they are yet to be found.
        roots: nodes of the graph. Each tree is rooted at the first of them that it holds.
    """

    must_link: Array
    wanted: Indices = np.empty(0, int)
    same_cell: Sequence[SameCell] = ()
    everything: bool = False
    in_other_cell: Mask | None = None
    roots: Sequence[int] = ()


def path_to_same_cell(
    graph: Graph, probabilities: Probabilities, forest: Forest, is_soma: Mask, same_cell: SameCell
) -> Indices:
    """The links by which `same_cell`'s endpoint most probably hangs on its cell's root; none if there is no way."""
    costs = -np.log(probabilities.joined) + KNOWN
    costs.reshape(2, -1)[:, forest.arc[forest.arc >= 0] % max(len(graph.links), 1)] = KNOWN
    head = graph.arcs[:, 1]
    costs += THROUGH_SOMA * (is_soma[head] & (head != same_cell.endpoint))
    arcs = cheapest_path(graph, probabilities, int(forest.roots()[same_cell.cell]), same_cell.endpoint, costs)[1]
    return np.array(arcs, int) % max(len(graph.links), 1)
