"""What a user's corrections ask of a forest, in the graph's own terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.solve.routes import cheapest_path

THROUGH_SOMA_COST = 20.0  # in nats, for a path that takes a soma for a swelling
KNOWN_LINK_COST = 0.02  # in nats, for a link that the forest has already


class SameCell(NamedTuple):
    """That `endpoint` is in the tree of the endpoint `cell`. `rank` settles conflicts, as in `must_link`."""

    endpoint: int
    cell: int
    rank: float


class Constraints(NamedTuple):
    """What corrections ask of a solution. Links that may not be used are taken out of the graph instead.

    Attributes:
        must_link: (links,), above 0 for those that must hold, and up to 1. Where two conflict, the higher wins.
        wanted: the endpoints whose segments may not be pruned.
        same_cell: what belongs to which cell.
        everything: whether all believable trees are asked for, beside those that were clicked.
        somata: the endpoints of the candidates that are somata.
        may_begin: endpoints behind a cut. A tree begins there, unless a link that is likelier than not takes it.
        roots: nodes of the graph. Each tree is rooted at the first of them that it holds.
    """

    must_link: Array
    wanted: Indices = np.empty(0, int)
    same_cell: Sequence[SameCell] = ()
    everything: bool = False
    somata: Indices = np.empty(0, int)
    may_begin: Indices = np.empty(0, int)
    roots: Sequence[int] = ()


def path_to_same_cell(
    graph: Graph, probabilities: Probabilities, known_arcs: Indices, is_soma: Mask, root: int, endpoint: int
) -> Indices:
    """The links by which `endpoint` most probably hangs on the endpoint `root`; none if there is no path."""
    costs = -np.log(probabilities.joined) + KNOWN_LINK_COST
    costs.reshape(2, -1)[:, graph.links_of(known_arcs)] = KNOWN_LINK_COST
    head = graph.arcs[:, 1]
    costs += THROUGH_SOMA_COST * (is_soma[head] & (head != endpoint))
    _, arcs = cheapest_path(graph, probabilities, root, endpoint, costs)
    return graph.links_of(np.array(arcs, int))
