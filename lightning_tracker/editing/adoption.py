"""A trace that the tracer would not make itself, as constraints, so that it can be corrected like any other."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.editing.paths import USUAL_RADIUS, fibre
from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry.trees import Chains, edges_of
from lightning_tracker.morphometry.somata import cells_of
from lightning_tracker.traces import AXON, SOMA, Trace
from lightning_tracker.tracing.predictor import Predictor

NUDGE = 0.005  # pixels
STEP = 12.0  # pixels: a longer edge is given more nodes, so that it can be cut anywhere


def adopted(trace: Trace, predictor: Predictor) -> list[Constraint]:
    """The constraints that give `trace`, which is in the preprocessed image's pixel widths. A soma becomes one node."""
    cells = cells_of(trace, trees_as_cells=True)
    radius = np.where(np.isnan(cells.radius), trace.radius[cells.nodes], cells.radius)
    trace = replace(trace.only(cells.nodes, cells.parents), points=cells.positions, radius=radius).subdivided(STEP)
    points, parents, is_soma = trace.points, trace.parents, (trace.kinds == SOMA) & (trace.parents < 0)
    # A constraint names a node by its place, and files repeat places: at each fork, or on a grid of whole pixels.
    place = np.unique(points.round(1), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(place, kind="stable")
    points[order, -1] += NUDGE * (np.arange(len(order)) - np.searchsorted(place[order], place[order]))
    radius = np.where(trace.radius > 0, trace.radius, USUAL_RADIUS)
    values = fibre(predictor, points, radius).values
    for name in ("confidence", "entropy"):
        known = getattr(trace, name)
        column = FIBRE_COLUMNS.index(name)
        values[:, column] = np.where(np.isnan(known), values[:, column], known)

    # The node that ends a loop gives way to a link to the junction at which it stands.
    same, is_drawn = np.arange(len(trace)), ~is_soma
    same[trace.loops[:, 0]], is_drawn[trace.loops[:, 0]] = trace.loops[:, 1], False
    edges = edges_of(parents)
    chains = Chains(parents, is_drawn, np.bincount(edges[:, 0], minlength=len(trace)) == 1)
    owner = np.full(len(trace), -1)
    owner[chains.nodes] = chains.owner
    between = edges[(owner[edges[:, 0]] != owner[edges[:, 1]]) | (owner[edges[:, 1]] < 0)]
    typed = np.flatnonzero(is_drawn & (trace.kinds != np.where(parents < 0, AXON, trace.kinds[parents])))
    constraints = [
        *(Constraint("fibre", points[path[1:]], values[path[1:]]) for path in chains.paths()),
        Constraint("body", points[is_soma], radius[is_soma]),
        Constraint("link", points[same[between].ravel()]),
        Constraint("type", points[typed], trace.kinds[typed].astype(float)),
        Constraint("seed", points[trace.roots]),
        Constraint("root", points[trace.roots]),
    ]
    return [constraint for constraint in constraints if len(constraint.points)]


def is_same(ours: Trace, stored: Trace) -> bool:
    """Whether a trace that was made again is the `stored` one, to within what a file keeps."""
    if prune := stored.provenance.options.get("prune"):
        ours = (ours.in_pixels() if stored.unit == "px" else ours).pruned(prune)
    if (len(ours), ours.dims) != (len(stored), stored.dims) or (ours.kinds == SOMA).sum() != (
        stored.kinds == SOMA
    ).sum():
        return False
    finder = KDTree(ours.points)

    def edges(trace: Trace) -> set[frozenset[int]]:
        return set(
            map(frozenset, finder.query(trace.points, distance_upper_bound=0.1)[1][edges_of(trace.parents)].tolist())
        )

    return edges(ours) == edges(stored)
