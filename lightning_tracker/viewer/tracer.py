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
from lightning_tracker.viewer.measures import describe_decision, tabulate_measures
from lightning_tracker.viewer.panel import COMMANDS, OTHER_MODEL, TOOLS, Panel
from lightning_tracker.viewer.sources import Sources
from lightning_tracker.viewer.worker import Worker

MAX_CLICK_MOVEMENT = 4  # pixels of the screen; if the mouse moves further while pressed, it is a drag


class Tracer(Panel):
    """The dock. Only tasks on the `worker` may change the `document`.

    Attributes:
        unsaved: the results, as folder and stem, of all images on which there is unsaved work.
        fit_overrides: further arguments for the `fit` that learns from corrections.
    """

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self.viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.canvas = Canvas(self.viewer)
        self.worker = Worker(self)
        self.sources = Sources(self.viewer, self)
        self.document: Document | None = None
        self.unsaved: set[Path] = set()
        self.fit_overrides: list[str] = []
        self.tool = "seed"
        self._clicks: list[Array] = []  # those made so far, for a tool that needs two
        self.decision: Decision | None = None  # the one that is shown
        self._skipped = 0  # how many decisions at the top of the queue the user has passed over
        self._learnt_model = ""
        self._connect()
        self.choose_tool("seed")

    def _connect(self) -> None:
        actions: dict[str, Callable[[], None]] = {
            "previous": partial(self.go_to_neighbour, -1),
            "next": partial(self.go_to_neighbour, 1),
            "folder": self._choose_folder,
            "trace_all": partial(self.edit, Editor.trace_all),
            "undo": partial(self.edit, partial(self._step_history, "undo")),
            "redo": partial(self.edit, partial(self._step_history, "redo")),
            "review": self.review,
            "accept": partial(self.answer, Editor.accept),
            "reverse": partial(self.answer, Editor.reverse),
            "save": partial(self.apply, Document.save),
            "revert": partial(self.apply, Document.revert),
            "learn": partial(self.apply, self._learn),
            "adopt": lambda: self._change_options(model=self._learnt_model),
            "cancel": self.cancel,
            **{name: partial(self.choose_tool, name) for name in TOOLS},
        }
        buttons = self.tools | self.commands
        controls = TOOLS | COMMANDS
        for name, action in actions.items():
            buttons[name].clicked.connect(lambda _=False, action=action: action())
        self._keys = {controls[name].key: action for name, action in actions.items() if controls[name].key}
        self.viewer.layers.events.inserted.connect(self._bind_keys)
        self.viewer.mouse_drag_callbacks.append(self._on_mouse)
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.sensitivity.valueChanged.connect(self._on_sensitivity)
        self.colouring.currentTextChanged.connect(lambda: self._draw(self.canvas.trace))
        self.image.activated.connect(lambda: self._open_layer())
        self.project.clicked.connect(lambda: self._open_layer())
        self.nuclei.activated.connect(lambda: self._change_options(**self.sources.get_nuclei_option()))
        self.polarity.textActivated.connect(lambda polarity: self._change_options(polarity=polarity))
        self.model.textActivated.connect(self._on_model)
        self.worker.progressed.connect(self.show_progress)
        self.worker.finished.connect(self._on_finished)
        QApplication.instance().aboutToQuit.connect(self.stop)

    def _bind_keys(self) -> None:
        """Bind the dock's keys while it shows, and unbind them while it is hidden.

        Image layers have keys of their own, which come before the viewer's, so they are bound too.
        """
        image_layers = [layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image)]
        for owner in (self.viewer, *image_layers):
            for key, action in self._keys.items():
                handler = (lambda _, action=action: action()) if self.isVisible() else None
                owner.bind_key(key, handler, overwrite=True)

    def showEvent(self, _: Any) -> None:
        """Take the keys."""
        self._bind_keys()

    def hideEvent(self, _: Any) -> None:
        """Give the keys back to napari."""
        self._bind_keys()

    def open(self, make: Callable[[], Document], image_layer: Any = None) -> None:
        """Go to the document that `make` gives, on `image_layer` or on new layers of its file."""

        def task() -> None:
            document = make()
            layers = None if image_layer is not None else self.sources.read(document)
            self.document = document
            self.worker.post(partial(self._attach, document, image_layer, layers))
            self._work_on(lambda _: None)

        self._submit(task)

    def _attach(self, document: Document, image_layer: Any, layers: Any) -> None:
        self.canvas.clear()
        self._skipped = 0
        if layers is not None:
            image_layer = self.sources.show(layers)
        self.canvas.attach(image_layer, document.editor.trace.dims)
        self._show(document.trace, document, sensitivity=0.5, is_saved=True)
        self.show_measures("", [], [])

    def _open_layer(self) -> bool:
        """Go to the layer that the dock names, and say whether there is one."""
        try:
            self.open(*self.sources.prepare_document())
        except InputError as error:
            self.tell(str(error), is_error=True)
            return False
        return True

    def _ensure_document(self) -> bool:
        """Open the chosen layer unless a document is open or being opened, and say whether there will be one."""
        return self.canvas.image_layer is not None or self.worker.is_busy or self._open_layer()

    def apply(self, change: Callable[[Document], object], replaces: str = "", then_review: bool = False) -> None:
        """Apply `change` to the document, once there is one, and show the result."""
        if self._ensure_document():
            self._submit(partial(self._work_on, change, then_review), replaces)

    def edit(self, change: Callable[[Editor], object], replaces: str = "", then_review: bool = False) -> None:
        """As `apply`, for a `change` to the document's editor."""
        self.apply(lambda document: change(document.editor), replaces, then_review)

    def _submit(self, task: Callable[[], None], replaces: str = "") -> None:
        self.decision = None
        self.choose_tool(self.tool)
        self.tell("")
        self.worker.submit(task, replaces)

    def _work_on(self, change: Callable[[Document], object], then_review: bool = False) -> None:
        """Apply `change`, on the worker's thread. The trace is shown first, and all that can wait comes after it."""
        document = self.document
        if document is None:
            return
        self.unsaved.discard(document.out / document.stem)
        try:
            change(document.load())
        finally:
            if not document.is_saved:
                self.unsaved.add(document.out / document.stem)
            trace = document.trace
            self.worker.post(partial(self._show, trace, document, document.editor.sensitivity, document.is_saved))
            self.worker.post(partial(self.show_measures, *tabulate_measures(trace)))
            document.keep()
        if then_review:
            self._review(document.editor)

    def _show(self, trace: Trace, document: Document, sensitivity: float, is_saved: bool) -> None:
        if document is not self.document or self.canvas.image_layer is None:
            return
        self._draw(trace)
        self.doubt.setText("")
        self.sources.show_options(document, self.canvas.image_layer)
        self.state.setText(f"{'Results' if is_saved else 'Not saved yet'}: {document.out / document.stem}.swc")
        if not self.sensitivity.isSliderDown() and not self.worker.has_waiting:
            self.sensitivity.blockSignals(True)
            self.sensitivity.setValue(round(100 * sensitivity))
            self.sensitivity.blockSignals(False)

    def _draw(self, trace: Trace) -> None:
        if self.canvas.image_layer is not None:
            self.canvas.show(trace, cast(Colouring, self.colouring.currentText()))

    def _post_message(self, text: str) -> None:
        self.worker.post(partial(self.tell, text))

    def _on_finished(self, notes: list[str], failed: bool) -> None:
        self.show_progress(None)
        if notes:
            self.tell(" ".join([self.message.text(), *notes]).strip(), failed)
        if failed and self.document and self.canvas.image_layer is not None:
            self.sources.show_options(self.document, self.canvas.image_layer)

    def choose_tool(self, name: str) -> None:
        """Say what the next clicks mean."""
        self.tool = name
        self._clicks = []
        self.tools[name].setChecked(True)
        self.hint.setText(TOOLS[name].hints[0])
        if self.canvas.image_layer is not None and self.decision is None:
            self.canvas.mark()

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        """Pass a click to the tool, unless a layer is being edited. A drag is left to napari."""
        start = np.array(event.pos)
        active_layer = viewer.layers.selection.active
        is_editing_layer = active_layer is not None and active_layer.mode != "pan_zoom"
        if event.button != 1 or not self.isVisible() or is_editing_layer:
            return
        yield
        while event.type == "mouse_move":
            if np.linalg.norm(event.pos - start) > MAX_CLICK_MOVEMENT:
                return
            yield
        direction = np.array(event.view_direction) if viewer.dims.ndisplay == 3 else None
        click = Click(np.array(event.position), direction)
        handle = partial(self._on_click, click, straight="Shift" in event.modifiers)
        if self.canvas.image_layer is not None:
            handle()
        elif self._ensure_document():
            self.worker.submit(partial(self.worker.post, handle))  # the click waits until the document is open

    def _on_click(self, click: Click, straight: bool) -> None:
        if self.document is None or self.canvas.image_layer is None:
            return
        tool = self.tool
        may_be_untraced = tool == "seed" or (tool == "add" and bool(self._clicks))
        point = self.canvas.locate_click(click, self.document.editor.image, on_trace=not may_be_untraced)
        clicks = [*self._clicks, point]
        if len(clicks) < len(TOOLS[tool].hints):
            self._clicks = clicks
            self.decision = None
            self.hint.setText(TOOLS[tool].hints[len(clicks)])
            self.canvas.mark(np.array(clicks))
        elif tool in ("axon", "dendrite"):
            self.colouring.setCurrentText("type")
            self.edit(lambda editor: editor.mark(clicks[0], cast(Any, tool)))
        elif tool == "add":
            self.edit(lambda editor: editor.add(clicks[0], clicks[1], straight))
        else:
            self.edit(lambda editor: getattr(editor, tool)(*clicks))

    def _step_history(self, command: str, editor: Editor) -> None:
        """Carry out the `command` "undo" or "redo"."""
        if not getattr(editor, command)():
            self._post_message(f"There is nothing to {command}.")

    def _on_sensitivity(self, value: int) -> None:
        self.edit(lambda editor: setattr(editor, "sensitivity", value / 100), replaces="sensitivity")

    def review(self) -> None:
        """Show the most doubtful decision; if one is shown, the next."""
        self._skipped = self._skipped + 1 if self.decision else 0
        self.edit(lambda _: None, then_review=True)

    def answer(self, respond: Callable[[Editor, Decision], None]) -> None:
        """Accept or reverse the decision that is shown, and go on to the next."""
        if decision := self.decision:
            self.edit(lambda editor: respond(editor, decision), then_review=True)
        elif not self.worker.is_busy:
            self.review()

    def _review(self, editor: Editor) -> None:
        """Find the decision to review, on the worker's thread, and have it shown."""
        queue = editor.queue
        if not queue:
            self._post_message("No decision is open.")
            return
        index = self._skipped % len(queue)

        def show() -> None:
            if self.canvas.image_layer is not None:
                self.decision = queue[index]
                self.canvas.zoom_to(queue[index])
                self.doubt.setText(describe_decision(queue[index], index, len(queue), self.canvas.trace))

        self.worker.post(show)

    def go_to_neighbour(self, step: int) -> None:
        """Save what was done, and open the next image or the one before."""

        def open_neighbour() -> Document:
            if self.document is None:
                raise InputError("No image is open yet.")
            if not self.document.is_saved and len(self.document.editor.trace):
                self._work_on(Document.save)
            return self.document.neighbour(step)

        if self._ensure_document():
            self.open(open_neighbour)

    def _change_options(self, **options: Any) -> None:
        self.apply(lambda document: document.change(**options))

    def _on_model(self, name: str) -> None:
        if name == OTHER_MODEL:
            name, _ = QFileDialog.getOpenFileName(self, "A model file or a checkpoint", filter="Models (*.pt *.ckpt)")
        if name:
            self._change_options(model=name)
        else:  # the dialog was cancelled, and the list must show the old model again
            self._change_options()

    def _choose_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "The folder for the results"):
            self.sources.out = Path(folder)
            if self.document and not self.document.is_saved:
                self.apply(lambda document: document.save(folder))
            else:
                self._open_layer()

    def _learn(self, document: Document) -> None:
        if not document.is_saved:
            document.save()
        lesson = learn(document.out, document.model, self.fit_overrides)
        self._learnt_model = str(lesson.model)
        self._post_message(f"{lesson} The model is {lesson.model}.")
        self.worker.post(self.commands["adopt"].show)

    def cancel(self) -> None:
        """Stop the work, and forget a first click."""
        self.worker.cancel()
        self.decision = None
        self.choose_tool(self.tool)

    def stop(self) -> None:
        """Cancel the work, and wait until it has stopped."""
        self.worker.cancel(wait=True)

    def _on_removed(self, event: Any) -> None:
        if event.value is self.canvas.image_layer:
            self.canvas.image_layer = None
            self.worker.submit(partial(setattr, self, "document", None))
