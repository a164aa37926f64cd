"""The truth about a graph that the tracer made of a scene: which segments are fibres, and which links are right."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lightning_tracker.geometry import Array, Indices, Mask, tangents
from lightning_tracker.networks.linker import Relation
from lightning_tracker.simulation import Scene
from lightning_tracker.tracing.graph import Graph
from lightning_tracker.tracing.predictor import scale_of

UNCONNECTED, PARENT, CHILD, SIBLING = Relation
# Set by hand, on simulated scenes.
END_DEPTH = 4.0  # an end is identified this far inside its segment, in units of the agent's scale
# Limits on the misfit that `_TrueGraph.match` gives.
MAX_NODE_MISFIT = 1.25  # for a node to lie on a fibre
MAX_END_MISFIT = 1.4  # for a segment's end to lie on a fibre
MAX_RIVAL_MISFIT = 0.85  # for a second fibre to fit an end too
MAX_CELL_MISFIT = 2.3  # for an end to be at least in that fibre's cell
DEPTH_SLACK = 0.15  # in a stack, a miss in depth counts for less, by this for each pixel between slices
MAX_DETOUR = 1.3  # the true path between a right link's endpoints is at most about this many times as long as the link


class Wiring(NamedTuple):
    """The answers to the linker's `LinkerLogits`; `relation` is a `Relation`."""

    real: Array
    origin: Mask
    relation: Indices
    onward: Mask
    same_cell: Mask


class _TrueGraph:
    """A scene's fibres as one graph. Its first `count` nodes are their points, and the rest are the somata.

    Attributes:
        fibre: for each node, the index of its fibre; for a soma, that of its first stem.
        cell: for each node, the index of its cell.
        edges: the sparse matrix of the distances between joined nodes, in pixels.
        root_distance: for each node, the length of the path to its tree's root, in pixels.
    """

    def __init__(self, scene: Scene) -> None:
        fibres = scene.fibres
        sizes = [len(fibre.points) for fibre in fibres]
        first = np.cumsum([0, *sizes])
        self.somata = scene.somata
        self.count = sum(sizes)
        self.points = np.vstack([*(fibre.points for fibre in fibres), *(soma.centre for soma in self.somata)])
        self.heading = np.vstack([tangents(fibre.points, 3) for fibre in fibres])
        self.radius = np.concatenate([fibre.radius for fibre in fibres])
        stems = [next(i for i, fibre in enumerate(fibres) if fibre.soma is soma) for soma in self.somata]
        self.fibre = np.r_[np.repeat(np.arange(len(fibres)), sizes), stems].astype(int)
        self.cell = np.array(scene.cells)[self.fibre]

        edges = [(node, node + 1) for node in np.flatnonzero(np.diff(self.fibre[: self.count]) == 0).tolist()]
        roots = [self.count + number for number in range(len(stems))]
        for index, fibre in enumerate(fibres):
            nodes = np.arange(first[index], first[index + 1])
            if fibre.soma:
                edges.append((nodes[0], self.count + self.somata.index(fibre.soma)))
            elif fibre.parent is None:
                roots.append(nodes[0])
            for host, own in ((fibre.parent, nodes[:60]), (fibre.joins, nodes[:-60:-1])):
                if host is not None:
                    edges += self._join_to_host(own, first[host], fibres[host].points)
        pairs = np.unique(np.sort(edges, axis=1), axis=0)
        lengths = np.linalg.norm(np.diff(self.points[pairs], axis=1)[:, 0], axis=1) + 1e-3
        self.edges = coo_array((lengths, tuple(pairs.T.astype(np.int32))), (len(self.points),) * 2).tocsr()
        self.root_distance = dijkstra(self.edges, directed=False, indices=roots or [0], min_only=True)
        self._z_scale = np.r_[1 / (1 + DEPTH_SLACK * np.array(scene.spacing[:-2])), 1, 1]
        self._tree = KDTree(self.points[: self.count] * self._z_scale)

    def _join_to_host(self, nodes: Indices, host_start: int, host_points: Array) -> list[tuple[int, int]]:
        """Edges from a branch's `nodes` to its host for as long as the two overlap, and so show as one fibre."""
        gaps = np.linalg.norm(self.points[nodes, None] - host_points, axis=-1)
        beside = host_start + gaps.argmin(1)
        overlaps = gaps.min(1) < 1 + self.radius[nodes] + self.radius[beside]
        overlaps[0] = True
        merged = np.logical_and.accumulate(overlaps)
        return list(zip(nodes[merged], beside[merged], strict=True))

    def match(self, points: Array, heading: Array) -> tuple[Indices, Array]:
        """The nodes (n, k) around `points`, best first, and the misfit (n, k) of each: below 1 if a point is on it."""
        gap, nodes = self._tree.query(points * self._z_scale, np.arange(1, min(16, self.count) + 1))
        alignment = np.abs((self.heading[nodes] * heading[:, None]).sum(-1))
        misfit = gap / (1.6 + 0.6 * self.radius[nodes]) + 1 - alignment
        order = misfit.argsort(1)
        return np.take_along_axis(nodes, order, 1), np.take_along_axis(misfit, order, 1)


