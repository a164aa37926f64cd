"""The dock widget: it hands clicks and keys to a `Document` on the worker's thread, and shows what comes of them."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, cast

import napari
import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog

from lightning_tracker.editing import Decision, Document, Editor, learn
from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array
from lightning_tracker.traces import Trace
from lightning_tracker.viewer.canvas import Canvas, Click
from lightning_tracker.viewer.layers import Colouring
from lightning_tracker.viewer.measures import described, measures_of
from lightning_tracker.viewer.panel import COMMANDS, OTHER, TOOLS, Panel
from lightning_tracker.viewer.sources import Sources
from lightning_tracker.viewer.worker import Worker

DRAG = 4  # pixels of the screen by which the mouse may move in a click


class Tracer(Panel):
    """Only tasks on the `worker` touch the `document`.

    Attributes:
        unsaved: the results, as folder and stem, of all images on which there is unsaved work.
        fit_overrides: further arguments for the `fit` that learns from corrections.
    """

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self.viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.canvas, self.worker, self.sources = Canvas(self.viewer), Worker(self), Sources(self.viewer, self)
        self.document: Document | None = None
        self.unsaved: set[Path] = set()
        self.fit_overrides: list[str] = []
        self.tool, self._clicks = "seed", list[Array]()
        self.decision: Decision | None = None  # the one that is shown
        self._skipped, self._learnt = 0, ""
        self._connect()
        self.choose_tool("seed")

    def _connect(self) -> None:
        actions: dict[str, Callable[[], None]] = {
            "previous": partial(self.go, -1),
            "next": partial(self.go, 1),
            "folder": self._choose_folder,
            "trace_all": partial(self.edit, Editor.trace_all),
            "undo": partial(self.edit, partial(self._retrace, "undo")),
            "redo": partial(self.edit, partial(self._retrace, "redo")),
            "review": self.review,
            "accept": partial(self.answer, Editor.accept),
            "reverse": partial(self.answer, Editor.reverse),
            "save": partial(self.do, Document.save),
            "revert": partial(self.do, Document.revert),
            "learn": partial(self.do, self._learn),
            "adopt": lambda: self._change(model=self._learnt),
            "cancel": self.cancel,
            **{name: partial(self.choose_tool, name) for name in TOOLS},
        }
        for name, action in actions.items():
            (self.tools | self.commands)[name].clicked.connect(lambda _=False, action=action: action())
        self._keys = {key: action for name, action in actions.items() if (key := (TOOLS | COMMANDS)[name].key)}
        self.viewer.layers.events.inserted.connect(self._bind_keys)
        self.viewer.mouse_drag_callbacks.append(self._on_mouse)
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.sensitivity.valueChanged.connect(self._on_sensitivity)
        self.colouring.currentTextChanged.connect(lambda: self._draw(self.canvas.trace))
        self.image.activated.connect(lambda: self._open_layer())
        self.project.clicked.connect(lambda: self._open_layer())
        self.nuclei.activated.connect(lambda: self._change(**self.sources.nuclei()))
        self.polarity.textActivated.connect(lambda look: self._change(polarity=look))
        self.model.textActivated.connect(self._on_model)
        self.worker.progressed.connect(self.show_progress)
        self.worker.finished.connect(self._on_finished)
        QApplication.instance().aboutToQuit.connect(self.stop)

    def _bind_keys(self) -> None:
        """They are ours while the dock shows. An image layer has some of its own, which come before the viewer's."""
        for owner in (self.viewer, *(layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image))):
            for key, action in self._keys.items():
                owner.bind_key(key, (lambda _, action=action: action()) if self.isVisible() else None, overwrite=True)

    def showEvent(self, _: Any) -> None:
        """Take the keys."""
        self._bind_keys()

    def hideEvent(self, _: Any) -> None:
        """Give them back."""
        self._bind_keys()

    def open(self, make: Callable[[], Document], under: Any = None) -> None:
        """Go to the document that `make` gives, on the layer `under` or on new layers of its file."""

        def task() -> None:
            document = make()
            layers = None if under is not None else self.sources.read(document)
            self.document = document
            self.worker.post(partial(self._attach, document, under, layers))
            self._work_on(lambda _: None)

        self._submit(task)

    def _attach(self, document: Document, under: Any, layers: Any) -> None:
        self.canvas.clear()
        self._skipped = 0
        self.canvas.attach(under if layers is None else self.sources.show(layers), document.editor.trace.dims)
        self._show(document.trace, document, 0.5, True)
        self.show_measures("", [], [])

    def _open_layer(self) -> bool:
        """Go to the layer that the dock names, and say whether there is one."""
        try:
            self.open(*self.sources.document())
        except InputError as error:
            self.tell(str(error), is_error=True)
            return False
        return True

    def _begin(self) -> bool:
        """See that a document is open, or on its way."""
        return self.canvas.under is not None or self.worker.is_busy or self._open_layer()

    def do(self, change: Callable[[Document], object], replaces: str = "", then_review: bool = False) -> None:
        """Apply `change` to the document, once there is one, and show the result."""
        if self._begin():
            self._submit(partial(self._work_on, change, then_review), replaces)

    def edit(self, change: Callable[[Editor], object], replaces: str = "", then_review: bool = False) -> None:
        """The same for its editor."""
        self.do(lambda document: change(document.editor), replaces, then_review)

    def _submit(self, task: Callable[[], None], replaces: str = "") -> None:
        self._clicks, self.decision = [], None
        self.choose_tool(self.tool)
        self.tell("")
        self.worker.submit(task, replaces)

    def _work_on(self, change: Callable[[Document], object], then_review: bool = False) -> None:
        """On the worker's thread. The trace is shown first, and all that can wait comes after it."""
        if (document := self.document) is None:
            return
        self.unsaved.discard(document.out / document.stem)
        try:
            change(document.load())
        finally:
            self.unsaved.update([document.out / document.stem] * (not document.is_saved))
            trace = document.trace
            self.worker.post(partial(self._show, trace, document, document.editor.sensitivity, document.is_saved))
            self.worker.post(partial(self.show_measures, *measures_of(trace)))
            document.keep()
        if then_review:
            self._review(document.editor)

    def _show(self, trace: Trace, document: Document, sensitivity: float, is_saved: bool) -> None:
        if document is not self.document or self.canvas.under is None:
            return
        self._draw(trace)
        self.doubt.setText("")
        self.sources.reflect(document, self.canvas.under)
        self.state.setText(f"{'Results' if is_saved else 'Not saved yet'}: {document.out / document.stem}.swc")
        if not self.sensitivity.isSliderDown() and not self.worker.has_waiting:
            self.sensitivity.blockSignals(True)
            self.sensitivity.setValue(round(100 * sensitivity))
            self.sensitivity.blockSignals(False)

    def _draw(self, trace: Trace) -> None:
        if self.canvas.under is not None:
            self.canvas.show(trace, cast(Colouring, self.colouring.currentText()))

    def _say(self, text: str) -> None:
        self.worker.post(partial(self.tell, text))

    def _on_finished(self, notes: list[str], failed: bool) -> None:
        self.show_progress(None)
        if notes:
            self.tell(" ".join([self.message.text(), *notes]).strip(), failed)
        if failed and self.document and self.canvas.under is not None:
            self.sources.reflect(self.document, self.canvas.under)

    def choose_tool(self, name: str) -> None:
        """Say what the next clicks mean."""
        self.tool, self._clicks = name, []
        self.tools[name].setChecked(True)
        self.hint.setText(TOOLS[name].hints[0])
        if self.canvas.under is not None and self.decision is None:
            self.canvas.mark()

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        """A click is for the tool, unless a layer is being edited; a drag stays napari's."""
        start, active = np.array(event.pos), viewer.layers.selection.active
        if event.button != 1 or not self.isVisible() or (active is not None and active.mode != "pan_zoom"):
            return
        yield
        while event.type == "mouse_move":
            if np.linalg.norm(event.pos - start) > DRAG:
                return
            yield
        direction = np.array(event.view_direction) if viewer.dims.ndisplay == 3 else None
        handle = partial(self._on_click, Click(np.array(event.position), direction), "Shift" in event.modifiers)
        if self.canvas.under is not None:
            handle()
        elif self._begin():
            self.worker.submit(partial(self.worker.post, handle))

    def _on_click(self, click: Click, straight: bool) -> None:
        if self.document is None or self.canvas.under is None:
            return
        is_free = self.tool == "seed" or (self.tool == "add" and bool(self._clicks))
        clicks, tool = [*self._clicks, self.canvas.point_of(click, self.document.editor.image, not is_free)], self.tool
        if len(clicks) < len(TOOLS[tool].hints):
            self._clicks, self.decision = clicks, None
            self.hint.setText(TOOLS[tool].hints[len(clicks)])
            self.canvas.mark(np.array(clicks))
        elif tool in ("axon", "dendrite"):
            self.colouring.setCurrentText("type")
            self.edit(lambda editor: editor.mark(clicks[0], cast(Any, tool)))
        else:
            self.edit(lambda editor: getattr(editor, tool)(*clicks, *[straight] * (tool == "add")))

    def _retrace(self, way: str, editor: Editor) -> None:
        if not getattr(editor, way)():
            self._say(f"There is nothing to {way}.")

    def _on_sensitivity(self, value: int) -> None:
        self.edit(lambda editor: setattr(editor, "sensitivity", value / 100), replaces="sensitivity")

    def review(self) -> None:
        """Show the most doubtful decision; if one is shown, the next."""
        self._skipped = self._skipped + 1 if self.decision else 0
        self.edit(lambda _: None, then_review=True)

    def answer(self, verdict: Callable[[Editor, Decision], None]) -> None:
        """Accept or reverse the decision that is shown, and go on to the next."""
        if decision := self.decision:
            self.edit(lambda editor: verdict(editor, decision), then_review=True)
        elif not self.worker.is_busy:
            self.review()

    def _review(self, editor: Editor) -> None:
        if not (queue := editor.queue):
            return self._say("No decision is open.")
        place = self._skipped % len(queue)

        def show() -> None:
            if self.canvas.under is not None:
                self.decision = queue[place]
                self.canvas.zoom_to(queue[place])
                self.doubt.setText(described(queue[place], place, len(queue), self.canvas.trace))

        self.worker.post(show)

    def go(self, step: int) -> None:
        """Save what was done, and open the next image or the one before."""

        def following() -> Document:
            if self.document is None:
                raise InputError("No image is open yet.")
            if not self.document.is_saved and len(self.document.editor.trace):
                self._work_on(Document.save)
            return self.document.neighbour(step)

        if self._begin():
            self.open(following)

    def _change(self, **options: Any) -> None:
        self.do(lambda document: document.change(**options))

    def _on_model(self, name: str) -> None:
        if name == OTHER:
            name = QFileDialog.getOpenFileName(self, "A model file or a checkpoint", filter="Models (*.pt *.ckpt)")[0]
        self._change(**{"model": name} if name else {})

    def _choose_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "The folder for the results"):
            self.sources.out = Path(folder)
            if self.document and not self.document.is_saved:
                self.do(lambda document: document.save(folder))
            else:
                self._open_layer()

    def _learn(self, document: Document) -> None:
        if not document.is_saved:
            document.save()
        lesson = learn(document.out, document.model, self.fit_overrides)
        self._learnt = str(lesson.model)
        self._say(f"{lesson} The model is {lesson.model}.")
        self.worker.post(self.commands["adopt"].show)

    def cancel(self) -> None:
        """Stop the work, and forget a first click."""
        self.worker.cancel()
        self.decision = None
        self.choose_tool(self.tool)

    def stop(self) -> None:
        """The same, and wait until it has stopped."""
        self.worker.cancel(wait=True)

    def _on_removed(self, event: Any) -> None:
        if event.value is self.canvas.under:
            self.canvas.under = None
            self.worker.submit(partial(setattr, self, "document", None))
