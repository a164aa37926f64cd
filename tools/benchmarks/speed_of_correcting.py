"""The benchmark's rows about correcting."""

import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

import lightning_tracker as lt
from lightning_tracker.editing import Decision, Document
from lightning_tracker.geometry import Array
from tools.benchmarks.speed_of_tracing import Row, best_of, thicket

ROUNDS = 20
REACH = 20.0, 120.0  # pixels between the two clicks of a correction


def steps(editor: lt.Editor, rng: np.random.Generator) -> Iterator[tuple[str, Callable[[], object]]]:
    """One step of each kind, at random places of the trace as it then is."""

    def clicks(count: int) -> list[Array]:
        points = editor.trace.points
        gaps = np.linalg.norm(points - (first := rng.choice(points)), axis=1)
        return [first, rng.choice(points[(gaps > REACH[0]) & (gaps < REACH[1])])][:count]

    def answer(verdict: Callable[[Decision], None], decision: Decision) -> object:
        verdict(decision)
        return editor.queue

    for name, count in {"cut": 1, "join": 2, "assign": 2, "set_root": 1, "delete": 1}.items():
        yield "A correction", partial(getattr(editor, name), *clicks(count))
    yield "Undo and redo", editor.undo
    yield "Undo and redo", editor.redo
    yield "A correction", partial(editor.mark, clicks(1)[0], "dendrite")
    for name, straight in (("A correction", True), ("A branch that agents look for", False)):
        start, stop = clicks(2)
        yield name, partial(editor.add, start, stop, straight)
    yield "The sensitivity", partial(setattr, editor, "sensitivity", rng.uniform(0.2, 0.8))
    for verdict in (editor.accept, editor.reverse):
        yield "An answer, and the next decision", partial(answer, verdict, editor.queue[0])


def _rows(editor: lt.Editor, timed: Callable[[Callable[[], object]], float], what: str) -> Iterator[Row]:
    rng, times, history = np.random.default_rng(0), defaultdict(list), editor.history
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        for number in range(ROUNDS):
            if number % 5 == 0:  # so that up to fifty earlier corrections are in force
                editor.restore(history)
            for name, step in steps(editor, rng):
                with suppress(lt.InputError):
                    seconds = timed(step)
                    times[name].append(seconds)
    for name, own in times.items():
        yield f"{name}, {what}", f"median {np.median(own):.3f} s", f"slowest of {len(own)}: {max(own):.3f} s", ""


def corrections() -> Iterator[Row]:
    """On a megapixel with 48 fibres, through the library."""
    (editor := lt.Editor(thicket(1024)[0])).trace_all()
    yield from _rows(editor, partial(best_of, 1), "in a megapixel")


def window() -> Iterator[Row]:
    """The same in napari, until the new trace is painted."""
    if not os.environ.get("DISPLAY"):
        yield "Corrections in the window", "needs DISPLAY", "", ""
        return
    import napari
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QOpenGLWidget

    from lightning_tracker.viewer.tracer import Tracer

    viewer, document = napari.Viewer(), Document(lt.Image(thicket(1024)[0], name="thicket"))
    viewer.window.add_dock_widget(tracer := Tracer(viewer))

    painted: list[tuple[float, lt.Trace]] = []
    screen = tracer.window().findChild(QOpenGLWidget)
    screen.frameSwapped.connect(lambda: painted.append((time.perf_counter(), tracer.canvas.trace)))

    def timed(step: Callable[[], object]) -> float:
        start, before = time.perf_counter(), tracer.canvas.trace
        painted.clear()
        tracer.edit(lambda _: step())
        while tracer.worker.is_busy or not (times := [at for at, trace in painted if trace is not before]):
            QTest.qWait(1)
        QTest.qWait(100)
        return times[0] - start

    tracer.open(lambda: document)
    timed(document.editor.trace_all)
    yield from _rows(document.editor, timed, "until it is drawn")
    viewer.close()
