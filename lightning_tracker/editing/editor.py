"""`lightning_tracker.Editor`: one image, its trace, and the corrections that can be undone and redone."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent import Agent
from lightning_tracker.editing import gestures, paths, review
from lightning_tracker.editing.adoption import adopted, is_same
from lightning_tracker.editing.places import Missed, place_at
from lightning_tracker.editing.queue import decisions
from lightning_tracker.editing.review import Decision
from lightning_tracker.editing.solver import CorrectedTrace, Solver, notes_on_solution, read_question
from lightning_tracker.errors import InputError, TracingWarning, check_within
from lightning_tracker.formats.corrections import DIGITS, Action, Constraint, Correction
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.traces import AXON, DENDRITE, Trace
from lightning_tracker.tracing.api import PolarityOption, check_options
from lightning_tracker.tracing.context import TracingContext

TRIES = 3
TYPES = {"axon": AXON, "dendrite": DENDRITE}


class Editor:
    """Traces an image step by step, and takes corrections. Each is a constraint that outlasts later changes.

    The arguments are those of `trace`. Points are `(z,) y, x` in pixels, and may be a few pixels off. The first step
    takes as long as `trace`; the later ones only choose anew. A step that raises changes nothing.

    Attributes:
        trace: the present result.
        history: the steps that led to it, the earliest first.
    """

    _solution: CorrectedTrace | None
    _queue: list[Decision] | None

    @old_keywords(screen="artefact_model")
    def __init__(
        self,
        image: str | Path | Image | ArrayLike,
        *,
        model: str | Path | Agent | None = None,
        project: bool = False,
        polarity: PolarityOption = "auto",
        nuclei: str | Path | Image | ArrayLike | None = None,
        keep_artefacts: bool = False,
        artefact_model: str | Path | ArtefactNetwork | None = None,
        region: str | Path | Region | ArrayLike | None = None,
    ) -> None:
        check_options(None, False, polarity, 0.5)
        self._context = TracingContext(image, model, project, polarity, nuclei, keep_artefacts, artefact_model, region)
        self._solver, self._undone = Solver(self._context), list[Correction]()
        self._show((), None)

    @property
    def image(self) -> Image:
        """As it was given."""
        return self._context.whole

    @property
    def sensitivity(self) -> float:
        """From 0 to 1, as for `trace`. Setting it is a step like any other; several in a row count as one."""
        return read_question(self.history, self._context.dims).sensitivity

    @sensitivity.setter
    def sensitivity(self, value: float) -> None:
        check_within(0, 1, sensitivity=value)
        step = Correction("sensitivity", (Constraint("sensitivity", values=np.array([value], float)),))
        replaces = bool(self.history) and self.history[-1].action == "sensitivity"
        self.restore([*self.history[: len(self.history) - replaces], step])

    @property
    def queue(self) -> list[Decision]:
        """The open decisions, those on which most length is expected to be wrong first."""
        if self._queue is None:
            context = self._context
            found = decisions(self._solution, context.agent.loops) if self._solution else []
            places = np.reshape([(d.point, *d.ends) for d in found], (-1, context.dims))
            self._queue = [
                Decision(own[0], d.kept, d.probability, d.length * context.preprocessed.zoom, own[1:])
                for d, own in zip(
                    found, context.outward(places).reshape(-1, 3, context.dims) if found else (), strict=True
                )
                if not context.region or context.region.holds(own[:1])[0]
            ]
        return self._queue

    def seed(self, *points: ArrayLike) -> None:
        """Trace the cell or the fibre at each of `points`, with its branches."""
        seeds = self._placed(points)
        history = [*self.history, Correction("seed", (Constraint("seed", seeds),))]
        solution = self._solver.solve(history)
        assert solution
        for (*_, y, x), click in zip(seeds, solution.clicks[-len(seeds) :], strict=False):
            if click is None:
                raise InputError(
                    f"No fibre was found at x = {x:.0f}, y = {y:.0f}. Click on one, or add it as a branch."
                )
        self._take(history, solution)

    def trace_all(self) -> None:
        """Trace every cell and loose fibre, as the mode `auto` does."""
        self.restore([*self.history, Correction("trace all", (Constraint("everything"),))])

    def cut(self, point: ArrayLike) -> None:
        """Part the trace at `point`. What lay behind it goes to whatever else it plausibly hangs on."""
        with self._clicking(point) as (solution, points):
            self._part("cut", gestures.cut(solution, *points))

    def join(self, one: ArrayLike, other: ArrayLike) -> None:
        """Connect two places. If that closes a ring, or joins two somata, the least probable link gives way."""
        with self._clicking(one, other) as (solution, points):
            self._connect("join", paths.join(solution, self._solver.predictor, *points), solution, points)

    def assign(self, point: ArrayLike, cell: ArrayLike) -> None:
        """Give the fibre at `point` to the traced cell at `cell`, by its most probable way there."""
        with self._clicking(point, cell) as (solution, points):
            history, solved = self._solved("assign", gestures.assign(solution, *points))
            if solved and len(history) in solved.unmet:
                raise InputError("No way leads from that fibre to that cell. Join them, or add the branch between.")
            self._take(history, solved)

    def add(self, start: ArrayLike, stop: ArrayLike, straight: bool = False) -> None:
        """Add the branch between two points: as the agents find it, or `straight`, as also where they find none."""
        with self._clicking(start, stop, anywhere=True) as (solution, points):
            constraints, is_straight = paths.add(solution, self._solver.predictor, points[0], points[1], straight)
            self._connect("add", constraints, solution, points)
        if is_straight and not straight:
            warnings.warn("No fibre was seen between those points, so the branch is straight.", TracingWarning, 2)

    def delete(self, point: ArrayLike) -> None:
        """Remove the branch at `point` and all that hangs on it; at a soma, the cell; in a network, one vessel."""
        with self._clicking(point) as (solution, points):
            self._correct("delete", gestures.delete(solution, points[0], self._context.agent.loops))

    def set_root(self, point: ArrayLike) -> None:
        """Root the tree at `point` there. A cell body becomes a soma."""
        with self._clicking(point) as (solution, points):
            self._correct("root", gestures.set_root(solution, points[0], self._context.agent.loops))

    def mark(self, point: ArrayLike, kind: Literal["axon", "dendrite"]) -> None:
        """Give the branch at `point`, and all that hangs or will hang on it, that SWC type."""
        if kind not in TYPES:
            raise InputError(f"A subtree is marked as {' or '.join(TYPES)}, not as {kind!r}.")
        with self._clicking(point) as (solution, points):
            self._correct("mark", gestures.mark(solution, points[0], TYPES[kind]))

    def accept(self, decision: Decision) -> None:
        """Confirm one of the `queue`."""
        self._answer("accept", decision, decision.kept)

    def reverse(self, decision: Decision) -> None:
        """Decide one of the `queue` the other way."""
        self._answer("reverse", decision, not decision.kept)

    def undo(self) -> bool:
        """Take back the last step, and say whether there was one."""
        if not (history := self.history):
            return False
        self._show(history[:-1], self._solver.solve(history[:-1]))
        self._undone.append(history[-1])
        return True

    def redo(self) -> bool:
        """Do the last step that was undone again, and say whether there was one."""
        if not self._undone:
            return False
        history = (*self.history, self._undone[-1])
        self._show(history, self._solver.solve(history))
        self._undone.pop()
        return True

    def restore(self, history: Sequence[Correction]) -> None:
        """Go to a `history` of this image, from this editor or from one with another model."""
        self._take(history, self._solver.solve(history))

    def start_from(self, trace: Trace) -> None:
        """Begin anew with a `trace` in this image's pixels: one that `trace` made, or another program's."""
        context, options = self._context, trace.provenance.options
        if trace.dims < context.dims or not len(trace):
            raise InputError(f"That trace is {'flat, but the image is a stack' if len(trace) else 'empty'}.")
        points, is_auto = trace.points[:, -context.dims :], options.get("mode") == "auto"
        roots = points[trace.roots].clip(0, np.array(context.whole.data.shape[-context.dims :]) - 1).round(DIGITS)
        named = [Constraint("number", points[list(trace.numbered)], np.array(list(trace.numbered.values()), float))]
        named = named * bool(trace.numbered)
        if options.get("mode") in ("auto", "tree") and trace.provenance.weights == context.provenance.weights:
            question = Constraint("everything") if is_auto else Constraint("seed", roots)
            sensitivity = Constraint("sensitivity", values=np.array([options.get("sensitivity", 0.5)], float))
            solution = self._solver.solve(history := [Correction("open", (question, sensitivity, *named))])
            if solution and is_same(solution.result, trace):
                return self._take(history, solution)
        self._solver.preprocess(roots)
        inner = replace(
            trace, points=context.inward(points), radius=trace.radius / context.preprocessed.zoom, spacing=()
        )
        self.restore([Correction("open", (*map(self._solver.stored, adopted(inner, self._solver.predictor)), *named))])

    def _placed(self, points: Sequence[ArrayLike]) -> Array:
        """Clicks as (n, dims), checked, and with their depths."""
        clicks = np.vstack([self._context.checked(point) for point in points or [()]])
        if self._solution is None:
            self._solver.preprocess(clicks)
        return self._context.with_depth(clicks).round(DIGITS)

    @contextmanager
    def _clicking(self, *points: ArrayLike, anywhere: bool = False) -> Iterator[tuple[CorrectedTrace, Array]]:
        """The solution to correct, and `points` within it. They may be `anywhere` in an image without a trace."""
        if self._solution is None and not anywhere:
            raise InputError("Nothing is traced yet. Click a cell, or trace all.")
        clicks = self._placed(points[:1])
        clicks = np.vstack([clicks, *(self._context.with_depth(self._context.checked(point)) for point in points[1:])])
        inner, solution = self._context.inward(clicks), self._solution
        if solution is None:  # a seed that is taken back at once asks for a graph, and for nothing on it
            both = Constraint("seed", clicks[:1]), Constraint("unseed", clicks[:1])
            solution = self._solver.solve([*self.history, Correction("seed", both)], inner)
        elif not self._solver.has_surveyed(inner):
            solution = self._solver.solve(self.history, inner)
        assert solution
        try:
            yield solution, inner
        except Missed as miss:
            *_, y, x = self._context.outward(miss.point)
            raise InputError(f"There is no {miss.thing} at x = {x:.0f}, y = {y:.0f}.") from None

    def _answer(self, action: Action, decision: Decision, joined: bool) -> None:
        if self._solution is None or not any(np.array_equal(decision.ends, open_.ends) for open_ in self.queue):
            raise InputError("That decision is not in the queue any more.")
        constraints = review.answer(self._solution, self._context.inward(decision.ends), joined)
        (self._part if decision.kept and not joined else self._correct)(action, constraints)

    def _part(self, action: Action, constraints: list[Constraint]) -> None:
        """Apply a cut, and cut again where a piece that was not traced before bridges it."""
        for _ in range(TRIES):
            history, solution = self._solved(action, constraints)
            if not solution or not (again := gestures.bypass(solution, constraints[0])):
                break
            constraints = [*constraints, again]
        self._take(history, solution)

    def _connect(self, action: Action, constraints: list[Constraint], before: CorrectedTrace, points: Array) -> None:
        """Apply a new way. It must show afterwards, even if it starts from nothing or leads to an untraced cell."""
        history, solution = self._solved(action, constraints)
        end = constraints[-1].points[:1]
        if solution is None or solution.node_of(solution.amendment.locate(end))[0] < 0:
            places = np.array([place for point in points if (place := place_at(before, point)) is not None], int)
            trace, traced = before.trace, [node for node in before.node_of(places) if node >= 0]
            claim = Constraint("seed", end)
            if traced:
                claim = Constraint("kin", np.vstack([end, trace.points[trace.roots[trace.trees[traced[0]]]]]))
            history, solution = self._solved(action, [*constraints, claim])
        self._take(history, solution)

    def _solved(
        self, action: Action, constraints: Sequence[Constraint]
    ) -> tuple[list[Correction], CorrectedTrace | None]:
        """The history with one more correction, and its solution."""
        history = [*self.history, Correction(action, tuple(map(self._solver.stored, constraints)))]
        before, solution = self._solution, self._solver.solve(history)
        if before and solution and constraints[-1].kind != "root" and (roots := gestures.rerooted(before, solution)):
            return self._solved(action, [*constraints, *roots])
        return history, solution

    def _correct(self, action: Action, constraints: Sequence[Constraint]) -> None:
        self._take(*self._solved(action, constraints))

    def _take(self, history: Sequence[Correction], solution: CorrectedTrace | None) -> None:
        before = self._solution
        self._show(history, solution)
        self._undone.clear()
        for note in notes_on_solution(solution, history, self._context, before) if solution else ():
            warnings.warn(f"{self.image.name}: {note}.", TracingWarning, stacklevel=3)

    def _show(self, history: Sequence[Correction], solution: CorrectedTrace | None) -> None:
        image, dims = self.image, self._context.dims
        nothing = replace(Trace.joined([], dims), spacing=image.spacing[-dims:], unit=image.unit)
        self.history, self.trace = tuple(history), solution.result if solution else nothing
        self._solution = solution
        self._queue = None
