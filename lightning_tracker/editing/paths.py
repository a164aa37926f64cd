"""Finds the path between two clicks: along the graph's segments and links, where agents walk, or straight."""

from itertools import combinations, groupby, product
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lightning_tracker.agent.walk import Walk
from lightning_tracker.editing.places import MissedClick, pick_graph_node
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry import Array, Indices, Mask, arc_length, normalise, resample, tangents
from lightning_tracker.geometry.curves import smooth
from lightning_tracker.tracing.follow.centring import NODE_SPACING
from lightning_tracker.tracing.graph import Graph, NodeValues
from lightning_tracker.tracing.predictor import Predictor, Starts, directions, scale_of, sigmoid
from lightning_tracker.tracing.solve.clicks import MAX_TIP_DISTANCE, MIN_CLICKABLE_PROBABILITY


class Detour(NamedTuple):
    """How far a path may stray.

    A node's distances to the two clicks may sum to `factor` times the distance between those, plus `margin` pixels.
    """

    factor: float
    margin: float


# These constants are set by hand.
JOIN_DETOUR = Detour(factor=1.3, margin=10.0)
ADD_DETOUR = Detour(factor=2.0, margin=30.0)
PIXELS_PER_NAT = 10.0  # the length of path that costs as much as one nat of evidence against a link
MAX_GRAPH_PATH_COST = 2.5  # for each pixel between the clicks; if the graph's path costs more, agents look for another
MIN_WALK_CONFIDENCE = 0.25  # at which an agent still walks on; it is low because the user vouches for a fibre
START_OFFSET = 3.0  # pixels from a clicked fibre at which agents start to look for its branch
MIN_START_COSINE = -0.3  # between an agent's first heading and the direction to the other click
MIN_STRIDE = 1.5  # pixels that an agent can be counted on to gain in a step
DEFAULT_RADIUS = 1.5  # pixels, of a fibre that has no neighbour to take one from


def join(corrected: CorrectedTrace, predictor: Predictor, one: Array, other: Array) -> list[Constraint]:
    """Connect the fibres or somata at two points: by the links between them, or else by a new one."""
    graph = corrected.amendment.edited.graph
    ends = []
    for point in (one, other):
        node = pick_graph_node(corrected, point)
        if node is None:
            raise MissedClick(point, "fibre or soma")
        ends.append(node)
    if ends[0] == ends[1]:
        raise MissedClick(other, "second place to join")
    search = _PathSearch(corrected, graph.points[ends], JOIN_DETOUR)
    path, _ = search.find_path(*ends)
    if path:
        return search.convert_to_constraints(predictor, path)
    pairs = product(_add_near_tips(graph, ends[0]), _add_near_tips(graph, ends[1]))
    first, last = min(pairs, key=lambda pair: np.linalg.norm(graph.points[pair[0]] - graph.points[pair[1]]))
    return _draw_line(graph, predictor, graph.points[[first, last]], [first, last])


def add(
    corrected: CorrectedTrace, predictor: Predictor, start: Array, stop: Array, straight: bool
) -> tuple[list[Constraint], bool]:
    """The constraints for a branch from `start` to `stop`, and whether it is drawn straight."""
    clicks = np.array([start, stop])
    ends = [
        pick_graph_node(corrected, click, min_real=MIN_CLICKABLE_PROBABILITY if straight else 0.0) for click in clicks
    ]
    if ends[0] == ends[1]:
        ends[1] = None
    if not straight:
        search = _PathSearch(corrected, clicks, ADD_DETOUR)
        path: list[int] = []
        cost = np.inf
        if ends[0] is not None and ends[1] is not None:
            path, cost = search.find_path(ends[0], ends[1])
        if cost > MAX_GRAPH_PATH_COST * np.linalg.norm(stop - start) + PIXELS_PER_NAT:
            with torch.inference_mode():
                walked_from = search.send_agents(predictor, ends)
            path, _ = search.find_path(*walked_from)
        if len(path) > 1:
            return search.convert_to_constraints(predictor, path), False
        # Unlike a path that was found, a straight line does not end on a segment that is probably no fibre.
        for side, click in enumerate(clicks):
            if ends[side] is not None:
                ends[side] = pick_graph_node(corrected, click, min_real=MIN_CLICKABLE_PROBABILITY)
    return _draw_line(corrected.amendment.edited.graph, predictor, clicks, ends), True


