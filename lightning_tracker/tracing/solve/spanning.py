"""The most probable way to attach every segment and soma candidate of a graph to a root, with no cut."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.special import log_expit, logit

from lightning_tracker.geometry import Array, Indices, Mask, find_roots
from lightning_tracker.geometry.trees import depth_first_places
from lightning_tracker.networks.selector import Selector
from lightning_tracker.tracing.graph import Graph, Probabilities
from lightning_tracker.tracing.solve.arborescence import best_arborescence

# These weights only put the reasons for a root in an order. Each is far beyond the log-odds of any link.
CERTAIN = 1e3  # of a clicked soma
MUST_LINK_WEIGHT = CERTAIN / 5  # of a link that a correction asks for, up to twice over
ROOT_WEIGHT = CERTAIN / 10  # of any other soma, and of a click on a fibre that has none
LAST_RESORT_WEIGHT = -CERTAIN / 2  # of a root for what no link leads to


@dataclass
class Forest:
    """Trees of n pieces, which are the segments and the soma candidates. Each subtree is one run of rows.

    Attributes:
        entry: (n,), the endpoint through which each is entered.
        arc: (n,), the arc that enters it; −1 at a root.
        parent: (n,), the piece from which that arc comes; −1 at a root.
        piece_of: (endpoints,), the piece of each endpoint.
    """

    entry: Indices
    arc: Indices
    parent: Indices
    piece_of: Indices

    def __len__(self) -> int:
        return len(self.entry)

    @cached_property
    def root(self) -> Indices:
        """(n,), the root of each piece."""
        return self.tops(self.parent < 0)

    def tops(self, is_top: Mask) -> Indices:
        """(n,), the nearest piece at or above each that `is_top` (n,), or else its root."""
        return find_roots(np.where(is_top | (self.parent < 0), np.arange(len(self)), self.parent))

    def on_arcs(self, values: Array | Mask, at_roots: float = 0.0) -> Array:
        """(n,), the one of `values` (arcs,) that belongs to the arc into each piece."""
        return np.append(values, at_roots)[self.arc]

    def holding(self, endpoints: Indices | Sequence[int]) -> Mask:
        """(n,), which pieces have one of `endpoints`."""
        return np.bincount(self.piece_of[np.asarray(endpoints, int)], minlength=len(self)) > 0


def arc_features(graph: Graph, probabilities: Probabilities) -> Array:
    """(arcs, ARC_COLUMNS), from which `Selector.arc_weights` tells whether an arc leads from a parent to its child."""
    tail, head = graph.arcs.T
    forwards = (probabilities.feeds / probabilities.joined).clip(0, 1)
    return np.column_stack(
        [
            logit(probabilities.joined),
            forwards,
            np.roll(forwards, len(graph.links)),
            logit(probabilities.same_cell),
            probabilities.onward,
            np.log(probabilities.real[tail]),
            np.log1p(np.tile(graph.gaps, 2)),
            tail >= graph.end_count,
            head >= graph.end_count,
        ]
    )


def weigh_arcs(graph: Graph, probabilities: Probabilities, selector: Selector) -> Array:
    """(arcs,), the log-odds that each is joined, plus the log-probability that it then leads from parent to child."""
    weights, bias = (tensor.detach().cpu().double().numpy() for tensor in selector.arc_weights.parameters())
    return np.asarray(logit(probabilities.joined) + log_expit(arc_features(graph, probabilities) @ weights[0] + bias))


def weigh_last_resorts(graph: Graph, probabilities: Probabilities) -> Array:
    """(endpoints,), the weight of each as the root of a tree that nothing else gives one."""
    is_candidate = np.arange(graph.endpoint_count) >= graph.end_count
    return np.asarray(LAST_RESORT_WEIGHT + np.log(probabilities.real * np.where(is_candidate, 1, probabilities.origin)))


def span_forest(graph: Graph, arc_weights: Array, root_weights: Array) -> Forest:
    """Enter each piece at one endpoint, by an arc or as a root, so that the sum of these weights is greatest."""
    endpoints = np.arange(graph.endpoint_count)
    arcs = graph.arcs
    opposite = graph.opposite
    from_nowhere = np.column_stack([np.full(len(endpoints), -1), endpoints])
    # A segment is a pair of arcs that outweigh all else. Only one of them fits in a tree, and so gives its direction.
    along_segments = np.column_stack([opposite, endpoints])
    weights = np.r_[arc_weights, root_weights, np.full(len(endpoints), 3 * CERTAIN)]
    chosen = best_arborescence(len(endpoints), np.vstack([arcs, from_nowhere, along_segments]), weights)
    entry = np.flatnonzero(chosen < len(arcs) + len(endpoints))
    arc = np.where(chosen[entry] < len(arcs), chosen[entry], -1)

    def arrange(entry: Indices, arc: Indices) -> Forest:
        piece_of = np.empty(len(endpoints), int)
        piece_of[entry] = piece_of[opposite[entry]] = np.arange(len(entry))
        return Forest(entry, arc, np.append(piece_of[arcs[:, 0]], -1)[arc], piece_of)

    top = len(entry)  # stands above all roots
    tree = coo_array((np.ones(top), (arrange(entry, arc).parent % (top + 1), np.arange(top))), (top + 1, top + 1))
    order = breadth_first_order(tree.tocsr(), top, return_predecessors=False)[1:]
    order = order[np.argsort(depth_first_places(arrange(entry[order], arc[order]).parent))]
    return arrange(entry[order], arc[order])
