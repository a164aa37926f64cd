"""The way between two clicks: over the graph's segments, where agents walk, or straight."""

from itertools import combinations, groupby, product

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from lightning_tracker.agent.walk import Walk
from lightning_tracker.editing.places import Missed, place_at
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import FIBRE_COLUMNS, Constraint
from lightning_tracker.geometry import Array, Indices, Mask, arc_length, resample, tangents, unit
from lightning_tracker.geometry.curves import smooth
from lightning_tracker.tracing.follow.centring import NODE_SPACING
from lightning_tracker.tracing.graph import Graph, NodeValues
from lightning_tracker.tracing.predictor import Predictor, Starts, directions, scale_of, sigmoid
from lightning_tracker.tracing.solve.clicks import DOUBTFUL, NEAR_TIP

# Set by hand.
JOINING, ADDING = (1.3, 10.0), (2.0, 30.0)  # a way keeps within this many times the clicks' distance, and more pixels
NAT = 10.0  # the pixels of way that weigh as much as a nat against a link
PLAIN = 2.5  # the cost for each pixel between the clicks up to which the graph's own way is taken without a search
TRUSTING = 0.25  # the probability of being on a fibre at which an agent walks on, now that a user vouches for one
CLEAR = 3.0  # pixels from a fibre at which agents start to look for its branch
BACKWARDS = -0.3  # the cosine to the other click below which none starts
STRIDE = 1.5  # pixels that an agent can be counted on to gain in a step
USUAL_RADIUS = 1.5  # pixels, where no neighbour has one


def join(solution: CorrectedTrace, predictor: Predictor, one: Array, other: Array) -> list[Constraint]:
    """Connect the fibres or somata at two points: by the links between them, or else by a new one."""
    graph, ends = solution.amendment.edited.graph, []
    for point in (one, other):
        if (place := place_at(solution, point)) is None:
            raise Missed(point, "fibre or soma")
        ends.append(place)
    if ends[0] == ends[1]:
        raise Missed(other, "second place to join")
    network = _Network(solution, graph.points[ends], *JOINING)
    if path := network.path(*ends)[0]:
        return network.constraints(predictor, path)
    pairs = product(*(_with_near_tips(graph, place) for place in ends))
    first, last = min(pairs, key=lambda pair: np.linalg.norm(np.subtract(*graph.points[list(pair)])))
    return _straight(graph, predictor, graph.points[[first, last]], [first, last])


def add(
    solution: CorrectedTrace, predictor: Predictor, start: Array, stop: Array, straight: bool
) -> tuple[list[Constraint], bool]:
    """A branch from `start` to `stop`, and whether it is drawn straight."""
    graph, clicks = solution.amendment.edited.graph, np.array([start, stop])
    ends = [place_at(solution, point, DOUBTFUL if straight else 0.0) for point in clicks]
    ends[1] = None if ends[0] == ends[1] else ends[1]
    if not straight:
        network, path, cost = _Network(solution, clicks, *ADDING), list[int](), np.inf
        if ends[0] is not None and ends[1] is not None:
            path, cost = network.path(ends[0], ends[1])
        if cost > PLAIN * np.linalg.norm(stop - start) + NAT:
            with torch.inference_mode():
                path = network.path(*network.walk(predictor, ends))[0]
        if len(path) > 1:
            return network.constraints(predictor, path), False
        ends = [
            place_at(solution, point, DOUBTFUL) if end is not None else None
            for point, end in zip(clicks, ends, strict=True)
        ]
    return _straight(graph, predictor, clicks, ends), True


def fibre(predictor: Predictor, points: Array, radius: Array) -> Constraint:
    """A drawn fibre, with the agent's own confidence in each node: a user's word adds nothing to that."""
    headings = tangents(points, 2)
    headings[~headings.any(1), -1] = 1
    with torch.inference_mode():
        seen, contrast = predictor.predict(points, headings, radius.clip(1)), predictor.contrast(points, radius.clip(1))
    values = NodeValues(radius=radius, confidence=sigmoid(seen.logit), entropy=seen.entropy, contrast=contrast)
    return Constraint("fibre", points, np.column_stack([values.columns[name] for name in FIBRE_COLUMNS]))


