"""Each mode is a question that is put to the same scored graph."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.graph import ScoredGraph, Solution
from lightning_tracker.tracing.solve.assembly import Assembly
from lightning_tracker.tracing.solve.clicks import Click, place_clicks
from lightning_tracker.tracing.solve.constraints import Constraints
from lightning_tracker.tracing.solve.forests import Settings, solve_forest
from lightning_tracker.tracing.solve.loops import close_loops
from lightning_tracker.tracing.solve.routes import solve_fibres, solve_paths

Mode = Literal["follow", "tree", "auto", "path"]


class Question(NamedTuple):
    """What is asked about an image.

    Attributes:
        mode: as for `trace`. With seeds, `auto` asks for their trees and for all others that are believable.
        seeds: (n, dims).
        sensitivity: from 0 to 1; higher finds more and fainter fibres, and more false ones.
    """

    mode: Mode
    seeds: Array
    sensitivity: float


class SolvedGraph(NamedTuple):
    """The answer to a `Question` on one graph.

    Attributes:
        trace: in pixel widths.
        origin: (nodes,), which of the graph's `points` each node of the trace is; −1 along a link.
            It is empty in the mode `path`.
        solution: the segments and links that the trace is made of.
        clicks: what each seed means on the graph; None where nothing is near it.
        found: (seeds,), which seeds mean something from which a trace can start.
        broken: in the mode `path`, the numbers of the seeds from which no path leads to the next.
    """

    trace: Trace
    origin: Indices
    solution: Solution
    clicks: list[Click | None]
    found: Mask
    broken: Sequence[int] = ()


def solve_graph(
    scored: ScoredGraph,
    question: Question,
    settings: Settings,
    constraints: Constraints | None = None,
) -> SolvedGraph:
    """Put `question` to a graph.

    Args:
        scored: the graph with its probabilities.
        question: with seeds in pixel widths.
        settings: the model's.
        constraints: what corrections ask of the modes `tree` and `auto`.
    """
    graph, probabilities = scored
    mode, seeds, sensitivity = question
    meant = place_clicks(graph, probabilities, seeds)
    clicks = [click for click in meant if click]
    no_nodes = np.empty(0, int)
    found = np.array([click is not None for click in meant], bool)
    if not len(graph.segments) and clicks and mode in ("tree", "auto") and not settings.loops:
        bodies = Solution.of_somata(graph, [click.endpoint for click in clicks])
        return SolvedGraph(*Assembly(graph, probabilities, bodies).trace(), bodies, meant, found)
    if not len(graph.segments) or (not clicks and mode != "auto" and mode != "path"):
        nothing = Solution.of_paths(graph, probabilities, [], [], [])
        return SolvedGraph(Trace.joined([], len(graph.extent)), no_nodes, nothing, meant, np.zeros(len(seeds), bool))

    if mode == "path":
        solution = solve_paths(graph, probabilities, clicks)
        trace, broken = _assemble_path(Assembly(graph, probabilities, solution), clicks)
        return SolvedGraph(trace, no_nodes, solution, meant, found, broken)

    clicks = list(dict.fromkeys(clicks))
    if mode == "follow":
        solution = solve_fibres(graph, probabilities, clicks, sensitivity)
        assembly = Assembly(graph, probabilities, solution)
        trace, origin = assembly.trace([assembly.tip_near(assembly.node_at(click), np.inf) for click in clicks])
    else:
        everything = mode == "auto"
        constraints = constraints or Constraints(np.zeros(len(graph.links)))
        constraints = constraints._replace(everything=everything)
        solution = solve_forest(graph, probabilities, clicks, sensitivity, settings, constraints)
        if settings.loops:
            solution = close_loops(graph, probabilities, solution, [] if everything else clicks, sensitivity)
        assembly = Assembly(graph, probabilities, solution, settings.loops)
        clicked_tips = [assembly.tip_near(assembly.node_at(click)) for click in clicks]
        trace, origin = assembly.trace(clicked_tips, constraints.roots)
    return SolvedGraph(trace, np.where(origin < len(graph.points), origin, -1), solution, meant, found)


def _assemble_path(assembly: Assembly, clicks: Sequence[Click]) -> tuple[Trace, Sequence[int]]:
    """The trace from each of `clicks` to the next, and the numbers of those from which none leads on."""
    nodes = [assembly.node_at(click) for click in clicks]
    trace, origin = assembly.trace(nodes)
    node_in_trace = {node: number for number, node in enumerate(origin.tolist())}
    kept = np.zeros(len(trace), bool)
    broken = []
    for number, (start, stop) in enumerate(pairwise(nodes)):
        route = trace.route(node_in_trace[start], node_in_trace[stop])
        kept[route] = True
        if not route:
            broken.append(number)
    return trace.only(np.flatnonzero(kept)), broken
