"""From corrections to a trace. What has been learnt of the image is kept, so that the next answer comes at once."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from lightning_tracker.editing.amendment import Amendment, amended, ranked
from lightning_tracker.editing.surgery import Judged
from lightning_tracker.formats.corrections import DIGITS, QUESTIONS, Constraint, Correction
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.geometry.trees import least_from_roots
from lightning_tracker.runtime.progress import reported
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.context import TracingContext
from lightning_tracker.tracing.graph import Solution
from lightning_tracker.tracing.link.bare_cells import with_bare_cells
from lightning_tracker.tracing.link.blobs import somata_at
from lightning_tracker.tracing.link.probabilities import examine, judge
from lightning_tracker.tracing.pipeline import FRONTIER, map_for, tiles_ahead
from lightning_tracker.tracing.preparation import predictor_on
from lightning_tracker.tracing.preprocess.advice import notes_on, notes_on_seeds, why_empty
from lightning_tracker.tracing.solve.assembly import Skeleton
from lightning_tracker.tracing.solve.clicks import Click, clicks_at
from lightning_tracker.tracing.solve.forests import links_between_cells, solve_forest
from lightning_tracker.tracing.solve.loops import close_loops
from lightning_tracker.tracing.survey.maps import Tile


class Question(NamedTuple):
    """What a list of corrections asks for: the trees of `seeds` (n, dims), perhaps `everything`, at a `sensitivity`."""

    seeds: Array
    everything: bool
    sensitivity: float

    @classmethod
    def of(cls, corrections: Sequence[Correction], dims: int) -> "Question":
        """In the units of the `corrections`."""
        seeds: list[list[float]] = []
        everything, sensitivity = False, 0.5
        for _, (kind, points, values) in ranked(corrections, "seed", "unseed", "everything", "sensitivity"):
            seeds = [seed for seed in seeds if seed not in points.tolist()] + points.tolist() * (kind == "seed")
            everything |= kind == "everything"
            sensitivity = float(values[0]) if kind == "sensitivity" else sensitivity
        return cls(np.reshape(seeds, (-1, dims)), everything, sensitivity)


class CorrectedTrace(NamedTuple):
    """All but the `result` is in the preprocessed image's pixel widths.

    Attributes:
        result: as users get it.
        trace: the same before it was cut at a region's outline.
        origin: (n,), which of the graph's `places` each of its nodes is; −1 along a link.
        amendment: the graph under the corrections.
        solution: on that graph.
        question: that was answered.
        clicks: what each of its seeds means.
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

    def node_of(self, places: Indices) -> Indices:
        """The node of the trace at each of the graph's `places`, or −1."""
        node = np.full(len(self.amendment.judged.graph.places) + 1, -1)
        node[self.origin[self.origin >= 0]] = np.flatnonzero(self.origin >= 0)
        return node[places]