def draw_fibre(predictor: Predictor, points: Array, radius: Array) -> Constraint:
    """The constraint that a fibre of `radius` (n,) runs through `points` (n, dims).

    The confidence in each node is the agent's own: that a user drew it adds nothing.
    """
    headings = tangents(points, span=2)
    headings[~headings.any(1), -1] = 1  # a single point has no tangent, and faces along x
    with torch.inference_mode():
        prediction = predictor.predict(points, headings, radius.clip(1))
        contrast = predictor.contrast(points, radius.clip(1))
    confidence = sigmoid(prediction.logit)
    values = NodeValues(radius=radius, confidence=confidence, entropy=prediction.entropy, contrast=contrast)
    return Constraint("fibre", points, np.column_stack([values.columns[name] for name in FIBRE_COLUMNS]))


class _PathSearch:
    """A weighted graph in which to find the cheapest path between two `clicks` (2, dims).

    Attributes:
        points: (nodes, dims), the nodes of the tracer's graph, and then those that `send_agents` has added.
        radius: (nodes,), in pixel widths.
        edges: (edges, 2), pairs of nodes.
        costs: (edges,), in pixels along a certain fibre.
        reach: the most that the distances from a node of the path to both clicks may sum to, beside its radius.
    """

    def __init__(self, corrected: CorrectedTrace, clicks: Array, detour: Detour) -> None:
        edited = corrected.amendment.edited
        self.graph, probabilities = edited
        self.clicks = clicks
        self.reach = detour.factor * np.linalg.norm(clicks[1] - clicks[0]) + detour.margin
        self.points = self.graph.points
        self.radius = edited.radii

        curves = self.graph.segments.curves
        steps = np.flatnonzero(np.diff(curves.owner) == 0)  # the nodes that have a successor in their segment
        step_costs = np.diff(curves.along)[steps] * _cost_per_pixel(probabilities.real[2 * curves.owner[steps]])
        links = self.graph.node_of[self.graph.links]
        # The path of a link to a soma candidate stops at the rim, but the link counts as far as the centre.
        spans = np.linalg.norm(self.points[links[:, 0]] - self.points[links[:, 1]], axis=1)
        link_costs = np.maximum(self.graph.gaps, spans) - PIXELS_PER_NAT * np.log(probabilities.joined[: len(links)])
        self.edges = np.vstack([np.column_stack([steps, steps + 1]), links])
        self.costs = np.r_[step_costs, link_costs]

    def find_path(self, start: int, stop: int) -> tuple[list[int], float]:
        """The nodes of the cheapest path and its cost; no nodes and an infinite cost if there is none."""
        is_near = self._is_near()
        is_near[[start, stop]] = True
        used = np.flatnonzero(is_near[self.edges].all(1))
        # A sparse matrix would sum parallel edges, so only the cheapest between two nodes is used.
        used = used[np.argsort(self.costs[used], kind="stable")]
        _, cheapest = np.unique(np.sort(self.edges[used], axis=1), axis=0, return_index=True)
        used = used[cheapest]
        pairs = tuple(self.edges[used].T.astype(np.int32))
        matrix = coo_array((self.costs[used] + 1e-6, pairs), (len(self.points), len(self.points))).tocsr()
        costs, next_node = dijkstra(matrix, directed=False, indices=stop, return_predecessors=True)
        if not np.isfinite(costs[start]):
            return [], float(costs[start])
        path = [start]
        while path[-1] != stop:
            path.append(int(next_node[path[-1]]))
        return path, float(costs[start])

    def send_agents(self, predictor: Predictor, clicked_nodes: list[int | None]) -> list[int]:
        """Let agents walk from both clicks, and add their walks.

        Returns the node of each click. One that has None among the `clicked_nodes` is given a new node.
        """
        rays = directions(predictor.dims)
        click_nodes = []
        all_starts = []
        all_headings = []
        for click, other_click, node in zip(self.clicks, self.clicks[::-1], clicked_nodes, strict=True):
            direction = normalise(other_click - click)
            headings = np.vstack([direction, rays[rays @ direction > MIN_START_COSINE]])
            if node is None:
                node, heading = self._add_node_on_fibre(predictor, click, headings)
                starts = self.points[[node, node]]
                headings = heading * [[1], [-1]]
            elif node >= len(self.graph.segments.values):
                starts = np.array([_find_exit(self.graph, node, click + self.reach * ray) for ray in headings])
            else:
                starts = click + START_OFFSET * headings
            click_nodes.append(node)
            all_starts.append(starts.clip(0, predictor.extent))
            all_headings.append(headings)
        start_nodes = np.repeat(click_nodes, [len(starts) for starts in all_starts]).tolist()
        agents = _make_starts(np.vstack(all_starts), np.vstack(all_headings))
        max_steps = int(self.reach / 2 / MIN_STRIDE)
        walks = predictor.walk(agents, both_ways=False, max_steps=max_steps, threshold=MIN_WALK_CONFIDENCE)
        self._add_walks([(walk, start) for walk, start in zip(walks, start_nodes, strict=True) if len(walk) > 1])
        return click_nodes

    def _add_node_on_fibre(self, predictor: Predictor, click: Array, headings: Array) -> tuple[int, Array]:
        """Add a node on the likeliest fibre that agents with these `headings` (k, dims) find near `click`.

        Returns that node, and the fibre's direction (dims,) there.
        """
        settled = predictor.settle(_make_starts(np.tile(click, (len(headings), 1)), headings), rounds=3)
        best = int(settled.confidence.argmax())
        self.points = np.vstack([self.points, settled.points[best]])
        self.radius = np.append(self.radius, settled.radius[best])
        return len(self.points) - 1, settled.headings[best]

    def _add_walks(self, walks: list[tuple[Walk, int]]) -> None:
        """Add `walks`, each with the node that it starts from. They are also connected to whatever they pass."""
        # The nodes that were walked from each click are grouped by its node, and all earlier nodes under −1.
        groups = {-1: np.flatnonzero(self._is_near())}
        for walk, start in walks:
            nodes = len(self.points) + np.arange(len(walk))
            points = smooth(walk.points, sigma=1.5)
            lengths = np.r_[START_OFFSET, np.diff(arc_length(points))]
            self._add_edges(np.r_[start, nodes[:-1]], nodes, lengths * _cost_per_pixel(walk.confidence.clip(1e-3)))
            self.points = np.vstack([self.points, points])
            self.radius = np.r_[self.radius, walk.radius]
            groups[start] = np.r_[groups.get(start, np.empty(0, int)), nodes]
        for others, walked in combinations(groups.values(), 2):
            distances, nearest = KDTree(self.points[others]).query(self.points[walked])
            meets = distances < 1 + NODE_SPACING * scale_of(self.radius[walked])
            self._add_edges(walked[meets], others[nearest[meets]], distances[meets] + PIXELS_PER_NAT)

    def _add_edges(self, ones: Indices, others: Indices, costs: Array) -> None:
        self.edges = np.vstack([self.edges, np.column_stack([ones, others])])
        self.costs = np.r_[self.costs, costs]

    def _is_near(self) -> Mask:
        """(nodes,), which lie within the allowed detour."""
        to_both_clicks = np.linalg.norm(self.points[:, None] - self.clicks, axis=-1).sum(1)
        return np.asarray(to_both_clicks < self.reach + self.radius)

    def convert_to_constraints(self, predictor: Predictor, path: list[int]) -> list[Constraint]:
        """The constraints that make `path` part of the trace: its walked stretches are drawn, and all are linked."""
        owner = self.graph.segments.curves.owner

        def find_stretch(node: int) -> int:
            """A number that the nodes of one segment share. A soma candidate has its own, and walked nodes have −1."""
            if node < len(owner):
                return int(owner[node])
            return node if node < len(self.graph.points) else -1

        constraints = []
        ends = []
        for stretch, group in groupby(path, find_stretch):
            nodes = list(group)
            points = self.points[nodes]
            if stretch < 0:
                fibre = _draw_walked_fibre(predictor, points, self.radius[nodes])
                constraints.append(fibre)
                points = fibre.points
            ends += [points[0], points[-1]]
        if len(ends) > 2:
            constraints.append(Constraint("link", np.array(ends[1:-1])))
        constraints.append(Constraint("keep", np.array([ends[0], ends[-1]])))
        return constraints