class _Network:
    """The graph's places around two `clicks` (2, dims), then the nodes of agents' ways, and the cost of each step."""

    def __init__(self, solution: CorrectedTrace, clicks: Array, stretch: float, slack: float) -> None:
        self.graph, probabilities, _ = solution.amendment.edited
        curves, links = self.graph.segments.curves, self.graph.node_of[self.graph.links]
        self.clicks, self.reach = clicks, stretch * np.linalg.norm(clicks[1] - clicks[0]) + slack
        self.points, self.radius = self.graph.points, _radii(self.graph)
        steps = np.flatnonzero(np.diff(curves.owner) == 0)
        along = np.diff(curves.along)[steps] * _dearness(probabilities.real[2 * curves.owner[steps]])
        # A link to a soma candidate is as long as the way to its centre.
        across = np.maximum(self.graph.gaps, np.linalg.norm(np.subtract(*self.points[links.T]), axis=1))
        self.pairs = np.vstack([np.column_stack([steps, steps + 1]), links])
        self.costs = np.r_[along, across - NAT * np.log(probabilities.joined[: len(links)])]

    def path(self, start: int, stop: int) -> tuple[list[int], float]:
        """The nodes of the cheapest way, if there is one, and its cost."""
        is_near = self._is_near()
        is_near[[start, stop]] = True
        used = np.flatnonzero(is_near[self.pairs].all(1))
        used = used[np.argsort(self.costs[used], kind="stable")]
        used = used[np.unique(np.sort(self.pairs[used], axis=1), axis=0, return_index=True)[1]]
        pairs = tuple(self.pairs[used].T.astype(np.int32))
        matrix = coo_array((self.costs[used] + 1e-6, pairs), (len(self.points),) * 2).tocsr()
        cost, onward = dijkstra(matrix, False, stop, return_predecessors=True)
        path = [start] * bool(np.isfinite(cost[start]))
        while path and path[-1] != stop:
            path.append(int(onward[path[-1]]))
        return path, float(cost[start])

    def walk(self, predictor: Predictor, places: list[int | None]) -> list[int]:
        """Send agents out from both clicks, which are at these `places` or at none, and return the node of each."""
        rays, ends, points, headings = directions(predictor.dims), [], [], []
        for click, towards, place in zip(self.clicks, self.clicks[::-1], places, strict=True):
            ahead = np.vstack([unit(towards - click), rays[rays @ unit(towards - click) > BACKWARDS]])
            starts = click + CLEAR * ahead
            if place is None:
                radius = np.full(len(ahead), USUAL_RADIUS)
                settled = predictor.settle(Starts(np.tile(click, (len(ahead), 1)), ahead, radius, radius), 3)
                best = int(settled.confidence.argmax())
                place, starts = len(self.points), settled.points[[best, best]]
                ahead = settled.headings[best] * [[1], [-1]]
                self.points, self.radius = (
                    np.vstack([self.points, starts[0]]),
                    np.append(self.radius, settled.radius[best]),
                )
            elif place >= len(self.graph.segments.values):
                starts = np.array([_rim(self.graph, place, click + self.reach * ray) for ray in ahead])
            ends.append(place)
            points.append(starts.clip(0, predictor.extent))
            headings.append(ahead)
        after = np.repeat(ends, [len(own) for own in points])
        radius = np.full(len(after), USUAL_RADIUS)
        agents = Starts(np.vstack(points), np.vstack(headings), radius, radius)
        paths = predictor.walk(agents, False, max_steps=int(self.reach / 2 / STRIDE), threshold=TRUSTING)
        self._extend([(path, start) for path, start in zip(paths, after.tolist(), strict=True) if len(path) > 1])
        return ends

    def _extend(self, paths: list[tuple[Walk, int]]) -> None:
        """Add `paths`, each after a node. They also meet whatever they pass."""
        groups = {-1: np.flatnonzero(self._is_near())}  # the graph's nodes, and those that were walked from each click
        for path, start in paths:
            nodes, points = len(self.points) + np.arange(len(path)), smooth(path.points, 1.5)
            steps = np.r_[CLEAR, np.diff(arc_length(points))]
            self._connect(np.r_[start, nodes[:-1]], nodes, steps * _dearness(path.confidence.clip(1e-3)))
            self.points, self.radius = np.vstack([self.points, points]), np.r_[self.radius, path.radius]
            groups[start] = np.r_[groups.get(start, nodes[:0]), nodes]
        for others, walked in combinations(groups.values(), 2):
            gap, met = KDTree(self.points[others]).query(self.points[walked])
            meets = gap < 1 + NODE_SPACING * scale_of(self.radius[walked])
            self._connect(walked[meets], others[met[meets]], gap[meets] + NAT)

    def _connect(self, ones: Indices, others: Indices, costs: Array) -> None:
        self.pairs, self.costs = np.vstack([self.pairs, np.column_stack([ones, others])]), np.r_[self.costs, costs]

    def _is_near(self) -> Mask:
        return np.asarray(np.linalg.norm(self.points[:, None] - self.clicks, axis=-1).sum(1) < self.reach + self.radius)

    def constraints(self, predictor: Predictor, path: list[int]) -> list[Constraint]:
        """Those that make `path` part of the trace."""
        owner, known = self.graph.segments.curves.owner, len(self.graph.points)

        def piece(node: int) -> int:
            return int(owner[node]) if node < len(owner) else node if node < known else -1

        constraints, ends = [], []
        for number, group in groupby(path, piece):
            points = self.points[nodes := list(group)]
            if number < 0:
                along = arc_length(points)
                points = (
                    resample(points, NODE_SPACING * scale_of(self.radius[nodes]).mean()) if along[-1] else points[:1]
                )
                constraints.append(fibre(predictor, points, np.interp(arc_length(points), along, self.radius[nodes])))
            ends += [points[0], points[-1]]
        constraints += [Constraint("link", np.array(ends[1:-1]))] * (len(ends) > 2)
        return [*constraints, Constraint("keep", np.array([ends[0], ends[-1]]))]


