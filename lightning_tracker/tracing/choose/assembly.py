"""From a choice on the graph to a `Trace`: nodes in rooted trees, each with its confidence of belonging."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lightning_tracker.geometry import Array, Indices, resample, within
from lightning_tracker.geometry.skeletons import chains_of
from lightning_tracker.traces import AXON, SOMA, Doubt, Trace
from lightning_tracker.tracing.choose.clicks import NEAR_TIP, Click
from lightning_tracker.tracing.choose.doubts import dropped_links, ranked
from lightning_tracker.tracing.follow.centring import NODE_SPACING
from lightning_tracker.tracing.graph import Choice, Graph, Odds
from lightning_tracker.tracing.predictor import scale_of


class _Node(NamedTuple):
    point: Array
    radius: float
    confidence: float = np.nan
    entropy: float = np.nan
    kind: int = AXON


class Skeleton:
    """The nodes of a `choice`, not yet rooted: those of all strands, one for each body, then those along links.

    Only in `networks` may the choice have loops.
    """

    def __init__(self, graph: Graph, odds: Odds, choice: Choice, networks: bool = False) -> None:
        self.graph, self.odds, self.choice = graph, odds, choice
        strands, curves, bodies = graph.strands, graph.strands.curves, graph.bodies
        self.node_of = np.r_[curves.ends, len(curves.points) + np.arange(len(bodies))]
        confidence = np.minimum(strands.confidence, odds.real[2 * curves.owner])
        self.nodes = list(map(_Node, curves.points, strands.radius, confidence, strands.entropy))
        for body, is_soma in zip(bodies, choice.is_soma[graph.ends :], strict=True):
            self.nodes.append(_Node(body.centre, body.radius, kind=SOMA if is_soma else AXON))
        self.beside: list[dict[int, float]] = [{} for _ in self.nodes]  # neighbours, with each edge's confidence
        for strand in choice.pieces[choice.pieces < graph.ends] // 2:
            self._chain(range(curves.bounds[strand], curves.bounds[strand + 1]), 1.0)
        pairs, gaps, scales = graph.links, graph.gaps, scale_of(strands.radius[curves.ends])
        for arc, belonging in zip(choice.arcs.tolist(), choice.belonging.tolist(), strict=True):
            link = arc % len(pairs)
            self._bridge(link, gaps[link], NODE_SPACING * scales[pairs[link, 0]], belonging)
        self.copies: dict[int, int] = {}  # for the last node of each loop, the junction at which it stands
        self.roots: list[int] = self.node_of[choice.roots].tolist()
        if networks:
            self._drop_corners()
            self._open_loops()

    def _chains(self) -> list[list[int]]:
        pairs = [(one, other) for one, others in enumerate(self.beside) for other in others if one < other]
        return chains_of(len(self.nodes), np.array(pairs, int).reshape(-1, 2))

    def _drop_corners(self) -> None:
        """Leave out the blind ends whose tips still touch their junctions. A skeleton has one at a sharp bend."""
        for chain in self._chains():
            junction, *stub = chain if len(self.beside[chain[-1]]) == 1 else chain[::-1]
            base, tip = self.nodes[junction], self.nodes[stub[-1]]
            is_blind = len(self.beside[junction]) > 2 and len(self.beside[stub[-1]]) == 1
            if is_blind and np.linalg.norm(tip.point - base.point) < base.radius + tip.radius:
                del self.beside[junction][stub[0]]
                for node in stub:
                    self.beside[node] = {}
                self.roots = [junction if root in stub else root for root in self.roots]

    def _open_loops(self) -> None:
        """Part the least sure vessel of each loop from one of its junctions, and root networks where vessels end."""
        chains, joined = self._chains(), DisjointSet(range(len(self.nodes)))
        starts = {node: chain[0] for chain in chains for node in chain[1:-1]}
        self.roots = [starts.get(root, root) for root in self.roots]
        for chain in sorted(chains, key=lambda chain: -min(self.beside[a][b] for a, b in pairwise(chain))):
            last, junction = chain[-2:]
            if not joined.merge(chain[0], junction):
                self.copies[len(self.nodes)] = junction
                self.nodes.append(self.nodes[junction])
                self.beside.append({})
                del self.beside[junction][last]
                self._chain([last, len(self.nodes) - 1], self.beside[last].pop(junction))

    def _is_free(self, node: int) -> bool:
        return len(self.beside[node]) == 1 and node not in self.copies and node not in self.copies.values()

    def _chain(self, nodes: Sequence[int], confidence: float) -> None:
        for one, other in pairwise(nodes):
            self.beside[one][other] = self.beside[other][one] = confidence

    def _bridge(self, link: int, gap: float, step: float, confidence: float) -> None:
        port, other = self.graph.links[link]
        first, last, to_body = int(self.node_of[port]), int(self.node_of[other]), other >= self.graph.ends
        start, end = self.nodes[first], self.nodes[first if to_body else last]
        if to_body and self.nodes[last].kind != SOMA:  # a swelling is a node of its fibres, as sure as they are
            self.nodes[last] = self.nodes[last]._replace(confidence=start.confidence, entropy=start.entropy)
        between = list(resample(self.graph.ways[link], step)[1 : None if to_body else -1]) if gap > 1.5 * step else []
        # The harmonic mean, since a twig stays thin on its way into a trunk.
        radius, entropy = 2 / (1 / start.radius + 1 / end.radius), (start.entropy + end.entropy) / 2
        sure = min((start.confidence + end.confidence) / 2, self.odds.joined[link])
        nodes = range(len(self.nodes), len(self.nodes) + len(between))
        self.nodes += [_Node(point, radius, sure, entropy) for point in between]
        self.beside += [{} for _ in nodes]
        self._chain([first, *nodes, last], confidence)

    def node_at(self, click: Click) -> int:
        """The node that was clicked."""
        return click.node if click.node >= 0 else int(self.node_of[click.port])

    def tip_near(self, node: int, within: float = NEAR_TIP) -> int:
        """`node`, or the nearer tip of its unbranched stretch if that is at most `within` pixels away."""
        tips = [(within, node)]
        for onward in self.beside[node] if len(self.beside[node]) == 2 else ():
            way = [node, onward]
            while len(self.beside[way[-1]]) == 2:
                way.append(next(other for other in self.beside[way[-1]] if other != way[-2]))
            if self._is_free(way[-1]):
                steps = np.diff([self.nodes[index].point for index in way], axis=0)
                tips.append((float(np.linalg.norm(steps, axis=1).sum()), way[-1]))
        return min(tips)[1]

    def trace(self, preferred: Sequence[int] = ()) -> tuple[Trace, Indices]:
        """The trees, and which of this skeleton's nodes each of theirs is.

        A tree is rooted at its soma, or else at the first of the `preferred` nodes that it holds.
        """
        somata = [root for root in self.roots if self.nodes[root].kind == SOMA]
        order: list[int] = []
        parents: list[int] = []
        belonging: list[float] = []
        links, placed = [], set[int]()
        for root in (*somata, *(node for node in preferred if self.beside[node]), *self.roots):
            stack = [(root, -1, 1.0)] * (root not in placed)
            while stack:
                node, parent, link = stack.pop()
                placed.add(node)
                stack += [(other, len(order), sure) for other, sure in self.beside[node].items() if other not in placed]
                order.append(node)
                parents.append(parent)
                links.append(link)
                belonging.append(min(link, belonging[parent]) if parent >= 0 else 1.0)
        points, radius, sure, entropy, kinds = (
            np.array([getattr(self.nodes[node], name) for node in order]) for name in _Node._fields
        )
        points, kinds = points.reshape(-1, len(self.graph.extent)), kinds.astype(int)
        trace = Trace(points, np.array(parents, int), radius, sure, entropy, kinds=kinds, belonging=np.array(belonging))
        place = {old: new for new, old in enumerate(order)}
        trace.loops = np.array([(place[a], place[b]) for a, b in self.copies.items()], int).reshape(-1, 2)
        trace.stops = self._stops(trace, order)
        trace.doubts = ranked([*_kept_links(trace, links), *dropped_links(self.graph, self.odds, self.choice)])
        return trace, np.array(order, int)

    def _stops(self, trace: Trace, order: list[int]) -> dict[int, str]:
        joining = set(self.node_of[self.graph.arcs[self.odds.joined > 0.5, 0]].tolist())
        inside = within(trace.points[:, -2:], self.graph.extent[-2:], -3)
        inside &= within(trace.points[:, :-2], self.graph.extent[:-2], -1)
        return {
            new: "edge" if not inside[new] else "joined" if old in joining else "end"
            for new, old in enumerate(order)
            if self._is_free(old) and trace.kinds[new] != SOMA
        }


def _kept_links(trace: Trace, links: list[float]) -> list[Doubt]:
    """One doubt for each link of `trace`, given the confidence of the edge from each node to its parent."""
    parents = trace.parents.tolist()
    below = np.linalg.norm(trace.points - trace.points[trace.parents], axis=1).tolist()
    for node in reversed(range(len(trace))):
        if parents[node] >= 0:
            below[parents[node]] += below[node]
    starts = (n for n, parent in enumerate(parents) if parent >= 0 and links[parent] != links[n] < 1)
    return [Doubt(trace.points[node], True, 1 - links[node], below[node]) for node in starts]
