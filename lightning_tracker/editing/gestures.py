"""The constraints that stand for a click on the trace. Points are in the preprocessed image's pixel widths."""

import numpy as np

from lightning_tracker.editing.places import (
    MissedClick,
    measure_along_trace,
    pick_edge,
    pick_graph_node,
    pick_trace_node,
    snap_to_graph,
)
from lightning_tracker.editing.solver import CorrectedTrace
from lightning_tracker.formats.corrections import BEFORE_CUT, BEHIND_CUT, ROOT_BEHIND_CUT, Constraint
from lightning_tracker.geometry import Array, Indices, arc_length
from lightning_tracker.geometry.trees import sum_from_roots
from lightning_tracker.traces import AXON, DENDRITE, SOMA, Trace, branch_chains

CUT_REACH = 25.0  # pixels along the trace, on either side of a cut, between which no link may pass
ROOT_SNAP_DISTANCE = 6.0  # pixels along the trace within which a click for the root means a free end


def cut(corrected: CorrectedTrace, point: Array) -> list[Constraint]:
    """Part the trace at `point`."""
    return [_cut_above(corrected, pick_edge(corrected.trace, point))]


def _cut_above(corrected: CorrectedTrace, child: int) -> Constraint:
    """Part `child` from its parent.

    All endpoints at a junction have links to each other, so a stretch on each side is named, and not just the edge.
    """
    trace = corrected.trace
    in_graph = corrected.origin >= 0
    distances = measure_along_trace(trace, [child, int(trace.parents[child])], cut_above=child)
    return separate_sides(trace.points[in_graph], distances[:, in_graph], CUT_REACH, may_begin_tree=True)


def cut_bypass(corrected: CorrectedTrace, first_cut: Constraint) -> Constraint | None:
    """A further cut if a short path still joins the two sides of `first_cut`, or else None."""
    nodes = corrected.to_trace_nodes(corrected.amendment.locate(first_cut.points))
    nodes_before = nodes[first_cut.values < 0]
    start = int(nodes[0])
    stop = int(nodes[first_cut.values.argmin()])
    if start < 0 or stop < 0:
        return None
    route = corrected.trace.route(start, stop)
    if len(route) < 2 or arc_length(corrected.trace.points[route])[-1] > CUT_REACH:
        return None
    # The new cut is on the edge by which the route first reaches a node before the old one.
    arrival = max(1, int(np.isin(route, nodes_before).argmax()))
    child = max(route[arrival - 1], route[arrival])
    return _cut_above(corrected, child)


def separate_sides(points: Array, distances: Array, reach: float, may_begin_tree: bool) -> Constraint:
    """The constraint that no link joins the `points` (n, dims) just behind a cut to those just before it.

    Args:
        distances: (2, n), of each point from the node behind the cut and from the node before it. A point is on the
            side of the nearer one.
        reach: how far each side extends beyond its nearest point.
        may_begin_tree: whether a tree may begin at the first point behind the cut.
    """
    distances = np.where(distances <= distances[::-1], distances, np.inf)
    sides = []
    for row in distances:
        count = (row < row.min() + reach).sum()
        sides.append(np.argsort(row, kind="stable")[:count])
    behind, before = sides
    values = np.repeat([BEHIND_CUT, BEFORE_CUT], [len(behind), len(before)]).astype(float)
    if may_begin_tree and len(behind):
        values[0] = ROOT_BEHIND_CUT
    return Constraint("part", points[np.r_[behind, before]], values)


def delete(corrected: CorrectedTrace, point: Array, is_network: bool) -> list[Constraint]:
    """Take out the branch at `point` with all that hangs on it; in a network, that branch alone."""
    trace = corrected.trace
    branch = _pick_branch(trace, point)
    subtree: Indices = np.flatnonzero(sum_from_roots(trace.parents, np.arange(len(trace)) == branch[0]))
    constraints = []
    if trace.parents[branch[0]] >= 0:
        constraints.append(_cut_above(corrected, branch[0]))
    deleted = branch if is_network else subtree
    kept_below = np.setdiff1d(subtree, deleted)
    if is_network and (len(kept_below) or np.isin(branch[-1], trace.loops)):
        # The vessel ends at a junction, which stays.
        constraints.append(_cut_above(corrected, branch[-1]))
        deleted = branch[: max(1, len(branch) - 1)]
    constraints.append(Constraint("drop", trace.points[deleted]))

    is_seed_deleted = np.isin(_find_seed_nodes(corrected), deleted)
    if is_seed_deleted.any():
        constraints.append(Constraint("unseed", corrected.question.seeds[is_seed_deleted]))
        # What is left of the tree is still wanted, so it gets new seeds.
        root = trace.roots[trace.trees[deleted[0]]]
        new_seeds = np.setdiff1d(np.r_[root, kept_below[:1]], deleted)
        if len(new_seeds):
            constraints.append(Constraint("seed", trace.points[new_seeds]))
    return constraints


