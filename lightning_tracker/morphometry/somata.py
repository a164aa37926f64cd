"""The cells in a trace, however its file draws their somata and wherever it puts them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, topmost
from lightning_tracker.geometry.rooting import rooted
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.traces import SOMA, Trace


@dataclass
class Cells:
    """One tree for each cell, rooted at one node at its soma's centre. Lengths are in the trace's unit.

    Attributes:
        nodes: (n,), which of the trace's each is. Those of a cell stand together, parents first.
        parents: (n,), among these, or −1 at a soma.
        positions: (n, dims).
        radius: (n,); NaN for a root that stands in for a soma.
        steps: (n,), the length of fibre from each node to its parent.
        numbers: (cells,), what results call them.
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
        """(cells,), the first node of each."""
        return np.flatnonzero(self.parents < 0)

    @property
    def owner(self) -> Indices:
        """(n,), the cell of each node, from 0."""
        return np.cumsum(self.parents < 0) - 1

    def each(self) -> Sequence[Indices]:
        """The nodes of each cell."""
        return np.split(np.arange(len(self.nodes)), self.somata)[1:]


def cells_of(trace: Trace, trees_as_cells: bool = False) -> Cells:
    """Every soma with the fibres that are nearer to it, along the trace, than to any other.

    With `trees_as_cells`, the root of a tree without a soma stands in for one.
    """
    positions, radius, is_soma = trace.positions, trace.radius * trace.spacing[-1], trace.kinds == SOMA
    pairs = edges_of(trace.parents)
    within = pairs[is_soma[pairs].all(1), 1]
    same: Indices = np.arange(len(trace))
    same[within] = trace.parents[within]
    same = topmost(same)
    for head in np.unique(same[within]):
        own = within[same[within] == head]
        positions[head], radius[head] = _soma(positions, radius, np.r_[head, own], trace.parents[own])
    somata = np.unique(same[is_soma])
    if len(somata) and not trace.provenance.version:  # other programs may draw each process from a root of its own
        somata = somata[np.argsort(-radius[somata], kind="stable")]
        loose = np.setdiff1d(trace.roots, trace.roots[trace.trees[somata]])
        search, starts = KDTree(positions[np.r_[somata, loose]]), np.r_[somata, loose]
        for soma, near in zip(somata, search.query_ball_point(positions[somata], radius[somata].clip(0)), strict=True):
            inside = starts[near] if same[soma] == soma else starts[:0]
            same[inside[is_soma[inside]]] = soma
            pairs = np.vstack([pairs, *([soma, root] for root in inside[~is_soma[inside]])])
        same = topmost(same)
        somata = np.unique(same[is_soma])
    pairs, spare = same[pairs], trace.roots[~is_soma[trace.roots] & trees_as_cells]
    nodes, parents = rooted(positions, pairs[pairs[:, 0] != pairs[:, 1]], somata, spare)
    positions, is_soma = positions[nodes], is_soma[nodes]
    steps = np.linalg.norm(positions - positions[parents], axis=1) * ((parents >= 0) & ~is_soma[parents])
    of_trees = trace.cells
    numbers = of_trees[nodes[parents < 0]]
    # Somata that the file has in one tree share its number, unless they are given others.
    again = np.setdiff1d(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])
    numbers[again] = of_trees.max(initial=0) + 1 + np.arange(len(again))
    return Cells(nodes, parents, positions, np.where((parents < 0) & ~is_soma, np.nan, radius[nodes]), steps, numbers)


def _soma(positions: Array, radius: Array, nodes: Indices, parents: Indices) -> tuple[Array, float]:
    """The centre and radius, as NeuroM has them, of a soma of several `nodes`; all but the first have `parents`."""
    middle = positions[nodes].mean(0)
    spread = float(np.linalg.norm(positions[nodes] - middle, axis=1).mean())
    gap = np.linalg.norm(positions[nodes[-1]] - positions[nodes[0]])
    if len(nodes) > 3 and spread > 2 * radius[nodes].max() and gap < 1.5 * spread:  # an outline
        return middle, spread
    lengths = np.linalg.norm(positions[nodes[1:]] - positions[parents], axis=1)
    surface = side_area(radius[nodes[1:]], radius[parents], lengths).sum()
    return positions[nodes[0]], float(np.sqrt(surface / 4 / np.pi) if lengths.any() else radius[nodes].max())


def side_area(one: Array, other: Array, length: Array) -> Array:
    """Of truncated cones of these radii and `length`."""
    return np.pi * (one + other) * np.hypot(one - other, length)


def cone_volume(one: Array, other: Array, length: Array) -> Array:
    """Of truncated cones of these radii and `length`."""
    return np.pi / 3 * length * (one**2 + one * other + other**2)
