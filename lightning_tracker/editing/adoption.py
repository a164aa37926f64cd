"""Turns a trace that the tracer would not make itself into constraints, so that it can be corrected like any other."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.editing.paths import DEFAULT_RADIUS, draw_fibre
from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.trees import Chains, edges_of
from lightning_tracker.morphometry.somata import find_cells
from lightning_tracker.traces import AXON, SOMA, Trace
from lightning_tracker.tracing.predictor import Predictor

DUPLICATE_OFFSET = 0.005  # pixels along x between nodes that had the same position
MAX_EDGE_LENGTH = 12.0  # pixels; a longer edge is given more nodes, so that it can be cut anywhere
FILE_PRECISION = 0.1  # pixels by which a node may move when its trace is saved and read again


def convert_to_constraints(trace: Trace, predictor: Predictor) -> list[Constraint]:
    """The constraints that give `trace`, which is in the preprocessed image's pixel widths. A soma becomes one node."""
    trace = _collapse_somata(trace).subdivided(MAX_EDGE_LENGTH)
    points = _separate_duplicates(trace.points)
    parents = trace.parents
    radius = np.where(trace.radius > 0, trace.radius, DEFAULT_RADIUS)
    values = draw_fibre(predictor, points, radius).values
    for name in ("confidence", "entropy"):
        stored = getattr(trace, name)
        column = FIBRE_COLUMNS.index(name)
        values[:, column] = np.where(np.isnan(stored), values[:, column], stored)

    # The node that ends a loop is not drawn. Its parent is linked to the junction at the same position instead.
    loop_ends, junctions = trace.loops.T
    merged_into = np.arange(len(trace))
    merged_into[loop_ends] = junctions
    is_soma = (trace.kinds == SOMA) & (parents < 0)
    is_drawn = ~is_soma
    is_drawn[loop_ends] = False

    # Each unbranched chain is drawn as a fibre, and every edge that is not within one becomes a link.
    edges = edges_of(parents)
    has_one_child = np.bincount(edges[:, 0], minlength=len(trace)) == 1
    chains = Chains(parents, is_drawn, has_one_child)
    chain_of = np.full(len(trace), -1)
    chain_of[chains.nodes] = chains.owner
    parent_chain, child_chain = chain_of[edges].T
    links = edges[(parent_chain != child_chain) | (child_chain < 0)]

    inherited_kinds = np.where(parents < 0, AXON, trace.kinds[parents])
    changes_kind = is_drawn & (trace.kinds != inherited_kinds)
    constraints = [
        *(Constraint("fibre", points[path[1:]], values[path[1:]]) for path in chains.paths()),
        Constraint("body", points[is_soma], radius[is_soma]),
        Constraint("link", points[merged_into[links].ravel()]),
        Constraint("type", points[changes_kind], trace.kinds[changes_kind].astype(float)),
        Constraint("seed", points[trace.roots]),
        Constraint("root", points[trace.roots]),
    ]
    return [constraint for constraint in constraints if len(constraint.points)]


def _collapse_somata(trace: Trace) -> Trace:
    """`trace` with a single node for each soma, at the root of its tree."""
    cells = find_cells(trace, trees_as_cells=True)
    radius = np.where(np.isnan(cells.radius), trace.radius[cells.nodes], cells.radius)
    return replace(trace.only(cells.nodes, cells.parents), points=cells.positions, radius=radius)


def _separate_duplicates(points: Array) -> Array:
    """`points` (n, dims), with those that coincide moved slightly apart along x.

    A constraint names a node by its position, and files repeat positions: at each fork, or on a grid of whole pixels.
    """
    _, groups = np.unique(points.round(1), axis=0, return_inverse=True)
    order = np.argsort(groups.ravel(), kind="stable")
    sorted_groups = groups.ravel()[order]
    earlier_duplicates = np.arange(len(order)) - np.searchsorted(sorted_groups, sorted_groups)
    separated = points.copy()
    separated[order, -1] += DUPLICATE_OFFSET * earlier_duplicates
    return separated


def is_same_trace(retraced: Trace, stored: Trace) -> bool:
    """Whether tracing again has given the `stored` trace, to within the precision of a file."""
    if prune := stored.provenance.options.get("prune"):
        if stored.unit == "px":
            retraced = retraced.in_pixels()
        retraced = retraced.pruned(prune)
    if len(retraced) != len(stored) or retraced.dims != stored.dims:
        return False
    if (retraced.kinds == SOMA).sum() != (stored.kinds == SOMA).sum():
        return False
    kd_tree = KDTree(retraced.points)

    def match_edges(trace: Trace) -> set[frozenset[int]]:
        """The edges of `trace`, as pairs of the nodes of `retraced` at their ends."""
        _, matches = kd_tree.query(trace.points, distance_upper_bound=FILE_PRECISION)
        return set(map(frozenset, matches[edges_of(trace.parents)].tolist()))

    return match_edges(retraced) == match_edges(stored)