def _make_starts(points: Array, headings: Array) -> Starts:
    """Agents at `points` (n, dims) with `headings` (n, dims), on fibres of which nothing is known yet."""
    return Starts(points, headings, np.full(len(points), DEFAULT_RADIUS), np.ones(len(points)))


def _cost_per_pixel(probability: Array) -> Array:
    """What a pixel of path costs where there is a fibre with this `probability`: 1 if that is certain."""
    return 1 - np.log(probability) / 2


def _draw_walked_fibre(predictor: Predictor, points: Array, radius: Array) -> Constraint:
    """As `draw_fibre`, with the nodes respace like those of a segment."""
    along = arc_length(points)
    respace = resample(points, NODE_SPACING * scale_of(radius).mean()) if along[-1] else points[:1]
    return draw_fibre(predictor, respace, np.interp(arc_length(respace), along, radius))


def _find_exit(graph: Graph, node: int, towards: Array) -> Array:
    """Where a line to `towards` leaves `node`: a soma candidate's nearest point of the rim, or a segment's node."""
    if node < len(graph.segments.values):
        return np.asarray(graph.points[node])
    rim = graph.soma_candidates[node - len(graph.segments.values)].rim
    return np.asarray(rim[np.linalg.norm(rim - towards, axis=1).argmin()])


