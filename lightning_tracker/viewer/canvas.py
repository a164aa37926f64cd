"""The trace and its marks on napari's canvas, and the way from a click there to a point of the image."""

from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.editing import Decision
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.traces import Trace
from lightning_tracker.viewer.layers import KEY, LINES, Colouring, lines_of, rings, vectors_of

# In pixels of the screen.
LINE, RING, CATCH = 2.0, 9.0, 8.0  # a line's width; a mark's radius; how near a click snaps to the trace
CLOSE_UP = 130.0  # pixels of the image that are shown around a decision
SLAB = 2.5  # slices on either side of the shown one, in which the trace is drawn too
KEPT, DROPPED = "#ffe600", "#ff3b30"


class Click(NamedTuple):
    """The `position` of a click in the viewer's world, and in 3D the `direction` of view."""

    position: Array
    direction: Array | None


class Canvas:
    """Draws on the `viewer`, over the image layer `under`, in that layer's pixels."""

    def __init__(self, viewer: Any) -> None:
        self.viewer, self.under = viewer, None
        self.trace = Trace.joined([], 2)
        self._layers: dict[str, Any] = {}
        viewer.scene.camera.events.zoom.connect(self._fit_lines)

    def attach(self, under: Any, dims: int) -> None:
        """Begin on another image, which is traced in `dims` dimensions."""
        self.clear()
        self.under, self.trace = under, Trace.joined([], dims)
        if dims == 3:
            margins = np.zeros(self.viewer.dims.ndim)
            margins[-3] = SLAB * abs(under.scale[-3])
            self.viewer.dims.margin_left = self.viewer.dims.margin_right = tuple(margins)

    def clear(self) -> None:
        """Take away all that was drawn."""
        for layer in self._layers.values():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self._layers, self.under = {}, None

    def show(self, trace: Trace, colouring: Colouring) -> None:
        """Draw `trace` in place of the last."""
        self.trace = trace
        self._draw("trace", *lines_of(trace, colouring)).metadata[KEY] = trace

    def mark(self, points: Array | None = None, colour: str = KEPT) -> None:
        """Ring one of `points`, or two and the line between them; without any, none."""
        points = np.empty((0, self.trace.dims)) if points is None else points
        if len(points) or "marks" in self._layers:
            line = vectors_of(np.stack([points[:-1], points[1:]], axis=1))
            self._draw("marks", np.vstack([rings(points, np.full(len(points), RING / self._zoom)), line]), colour)

    def zoom_to(self, decision: Decision) -> None:
        """Show `decision` from close by, and in its slice."""
        assert self.under is not None
        leading = self.under.world_to_data(self.viewer.dims.point)[: self.under.ndim - self.trace.dims]
        centre, dims = self.under.data_to_world([*leading, *decision.ends.mean(0)]), self.viewer.dims
        dims.set_point(range(dims.ndim - len(centre), dims.ndim), centre)
        self.viewer.scene.camera.center = tuple(np.pad(centre, (dims.ndim - len(centre), 0))[list(dims.displayed)])
        side = max(CLOSE_UP, 3 * float(np.linalg.norm(np.diff(decision.ends[:, -2:], axis=0))))
        self.viewer.scene.camera.zoom = min(self.viewer.canvas.size) / (side * abs(self.under.scale[-1]))
        self.mark(decision.ends, KEPT if decision.kept else DROPPED)

    def point_of(self, click: Click, image: Image, on_trace: bool) -> Array:
        """Where a `click` is in `image`. Its depth is that of the trace under it, or else of what shows there."""
        assert self.under is not None
        dims, trace = self.trace.dims, self.trace
        point = np.array(self.under.world_to_data(click.position))[-dims:]
        direction, reach, is_shown = np.eye(dims)[0] * (dims == 3), CATCH / self._zoom, np.ones(len(trace), bool)
        if is_solid := dims == 3 and click.direction is not None:
            direction = np.array(self.under.world_to_data(click.position + click.direction))[-dims:] - point
        elif dims == 3:
            axis = self.viewer.dims.not_displayed[-1] - self.viewer.dims.ndim
            direction, is_shown = np.eye(3)[axis], np.abs(trace.points[:, axis] - point[axis]) <= SLAB
        aspect = np.array(image.aspect[-dims:])
        ray, offsets = direction * aspect / (np.linalg.norm(direction * aspect) or 1), (trace.points - point) * aspect
        gaps = np.where(is_shown, np.linalg.norm(offsets - (offsets @ ray)[:, None] * ray, axis=1), np.inf)
        if gaps.min(initial=np.inf) < (reach if on_trace else reach / 2):
            node = int(gaps.argmin())
            # From close by, the click itself is finer than the nodes.
            return np.asarray(trace.points[node] if gaps[node] > 2 else point + (offsets[node] @ ray) * ray / aspect)
        return _brightest_on(image, point, ray / aspect, self.under.rendering == "minip") if is_solid else point

    @property
    def _zoom(self) -> float:
        """Pixels of the screen for each of the image."""
        return float(self.viewer.scene.camera.zoom * (1 if self.under is None else abs(self.under.scale[-1])))

    def _draw(self, name: str, vectors: Array, colours: Array | str) -> Any:
        under, dims = self.under, self.trace.dims
        assert under is not None
        if (layer := self._layers.get(name)) is None or layer not in self.viewer.layers:
            selected = set(self.viewer.layers.selection)
            inner = slice(under.ndim - dims, None)
            layer = self._layers[name] = self.viewer.add_vectors(
                name=name,
                ndim=dims,
                edge_width=LINE / self._zoom,
                scale=under.scale[inner],
                translate=under.translate[inner],
                rotate=under.rotate[inner, inner],
                affine=under.affine.affine_matrix[inner, inner],
                units=under.units[inner],
                **LINES,
            )
            layer._max_vectors_thumbnail = 32  # napari's 1,024 take as long to draw as a correction to solve
            self.viewer.layers.selection = selected
        layer.data = vectors
        if len(vectors):
            layer.edge_color = colours
        return layer

    def _fit_lines(self) -> None:
        """Keep lines about as wide on the screen. Each change draws them anew, so small ones are left out."""
        for layer in self._layers.values():
            if not 0.75 < layer.edge_width * self._zoom / LINE < 1.33:
                layer.edge_width = LINE / self._zoom


def _brightest_on(image: Image, point: Array, step: Array, dark: bool) -> Array:
    """The voxel that a maximum projection shows along a ray, or with `dark` a minimum one; `point` if it misses."""
    shape = np.array(image.data.shape)
    reach = np.linalg.norm(shape * image.aspect)
    middle = (shape / 2 - point) * image.aspect @ (step * image.aspect)
    places = point + np.arange(middle - reach, middle + reach, 0.5)[:, None] * step
    places = places[((places > -0.5) & (places < shape - 0.5)).all(1)]
    if not len(places):
        return point
    voxels = np.rint(places).astype(int)
    if is_large(image.data):
        values = np.array([np.ravel(image.data[tuple(slice(at, at + 1) for at in voxel)])[0] for voxel in voxels])
    else:
        values = np.asarray(image.data)[tuple(voxels.T)]
    smoothed = np.convolve(np.nan_to_num(values - np.nanmedian(values)), np.ones(5))[2:-2]
    return np.asarray(places[smoothed.argmin() if dark else smoothed.argmax()])
