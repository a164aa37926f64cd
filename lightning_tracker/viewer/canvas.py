"""Draws the trace and its marks on napari's canvas, and finds the point of the image that a click there means."""

from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.editing import Decision
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.traces import Trace
from lightning_tracker.viewer.layers import LINE_STYLE, METADATA_KEY, Colouring, draw_rings, draw_trace, to_vectors

LINE_WIDTH = 2.0  # pixels of the screen
MARK_RADIUS = 9.0  # pixels of the screen
SNAP_DISTANCE = 8.0  # pixels of the screen within which a click snaps to the trace
CLOSE_UP_SIDE = 130.0  # pixels of the image that are shown around a decision
SLICE_MARGIN = 2.5  # slices on either side of the shown one, in which the trace is drawn too
JOINED_COLOUR = "#ffe600"
UNJOINED_COLOUR = "#ff3b30"


class Click(NamedTuple):
    """The `position` of a click in the viewer's world, and in 3D the `direction` of view."""

    position: Array
    direction: Array | None


class Canvas:
    """Draws on the `viewer`, over the `image_layer`, in that layer's pixels."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.image_layer: Any = None
        self.trace = Trace.joined([], 2)
        self._layers: dict[str, Any] = {}
        viewer.scene.camera.events.zoom.connect(self._fit_lines)

    def attach(self, image_layer: Any, dims: int) -> None:
        """Begin on another image, which is traced in `dims` dimensions."""
        self.clear()
        self.image_layer = image_layer
        self.trace = Trace.joined([], dims)
        if dims == 3:
            margins = np.zeros(self.viewer.dims.ndim)
            margins[-3] = SLICE_MARGIN * abs(image_layer.scale[-3])
            self.viewer.dims.margin_left = self.viewer.dims.margin_right = tuple(margins)

    def clear(self) -> None:
        """Take away all that was drawn."""
        for layer in self._layers.values():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self._layers = {}
        self.image_layer = None

    def show(self, trace: Trace, colouring: Colouring) -> None:
        """Draw `trace` in place of the last."""
        self.trace = trace
        layer = self._draw("trace", *draw_trace(trace, colouring))
        layer.metadata[METADATA_KEY] = trace

    def mark(self, points: Array | None = None, colour: str = JOINED_COLOUR) -> None:
        """Draw a ring around each of `points` (n, dims) and a line between them. Without any, remove the marks."""
        points = np.empty((0, self.trace.dims)) if points is None else points
        if len(points) or "marks" in self._layers:
            line = to_vectors(np.stack([points[:-1], points[1:]], axis=1))
            rings = draw_rings(points, np.full(len(points), MARK_RADIUS / self._zoom))
            self._draw("marks", np.vstack([rings, line]), colour)

    def zoom_to(self, decision: Decision) -> None:
        """Show `decision` from close by, and in its slice."""
        layer = self.image_layer
        dims = self.viewer.dims
        camera = self.viewer.scene.camera
        leading = layer.world_to_data(dims.point)[: layer.ndim - self.trace.dims]
        centre = layer.data_to_world([*leading, *decision.ends.mean(0)])
        first_axis = dims.ndim - len(centre)
        dims.set_point(range(first_axis, dims.ndim), centre)
        camera.center = tuple(np.pad(centre, (first_axis, 0))[list(dims.displayed)])
        link_length = float(np.linalg.norm(np.diff(decision.ends[:, -2:], axis=0)))
        side = max(CLOSE_UP_SIDE, 3 * link_length)
        camera.zoom = min(self.viewer.canvas.size) / (side * abs(layer.scale[-1]))
        self.mark(decision.ends, JOINED_COLOUR if decision.kept else UNJOINED_COLOUR)

    def locate_click(self, click: Click, image: Image, on_trace: bool) -> Array:
        """The point (dims,) of `image` at a `click`. Its depth is that of the trace under it, or else of what shows.

        A click that is not meant to be `on_trace` snaps to that only from half as far.
        """
        layer = self.image_layer
        trace = self.trace
        dims = trace.dims
        point = np.array(layer.world_to_data(click.position))[-dims:]
        is_shown = np.ones(len(trace), bool)
        if dims == 3 and click.direction is not None:
            direction = np.array(layer.world_to_data(click.position + click.direction))[-dims:] - point
        elif dims == 3:
            axis = self.viewer.dims.not_displayed[-1] - self.viewer.dims.ndim
            direction = np.eye(3)[axis]
            is_shown = np.abs(trace.points[:, axis] - point[axis]) <= SLICE_MARGIN
        else:
            direction = np.zeros(2)

        # Distances are measured in pixel widths, across the line of sight.
        aspect = np.array(image.aspect[-dims:])
        ray = direction * aspect / (np.linalg.norm(direction * aspect) or 1)
        offsets = (trace.points - point) * aspect
        depths = offsets @ ray
        distances = np.where(is_shown, np.linalg.norm(offsets - depths[:, None] * ray, axis=1), np.inf)
        snap_distance = SNAP_DISTANCE / self._zoom
        if distances.min(initial=np.inf) < (snap_distance if on_trace else snap_distance / 2):
            node = int(distances.argmin())
            if distances[node] > 2:
                return np.asarray(trace.points[node])
            # So near a node, the click is the more exact of the two, and takes only the node's depth.
            return np.asarray(point + depths[node] * ray / aspect)
        if dims == 3 and click.direction is not None:
            return _find_brightest_on_ray(image, point, ray / aspect, dark=layer.rendering == "minip")
        return point

    @property
    def _zoom(self) -> float:
        """Pixels of the screen for each of the image."""
        scale = 1 if self.image_layer is None else abs(self.image_layer.scale[-1])
        return float(self.viewer.scene.camera.zoom * scale)

    def _draw(self, name: str, vectors: Array, colours: Array | str) -> Any:
        """Put `vectors` into the layer of this `name`, which is added if it is not there, and return that layer."""
        image_layer = self.image_layer
        dims = self.trace.dims
        layer = self._layers.get(name)
        if layer is None or layer not in self.viewer.layers:
            selected = set(self.viewer.layers.selection)
            axes = slice(image_layer.ndim - dims, None)
            layer = self._layers[name] = self.viewer.add_vectors(
                name=name,
                ndim=dims,
                edge_width=LINE_WIDTH / self._zoom,
                scale=image_layer.scale[axes],
                translate=image_layer.translate[axes],
                rotate=image_layer.rotate[axes, axes],
                affine=image_layer.affine.affine_matrix[axes, axes],
                units=image_layer.units[axes],
                **LINE_STYLE,
            )
            layer._max_vectors_thumbnail = 32  # napari's default of 1,024 is as slow as solving a correction
            self.viewer.layers.selection = selected
        layer.data = vectors
        if len(vectors):
            layer.edge_color = colours
        return layer

    def _fit_lines(self) -> None:
        """Keep the lines' width on the screen as the zoom changes. Small changes are skipped, since each redraws."""
        for layer in self._layers.values():
            if not 0.75 < layer.edge_width * self._zoom / LINE_WIDTH < 1.33:
                layer.edge_width = LINE_WIDTH / self._zoom


def _find_brightest_on_ray(image: Image, point: Array, step: Array, dark: bool) -> Array:
    """The voxel that a maximum projection shows along a ray, or with `dark` a minimum one; `point` if it misses."""
    shape = np.array(image.data.shape)
    reach = np.linalg.norm(shape * image.aspect)
    middle = (shape / 2 - point) * image.aspect @ (step * image.aspect)
    samples = point + np.arange(middle - reach, middle + reach, 0.5)[:, None] * step
    samples = samples[((samples > -0.5) & (samples < shape - 0.5)).all(1)]
    if not len(samples):
        return point
    voxels = np.rint(samples).astype(int)
    if is_large(image.data):
        values = np.array([np.ravel(image.data[tuple(slice(at, at + 1) for at in voxel)])[0] for voxel in voxels])
    else:
        values = np.asarray(image.data)[tuple(voxels.T)]
    smoothed = np.convolve(np.nan_to_num(values - np.nanmedian(values)), np.ones(5))[2:-2]
    return np.asarray(samples[smoothed.argmin() if dark else smoothed.argmax()])