class Solver:
    """Answers any list of corrections on one `context`. The answer depends on that list, not on earlier ones."""

    def __init__(self, context: TracingContext) -> None:
        self.context = context
        self._screened_at: list[list[float]] | None = None
        self._look: tuple[str, int] | None = None
        self._seeds: list[list[float]] | None = None  # those that `_base` is for

    @torch.inference_mode()
    def preprocess(self, seeds: Array) -> None:
        """Screen the image, as `trace` would for these first `seeds` (n, dims)."""
        context, flat = self.context, seeds[:, -2:].round(DIGITS).tolist()
        if flat == self._screened_at:
            return
        self._screened_at = None
        context.preprocess(context.checked(seeds if len(seeds) else None))
        if (look := (context.preprocessed.polarity, context.preprocessed.level)) != self._look:
            self.predictor = predictor_on(context.agent, context.preprocessed.image)
            self._map = map_for(
                self.predictor, context.supervised_networks[0], "tree" if flat else "auto", context.stain
            )
            self._examined = False
        self._screened_at, self._look = flat, look

    def has_surveyed(self, points: Array) -> bool:
        """Whether the graph reaches `points`."""
        return self._map.tiles(points, FRONTIER) <= self._map.surveyed

    def stored(self, constraint: Constraint) -> Constraint:
        """From the preprocessed image's pixel widths to the image's pixels, rounded as in a file."""
        points = self.context.outward(constraint.points) if len(constraint.points) else constraint.points
        values = _resized(constraint, self.context.preprocessed.zoom)
        return Constraint(constraint.kind, points.round(DIGITS), values.round(DIGITS))

    def _inward(self, constraint: Constraint) -> Constraint:
        points = self.context.inward(constraint.points) if len(constraint.points) else constraint.points
        return Constraint(constraint.kind, points, _resized(constraint, 1 / self.context.preprocessed.zoom))

    @torch.inference_mode()
    def solve(self, corrections: Sequence[Correction], near: Array | None = None) -> CorrectedTrace | None:
        """The answer to `corrections`, or None if they ask for no trace. The graph also reaches the points `near`."""
        if not (first := next(ranked(corrections, "seed", "everything"), None)):
            return None
        self.preprocess(first[1].points.reshape(-1, self.context.dims))
        inward = [Correction(action, tuple(map(self._inward, own))) for action, own in corrections]
        question = Question.of(inward, self.context.dims)
        if question.everything:
            self.context.check_size_for_auto()
        wanted = self._map.tiles()
        if not question.everything and len(wanted) > 1:
            named = [c.points for _, c in ranked(inward, "seed", "link", "keep", "kin")]
            wanted = self._map.tiles(np.vstack(named if near is None else [*named, near]), FRONTIER)
        while True:
            self._cover(wanted, question.seeds)
            solution = self._solve(inward, question)
            is_whole = len(self._map.surveyed) == len(self._map.tiles())
            if is_whole or not (wanted := tiles_ahead(self.predictor, self._map, solution.trace)):
                break
        asked, count = Question.of(corrections, self.context.dims), sum(c.action not in QUESTIONS for c in corrections)
        mode = "auto" if question.everything else "tree"
        result = self.context.result(solution.trace, asked.seeds, mode, asked.sensitivity, corrections=count)
        return solution._replace(result=result)

    def _cover(self, tiles: set[Tile], seeds: Array) -> None:
        """Make `_base` the graph of `tiles` and all earlier ones. Work that is interrupted is done again next time."""
        if tiles := tiles - self._map.surveyed:
            state, self._examined = (self._screened_at, self._look), False
            self._screened_at = self._look = None  # half a map is thrown away
            self._map.extend(reported(sorted(tiles), "surveying"))
            self._screened_at, self._look = state
        if self._examined and seeds.tolist() == self._seeds:
            return
        self._seeds = None
        if not self._examined or self._shows_other_candidates(seeds):
            self._examined, examined = False, examine(self.predictor, self._map, seeds)
            self._base = Judged.without_segments(self._map.soma_candidates, self.predictor.extent)
            if examined:
                self._base = Judged(
                    examined[0], judge(self.context.supervised_networks[1], examined[1]), np.empty(0, bool)
                )
        graph, probabilities, _ = self._base
        if len(graph.segments):
            clicks = [click for click in clicks_at(graph, probabilities, seeds) if click]
            self._base = self._base._replace(
                in_other_cell=links_between_cells(graph, probabilities, clicks, self.context.agent.loops)
            )
        self._examined, self._seeds = True, seeds.tolist()

    def _shows_other_candidates(self, seeds: Array) -> bool:
        """Whether `seeds` point out other soma candidates, beside the survey's, than those that the graph was made with."""
        graph, known = self._base.graph, self._map.soma_candidates
        clicked = somata_at(self.predictor, seeds, graph.segments, known) if len(graph.segments) else []
        return not np.array_equal(
            [candidate.centre for candidate in clicked], [b.centre for b in graph.soma_candidates[len(known) :]]
        )

    def _solve(self, corrections: Sequence[Correction], question: Question) -> CorrectedTrace:
        agent, amendment = self.context.agent, amended(self._base, corrections)
        (graph, probabilities, _), (seeds, everything, sensitivity) = amendment.judged, question
        settled = clicks_at(graph, probabilities, seeds)
        clicks = [click for click in settled if click]
        trace, origin, solution = (
            Trace.joined([], self.context.dims),
            np.empty(0, int),
            Solution.of_paths(graph, probabilities, *[[]] * 3),
        )
        if len(graph.segments) and (clicks or everything):
            constraints = amendment.constraints._replace(everything=everything)
            solution = solve_forest(
                graph, probabilities, clicks, sensitivity, agent.evidence_factor, agent.loops, constraints
            )
            solution = (
                close_loops(graph, probabilities, solution, [] if everything else clicks, sensitivity)
                if agent.loops
                else solution
            )
            skeleton, roots = (
                Skeleton(graph, probabilities, solution, agent.loops),
                _named(amendment, corrections, "root")[0],
            )
            trace, origin = skeleton.trace(
                [skeleton.tip_near(skeleton.node_at(c)) for c in clicks], roots[::-1].tolist()
            )
            origin = np.where(origin < len(graph.places), origin, -1)
        if everything and not agent.loops:
            soma_candidates = list(compress(self._map.soma_candidates, ~amendment.is_dropped[graph.ends :]))
            trace = with_bare_cells(self.predictor, soma_candidates, trace)
            origin = np.r_[origin, amendment.locate(trace.points[len(origin) :])]
        corrected = CorrectedTrace(trace, trace, origin, amendment, solution, question, settled, [])
        _annotate(corrected, corrections)
        return corrected._replace(unmet=_unmet(corrected, corrections))


