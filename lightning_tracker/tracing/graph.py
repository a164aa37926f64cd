"""All that might be in an image, and how it might be connected. Nothing here depends on dimensions or polarity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.geometry.curves import Curves


class SomaCandidate(NamedTuple):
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
class NodeValues:
    """What is known at each node of a graph, beside its position. Every field is (nodes,).

    Attributes:
        radius: in pixel widths.
        confidence: the agent's probability of being on a fibre.
        entropy: of the agent's step there, in nats.
        contrast: how far the fibre stands out; positive for dark fibres too.
    """

    radius: Array
    confidence: Array
    entropy: Array
    contrast: Array

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array]) -> Self:
        """From the `columns` that bear the fields' names. Other columns are ignored."""
        return cls(**{field.name: columns[field.name] for field in fields(cls)})

    @classmethod
    def of_radius(cls, radius: Array) -> Self:
        """Nodes of which only the `radius` (nodes,) is known. The other fields are NaN."""
        unknown = {field.name: np.full(len(radius), np.nan) for field in fields(cls)}
        return cls(**unknown | {"radius": radius})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The nodes of all `parts`, in their order."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    @property
    def columns(self) -> dict[str, Array]:
        """Each field by its name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, nodes: Indices | Mask) -> Self:
        return self.from_columns({name: column[nodes] for name, column in self.columns.items()})

    def __len__(self) -> int:
        return len(self.radius)


@dataclass
class Segments:
    """Unbranched stretches of fibre, cut wherever another meets them.

    Attributes:
        curves: their nodes, in pixel widths.
        values: at each of those nodes.
        junction: (ends,), a number that ends share if they meet on the survey's map.
    """

    curves: Curves
    values: NodeValues
    junction: Indices

    def __len__(self) -> int:
        return len(self.curves)


class Probabilities(NamedTuple):
    """What the linker says of a graph. Arc l runs along link l, and arc `links` + l against it.

    Attributes:
        real: (endpoints,), that the endpoint's segment is a fibre, or its soma candidate a neuron's soma.
        origin: (endpoints,), that a tree begins there: its soma is out of view, or it is loose.
        joined: (arcs,), that the two endpoints are connected, either way.
        feeds: (arcs,), that they are, and that the first is the nearer to the root.
        onward: (arcs,), that the second continues the first's fibre rather than branching off it.
        same_cell: (arcs,), that both belong to one cell, connected here or not.
    """

    real: Array
    origin: Array
    joined: Array
    feeds: Array
    onward: Array
    same_cell: Array

    @property
    def holds(self) -> Array:
        """(arcs,), the probability that one cell goes on there, by this link or by one beside it."""
        return np.minimum(self.same_cell, np.sqrt(self.joined))


class ImageStatistics(NamedTuple):
    """What is usual among the segments and soma candidates of one image. Lengths are in pixel widths.

    Attributes:
        log_contrast: of its brighter fibres.
        contrast_range: how far below that the log contrast of its dimmer ones lies.
        log_radius: the mean over its fibres.
        log_soma_radius: the mean over its likely somata.
        real: the linker's mean probability of its segments.
        confidence: the agent's.
        log_length: the mean over its segments.
    """

    log_contrast: float
    contrast_range: float
    log_radius: float
    log_soma_radius: float
    real: float
    confidence: float
    log_length: float


@dataclass
class Graph:
    """Segments and soma candidates, and the links between their endpoints.

    Segment s has the endpoints 2s and 2s + 1, one at each end. Soma candidate c has the one endpoint
    2 × len(segments) + c.

    Attributes:
        segments: the possible fibres.
        soma_candidates: the possible somata.
        links: (links, 2), pairs of endpoints. A soma candidate is always second.
        paths: (links, k, dims), the path of each link; to a soma candidate, only as far as its rim.
        extent: (dims,), the position of the image's last pixel.
        image_statistics: of the whole image, if this graph is only a part of it.
    """

    segments: Segments
    soma_candidates: list[SomaCandidate]
    links: Indices
    paths: Array
    extent: Array
    image_statistics: ImageStatistics | None = None

    def part(self, endpoints: Indices, links: Indices) -> "Graph":
        """The graph of these sorted `endpoints`, which hold their opposites, and of these `links` among them."""
        ends = endpoints[endpoints < self.end_count]
        curves, nodes = self.segments.curves.select(ends[::2] // 2)
        segments = Segments(curves, self.segments.values[nodes], self.segments.junction[ends])
        candidates = [self.soma_candidates[endpoint - self.end_count] for endpoint in endpoints[len(ends) :]]
        pairs = np.searchsorted(endpoints, self.links[links])
        return Graph(segments, candidates, pairs, self.paths[links], self.extent)

    @property
    def end_count(self) -> int:
        """How many endpoints are the ends of segments. They come first."""
        return 2 * len(self.segments)

    @property
    def endpoint_count(self) -> int:
        """How many endpoints there are: two for each segment, and one for each soma candidate."""
        return self.end_count + len(self.soma_candidates)

    @property
    def opposite(self) -> Indices:
        """(endpoints,), the endpoint at the other end of the same segment; a soma candidate's own."""
        return np.r_[np.arange(self.end_count) ^ 1, self.end_count + np.arange(len(self.soma_candidates))]

    @cached_property
    def points(self) -> Array:
        """(nodes, dims), the segments' nodes, and then one for each soma candidate."""
        return np.vstack([self.segments.curves.points, *(candidate.centre for candidate in self.soma_candidates)])

    @cached_property
    def node_of(self) -> Indices:
        """(endpoints,), the one of the `points` at which each lies."""
        return np.r_[self.segments.curves.ends, len(self.segments.values) + np.arange(len(self.soma_candidates))]

    @cached_property
    def arcs(self) -> Indices:
        """(2 × links, 2), each link both ways."""
        return np.vstack([self.links, self.links[:, ::-1]])

    @cached_property
    def gaps(self) -> Array:
        """(links,), the length of each."""
        return np.linalg.norm(np.diff(self.paths, axis=1), axis=-1).sum(1)

    def links_of(self, arcs: Indices) -> Indices:
        """The link along or against which each of `arcs` runs."""
        return arcs % max(len(self.links), 1)

    def for_endpoints(self, values: Array | Mask) -> Array:
        """(endpoints,), the `values` (segments,) at both ends of each segment, and 0 at the soma candidates."""
        return np.r_[values.repeat(2), np.zeros(len(self.soma_candidates))]

    def covered_by(self, links: Indices) -> Mask:
        """(segments,), which lie almost wholly along the paths of `links` that are over 6 pixels long."""
        curves = self.segments.curves
        paths = self.paths[links][self.gaps[links] > 6]
        midpoints = (paths[:, 1:] + paths[:, :-1]) / 2
        places = np.concatenate([paths, midpoints], axis=1).reshape(-1, paths.shape[-1])
        reach = 1 + 0.7 * self.segments.values.radius
        distance, _ = KDTree(places).query(curves.points, distance_upper_bound=reach.max())
        return curves.mean(distance < reach) > 0.8


