"""The rows about correcting."""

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
from tools.benchmarks.speed.harness import Row, time_call
from tools.benchmarks.speed.images import draw_field

Step = Callable[[], object]

ROUNDS = 20
MIN_CLICK_DISTANCE = 20.0  # pixels between the two clicks of a correction
MAX_CLICK_DISTANCE = 120.0


def propose_steps(editor: lt.Editor, rng: np.random.Generator) -> Iterator[tuple[str, Step]]:
    """One step of each kind with its row's name, at random places of the trace as it then is."""

    def click(count: int) -> list[Array]:
        points = editor.trace.points
        first = rng.choice(points)
        distance = np.linalg.norm(points - first, axis=1)
        second = rng.choice(points[(distance > MIN_CLICK_DISTANCE) & (distance < MAX_CLICK_DISTANCE)])
        return [first, second][:count]

    def answer(respond: Callable[[Decision], None], decision: Decision) -> object:
        respond(decision)
        return editor.queue

    for name, count in {"cut": 1, "join": 2, "assign": 2, "set_root": 1, "delete": 1}.items():
        yield "A correction", partial(getattr(editor, name), *click(count))
    yield "Undo and redo", editor.undo
    yield "Undo and redo", editor.redo
    yield "A correction", partial(editor.mark, click(1)[0], "dendrite")
    for name, straight in (("A correction", True), ("A branch that agents look for", False)):
        start, stop = click(2)
        yield name, partial(editor.add, start, stop, straight)
    yield "The sensitivity", partial(setattr, editor, "sensitivity", rng.uniform(0.2, 0.8))
    for respond in (editor.accept, editor.reverse):
        yield "An answer, and the next decision", partial(answer, respond, editor.queue[0])


def _time_steps(editor: lt.Editor, time_step: Callable[[Step], float], what: str) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    history = editor.history
    times = defaultdict(list)
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        for number in range(ROUNDS):
            if number % 5 == 0:  # so that up to fifty earlier corrections are in force
                editor.restore(history)
            for name, step in propose_steps(editor, rng):
                with suppress(lt.InputError):
                    seconds = time_step(step)
                    times[name].append(seconds)
    for name, own in times.items():
        yield Row(f"{name}, {what}", f"median {np.median(own):.3f} s", f"slowest of {len(own)}: {max(own):.3f} s")


def time_corrections() -> Iterator[Row]:
    """On a megapixel with 48 fibres, through the library."""
    editor = lt.Editor(draw_field(1024))
    editor.trace_all()
    yield from _time_steps(editor, time_call, "in a megapixel")


def time_window() -> Iterator[Row]:
    """On a megapixel with 48 fibres in napari, until the new trace is painted."""
    if not os.environ.get("DISPLAY"):
        yield Row("Corrections in the window", "needs DISPLAY")
        return
    import napari
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QOpenGLWidget

    from lightning_tracker.viewer.tracer import Tracer

    viewer = napari.Viewer()
    document = Document(lt.Image(draw_field(1024), name="field"))
    tracer = Tracer(viewer)
    viewer.window.add_dock_widget(tracer)

    frames: list[tuple[float, lt.Trace]] = []  # when each was painted, and with which trace
    screen = tracer.window().findChild(QOpenGLWidget)
    screen.frameSwapped.connect(lambda: frames.append((time.perf_counter(), tracer.canvas.trace)))

    def time_until_painted(step: Step) -> float:
        start = time.perf_counter()
        before = tracer.canvas.trace
        frames.clear()
        tracer.edit(lambda _: step())
        while tracer.worker.is_busy or all(trace is before for _, trace in frames):
            QTest.qWait(1)
        painted = next(moment for moment, trace in frames if trace is not before)
        QTest.qWait(100)
        return painted - start

    tracer.open(lambda: document)
    time_until_painted(document.editor.trace_all)
    yield from _time_steps(document.editor, time_until_painted, "until it is drawn")
    viewer.close()
