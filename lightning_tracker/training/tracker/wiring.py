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
DEPTH = 4.0  # an end is identified this far inside its segment, in units of the agent's scale
# The misfits, as `_Anatomy.along` gives them, below which:
ON_FIBRE, END_ON_FIBRE = 1.25, 1.4  # a node, and an end, lie on a fibre
RIVAL = 0.85  # a second fibre fits an end too
IN_CELL = 2.3  # an end is at least in that fibre's cell
DEPTH_SLACK = 0.15  # in a stack, a miss in depth counts for less, by this for each pixel between slices
DETOUR = 1.3  # the true way between a right link's endpoints is at most about this many times as long


class Wiring(NamedTuple):
    """The answers to the linker's `LinkerLogits`; `relation` is a `Relation`."""

    real: Array
    origin: Mask
    relation: Indices
    onward: Mask
    same_cell: Mask


class _Anatomy:
    """A scene's fibres as one graph, whose last nodes are the somata."""

    def __init__(self, scene: Scene) -> None:
        fibres, self.somata = scene.fibres, scene.somata
        sizes = [len(fibre.points) for fibre in fibres]
        first, self.count = np.cumsum([0, *sizes]), sum(sizes)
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
                    # A branch and its parent show as one until they have parted, and so are joined all that way.
                    gaps = np.linalg.norm(self.points[own, None] - fibres[host].points, axis=-1)
                    beside = first[host] + gaps.argmin(1)
                    merged = np.r_[True, (gaps.min(1) < 1 + self.radius[own] + self.radius[beside])[1:]].cumprod() > 0
                    edges += zip(own[merged], beside[merged], strict=True)
        pairs = np.unique(np.sort(edges, axis=1), axis=0)
        lengths = np.linalg.norm(np.diff(self.points[pairs], axis=1)[:, 0], axis=1) + 1e-3
        self.edges = coo_array((lengths, tuple(pairs.T.astype(np.int32))), (len(self.points),) * 2).tocsr()
        self.height = dijkstra(self.edges, directed=False, indices=roots or [0], min_only=True)
        self._squash = np.r_[1 / (1 + DEPTH_SLACK * np.array(scene.spacing[:-2])), 1, 1]
        self._finder = KDTree(self.points[: self.count] * self._squash)

    def along(self, points: Array, heading: Array) -> tuple[Indices, Array]:
        """The nodes (n, k) around `points`, best first, and how well each fits: below 1 if the point is on it."""
        gap, nodes = self._finder.query(points * self._squash, np.arange(1, min(16, self.count) + 1))
        misfit = gap / (1.6 + 0.6 * self.radius[nodes]) + 1 - np.abs((self.heading[nodes] * heading[:, None]).sum(-1))
        order = misfit.argsort(1)
        return np.take_along_axis(nodes, order, 1), np.take_along_axis(misfit, order, 1)