class ScoredGraph(NamedTuple):
    """A `graph` with the `probabilities` that the linker gives it."""

    graph: Graph
    probabilities: Probabilities


class Estimates(NamedTuple):
    """What the selector expects to be right and wrong about a solution.

    Attributes:
        belonging: (endpoints,), the probability that the segment or soma candidate is part of its root's cell.
        wanted: (endpoints,), the probability that it ought to be in the solution, in whichever tree.
        missed: (endpoints,), the length of fibre, in pixel widths, that the solution is expected to lack near there.
        real: (endpoints,), the probability that it is a fibre or a soma, of any cell.
        fibrous: the probability that the image shows fibres at all.
    """

    belonging: Array
    wanted: Array
    missed: Array
    real: Array
    fibrous: float


class Solution(NamedTuple):
    """A forest within a graph.

    Attributes:
        members: an endpoint of each of its segments and soma candidates.
        arcs: those that join them.
        holds: (links,), the probability that one cell goes on through each link of the graph.
        roots: an endpoint in each of its trees, to root it at unless a soma or a click says otherwise.
        is_soma: (endpoints,), which soma candidates are somata.
        trees: (endpoints,), a number that each shares with the rest of its tree, be that in the solution or not;
            empty if unknown.
        estimates: None for paths, which the selector does not judge.
    """

    members: Indices
    arcs: Indices
    holds: Array
    roots: Indices
    is_soma: Mask
    trees: Indices
    estimates: Estimates | None = None

    @property
    def fibrous(self) -> float:
        """The probability that the image shows fibres at all; 1 if that was not judged."""
        return self.estimates.fibrous if self.estimates else 1.0

    @classmethod
    def of_paths(
        cls,
        graph: Graph,
        probabilities: Probabilities,
        endpoints: Sequence[int],
        arcs: Sequence[int],
        roots: Sequence[int],
    ) -> Self:
        """The union of paths that may share stretches, without the `arcs` that would close a loop."""
        # A segment is known here by the first of its two endpoints.
        first = np.minimum(np.arange(graph.endpoint_count), graph.opposite)
        members = first[list(endpoints)]
        trees = DisjointSet(members.tolist())
        kept = [arc for arc in arcs if trees.merge(*first[graph.arcs[arc]].tolist())]
        return cls(
            members=np.unique(members),
            arcs=np.array(kept, int),
            holds=probabilities.holds[: len(graph.links)],
            roots=np.array(roots, int),
            is_soma=np.zeros(graph.endpoint_count, bool),
            trees=np.empty(0, int),
        )

    @classmethod
    def of_somata(cls, graph: Graph, endpoints: Sequence[int]) -> Self:
        """Cells without fibres, at these `endpoints` of soma candidates."""
        somata = np.unique(endpoints)
        is_soma = np.isin(np.arange(graph.endpoint_count), somata)
        return cls(somata, np.empty(0, int), np.zeros(len(graph.links)), somata, is_soma, np.empty(0, int))
