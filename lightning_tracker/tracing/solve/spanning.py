"""The most probable way to put every segment and soma candidate of a graph into some tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.special import logit

from lightning_tracker.geometry import Array, Indices, Mask, find_roots, is_in_box
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.solve.arborescence import best_arborescence
from lightning_tracker.tracing.solve.clicks import MAX_TIP_DISTANCE, Click
from lightning_tracker.tracing.solve.clustering import clusters_of

# All are log-odds, or factors on them. The linker's probabilities on neighbouring links are not independent, and its
# scenes are small and so full of beginnings. These correct for both, and were set on the sets of docs/results.md.
CERTAIN = 1e3  # a weight that no sum of the others can rival
CONTRARY = 0.5  # the credit that a link keeps when it is taken against its likely direction
SAME_CELL_WEIGHT = 0.3  # the weight of being one cell, beside that of being connected
OTHER_CELL_COST = 3.0  # the cost of a link between two cells' clusters
LOOSE = 9.0  # the cost of a tree's beginning within the image, with no soma
ENTERING = 3.5  # and at its edge
SOMA_SLOPE, SOMA_OFFSET = 5.0, -4.0  # from a soma candidate's log-odds of being a soma to those of its being a root
CLICKED = 4.0  # the least log-odds of a beginning that was clicked
EDGE = 6.0  # pixels within which an end is at the image's edge


@dataclass
class Forest:
    """Trees of pieces: segments and soma candidates, each named by the endpoint through which it is entered.

    Attributes:
        order: (pieces,), those endpoints, parents first.
        piece: (endpoints,), the piece of each endpoint.
        arc: (endpoints,), the arc that enters; −1 at a root, and at the endpoints that are not in `order`.
        parent: (endpoints,), the piece from which that arc comes.
    """

    order: Indices
    piece: Indices
    arc: Indices
    parent: Indices

    def roots(self) -> Indices:
        """(endpoints,), the root of each."""
        return find_roots(np.where(self.parent < 0, self.piece, self.parent))

    def below(self, values: Array, least: float = -np.inf) -> Array:
        """(endpoints,), the sum of `values` over each piece's subtree; a subtree passes on no less than `least`."""
        sums, parents = values.tolist(), self.parent.tolist()
        for piece in self.order[::-1].tolist():
            if parents[piece] >= 0:
                sums[parents[piece]] += max(least, sums[piece])
        return np.array(sums)


def link_weights(graph: Graph, probabilities: Probabilities, soma: Array, between_cells: Mask) -> Array:
    """(arcs,), the log-odds of each. `soma` (endpoints,) are those of each endpoint's being one."""
    feeds = np.where(
        soma[graph.arcs[:, 0]] > 0, probabilities.joined, probabilities.feeds + CONTRARY * probabilities.joined
    )
    return np.asarray(
        np.log(feeds / (1 - probabilities.joined))
        + SAME_CELL_WEIGHT * logit(probabilities.same_cell)
        - OTHER_CELL_COST * np.tile(between_cells, 2)
    )


def spanning_forest(graph: Graph, linking: Array, beginning: Array) -> Forest:
    """Enter each segment at one end, by one link or as the beginning of a tree, with the greatest joint odds.

    `linking` (arcs,) and `beginning` (endpoints,) are the weights of each.
    """
    endpoints, arcs, opposite = np.arange(graph.endpoint_count), graph.arcs, graph.opposite
    # A segment is a pair of arcs that outweigh all else. Only one of them fits in a tree, and so gives its direction.
    chosen = best_arborescence(
        len(endpoints),
        np.vstack(
            [arcs, np.column_stack([np.full(len(endpoints), -1), endpoints]), np.column_stack([opposite, endpoints])]
        ),
        np.r_[linking, beginning, np.full(len(endpoints), 2 * CERTAIN)],
    )
    piece = np.where(chosen < len(arcs) + len(endpoints), endpoints, opposite)
    arc, parent = np.where(chosen < len(arcs), chosen, -1), np.full(len(endpoints), -1)
    parent[arc >= 0] = piece[arcs[arc[arc >= 0], 0]]
    pieces, top = np.flatnonzero(piece == endpoints), len(endpoints)  # `top` stands above all roots
    above = np.where(parent < 0, top, parent)[pieces]
    tree = coo_array((np.ones(len(pieces)), (above, pieces)), (top + 1, top + 1)).tocsr()
    return Forest(breadth_first_order(tree, top, return_predecessors=False)[1:], piece, arc, parent)


def beginnings(graph: Graph, probabilities: Probabilities, soma: Array, clicks: Sequence[Click]) -> Array:
    """(endpoints,), the weight of a tree's being rooted at each."""
    curves = graph.segments.curves
    inside = is_in_box(curves.points[curves.ends, -2:], graph.extent[-2:], -EDGE)
    cost = np.r_[np.where(inside, LOOSE, ENTERING), np.full(len(graph.soma_candidates), LOOSE)]
    weight = np.where(soma > 0, SOMA_SLOPE * soma + SOMA_OFFSET, logit(probabilities.origin) - cost)
    for endpoint, node in clicks:
        if node < 0 or abs(curves.along[node] - curves.along[curves.ends[endpoint]]) < MAX_TIP_DISTANCE:
            weight[endpoint] = CERTAIN if soma[endpoint] > 0 else max(weight[endpoint], CLICKED)
    return weight


def links_between_clusters(graph: Graph, probabilities: Probabilities, is_soma: Mask) -> Mask:
    """(links,), which join two clusters. Many contacts can show a neighbour for what it is where no single one does."""
    piece = np.minimum(np.arange(graph.endpoint_count), graph.opposite)
    weights = (logit(probabilities.same_cell) * np.sqrt(probabilities.joined))[: len(graph.links)]
    one, other = clusters_of(piece[graph.links], weights, is_soma)[piece[graph.links]].T
    return np.asarray(one != other)