class _Endpoints(NamedTuple):
    """Where a graph's p endpoints lie on the true fibres. Each field is (p,), unless it says otherwise.

    Attributes:
        node: the true node that it is matched with.
        real: the share of its segment that lies on a fibre; for a soma candidate, whether it is a soma.
        is_real: whether it lies on a fibre, or is a soma.
        is_owned: whether it is real, and not of a segment that two unrelated fibres share.
        is_near: whether it is a segment's end that is at least in the node's cell.
        is_leaving: whether it points the way that its fibre runs. A soma does.
        depth: how far inside its segment it was matched, or the soma candidate's reach, in pixels.
        scale: the agent's scale there.
        heading: (p, dims), out of its segment; zeros for a soma candidate.
        distance: (p, p), between the nodes along the true fibres, in pixels.
    """

    node: Indices
    real: Array
    is_real: Mask
    is_owned: Mask
    is_near: Mask
    is_leaving: Mask
    depth: Array
    scale: Array
    heading: Array
    distance: Array


def true_wiring(scene: Scene, graph: Graph) -> Wiring:
    """What a perfect linker would say of `graph`.

    A link is right if the path between its endpoints along the true fibres is about as short as the link, and passes
    no other segment. A segment in which two unrelated fibres run together belongs to neither: their links skip it.
    """
    truth = _TrueGraph(scene)
    endpoints = _match_endpoints(truth, graph)
    is_right = _find_right_links(graph, endpoints)
    first, second = graph.links.T

    # A soma candidate that is no soma is a clump or a swelling. It belongs to the cell of most fibres that reach it.
    cell = truth.cell[endpoints.node]
    is_real = endpoints.is_real.copy()
    is_short = graph.gaps < 5 * endpoints.scale[first]
    for clump in graph.end_count + np.flatnonzero(~is_real[graph.end_count :]):
        rows = np.flatnonzero((second == clump) & is_real[first] & is_short)
        if len(rows) > 1:
            cell[clump] = np.bincount(cell[first[rows]]).argmax()
            is_real[clump] = True
            is_right[rows] = cell[first[rows]] == cell[clump]

    to_clump = (second >= graph.end_count) & ~endpoints.is_owned[second]
    first_leaves = endpoints.is_leaving[first]
    second_leaves = np.where(to_clump, ~first_leaves, endpoints.is_leaving[second])
    cases = [~is_right, first_leaves & ~second_leaves, second_leaves & ~first_leaves]
    forward = np.select(cases, [UNCONNECTED, PARENT, CHILD], SIBLING)
    backward = np.array([UNCONNECTED, CHILD, PARENT, SIBLING])[forward]
    relation = np.r_[forward, backward]

    # A cell's tree begins at the endpoint that is nearest to its root.
    from_root = np.where(endpoints.is_owned, truth.root_distance[endpoints.node] + 0.1 * endpoints.is_leaving, np.inf)
    nearest = np.full(truth.cell.max() + 1, np.inf)
    np.minimum.at(nearest, cell, from_root)
    origin = endpoints.is_owned & (from_root == nearest[cell])

    # A segment that misses a fibre's middle, or lies across it, is still in that fibre's cell.
    in_cell = is_real | endpoints.is_near
    same_cell = in_cell[first] & in_cell[second] & (cell[first] == cell[second])
    onward = _find_onward_arcs(graph, relation, truth.fibre[endpoints.node], endpoints.heading)
    return Wiring(endpoints.real, origin, relation, onward, np.tile(same_cell, 2))


