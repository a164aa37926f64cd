"""Survey, follow, link, solve: the steps in order, for a whole image, for its blocks and for the editor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from lightning_tracker.geometry import Array, Mask
from lightning_tracker.networks.linker import GraphFeatures, Linker
from lightning_tracker.runtime.progress import progress
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.graph import Graph, ScoredGraph, SomaCandidate
from lightning_tracker.tracing.link.bare_cells import add_bare_cells
from lightning_tracker.tracing.link.candidates import empty_graph, propose_links
from lightning_tracker.tracing.link.features import measure_features
from lightning_tracker.tracing.link.probabilities import score_graph
from lightning_tracker.tracing.parts import score_in_parts
from lightning_tracker.tracing.solve.constraints import Constraints
from lightning_tracker.tracing.solve.forests import Settings
from lightning_tracker.tracing.solve.modes import Question, SolvedGraph, solve_graph
from lightning_tracker.tracing.source import GraphSource


class Answer(NamedTuple):
    """What the pipeline gives for a `Question`.

    Attributes:
        trace: in pixel widths.
        found: (seeds,), which seeds lie on a fibre or a soma.
        broken: in the mode `path`, the numbers of the seeds from which no path leads to the next.
        fibrous: the probability that the image shows fibres at all.
    """

    trace: Trace
    found: Mask
    broken: Sequence[int] = ()
    fibrous: float = 1.0


class _Reaching(Protocol):
    @property
    def reach(self) -> Trace:
        """The fibres that might go on in tiles that are not yet surveyed."""


Result = TypeVar("Result", bound=_Reaching)


class Pipeline:
    """Answers questions about the image behind `source`. It keeps the graph, so only the first answer takes long.

    Work that is interrupted by an exception is done again for the next question.

    Args:
        source: does all that needs pixels.
        linker: gives the graph its probabilities.
        settings: the model's selector, and how it is to be used.
    """

    def __init__(self, source: GraphSource, linker: Linker, settings: Settings) -> None:
        self.source = source
        self.linker = linker
        self.settings = settings
        self._parts: list[ScoredGraph] | None = None

    def trace(self, question: Question) -> Answer:
        """The answer to `question`, on as much of the image as that needs."""
        solved = self.run(question, partial(self._solve_parts, question))
        return solved.answer

    def run(
        self, question: Question, solve: Callable[[list[ScoredGraph]], Result], near: Array | None = None
    ) -> Result:
        """What `solve` makes of the graph, once that covers every tile which its result reaches.

        Args:
            question: in the mode `auto` all tiles are surveyed, and otherwise first those near its seeds.
            solve: is given the graph in parts that no link joins; in one, unless the source `is_split`.
            near: (n, dims), the points near which to begin, in place of the seeds.
        """
        if question.mode == "auto":
            tiles = self.source.all_tiles()
        else:
            tiles = self.source.tiles_near(question.seeds if near is None else near)
        while True:
            if new := tiles - self.source.surveyed:
                self._parts = None
                self.source.survey(new)
            result = solve(self._scored_parts())
            tiles = self.source.tiles_ahead(result.reach)
            if not tiles:
                return result

    def solve(self, scored: ScoredGraph, question: Question, constraints: Constraints | None = None) -> SolvedGraph:
        """The trace in one graph, by the model's settings and under the `constraints` of any corrections."""
        return solve_graph(scored, question, self.settings, constraints)

    def add_bare_cells(self, trace: Trace, question: Question, candidates: list[SomaCandidate]) -> Trace:
        """`trace` and, if `question` asks for all cells, those soma `candidates` that are cells without fibres."""
        if question.mode != "auto" or self.settings.loops:
            return trace
        return add_bare_cells(self.source, candidates, trace)

    def _scored_parts(self) -> list[ScoredGraph]:
        """The graph of all surveyed tiles with its probabilities."""
        if self._parts is None:
            graph, features = build_graph(self.source)
            if features is not None and self.source.is_split:
                self._parts = score_in_parts(self.linker, graph, features)
            else:
                self._parts = [score_graph(self.linker, graph, features)]
        return self._parts

    def _solve_parts(self, question: Question, parts: list[ScoredGraph]) -> "_Solved":
        if self.source.is_split:
            solved_parts = [self.solve(part, question) for part in progress(parts, "solving", "part")]
            traces = [solved.trace for solved in solved_parts]
            lengths = [trace.length + 1e-9 for trace in traces]
            fibrous = float(np.average([solved.solution.fibrous for solved in solved_parts], weights=lengths))
            answer = Answer(Trace.joined(traces, self.source.dims), np.zeros(0, bool), fibrous=fibrous)
        else:
            solved = self.solve(parts[0], question)
            answer = Answer(solved.trace, solved.found, solved.broken, solved.solution.fibrous)
        # A path that has not arrived may lead on along any branch.
        reach = self.solve(parts[0], question._replace(mode="tree")).trace if answer.broken else answer.trace
        trace = self.add_bare_cells(answer.trace, question, self.source.soma_candidates)
        return _Solved(answer._replace(trace=trace), reach)


class _Solved(NamedTuple):
    answer: Answer
    reach: Trace


def build_graph(source: GraphSource) -> tuple[Graph, GraphFeatures | None]:
    """Follow and link all that `source` has surveyed: its graph, and the linker's input unless that has no segment."""
    skeleton = source.skeleton_segments()
    if not len(skeleton.curves):
        return empty_graph(source.soma_candidates, source.extent), None
    segments, rollouts = source.follow(skeleton)
    graph = propose_links(segments, source.soma_candidates, rollouts, source.extent, source.z_scale)
    return graph, measure_features(source, source, graph, rollouts)