def _find_seed_nodes(corrected: CorrectedTrace) -> Indices:
    """(seeds,), the node of the trace that each seed means, or −1."""
    graph = corrected.amendment.edited.graph
    graph_nodes = np.full(len(corrected.clicks), -1)
    for index, click in enumerate(corrected.clicks):
        if click is not None:
            graph_nodes[index] = graph.node_of[click.endpoint] if click.node < 0 else click.node
    return corrected.to_trace_nodes(graph_nodes)


def assign(corrected: CorrectedTrace, point: Array, cell: Array) -> list[Constraint]:
    """Give the fibre at `point` to the tree at `cell`."""
    trace = corrected.trace
    root = trace.roots[trace.trees[pick_trace_node(trace, cell)]]
    graph_node = pick_graph_node(corrected, point)
    if graph_node is None:
        raise MissedClick(point, "fibre")
    on_fibre = corrected.amendment.edited.graph.points[graph_node]
    on_cell = trace.points[snap_to_graph(corrected, root)]
    return [Constraint("kin", np.array([on_fibre, on_cell]))]


def set_root(corrected: CorrectedTrace, point: Array, is_network: bool) -> list[Constraint]:
    """Root the tree at `point` there. A soma candidate becomes a soma, and competes with any other for its fibres."""
    if not is_network:
        for candidate in corrected.amendment.edited.graph.soma_candidates:
            if candidate.holds(point):
                return [Constraint(kind, candidate.centre[None]) for kind in ("soma", "seed", "root")]
    trace = corrected.trace
    root = snap_to_graph(corrected, pick_trace_node(trace, point))
    free_ends = np.array([end for end in trace.stops if corrected.origin[end] >= 0], int)
    distances = measure_along_trace(trace, [root])[0, free_ends]
    if distances.min(initial=np.inf) < ROOT_SNAP_DISTANCE:
        root = int(free_ends[distances.argmin()])
    return [Constraint("root", trace.points[[root]])]


def restore_soma_roots(before: CorrectedTrace, after: CorrectedTrace) -> list[Constraint]:
    """The constraints that make each soma a root again, where it was joined to a fibre whose root the user had set."""
    graph = after.amendment.edited.graph
    soma_endpoints = graph.end_count + np.flatnonzero(after.solution.is_soma[graph.end_count :])
    former_somata = after.amendment.locate(before.trace.points[before.trace.kinds == SOMA])
    nodes = after.to_trace_nodes(np.intersect1d(graph.node_of[soma_endpoints], former_somata))
    displaced = [node for node in nodes if node >= 0 and after.trace.parents[node] >= 0]
    return [Constraint("root", after.trace.points[[node]]) for node in displaced]


def mark(corrected: CorrectedTrace, point: Array, kind: int) -> list[Constraint]:
    """Give the branch at `point` and all that hangs on it an SWC type. A cell's first axon makes the rest dendrites."""
    trace = corrected.trace
    first = next((node for node in _pick_branch(trace, point).tolist() if corrected.origin[node] >= 0), None)
    if first is None:
        raise MissedClick(point, "fibre of its own, only a link")
    trees = trace.trees
    root = trace.roots[trees[first]]
    is_unmarked = np.isin(trace.kinds[trees == trees[first]], (SOMA, AXON)).all()
    marks = {}
    if kind == AXON and is_unmarked and trace.kinds[root] == SOMA:
        marks[root] = DENDRITE
    marks[first] = kind
    return [Constraint("type", trace.points[list(marks)], np.array(list(marks.values()), float))]


def _pick_branch(trace: Trace, point: Array) -> Indices:
    """The nodes of the branch at `point`, without the branch point that it leaves; for a soma, that node."""
    node = pick_trace_node(trace, point)
    if trace.kinds[node] == SOMA:
        return np.array([node])
    chains = branch_chains(trace)
    child = pick_edge(trace, point)
    matches = chains.nodes == child
    if not matches.any():
        # The edge from a soma to a stem is part of no branch, so the branch that begins there is meant.
        matches = trace.parents[chains.nodes] == child
    if not matches.any():
        return np.array([child])
    branch = chains.owner[matches][0]
    nodes = chains.nodes[chains.owner == branch]
    first = chains.first[branch]
    begins_fibre = trace.parents[first] < 0 or trace.kinds[trace.parents[first]] == SOMA
    has_one_child = (trace.parents == first).sum() == 1
    return np.r_[first, nodes] if begins_fibre and has_one_child else nodes
