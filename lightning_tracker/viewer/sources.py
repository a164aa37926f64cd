"""The viewer's image layers as documents, and a document's file as layers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy.QtWidgets import QComboBox

from lightning_tracker.editing import Document
from lightning_tracker.editing.locating import FOLDER
from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.viewer.layers import KEY, Layer, as_image, image_layer, image_layers
from lightning_tracker.viewer.panel import Panel


class Sources:
    """Keeps the `panel`'s lists of layers in step with the `viewer`.

    Attributes:
        out: the results' folder, if the user has chosen one.
        options: those of the command line.
    """

    def __init__(self, viewer: Any, panel: Panel) -> None:
        self.viewer, self.panel = viewer, panel
        self.out: Path | None = None
        self.options: dict[str, Any] = {}
        self._layers: list[Any] = []
        self._under: Any = None  # the layer that is traced
        self._ours: list[Any] = []  # which go when another file is shown
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._list)
        self._list()

    def _list(self) -> None:
        """Until an image is traced, the uppermost is offered."""
        chosen = self._under, self._chosen(self.panel.nuclei)
        self._layers = [layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image)][::-1]
        for box, layer in zip((self.panel.image, self.panel.nuclei), chosen, strict=True):
            box.clear()
            box.addItems([layer.name for layer in self._layers] + ["none"] * (box is self.panel.nuclei))
            self._select(box, layer)

    def _chosen(self, box: QComboBox) -> Any:
        return self._layers[box.currentIndex()] if 0 <= box.currentIndex() < len(self._layers) else None

    def _select(self, box: QComboBox, layer: Any) -> None:
        otherwise = len(self._layers) if box is self.panel.nuclei else 0
        box.setCurrentIndex(self._layers.index(layer) if layer in self._layers else otherwise)

    def document(self) -> tuple[Callable[[], Document], Any]:
        """What makes the document of the chosen layer, and that layer; None if its file is to be shown anew."""
        if (layer := self._chosen(self.panel.image)) is None:
            raise InputError("Open an image first.")
        known, panel = _provenance(layer), self.panel
        chosen = {"model": panel.model.currentText(), "polarity": panel.polarity.currentText()}
        # What is left as it first was gives way to what saved results were made with.
        options = {name: value for name, value in chosen.items() if value not in ("axon", "auto")} | self.nuclei()
        options |= {"project": True} if panel.project.isChecked() else {}
        if not known.image:
            image, beside = as_image(layer, self.viewer.dims.point), Path(layer.source.path or ".").parent
            return partial(Document, image, self.out or beside / FOLDER, **options), layer
        options |= known.reading()
        is_flat = layer.ndim < len(known.shape)
        options |= {"project": False} if is_flat and not panel.project.isChecked() else {}
        self._ours += [other for other in self._layers if _provenance(other).image == known.image]
        return partial(Document, known.image, self.out, **self.options | options), None

    def nuclei(self) -> dict[str, Any]:
        """That option, as the panel has it."""
        layer, image = self._chosen(self.panel.nuclei), self._chosen(self.panel.image)
        if layer is None or image is None:
            return {"nuclei": None}
        if _provenance(image).image and _provenance(layer).image == _provenance(image).image:
            return {"nuclei": _provenance(layer).channel}
        return {"nuclei": as_image(layer, self.viewer.dims.point)}

    def read(self, document: Document) -> list[Layer]:
        """The layers of `document`'s file. This may take long, and touches no widget."""
        image, job = document.editor.image, document.job
        if document.path is None:
            return [image_layer(image, image.name)]
        return image_layers(
            job.open(document.path), image.provenance.frame, image, document.editor.trace.dims < image.dims
        )

    def show(self, layers: list[Layer]) -> Any:
        """Put `layers` in the place of the last file's, and return the one that is traced."""
        for layer in self._ours:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self._ours = [self.viewer.add_image(data, **arguments, projection_mode="none") for data, arguments, _ in layers]
        under = self._ours[-1]
        self.viewer.dims.ndisplay = 3 if under.ndim == 3 and not under.multiscale and not is_large(under.data) else 2
        self.viewer.reset_view()
        return under

    def reflect(self, document: Document, under: Any) -> None:
        """Show the options that `document` has."""
        panel, job, model = self.panel, document.job, document.model or "axon"
        self._under = under
        self._select(panel.image, under)
        if job.nuclei is not None:
            self._select(
                panel.nuclei, next((one for one in self._ours if _provenance(one).channel == job.nuclei), None)
            )
        if panel.model.findText(model) < 0:
            panel.model.insertItem(panel.model.count() - 1, model)
        panel.model.setCurrentText(model)
        panel.polarity.setCurrentText(job.polarity)
        panel.project.setChecked(job.project)
        panel.project.setEnabled(document.editor.image.dims == 3)


def _provenance(layer: Any) -> Provenance:
    known = layer.metadata.get(KEY)
    return known if isinstance(known, Provenance) else Provenance()
