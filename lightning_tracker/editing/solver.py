"""From corrections to a trace, by the pipeline that `trace` runs. It keeps its graph, so later answers come at once."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.editing.amendment import Amendment, amend_graph, find_constraints
from lightning_tracker.editing.surgery import EditableGraph
from lightning_tracker.formats.corrections import DECIMALS, FIBRE_COLUMNS, TRACING_ACTIONS, Constraint, Correction, Kind
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.trees import min_from_roots
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.graph import ScoredGraph, Solution
from lightning_tracker.tracing.pipeline import Pipeline
from lightning_tracker.tracing.preparation import make_predictor
from lightning_tracker.tracing.preprocess.advice import explain_empty_result, warnings_on_image, warnings_on_seeds
from lightning_tracker.tracing.solve.clicks import Click
from lightning_tracker.tracing.solve.doubts import warnings_on_trace
from lightning_tracker.tracing.solve.modes import Mode, Question
from lightning_tracker.tracing.source import ImageSource


def read_question(corrections: Sequence[Correction], dims: int) -> Question:
    """What `corrections` ask for, with the seeds in their own units."""
    mode: Mode = "tree"
    seeds: list[list[float]] = []
    sensitivity = 0.5
    for _, (kind, points, values) in find_constraints(corrections, "seed", "unseed", "everything", "sensitivity"):
        seeds = [seed for seed in seeds if seed not in points.tolist()]
        if kind == "seed":
            seeds += points.tolist()
        elif kind == "everything":
            mode = "auto"
        elif kind == "sensitivity":
            sensitivity = float(values[0])
    return Question(mode, np.reshape(seeds, (-1, dims)), sensitivity)


class CorrectedTrace(NamedTuple):
    """The answer to a list of corrections. All but the `result` is in the preprocessed image's pixel widths.

    Attributes:
        result: the trace that the user gets, in the image's pixels.
        trace: the result before it was cut at a region's outline.
        origin: (n,), which of the graph's `points` each node of the trace is; −1 along a link.
        amendment: the graph under the corrections.
        solution: the forest that was chosen in that graph.
        question: the mode, seeds and sensitivity that the corrections ask for.
        clicks: what each of the question's seeds means.
        unmet: the numbers, from 1, of the corrections that could not be followed.
    """

    result: Trace
    trace: Trace
    origin: Indices
    amendment: Amendment
    solution: Solution
    question: Question
    clicks: list[Click | None]
    unmet: list[int]

    @property
    def reach(self) -> Trace:
        """The fibres that might go on in tiles that are not yet surveyed."""
        return self.trace

    def to_trace_nodes(self, graph_nodes: Indices) -> Indices:
        """The node of the trace at each of `graph_nodes`, or −1."""
        node = np.full(len(self.amendment.edited.graph.points) + 1, -1)
        node[self.origin[self.origin >= 0]] = np.flatnonzero(self.origin >= 0)
        return node[graph_nodes]


class Solver:
    """Answers any list of corrections on one `context`. The answer depends on that list, not on earlier ones."""

    def __init__(self, context: TracingContext) -> None:
        self.context = context
        self._first_seeds: list[list[float]] | None = None  # those that the image was preprocessed for
        self._appearance: tuple[str, int] | None = None  # the polarity and resolution that the pipeline was made for

    @torch.inference_mode()
    def preprocess(self, seeds: Array) -> None:
        """Preprocess the image as `trace` would for these first `seeds` (n, dims)."""
        context = self.context
        flat_seeds = seeds[:, -2:].round(DECIMALS).tolist()
        if flat_seeds == self._first_seeds:
            return
        self._first_seeds = None  # in case this is interrupted
        context.preprocess(context.checked(seeds if len(seeds) else None))
        appearance = context.preprocessed.polarity, context.preprocessed.level
        if appearance != self._appearance:
            self.predictor = make_predictor(context.agent, context.preprocessed.image)
            source = ImageSource(self.predictor, context.survey, seeded=len(seeds) > 0, nuclei=context.stain)
            self._pipeline = Pipeline(source, context.linker, context.settings)
        self._first_seeds = flat_seeds
        self._appearance = appearance

    def has_surveyed(self, points: Array) -> bool:
        """Whether the graph reaches `points` (n, dims)."""
        source = self._pipeline.source
        return source.tiles_near(points) <= source.surveyed

    def to_image_pixels(self, constraint: Constraint) -> Constraint:
        """`constraint`, which is in the graph's pixel widths, in the image's pixels and rounded as in a file."""
        points = self.context.outward(constraint.points) if len(constraint.points) else constraint.points
        values = _scale_radii(constraint, self.context.preprocessed.zoom)
        return Constraint(constraint.kind, points.round(DECIMALS), values.round(DECIMALS))

    def _to_graph_pixels(self, constraint: Constraint) -> Constraint:
        points = self.context.inward(constraint.points) if len(constraint.points) else constraint.points
        return Constraint(constraint.kind, points, _scale_radii(constraint, 1 / self.context.preprocessed.zoom))

    @torch.inference_mode()
    def solve(self, corrections: Sequence[Correction], near: Array | None = None) -> CorrectedTrace | None:
        """The answer to `corrections`, or None if they ask for no trace. The graph also reaches the points `near`."""
        context = self.context
        first = next((constraint for _, constraint in find_constraints(corrections, "seed", "everything")), None)
        if first is None:
            return None
        self.preprocess(first.points.reshape(-1, context.dims))
        on_graph = [
            Correction(action, tuple(map(self._to_graph_pixels, constraints))) for action, constraints in corrections
        ]
        question = read_question(on_graph, context.dims)
        if question.mode == "auto":
            context.check_size_for_auto()
        named = [constraint.points for _, constraint in find_constraints(on_graph, "seed", "link", "keep", "kin")]
        if near is not None:
            named.append(near)
        points = np.vstack([np.empty((0, context.dims)), *filter(len, named)])
        corrected = self._pipeline.run(question, partial(self._solve_amended, on_graph, question), points)
        seeds = read_question(corrections, context.dims).seeds
        count = sum(correction.action not in TRACING_ACTIONS for correction in corrections)
        result = context.result(corrected.trace, seeds, question.mode, question.sensitivity, corrections=count)
        return corrected._replace(result=result)

    def _solve_amended(
        self, corrections: Sequence[Correction], question: Question, parts: list[ScoredGraph]
    ) -> CorrectedTrace:
        """Change the graph as `corrections` say, and solve it under their constraints."""
        [scored] = parts
        amendment = amend_graph(EditableGraph(*scored), corrections)
        graph, probabilities = amendment.edited
        roots, _ = _locate_constraints(amendment, corrections, "root")
        constraints = amendment.constraints._replace(roots=roots[::-1].tolist())
        solved = self._pipeline.solve(ScoredGraph(graph, probabilities), question, constraints)
        is_kept = ~amendment.is_dropped[graph.end_count :]
        candidates = list(compress(self._pipeline.source.soma_candidates, is_kept))
        trace = self._pipeline.add_bare_cells(solved.trace, question, candidates)
        origin = np.r_[solved.origin, amendment.locate(trace.points[len(solved.origin) :])]
        corrected = CorrectedTrace(trace, trace, origin, amendment, solved.solution, question, solved.clicks, [])
        _annotate(corrected, corrections)
        return corrected._replace(unmet=_find_unmet(corrected, corrections))


def collect_warnings(
    corrected: CorrectedTrace,
    corrections: Sequence[Correction],
    context: TracingContext,
    before: CorrectedTrace | None = None,
) -> list[str]:
    """What the user should be told about a `corrected` trace, and was not told about the one `before`."""
    notes = []
    for rank in sorted(set(corrected.unmet) - set(before.unmet if before else ())):
        action, constraints = corrections[rank - 1]
        *_, y, x = next(constraint.points[0] for constraint in constraints if len(constraint.points))
        notes.append(f"correction {rank}, {action} at x = {x:.0f}, y = {y:.0f}, cannot be followed here")
    if before is None:
        found = np.array([click is not None for click in corrected.clicks], bool)
        notes += warnings_on_seeds(corrected.result.seeds, found)
        if len(corrected.trace) and corrections[-1].action != "open":
            notes += warnings_on_trace(corrected.result, corrected.solution.fibrous)
        if len(corrected.trace) and context.preprocessed.votes:
            notes += warnings_on_image(context.preprocessed, context.preprocessing.polarity)
    if not len(corrected.trace) and corrections[-1].action in ("trace all", "open"):
        notes.append(f"no fibre found. {explain_empty_result(context.preprocessed, corrected.question.mode != 'auto')}")
    return notes


def _scale_radii(constraint: Constraint, zoom: float) -> Array:
    """The values of `constraint`, with any radii among them `zoom` times as large."""
    factors = {"fibre": [zoom if name == "radius" else 1 for name in FIBRE_COLUMNS], "body": [zoom]}
    return np.asarray(constraint.values * factors.get(constraint.kind, [1]))


def _locate_constraints(amendment: Amendment, corrections: Sequence[Correction], kind: Kind) -> tuple[Indices, Array]:
    """The nodes of the graph that the constraints of this `kind` name, in order, and any values that they give."""
    constraints = [constraint for _, constraint in find_constraints(corrections, kind)]
    if not constraints:
        return np.empty(0, int), np.empty(0)
    nodes = amendment.locate(np.vstack([constraint.points for constraint in constraints]))
    values = np.concatenate([constraint.values for constraint in constraints])
    is_found = nodes >= 0
    return nodes[is_found], values[is_found] if len(values) else values


def _annotate(corrected: CorrectedTrace, corrections: Sequence[Correction]) -> None:
    """Give the trace the SWC types and the cells' numbers that `corrections` name."""
    trace = corrected.trace
    marked, types = _locate_constraints(corrected.amendment, corrections, "type")
    if len(marked):
        # Later marks get lower numbers, so the least on the path from the root is the latest one above each node.
        latest = np.zeros(len(trace) + 1)
        np.minimum.at(latest, corrected.to_trace_nodes(marked), -1.0 - np.arange(len(marked)))
        mark = -min_from_roots(trace.parents, latest[:-1]).astype(int) - 1
        trace.kinds = np.where((mark < 0) | (trace.kinds == SOMA), trace.kinds, types[mark]).astype(int)
    numbered, numbers = _locate_constraints(corrected.amendment, corrections, "number")
    for node, number in zip(corrected.to_trace_nodes(numbered).tolist(), numbers.tolist(), strict=True):
        if node >= 0:
            trace.numbered.setdefault(int(trace.roots[trace.trees[node]]), int(number))
    if any(corrections[rank - 1].action == "open" for rank, _ in find_constraints(corrections, "fibre")):
        trace.belonging[:] = trace.missed[:] = np.nan  # another program's trace was taken on trust


def _find_unmet(corrected: CorrectedTrace, corrections: Sequence[Correction]) -> list[int]:
    """The numbers, from 1, of the corrections that lie on nothing, or whose fibre did not reach its cell."""
    unmet = set(corrected.amendment.unlocated)
    trees = corrected.solution.trees
    if len(trees):
        for same_cell in corrected.amendment.constraints.same_cell:
            if trees[same_cell.endpoint] != trees[same_cell.cell]:
                unmet.add(round(same_cell.rank * len(corrections)))
    return sorted(unmet)
