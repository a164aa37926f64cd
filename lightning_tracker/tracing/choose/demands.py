"""What a user's corrections ask of a forest, in the graph's own terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.tracing.choose.routes import cheapest_way
from lightning_tracker.tracing.choose.spanning import Forest
from lightning_tracker.tracing.graph import Graph, Odds

THROUGH_SOMA = 20.0  # in nats, what it costs to take a soma for a swelling on the way
KNOWN = 0.02  # and to follow a link that the forest has already


class Kin(NamedTuple):
    """That a `port` is in the tree of the port `cell`. Its `rank` is as a link's."""

    port: int
    cell: int
    rank: float


class Demands(NamedTuple):
    """Links that may not be used need no place here: they are taken out of the graph.

    Attributes:
        insisted: (links,), above 0 for those that must hold, and up to 1. Where two conflict, the higher wins.
        wanted: the ports whose pieces may not be pruned.
        kin: what belongs to which cell.
        everything: whether all believable trees are asked for, beside those that were clicked.
        estranged: (links,), as `estranged_links` gives them; None if they are yet to be found.
    """

    insisted: Array
    wanted: Indices = np.empty(0, int)
    kin: Sequence[Kin] = ()
    everything: bool = False
    estranged: Mask | None = None


def way_to_kin(graph: Graph, odds: Odds, forest: Forest, is_soma: Mask, kin: Kin) -> Indices:
    """The links by which `kin`'s port most probably hangs on its cell's root; none if there is no way."""
    costs = -np.log(odds.joined) + KNOWN
    costs.reshape(2, -1)[:, forest.arc[forest.arc >= 0] % max(len(graph.links), 1)] = KNOWN
    head = graph.arcs[:, 1]
    costs += THROUGH_SOMA * (is_soma[head] & (head != kin.port))
    arcs = cheapest_way(graph, odds, int(forest.roots()[kin.cell]), kin.port, costs)[1]
    return np.array(arcs, int) % max(len(graph.links), 1)
