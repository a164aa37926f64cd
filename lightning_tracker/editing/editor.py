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
from lightning_tracker.editing.adoption import convert_to_constraints, is_same_trace
from lightning_tracker.editing.places import MissedClick, pick_graph_node
from lightning_tracker.editing.queue import rank_decisions
from lightning_tracker.editing.review import Decision
from lightning_tracker.editing.solver import CorrectedTrace, Solver, collect_warnings, read_question
from lightning_tracker.errors import InputError, TracingWarning, check_within
from lightning_tracker.formats.corrections import DECIMALS, Action, Constraint, Correction
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.traces import AXON, DENDRITE, Trace
from lightning_tracker.tracing.api import PolarityOption, check_options
from lightning_tracker.tracing.context import TracingContext

MAX_CUT_ATTEMPTS = 3
SWC_TYPES = {"axon": AXON, "dendrite": DENDRITE}


class Editor:
    """Traces an image step by step, and takes corrections. Each is a constraint that outlasts later changes.

    The arguments are those of `trace`. Points are `(z,) y, x` in pixels, and may be a few pixels off. The first step
    takes as long as `trace`; the later ones only solve the same graph again. A step that raises changes nothing.

    Attributes:
        trace: the present result.
        history: the steps that led to it, the earliest first.
    """

    _corrected: CorrectedTrace | None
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
        self._solver = Solver(self._context)
        self._undone: list[Correction] = []
        self._set_state((), None)

    @property
    def image(self) -> Image:
        """The image as it was given, before any projection or preprocessing."""
        return self._context.whole

    @property
    def sensitivity(self) -> float:
        """From 0 to 1, as for `trace`. Setting it is a step like any other; several in a row count as one."""
        return read_question(self.history, self._context.dims).sensitivity

    @sensitivity.setter
    def sensitivity(self, value: float) -> None:
        check_within(0, 1, sensitivity=value)
        history = list(self.history)
        if history and history[-1].action == "sensitivity":
            history.pop()
        history.append(Correction("sensitivity", (Constraint("sensitivity", values=np.array([value], float)),)))
        self.restore(history)

    @property
    def queue(self) -> list[Decision]:
        """The open decisions, those on which most length is expected to be wrong first."""
        if self._queue is None:
            self._queue = self._build_queue()
        return self._queue

    def seed(self, *points: ArrayLike) -> None:
        """Trace the cell or the fibre at each of `points`, with its branches."""
        seeds = self._check_clicks(points)
        history = [*self.history, Correction("seed", (Constraint("seed", seeds),))]
        corrected = self._solver.solve(history)
        assert corrected
        for (*_, y, x), click in zip(seeds, corrected.clicks[-len(seeds) :], strict=False):
            if click is None:
                raise InputError(
                    f"No fibre was found at x = {x:.0f}, y = {y:.0f}. Click on one, or add it as a branch."
                )
        self._commit(history, corrected)

    def trace_all(self) -> None:
        """Trace every cell and loose fibre, as the mode `auto` does."""
        self.restore([*self.history, Correction("trace all", (Constraint("everything"),))])

    def cut(self, point: ArrayLike) -> None:
        """Part the trace at `point`. What lay behind it goes to whatever else it plausibly hangs on."""
        with self._handle_clicks(point) as (corrected, points):
            self._apply_cut("cut", gestures.cut(corrected, *points))

    def join(self, one: ArrayLike, other: ArrayLike) -> None:
        """Connect two points. If that closes a cycle, or joins two somata, the least probable link is removed."""
        with self._handle_clicks(one, other) as (corrected, points):
            self._apply_path("join", paths.join(corrected, self._solver.predictor, *points), corrected, points)

    def assign(self, point: ArrayLike, cell: ArrayLike) -> None:
        """Give the fibre at `point` to the traced cell at `cell`, by its most probable path there."""
        with self._handle_clicks(point, cell) as (before, points):
            history, after = self._solve_with("assign", gestures.assign(before, *points))
            if after and len(history) in after.unmet:
                raise InputError("No path leads from that fibre to that cell. Join them, or add the branch between.")
            self._commit(history, after)

    def add(self, start: ArrayLike, stop: ArrayLike, straight: bool = False) -> None:
        """Add the branch that the agents find between two points. With `straight`, or if they find none, a line."""
        with self._handle_clicks(start, stop, needs_trace=False) as (corrected, points):
            constraints, is_straight = paths.add(corrected, self._solver.predictor, points[0], points[1], straight)
            self._apply_path("add", constraints, corrected, points)
        if is_straight and not straight:
            message = "No fibre was seen between those points, so the branch is straight."
            warnings.warn(message, TracingWarning, stacklevel=2)

    def delete(self, point: ArrayLike) -> None:
        """Remove the branch at `point` and all that hangs on it; at a soma, the cell; in a network, one vessel."""
        with self._handle_clicks(point) as (corrected, points):
            self._apply("delete", gestures.delete(corrected, points[0], self._context.agent.loops))

    def set_root(self, point: ArrayLike) -> None:
        """Root the tree at `point` there. A cell body becomes a soma."""
        with self._handle_clicks(point) as (corrected, points):
            self._apply("root", gestures.set_root(corrected, points[0], self._context.agent.loops))

    def mark(self, point: ArrayLike, kind: Literal["axon", "dendrite"]) -> None:
        """Give the branch at `point`, and all that hangs or will hang on it, that SWC type."""
        if kind not in SWC_TYPES:
            raise InputError(f"A subtree is marked as {' or '.join(SWC_TYPES)}, not as {kind!r}.")
        with self._handle_clicks(point) as (corrected, points):
            self._apply("mark", gestures.mark(corrected, points[0], SWC_TYPES[kind]))

    def accept(self, decision: Decision) -> None:
        """Confirm a `decision` of the `queue`."""
        self._answer("accept", decision, joined=decision.kept)

    def reverse(self, decision: Decision) -> None:
        """Overturn a `decision` of the `queue`: cut its link if the trace has it, and else make it."""
        self._answer("reverse", decision, joined=not decision.kept)

    def undo(self) -> bool:
        """Take back the last step, and say whether there was one."""
        if not self.history:
            return False
        *history, last = self.history
        self._set_state(history, self._solver.solve(history))
        self._undone.append(last)
        return True

    def redo(self) -> bool:
        """Do the last step that was undone again, and say whether there was one."""
        if not self._undone:
            return False
        history = (*self.history, self._undone[-1])
        self._set_state(history, self._solver.solve(history))
        self._undone.pop()
        return True

    def restore(self, history: Sequence[Correction]) -> None:
        """Go to a `history` of this image, from this editor or from one with another model."""
        self._commit(history, self._solver.solve(history))

    def start_from(self, trace: Trace) -> None:
        """Begin anew with a `trace` in this image's pixels: one that `trace` made, or another program's."""
        context = self._context
        if not len(trace):
            raise InputError("That trace is empty.")
        if trace.dims < context.dims:
            raise InputError("That trace is flat, but the image is a stack.")
        points = trace.points[:, -context.dims :]
        last_pixel = np.array(context.whole.data.shape[-context.dims :]) - 1
        roots = points[trace.roots].clip(0, last_pixel).round(DECIMALS)
        numbering = []
        if trace.numbered:
            numbers = np.array(list(trace.numbered.values()), float)
            numbering.append(Constraint("number", points[list(trace.numbered)], numbers))

        # A trace that this model made is traced again, which brings back its open decisions.
        options = trace.provenance.options
        if options.get("mode") in ("auto", "tree") and trace.provenance.weights == context.provenance.weights:
            question = Constraint("everything") if options["mode"] == "auto" else Constraint("seed", roots)
            sensitivity = Constraint("sensitivity", values=np.array([options.get("sensitivity", 0.5)], float))
            history = [Correction("open", (question, sensitivity, *numbering))]
            corrected = self._solver.solve(history)
            if corrected and is_same_trace(corrected.result, trace):
                self._commit(history, corrected)
                return

        # Any other trace is drawn into the graph as it is.
        self._solver.preprocess(roots)
        radius = trace.radius / context.preprocessed.zoom
        on_graph = replace(trace, points=context.inward(points), radius=radius, spacing=())
        constraints = convert_to_constraints(on_graph, self._solver.predictor)
        self.restore([Correction("open", (*map(self._solver.to_image_pixels, constraints), *numbering))])

    def _build_queue(self) -> list[Decision]:
        """The open decisions in the image's pixels, without those outside the region."""
        context = self._context
        decisions = rank_decisions(self._corrected, context.agent.loops) if self._corrected else []
        if not decisions:
            return []
        on_graph = np.reshape([(decision.point, *decision.ends) for decision in decisions], (-1, context.dims))
        in_image = context.outward(on_graph).reshape(-1, 3, context.dims)
        zoom = context.preprocessed.zoom
        return [
            replace(decision, point=points[0], length=decision.length * zoom, ends=points[1:])
            for decision, points in zip(decisions, in_image, strict=True)
            if not context.region or context.region.holds(points[:1])[0]
        ]

    def _check_clicks(self, points: Sequence[ArrayLike]) -> Array:
        """`points` as an array (n, dims) in the image's pixels. In a stack, one without a depth is given one."""
        # Without any point, an empty one is checked, and is refused with the usual message.
        clicks = np.vstack([self._context.checked(point) for point in points or [()]])
        if self._corrected is None:
            self._solver.preprocess(clicks)
        return self._context.with_depth(clicks).round(DECIMALS)

    @contextmanager
    def _handle_clicks(self, *points: ArrayLike, needs_trace: bool = True) -> Iterator[tuple[CorrectedTrace, Array]]:
        """Give the trace to correct, and `points` in its pixel widths. A `MissedClick` becomes an `InputError`."""
        context = self._context
        corrected = self._corrected
        if corrected is None and needs_trace:
            raise InputError("Nothing is traced yet. Click a cell, or trace all.")
        first_click = self._check_clicks(points[:1])
        other_clicks = [context.with_depth(context.checked(point)) for point in points[1:]]
        clicks = np.vstack([first_click, *other_clicks])
        on_graph = context.inward(clicks)
        if corrected is None:
            # A seed that is taken back at once makes the solver build a graph, and trace nothing on it.
            empty_step = Correction("seed", (Constraint("seed", clicks[:1]), Constraint("unseed", clicks[:1])))
            corrected = self._solver.solve([*self.history, empty_step], near=on_graph)
        elif not self._solver.has_surveyed(on_graph):
            corrected = self._solver.solve(self.history, near=on_graph)
        assert corrected
        try:
            yield corrected, on_graph
        except MissedClick as miss:
            *_, y, x = context.outward(miss.point)
            raise InputError(f"There is no {miss.target} at x = {x:.0f}, y = {y:.0f}.") from None

    def _answer(self, action: Action, decision: Decision, joined: bool) -> None:
        if self._corrected is None or not any(np.array_equal(decision.ends, other.ends) for other in self.queue):
            raise InputError("That decision is not in the queue any more.")
        constraints = review.answer(self._corrected, self._context.inward(decision.ends), joined)
        if decision.kept and not joined:
            self._apply_cut(action, constraints)
        else:
            self._apply(action, constraints)

    def _apply(self, action: Action, constraints: Sequence[Constraint]) -> None:
        self._commit(*self._solve_with(action, constraints))

    def _apply_cut(self, action: Action, constraints: list[Constraint]) -> None:
        """Apply a cut, and cut again where a segment that was not traced before bridges it."""
        for _ in range(MAX_CUT_ATTEMPTS):
            history, corrected = self._solve_with(action, constraints)
            further_cut = gestures.cut_bypass(corrected, constraints[0]) if corrected else None
            if further_cut is None:
                break
            constraints = [*constraints, further_cut]
        self._commit(history, corrected)

    def _apply_path(self, action: Action, constraints: list[Constraint], before: CorrectedTrace, points: Array) -> None:
        """Apply a new path between two `points`, and see that it is traced.

        It might not be if it starts from nothing, or leads to an untraced cell. It is then assigned to the tree that
        was clicked, or else seeded.
        """
        history, after = self._solve_with(action, constraints)
        on_path = constraints[-1].points[:1]
        if after is None or after.to_trace_nodes(after.amendment.locate(on_path))[0] < 0:
            picked = [pick_graph_node(before, point) for point in points]
            clicked = before.to_trace_nodes(np.array([node for node in picked if node is not None], int))
            traced = clicked[clicked >= 0]
            if len(traced):
                root = before.trace.roots[before.trace.trees[traced[0]]]
                anchor = Constraint("kin", np.vstack([on_path, before.trace.points[root]]))
            else:
                anchor = Constraint("seed", on_path)
            history, after = self._solve_with(action, [*constraints, anchor])
        self._commit(history, after)

    def _solve_with(
        self, action: Action, constraints: Sequence[Constraint]
    ) -> tuple[list[Correction], CorrectedTrace | None]:
        """The history with one more correction, and its trace. The editor does not change."""
        history = [*self.history, Correction(action, tuple(map(self._solver.to_image_pixels, constraints)))]
        corrected = self._solver.solve(history)
        if self._corrected and corrected and constraints[-1].kind != "root":
            soma_roots = gestures.restore_soma_roots(self._corrected, corrected)
            if soma_roots:
                return self._solve_with(action, [*constraints, *soma_roots])
        return history, corrected

    def _commit(self, history: Sequence[Correction], corrected: CorrectedTrace | None) -> None:
        """Take a new step: what was undone can no longer be redone, and the user is warned of any new trouble."""
        before = self._corrected
        self._set_state(history, corrected)
        self._undone.clear()
        if corrected:
            for message in collect_warnings(corrected, history, self._context, before):
                warnings.warn(f"{self.image.name}: {message}.", TracingWarning, stacklevel=3)

    def _set_state(self, history: Sequence[Correction], corrected: CorrectedTrace | None) -> None:
        dims = self._context.dims
        empty = replace(Trace.joined([], dims), spacing=self.image.spacing[-dims:], unit=self.image.unit)
        self.history = tuple(history)
        self.trace = corrected.result if corrected else empty
        self._corrected = corrected
        self._queue = None
