"""The cells in a trace, however its file draws their somata and wherever it puts them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, find_roots
from lightning_tracker.geometry.rooting import root_forest
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.traces import SOMA, Trace


@dataclass
class Cells:
    """One tree for each cell, rooted at one node at its soma's centre. Lengths are in the trace's unit.

    Attributes:
        nodes: (n,), the index of each node in the trace. Those of a cell stand together, parents first.
        parents: (n,), indices into these arrays, or −1 at a soma.
        positions: (n, dims).
        radius: (n,); NaN for a root that stands in for a soma.
        steps: (n,), the length of fibre from each node to its parent.
        numbers: (cells,), the number of each cell in the tables and the overlay.
    """

    nodes: Indices
    parents: Indices
    positions: Array
    radius: Array
    steps: Array
    numbers: Indices

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def somata(self) -> Indices:
        """The first node of each cell, (cells,)."""
        return np.flatnonzero(self.parents < 0)

    @property
    def node_cells(self) -> Indices:
        """The index of each node's cell, (n,)."""
        return np.cumsum(self.parents < 0) - 1

    def split_nodes(self) -> Sequence[Indices]:
        """The nodes of each cell, its soma first."""
        return np.split(np.arange(len(self.nodes)), self.somata)[1:]


def find_cells(trace: Trace, trees_as_cells: bool = False) -> Cells:
    """Every soma with the fibres that are nearer to it, along the trace, than to any other.

    With `trees_as_cells`, the root of a tree without a soma stands in for one.
    """
    is_soma = trace.kinds == SOMA
    edges = edges_of(trace.parents)
    merged_into, positions, radius = _merge_linked_somata(trace, edges)
    somata = np.unique(merged_into[is_soma])
    # Other programs may draw each process from a root of its own.
    if len(somata) and not trace.provenance.version:
        merged_into, new_edges = _attach_roots_inside_somata(trace, somata, merged_into, positions, radius)
        edges = np.vstack([edges, *new_edges])
        somata = np.unique(merged_into[is_soma])
    edges = merged_into[edges]
    edges = edges[edges[:, 0] != edges[:, 1]]
    spare_roots = trace.roots[~is_soma[trace.roots] & trees_as_cells]
    nodes, parents = root_forest(positions, edges, somata, spare_roots)

    positions, is_soma = positions[nodes], is_soma[nodes]
    is_root = parents < 0
    distances = np.linalg.norm(positions - positions[parents], axis=1)
    steps = np.where(is_root | is_soma[parents], 0.0, distances)
    radius = np.where(is_root & ~is_soma, np.nan, radius[nodes])
    return Cells(nodes, parents, positions, radius, steps, _number_cells(trace, nodes[is_root]))


def _merge_linked_somata(trace: Trace, edges: Indices) -> tuple[Indices, Array, Array]:
    """Merge each set of linked soma nodes into its first node.

    Returns the node (n,) that stands for each node, and the positions (n, dims) and radii (n,) in the trace's unit,
    in which that first node has the whole soma's.
    """
    positions = trace.positions
    radius = trace.radius * trace.spacing[-1]
    soma_children = edges[(trace.kinds[edges] == SOMA).all(1), 1]
    merged_into: Indices = np.arange(len(trace))
    merged_into[soma_children] = trace.parents[soma_children]
    merged_into = find_roots(merged_into)
    for first in np.unique(merged_into[soma_children]):
        others = soma_children[merged_into[soma_children] == first]
        positions[first], radius[first] = _fit_soma(positions, radius, np.r_[first, others], trace.parents[others])
    return merged_into, positions, radius


def _attach_roots_inside_somata(
    trace: Trace, somata: Indices, merged_into: Indices, positions: Array, radius: Array
) -> tuple[Indices, list[Indices]]:
    """Give each of `somata`, the largest first, the other somata and the roots of soma-less trees that lie inside it.

    Returns `merged_into` with those somata merged, and a new edge (2,) to each of those roots.
    """
    merged_into = merged_into.copy()
    is_soma = trace.kinds == SOMA
    somata = somata[np.argsort(-radius[somata], kind="stable")]
    loose_roots = np.setdiff1d(trace.roots, trace.roots[trace.trees[somata]])
    candidates = np.r_[somata, loose_roots]
    hits = KDTree(positions[candidates]).query_ball_point(positions[somata], radius[somata].clip(0))
    new_edges = []
    for soma, hit in zip(somata, hits, strict=True):
        if merged_into[soma] != soma:
            continue
        inside = candidates[hit]
        merged_into[inside[is_soma[inside]]] = soma
        new_edges += [np.array([soma, root]) for root in inside[~is_soma[inside]]]
    return find_roots(merged_into), new_edges


def _number_cells(trace: Trace, roots: Indices) -> Indices:
    """The number of the cell at each of `roots`: that of its tree, or a new one if an earlier cell has taken that."""
    node_numbers = trace.cells
    numbers = node_numbers[roots]
    _, first_uses = np.unique(numbers, return_index=True)
    repeats = np.setdiff1d(np.arange(len(numbers)), first_uses)
    numbers[repeats] = node_numbers.max(initial=0) + 1 + np.arange(len(repeats))
    return numbers


def _fit_soma(positions: Array, radius: Array, nodes: Indices, parents: Indices) -> tuple[Array, float]:
    """The centre and radius, as NeuroM has them, of a soma of several `nodes`; all but the first have `parents`."""
    centroid = positions[nodes].mean(0)
    mean_distance = float(np.linalg.norm(positions[nodes] - centroid, axis=1).mean())
    end_gap = np.linalg.norm(positions[nodes[-1]] - positions[nodes[0]])
    is_outline = len(nodes) > 3 and mean_distance > 2 * radius[nodes].max() and end_gap < 1.5 * mean_distance
    if is_outline:
        return centroid, mean_distance
    lengths = np.linalg.norm(positions[nodes[1:]] - positions[parents], axis=1)
    if not lengths.any():
        return positions[nodes[0]], float(radius[nodes].max())
    surface = cone_side_area(radius[nodes[1:]], radius[parents], lengths).sum()
    return positions[nodes[0]], float(np.sqrt(surface / 4 / np.pi))


def cone_side_area(radius: Array, other_radius: Array, length: Array) -> Array:
    """The lateral areas of truncated cones with these radii at their ends."""
    return np.pi * (radius + other_radius) * np.hypot(radius - other_radius, length)


def cone_volume(radius: Array, other_radius: Array, length: Array) -> Array:
    """The volumes of truncated cones with these radii at their ends."""
    return np.pi / 3 * length * (radius**2 + radius * other_radius + other_radius**2)