def _add_near_tips(graph: Graph, node: int) -> list[int]:
    """`node`, and those ends of its segment that a click there may mean."""
    curves = graph.segments.curves
    if node >= len(curves.points):
        return [node]
    ends = curves.ends.reshape(-1, 2)[curves.owner[node]].tolist()
    return [node, *(end for end in ends if abs(curves.along[end] - curves.along[node]) < MAX_TIP_DISTANCE)]


def _draw_line(graph: Graph, predictor: Predictor, clicks: Array, ends: list[int | None]) -> list[Constraint]:
    """A straight fibre between two `clicks` (2, dims), linked to those of the `ends` that are nodes of the graph."""
    nodes = [end for end in ends if end is not None]
    fibre_radii = [graph.segments.values.radius[node] for node in nodes if node < len(graph.segments.values)]
    radius = min(fibre_radii, default=DEFAULT_RADIUS)
    line = [
        click if end is None else _find_exit(graph, end, other_click)
        for click, other_click, end in zip(clicks, clicks[::-1], ends, strict=True)
    ]
    points = resample(np.array(line), NODE_SPACING * float(scale_of(np.array(radius))))
    # An end that the graph has already is linked to, and not drawn again.
    first, last = ends
    if first is not None:
        points = points[1:]
    if last is not None:
        points = points[:-1]
    if not len(points):
        if fibre_radii:
            return [Constraint("link", graph.points[nodes])]
        points = np.mean(line, axis=0)[None]  # two somata can be linked only through a fibre
    constraints = [draw_fibre(predictor, points, np.full(len(points), radius))]
    for end, point in ((first, points[0]), (last, points[-1])):
        if end is not None:
            constraints.append(Constraint("link", np.array([graph.points[end], point])))
    return constraints