def true_wiring(scene: Scene, graph: Graph) -> Wiring:
    """What a perfect linker would say of `graph`.

    A link is right if the way between its endpoints along the true fibres is about as short as the link, and passes no
    other segment. A segment in which two unrelated fibres run together belongs to neither: their links skip it.
    """
    truth, curves = _Anatomy(scene), graph.segments.curves
    real = curves.mean(truth.along(curves.points, curves.tangents(2))[1][:, 0] < ON_FIBRE)
    scale = scale_of(graph.segments.radius[curves.ends])
    depth, heading = np.minimum(DEPTH * scale, 0.3 * curves.lengths.repeat(2)), curves.outward(2 * DEPTH * scale)
    nodes, misfit = truth.along(curves.at(curves.inward(depth)), heading)
    node, is_real = nodes[:, 0], (misfit[:, 0] < END_ON_FIBRE) & (real.repeat(2) > 0.4)
    leaving = (truth.heading[node] * heading).sum(1) > 0

    somata = _somata_of(truth, graph)
    distance = dijkstra(truth.edges, directed=False, indices=np.r_[node, somata.clip(min=0)], limit=400)
    # Ends whose segment also fits a fibre that is only reached by a long way round.
    rival = (np.take_along_axis(distance[: len(node)], nodes, 1) > 12 * scale[:, None]) & (misfit < RIVAL)
    meets = np.bincount(graph.segments.junction)[graph.segments.junction] > 2
    shared = (rival.any(1) & meets).reshape(-1, 2).all(1) & (curves.lengths < 40 * scale[::2])
    owned = np.r_[is_real & ~shared.repeat(2), somata >= 0]
    node, is_real, leaving = np.r_[node, somata.clip(min=0)], np.r_[is_real, somata >= 0], np.r_[leaving, somata >= 0]
    sizes = np.array([np.linalg.norm(body.rim - body.centre, axis=1).max() for body in graph.soma_candidates])
    depth, scale, between = np.r_[depth, sizes], np.r_[scale, np.ones(len(sizes))], distance[:, node]

    first, second = graph.links.T
    way = between[first, second]
    right = (
        owned[first] & owned[second] & (way < DETOUR * (graph.gaps + depth[first] + depth[second]) + 5 * scale[first])
    )
    # Of a short segment's two ends, only the nearer one is linked.
    right &= np.minimum(between[graph.opposite[first], second], between[first, graph.opposite[second]]) > way - 0.5
    piece = np.minimum(np.arange(len(node)), graph.opposite)
    rows = np.flatnonzero(right)
    passed = (between[first[rows]] + between[second[rows]] < way[rows, None] + 0.5) & owned
    passed &= (piece != piece[first[rows], None]) & (piece != piece[second[rows], None])
    right[rows] = ~(passed & passed[:, graph.opposite]).any(1)

    cell = truth.cell[node]
    for endpoint in graph.ends + np.flatnonzero(somata < 0):  # no soma, but a clump or a swelling on some cell's fibres
        rows = np.flatnonzero((second == endpoint) & is_real[first] & (graph.gaps < 5 * scale[first]))
        if len(rows) > 1:
            cell[endpoint], is_real[endpoint] = np.bincount(cell[first[rows]]).argmax(), True
            right[rows] = cell[first[rows]] == cell[endpoint]
    clump = (second >= graph.ends) & ~owned[second]
    gives, takes = leaving[first], np.where(clump, ~leaving[first], leaving[second])
    forward = np.select([~right, gives & ~takes, takes & ~gives], [UNCONNECTED, PARENT, CHILD], SIBLING)
    relation = np.r_[forward, np.array([UNCONNECTED, CHILD, PARENT, SIBLING])[forward]]

    # A cell's tree begins at the highest of its endpoints.
    height = np.where(owned, truth.height[node] + 0.1 * leaving, np.inf)
    highest = np.full(truth.cell.max() + 1, np.inf)
    np.minimum.at(highest, cell, height)
    origin = owned & (height == highest[cell])
    # A segment that misses a fibre's middle, or lies across it, is still in that fibre's cell.
    is_in = is_real | np.r_[misfit[:, 0] < IN_CELL, np.zeros(len(sizes), bool)]
    same_cell = is_in[first] & is_in[second] & (cell[first] == cell[second])
    onward = _onward(graph, relation, truth.fibre[node], np.vstack([heading, np.zeros((len(sizes), heading.shape[1]))]))
    return Wiring(np.r_[real.repeat(2), somata >= 0], origin, relation, onward, np.tile(same_cell, 2))


def _somata_of(truth: _Anatomy, graph: Graph) -> Indices:
    """For each of the graph's soma candidates, the node of the soma that it is, or −1."""
    nodes = np.full(len(graph.soma_candidates), -1)
    for number, soma in enumerate(truth.somata):
        inside = [index for index, body in enumerate(graph.soma_candidates) if soma.beyond(body.centre) < 0]
        if inside:
            nodes[max(inside, key=lambda index: graph.soma_candidates[index].radius)] = truth.count + number
    return nodes


def _onward(graph: Graph, relation: Indices, fibre: Indices, heading: Array) -> Mask:
    """For each endpoint, the one right arc that keeps to its fibre or, failing that, turns least."""
    tail, head = graph.arcs.T
    merit = 2.0 * (fibre[tail] == fibre[head]) - (heading[tail] * heading[head]).sum(1)
    merit = np.where(relation == UNCONNECTED, -np.inf, merit)
    best = np.full(len(fibre), -np.inf)
    np.maximum.at(best, tail, merit)
    return (relation != UNCONNECTED) & (merit == best[tail])
