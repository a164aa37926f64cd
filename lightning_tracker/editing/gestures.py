"""The constraints that stand for a click on the trace. Points are in the preprocessed image's pixel widths."""

import numpy as np

from lightning_tracker.editing.places import Missed, distances_from, edge_at, node_at, on_graph, place_at
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import Constraint
from lightning_tracker.geometry import Array, Indices, arc_length
from lightning_tracker.geometry.trees import from_roots
from lightning_tracker.traces import AXON, DENDRITE, SOMA, Trace, branch_chains

BESIDE = 25.0  # pixels along the trace, on either side of a cut, between which no link may pass
NEAR_END = 6.0  # pixels


def cut(solution: CorrectedTrace, point: Array) -> list[Constraint]:
    """Part the trace at `point`."""
    return [parting(solution, edge_at(solution.trace, point))]


def parting(solution: CorrectedTrace, child: int) -> Constraint:
    """Part `child` from its parent. All ends at a junction have links to each other, so both sides are named."""
    trace, is_placed = solution.trace, solution.origin >= 0
    distances = distances_from(trace, [child, int(trace.parents[child])], without=child)
    return sides(trace.points[is_placed], distances[:, is_placed], BESIDE, begins=True)


def bypass(solution: CorrectedTrace, part: Constraint) -> Constraint | None:
    """A further cut, if the two sides of `part` have found a short way round it."""
    ends = solution.node_of(solution.amendment.locate(part.points[[0, int(part.values.argmin())]])).tolist()
    route = solution.trace.route(*ends) if min(ends) >= 0 else []
    if len(route) < 2 or arc_length(solution.trace.points[route])[-1] > BESIDE:
        return None
    # It is the last edge before the first node that had been in front of the cut.
    before = solution.node_of(solution.amendment.locate(part.points[part.values < 0]))
    first = max(1, int(np.isin(route, before).argmax()))
    return parting(solution, max(route[first - 1 : first + 1]))


def sides(points: Array, distances: Array, reach: float, begins: bool) -> Constraint:
    """Part those of `points` (n, dims) that are near one place from those near another, by their `distances` (2, n).

    With `begins`, a tree may begin at the first place.
    """
    distances = np.where(distances <= distances[::-1], distances, np.inf)
    behind, before = (np.argsort(row, kind="stable")[: (row < row.min() + reach).sum()] for row in distances)
    values = np.repeat([1.0, -1.0], [len(behind), len(before)])
    values[: min(begins, len(behind))] = 2
    return Constraint("part", points[np.r_[behind, before]], values)


def delete(solution: CorrectedTrace, point: Array, is_network: bool) -> list[Constraint]:
    """Take out the branch at `point` with all that hangs on it; in a network, that branch alone."""
    trace = solution.trace
    branch = _branch_at(trace, point)
    gone: Indices = np.flatnonzero(from_roots(trace.parents, np.arange(len(trace)) == branch[0]))
    constraints = [parting(solution, branch[0])] if trace.parents[branch[0]] >= 0 else []
    if is_network:
        if len(goes_on := np.setdiff1d(gone, branch)) or np.isin(branch[-1], trace.loops):
            constraints.append(parting(solution, branch[-1]))
            branch = branch[: max(1, len(branch) - 1)]
        gone, rest = branch, goes_on[:1]
    else:
        rest = np.empty(0, int)
    constraints.append(Constraint("drop", trace.points[gone]))
    node_of = solution.amendment.edited.graph.node_of
    places = [
        -1 if not click else node_of[click.endpoint] if click.node < 0 else click.node for click in solution.clicks
    ]
    if (is_void := np.isin(solution.node_of(np.array(places, int)), gone)).any():
        constraints.append(Constraint("unseed", solution.question.seeds[is_void]))
        # What is left of the tree is still wanted.
        left = np.setdiff1d(np.r_[trace.roots[trace.trees[gone[0]]], rest], gone)
        constraints += [Constraint("seed", trace.points[left])] * bool(len(left))
    return constraints


def assign(solution: CorrectedTrace, point: Array, cell: Array) -> list[Constraint]:
    """Give the fibre at `point` to the tree at `cell`."""
    trace, places = solution.trace, solution.amendment.edited.graph.points
    root = trace.roots[trace.trees[node_at(trace, cell)]]
    if (place := place_at(solution, point)) is None:
        raise Missed(point, "fibre")
    return [Constraint("kin", np.array([places[place], trace.points[on_graph(solution, root)]]))]


def set_root(solution: CorrectedTrace, point: Array, is_network: bool) -> list[Constraint]:
    """Root the tree at `point` there. A cell body becomes a soma, and competes with any other for its fibres."""
    trace, graph = solution.trace, solution.amendment.edited.graph
    for candidate in () if is_network else graph.soma_candidates:
        if candidate.holds(point):
            return [Constraint(kind, candidate.centre[None]) for kind in ("soma", "seed", "root")]
    node = on_graph(solution, node_at(trace, point))
    # A click a few pixels from a free end means that end.
    ends, along = (
        np.array([end for end in trace.stops if solution.origin[end] >= 0], int),
        distances_from(trace, [node])[0],
    )
    node = int(ends[along[ends].argmin()]) if along[ends].min(initial=np.inf) < NEAR_END else node
    return [Constraint("root", trace.points[[node]])]


def rerooted(before: CorrectedTrace, after: CorrectedTrace) -> list[Constraint]:
    """Those that keep each soma a root, though a fibre whose root was set has now been joined to it."""
    graph, was = after.amendment.edited.graph, before.trace.points[before.trace.kinds == SOMA]
    somata = graph.node_of[graph.end_count + np.flatnonzero(after.solution.is_soma[graph.end_count :])]
    nodes = after.node_of(np.intersect1d(somata, after.amendment.locate(was)))
    return [Constraint("root", after.trace.points[[n]]) for n in nodes[nodes >= 0] if after.trace.parents[n] >= 0]


def mark(solution: CorrectedTrace, point: Array, kind: int) -> list[Constraint]:
    """Give the branch at `point` and all that hangs on it an SWC type. A cell's first axon makes the rest dendrites."""
    trace = solution.trace
    branch, trees = _branch_at(trace, point), trace.trees
    first = next((node for node in branch.tolist() if solution.origin[node] >= 0), None)
    if first is None:
        raise Missed(point, "fibre of its own, only a link")
    root, is_plain = trace.roots[trees[first]], np.isin(trace.kinds[trees == trees[first]], (SOMA, AXON)).all()
    marks = {root: DENDRITE} if kind == AXON and is_plain and trace.kinds[root] == SOMA else {}
    marks[first] = kind
    return [Constraint("type", trace.points[list(marks)], np.array(list(marks.values()), float))]


def _branch_at(trace: Trace, point: Array) -> Indices:
    """The nodes of the branch at `point`, without the fork that it leaves; for a soma, that node."""
    node = node_at(trace, point)
    if trace.kinds[node] == SOMA:
        return np.array([node])
    chains, child = branch_chains(trace), edge_at(trace, point)
    # A stem's first node lies on no branch's edge.
    among = (chains.nodes == child) | ((trace.parents[chains.nodes] == child) & (child not in chains.nodes))
    if not among.any():
        return np.array([child])
    number = chains.owner[among][0]
    first, nodes = chains.first[number], chains.nodes[chains.owner == number]
    is_own = (trace.parents == first).sum() == 1 and (
        trace.parents[first] < 0 or trace.kinds[trace.parents[first]] == SOMA
    )
    return np.r_[first, nodes] if is_own else nodes
