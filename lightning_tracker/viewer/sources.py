"""The viewer's image layers as documents, and a document's file as layers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy.QtWidgets import QComboBox

from lightning_tracker.editing import Document
from lightning_tracker.editing.locating import DEFAULT_RESULTS_FOLDER
from lightning_tracker.errors import InputError
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.viewer.layers import METADATA_KEY, Layer, convert_to_image, make_image_layer, read_image_layers
from lightning_tracker.viewer.panel import Panel


class Sources:
    """Keeps the `panel`'s lists of layers in step with the `viewer`.

    Attributes:
        out: the results' folder, if the user has chosen one.
        options: those of the command line.
    """

    def __init__(self, viewer: Any, panel: Panel) -> None:
        self.viewer = viewer
        self.panel = panel
        self.out: Path | None = None
        self.options: dict[str, Any] = {}
        self._layers: list[Any] = []  # the image layers, the uppermost first, as the panel lists them
        self._traced_layer: Any = None
        self._file_layers: list[Any] = []  # those of the open file, which are removed when another is shown
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._refresh_lists)
        self._refresh_lists()

    def _refresh_lists(self) -> None:
        """List the image layers anew. Until an image is traced, the uppermost is chosen."""
        panel = self.panel
        nuclei_layer = self._get_chosen(panel.nuclei)
        self._layers = [layer for layer in self.viewer.layers if isinstance(layer, napari.layers.Image)][::-1]
        names = [layer.name for layer in self._layers]
        panel.image.clear()
        panel.image.addItems(names)
        self._select(panel.image, self._traced_layer)
        panel.nuclei.clear()
        panel.nuclei.addItems([*names, "none"])
        self._select(panel.nuclei, nuclei_layer)

    def _get_chosen(self, box: QComboBox) -> Any:
        """The layer that `box` names, or None."""
        return self._layers[box.currentIndex()] if 0 <= box.currentIndex() < len(self._layers) else None

    def _select(self, box: QComboBox, layer: Any) -> None:
        """Let `box` name `layer`; if that is not listed, the uppermost image, or "none" for the nuclei."""
        fallback = len(self._layers) if box is self.panel.nuclei else 0
        box.setCurrentIndex(self._layers.index(layer) if layer in self._layers else fallback)

    def prepare_document(self) -> tuple[Callable[[], Document], Any]:
        """A function that makes the document of the chosen layer, and the layer to draw on.

        The layer is None if it was read from a file, whose layers are then to be shown anew.
        """
        panel = self.panel
        layer = self._get_chosen(panel.image)
        if layer is None:
            raise InputError("Open an image first.")
        # A control that is left at its default passes no option, so that saved results can supply theirs.
        options = self.get_nuclei_option()
        if panel.model.currentText() != "axon":
            options["model"] = panel.model.currentText()
        if panel.polarity.currentText() != "auto":
            options["polarity"] = panel.polarity.currentText()
        if panel.project.isChecked():
            options["project"] = True

        provenance = _get_provenance(layer)
        if not provenance.image:
            image = convert_to_image(layer, self.viewer.dims.point)
            out = self.out or Path(layer.source.path or ".").parent / DEFAULT_RESULTS_FOLDER
            return partial(Document, image, out, **options), layer
        options |= provenance.reading()
        shows_projection = layer.ndim < len(provenance.shape)
        if shows_projection and not panel.project.isChecked():
            options["project"] = False
        self._file_layers += [other for other in self._layers if _get_provenance(other).image == provenance.image]
        return partial(Document, provenance.image, self.out, **self.options | options), None

    def get_nuclei_option(self) -> dict[str, Any]:
        """The option `nuclei` as the panel has it: None, a channel of the traced file, or an `Image`."""
        nuclei_layer = self._get_chosen(self.panel.nuclei)
        image_layer = self._get_chosen(self.panel.image)
        if nuclei_layer is None or image_layer is None:
            return {"nuclei": None}
        nuclei = _get_provenance(nuclei_layer)
        if nuclei.image and nuclei.image == _get_provenance(image_layer).image:
            return {"nuclei": nuclei.channel}
        return {"nuclei": convert_to_image(nuclei_layer, self.viewer.dims.point)}

    def read(self, document: Document) -> list[Layer]:
        """The layers of `document`'s file. This may take long, and touches no widget."""
        image = document.editor.image
        if document.path is None:
            return [make_image_layer(image, image.name)]
        is_projected = document.editor.trace.dims < image.dims
        return read_image_layers(document.job.open(document.path), image.provenance.frame, image, is_projected)

    def show(self, layers: list[Layer]) -> Any:
        """Put `layers` in the place of the last file's, and return the one that is traced."""
        for layer in self._file_layers:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self._file_layers = [
            self.viewer.add_image(data, **arguments, projection_mode="none") for data, arguments, _ in layers
        ]
        traced = self._file_layers[-1]
        fits_volume_view = traced.ndim == 3 and not traced.multiscale and not is_large(traced.data)
        self.viewer.dims.ndisplay = 3 if fits_volume_view else 2
        self.viewer.reset_view()
        return traced

    def show_options(self, document: Document, traced_layer: Any) -> None:
        """Set the panel's controls to the options that `document` has."""
        panel = self.panel
        job = document.job
        self._traced_layer = traced_layer
        self._select(panel.image, traced_layer)
        if job.nuclei is not None:
            of_nuclei = (layer for layer in self._file_layers if _get_provenance(layer).channel == job.nuclei)
            self._select(panel.nuclei, next(of_nuclei, None))
        model = document.model or "axon"
        if panel.model.findText(model) < 0:
            panel.model.insertItem(panel.model.count() - 1, model)
        panel.model.setCurrentText(model)
        panel.polarity.setCurrentText(job.polarity)
        panel.project.setChecked(job.project)
        panel.project.setEnabled(document.editor.image.dims == 3)


def _get_provenance(layer: Any) -> Provenance:
    """Where the image of `layer` came from; an empty `Provenance` if this plugin did not read it."""
    provenance = layer.metadata.get(METADATA_KEY)
    return provenance if isinstance(provenance, Provenance) else Provenance()