def _dearness(chance: Array) -> Array:
    """What a pixel of way costs where a fibre has this `chance`."""
    return 1 - np.log(chance) / 2


def _radii(graph: Graph) -> Array:
    return np.r_[graph.segments.values.radius, [candidate.radius for candidate in graph.soma_candidates]]


def _rim(graph: Graph, place: int, towards: Array) -> Array:
    """The point of a soma candidate's rim that is nearest to `towards`; for a segment's node, that node."""
    if place < len(graph.segments.values):
        return np.asarray(graph.points[place])
    rim = graph.soma_candidates[place - len(graph.segments.values)].rim
    return np.asarray(rim[np.linalg.norm(rim - towards, axis=1).argmin()])


def _with_near_tips(graph: Graph, place: int) -> list[int]:
    """`place`, and those ends of its segment that a click there may mean."""
    curves = graph.segments.curves
    ends: Indices = curves.ends.reshape(-1, 2)[curves.owner[place : place + 1]].ravel()
    return [place, *(int(end) for end in ends if abs(curves.along[end] - curves.along[place]) < NEAR_TIP)]


def _straight(graph: Graph, predictor: Predictor, clicks: Array, ends: list[int | None]) -> list[Constraint]:
    """A line between two `clicks` (2, dims), joined to those of the `ends` that are places of the graph."""
    places = [end for end in ends if end is not None]
    of_fibres = [graph.segments.values.radius[place] for place in places if place < len(graph.segments.values)]
    radius = min(of_fibres, default=USUAL_RADIUS)
    line = [
        click if end is None else _rim(graph, end, to)
        for click, to, end in zip(clicks, clicks[::-1], ends, strict=True)
    ]
    points = resample(np.array(line), NODE_SPACING * float(scale_of(np.array(radius))))
    points = points[int(ends[0] is not None) : len(points) - (ends[1] is not None)]
    if not len(points) and of_fibres:
        return [Constraint("link", graph.points[places])]
    points = points if len(points) else np.mean(line, axis=0)[None]
    links = [(graph.points[end], points[-side]) for side, end in enumerate(ends) if end is not None]
    return [
        fibre(predictor, points, np.full(len(points), radius)),
        *(Constraint("link", np.array(pair)) for pair in links),
    ]