def notes_on_solution(
    solution: CorrectedTrace,
    corrections: Sequence[Correction],
    context: TracingContext,
    before: CorrectedTrace | None = None,
) -> list[str]:
    """What the user should be told about a `solution`, and was not about the one `before`."""
    notes = []
    for rank in sorted(set(solution.unmet) - set(before.unmet if before else ())):
        action, constraints = corrections[rank - 1]
        *_, y, x = next(constraint.points[0] for constraint in constraints if len(constraint.points))
        notes.append(f"correction {rank}, {action} at x = {x:.0f}, y = {y:.0f}, cannot be followed here")
    if before is None:
        notes += notes_on_seeds(solution.result.seeds, np.array([click is not None for click in solution.clicks], bool))
        if len(solution.trace):
            return notes + (
                notes_on(context.preprocessed, context.preprocessing.polarity) if context.preprocessed.votes else []
            )
    if not len(solution.trace) and corrections[-1].action in ("trace all", "open"):
        notes.append(f"no fibre found. {why_empty(context.preprocessed, not solution.question.everything)}")
    return notes


def _resized(constraint: Constraint, zoom: float) -> Array:
    """Its values, with any radii among them `zoom` times as large."""
    factors = {"fibre": [zoom, 1, 1, 1], "body": [zoom]}
    return np.asarray(constraint.values * factors.get(constraint.kind, [1]))


def _named(amendment: Amendment, corrections: Sequence[Correction], kind: str) -> tuple[Indices, Array]:
    """The places of the graph that the constraints of this `kind` name, in order, and any values that they give."""
    own = [c for correction in corrections for c in correction.constraints if c.kind == kind]
    if not own:
        return np.empty(0, int), np.empty(0)
    places, values = amendment.locate(np.vstack([c.points for c in own])), np.concatenate([c.values for c in own])
    return places[places >= 0], values[places >= 0] if len(values) else values


def _annotate(solution: CorrectedTrace, corrections: Sequence[Correction]) -> None:
    """Give the trace its types and its cells' numbers."""
    trace, (places, types) = solution.trace, _named(solution.amendment, corrections, "type")
    if len(places):
        latest = np.zeros(len(trace) + 1)
        np.minimum.at(latest, solution.node_of(places), -1.0 - np.arange(len(places)))
        mark = -least_from_roots(trace.parents, latest[:-1]).astype(int) - 1
        trace.kinds = np.where((mark < 0) | (trace.kinds == SOMA), trace.kinds, types[mark]).astype(int)
    places, numbers = _named(solution.amendment, corrections, "number")
    for node, number in zip(solution.node_of(places).tolist(), numbers.tolist(), strict=True):
        if node >= 0:
            trace.numbered.setdefault(int(trace.roots[trace.trees[node]]), int(number))
    if any(action == "open" and any(c.kind == "fibre" for c in own) for action, own in corrections):
        trace.belonging[:] = np.nan  # its links were taken on trust


def _unmet(solution: CorrectedTrace, corrections: Sequence[Correction]) -> list[int]:
    unmet, trees = set(solution.amendment.lost), solution.solution.trees
    for same_cell in solution.amendment.constraints.same_cell if len(trees) else ():
        if trees[same_cell.endpoint] != trees[same_cell.cell]:
            unmet.add(round(same_cell.rank * len(corrections)))
    return sorted(unmet)