def _match_endpoints(truth: _TrueGraph, graph: Graph) -> _Endpoints:
    """Find the true node of each segment's end and each soma candidate."""
    curves = graph.segments.curves
    _, node_misfit = truth.match(curves.points, curves.tangents(2))
    real = curves.mean(node_misfit[:, 0] < MAX_NODE_MISFIT).repeat(2)
    scale = scale_of(graph.segments.values.radius[curves.ends])
    depth = np.minimum(END_DEPTH * scale, 0.3 * curves.lengths.repeat(2))
    heading = curves.outward(2 * END_DEPTH * scale)
    nearby, misfit = truth.match(curves.at(curves.inward(depth)), heading)
    is_real = (misfit[:, 0] < MAX_END_MISFIT) & (real > 0.4)
    is_leaving = (truth.heading[nearby[:, 0]] * heading).sum(1) > 0

    somata = _match_somata(truth, graph)
    is_soma = somata >= 0
    node = np.r_[nearby[:, 0], somata.clip(min=0)]
    distance = dijkstra(truth.edges, directed=False, indices=node, limit=400)
    reach = np.array([np.linalg.norm(soma.rim - soma.centre, axis=1).max() for soma in graph.soma_candidates])

    # A short segment between two junctions is shared if both ends also fit a fibre that only a long path leads to.
    is_far = np.take_along_axis(distance[: graph.end_count], nearby, 1) > 12 * scale[:, None]
    has_rival = (is_far & (misfit < MAX_RIVAL_MISFIT)).any(1)
    at_junction = np.bincount(graph.segments.junction)[graph.segments.junction] > 2
    is_shared = (has_rival & at_junction).reshape(-1, 2).all(1) & (curves.lengths < 40 * scale[::2])
    return _Endpoints(
        node=node,
        real=np.r_[real, is_soma],
        is_real=np.r_[is_real, is_soma],
        is_owned=np.r_[is_real & ~is_shared.repeat(2), is_soma],
        is_near=np.r_[misfit[:, 0] < MAX_CELL_MISFIT, np.zeros_like(is_soma)],
        is_leaving=np.r_[is_leaving, is_soma],
        depth=np.r_[depth, reach],
        scale=np.r_[scale, np.ones(len(somata))],
        heading=np.vstack([heading, np.zeros((len(somata), heading.shape[1]))]),
        distance=distance[:, node],
    )


def _find_right_links(graph: Graph, endpoints: _Endpoints) -> Mask:
    """Which of the graph's links follow the true fibres, and skip no segment."""
    first, second = graph.links.T
    distance, depth, is_owned = endpoints.distance, endpoints.depth, endpoints.is_owned
    path_length = distance[first, second]
    max_length = MAX_DETOUR * (graph.gaps + depth[first] + depth[second]) + 5 * endpoints.scale[first]
    is_right = is_owned[first] & is_owned[second] & (path_length < max_length)
    # Of a short segment's two ends, only the nearer one is linked.
    by_other_end = np.minimum(distance[graph.opposite[first], second], distance[first, graph.opposite[second]])
    is_right &= by_other_end > path_length - 0.5

    segment = np.minimum(np.arange(graph.endpoint_count), graph.opposite)
    rows = np.flatnonzero(is_right)
    is_passed = (distance[first[rows]] + distance[second[rows]] < path_length[rows, None] + 0.5) & is_owned
    is_passed &= (segment != segment[first[rows], None]) & (segment != segment[second[rows], None])
    is_right[rows] = ~(is_passed & is_passed[:, graph.opposite]).any(1)
    return is_right


def _match_somata(truth: _TrueGraph, graph: Graph) -> Indices:
    """For each of the graph's soma candidates, the node of the soma that it is, or −1."""
    nodes = np.full(len(graph.soma_candidates), -1)
    for number, soma in enumerate(truth.somata):
        inside = [index for index, candidate in enumerate(graph.soma_candidates) if soma.beyond(candidate.centre) < 0]
        if inside:
            nodes[max(inside, key=lambda index: graph.soma_candidates[index].radius)] = truth.count + number
    return nodes


def _find_onward_arcs(graph: Graph, relation: Indices, fibre: Indices, heading: Array) -> Mask:
    """For each endpoint, the one right arc that keeps to its fibre or, failing that, turns least."""
    tail, head = graph.arcs.T
    score = 2.0 * (fibre[tail] == fibre[head]) - (heading[tail] * heading[head]).sum(1)
    score = np.where(relation == UNCONNECTED, -np.inf, score)
    best = np.full(len(fibre), -np.inf)
    np.maximum.at(best, tail, score)
    return (relation != UNCONNECTED) & (score == best[tail])
