"""All that might be in an image, and how it might be connected. Nothing here depends on dimensions or polarity."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.special import expit, logit

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.curves import Curves


class Body(NamedTuple):
    """A possible soma.

    Attributes:
        centre: (dims,), in pixel widths.
        radius: of a disc of its area.
        rim: (k, dims), its outermost pixels.
        support: the survey's mean probability over it.
        nucleated: whether it holds a nucleus; None without a nuclear stain.
    """

    centre: Array
    radius: float
    rim: Array
    support: float
    nucleated: bool | None = None

    @property
    def reach(self) -> float:
        """How far from the centre the rim gets."""
        return float(np.linalg.norm(self.rim - self.centre, axis=1).max())

    def holds(self, point: Array, slack: float = 0.0) -> bool:
        """Whether `point` (dims,) lies inside, or within `slack` of the rim."""
        gaps = np.linalg.norm(self.rim - point, axis=1)
        nearest = self.rim[gaps.argmin()]
        return bool(gaps.min() <= slack or np.linalg.norm(point - self.centre) < np.linalg.norm(nearest - self.centre))


@dataclass
class Strands:
    """Unbranched pieces of fibre, cut wherever another meets them.

    Attributes:
        curves: their nodes, in pixel widths.
        radius: (nodes,), in pixel widths.
        confidence: (nodes,), the agent's probability of being on a fibre.
        entropy: (nodes,), of its step there.
        contrast: (nodes,), how far the fibre stands out; positive for dark fibres too.
        junction: (ends,), a number that ends share if they meet on the survey's map.
    """

    curves: Curves
    radius: Array
    confidence: Array
    entropy: Array
    contrast: Array
    junction: Indices

    def __len__(self) -> int:
        return len(self.curves)


class Odds(NamedTuple):
    """The linker's verdicts, as probabilities. Arc l runs along link l, and arc `links` + l against it.

    Attributes:
        real: (ports,), that the port's strand is a fibre, or its body a neuron's soma.
        origin: (ports,), that a tree begins there: its soma is out of view, or it is loose.
        joined: (arcs,), that the two ports are connected, either way.
        feeds: (arcs,), that they are, and that the first is the nearer to the root.
        onward: (arcs,), that the second continues the first's fibre rather than branching off it.
        kin: (arcs,), that both belong to one cell, connected here or not.
    """

    real: Array
    origin: Array
    joined: Array
    feeds: Array
    onward: Array
    kin: Array

    @property
    def holds(self) -> Array:
        """(arcs,), that one cell goes on there: by this link or, as good, by one beside it."""
        return np.minimum(self.kin, np.sqrt(self.joined))

    def favouring(self, bonus: Array) -> Self:
        """The same, with `bonus` (arcs,) added to the log-odds of being joined and of being kin."""
        joined, kin = (expit(logit(chance) + bonus).clip(max=1 - 1e-9) for chance in (self.joined, self.kin))
        return self._replace(joined=joined, kin=kin)


@dataclass
class Graph:
    """Strands and bodies, and the links between their ports.

    Strand s has the ports 2s and 2s + 1, one at each end. Body b has the one port 2 × len(strands) + b.

    Attributes:
        strands: the possible fibres.
        bodies: the possible somata.
        links: (links, 2), pairs of ports. A body is always second.
        ways: (links, k, dims), the course of each link; to a body, only as far as its rim.
        extent: (dims,), the position of the image's last pixel.
        usual_contrast: of the image's fibres, if these are only some of them.
    """

    strands: Strands
    bodies: list[Body]
    links: Indices
    ways: Array
    extent: Array
    usual_contrast: float | None = None

    def part(self, ports: Indices, links: Indices) -> "Graph":
        """The graph of these `ports`, which must be in order and hold their twins, and of these `links` among them."""
        strands, ends = self.strands, ports[ports < self.ends]
        curves, nodes = strands.curves.chosen(ends[::2] // 2)
        at_nodes = strands.radius[nodes], strands.confidence[nodes], strands.entropy[nodes], strands.contrast[nodes]
        bodies = [self.bodies[port - self.ends] for port in ports[len(ends) :]]
        pairs = np.searchsorted(ports, self.links[links])
        return Graph(Strands(curves, *at_nodes, strands.junction[ends]), bodies, pairs, self.ways[links], self.extent)

    @property
    def ends(self) -> int:
        """How many ports are strands' ends."""
        return 2 * len(self.strands)

    @property
    def twin(self) -> Indices:
        """(ports,), the port at the other end of the same strand; a body's own."""
        return np.r_[np.arange(self.ends) ^ 1, self.ends + np.arange(len(self.bodies))]

    @cached_property
    def places(self) -> Array:
        """(nodes, dims), the strands' nodes, and then one for each body."""
        return np.vstack([self.strands.curves.points, *(body.centre for body in self.bodies)])

    @cached_property
    def node_of(self) -> Indices:
        """(ports,), the one of the `places` at which each lies."""
        return np.r_[self.strands.curves.ends, len(self.strands.radius) + np.arange(len(self.bodies))]

    @cached_property
    def arcs(self) -> Indices:
        """(2 × links, 2), each link both ways."""
        return np.vstack([self.links, self.links[:, ::-1]])

    @cached_property
    def gaps(self) -> Array:
        """(links,), the length of each."""
        return np.linalg.norm(np.diff(self.ways, axis=1), axis=-1).sum(1)

    def for_ports(self, values: Array | Mask) -> Array:
        """(ports,), the `values` (strands,) at both ends of each strand, and 0 at the bodies."""
        return np.r_[values.repeat(2), np.zeros(len(self.bodies))]

    def covered_by(self, links: Indices) -> Mask:
        """(strands,), which lie wholly along the courses of `links`."""
        curves = self.strands.curves
        ways = self.ways[links][self.gaps[links] > 6]
        places = np.concatenate([ways, (ways[:, 1:] + ways[:, :-1]) / 2], axis=1).reshape(-1, ways.shape[-1])
        reach = 1 + 0.7 * self.strands.radius
        return curves.mean(KDTree(places).query(curves.points, distance_upper_bound=reach.max())[0] < reach) > 0.8


class Choice(NamedTuple):
    """A forest within a graph.

    Attributes:
        pieces: a port of each of its strands and bodies.
        arcs: those that join them.
        belonging: (arcs,), the probability that what each leads to belongs with what it comes from.
        roots: a port in each of its trees, to root it at unless a soma or a click says otherwise.
        is_soma: (ports,), which bodies are somata.
        trees: (ports,), a number that each shares with the rest of its tree, be that chosen or not; empty if unknown.
    """

    pieces: Indices
    arcs: Indices
    belonging: Array
    roots: Indices
    is_soma: Mask
    trees: Indices

    @classmethod
    def of_ways(cls, graph: Graph, odds: Odds, ports: Sequence[int], arcs: Sequence[int], roots: Sequence[int]) -> Self:
        """The union of ways that may share stretches, without the `arcs` that would close a loop."""
        piece, pairs = np.minimum(np.arange(len(graph.twin)), graph.twin), graph.arcs
        trees = DisjointSet(piece[list(ports)].tolist())
        kept = [arc for arc in arcs if trees.merge(*piece[pairs[arc]].tolist())]
        pieces, nothing = np.unique(piece[list(ports)]), np.zeros(len(piece), bool)
        return cls(pieces, np.array(kept, int), odds.holds[kept], np.array(roots, int), nothing, np.empty(0, int))
