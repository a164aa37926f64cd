"""Pictures of a trace on its image. Drawn with Pillow, which starts far faster than Matplotlib."""

import math
from collections.abc import Iterable

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.traces import LOW_CONFIDENCE, SOMA, Trace

PALETTE = ("#00e5ff", "#7dff6b", "#c39bff", "#4d9bff", "#00ffb3", "#ff9be0")
# Saturated and of middling lightness, so that they show on a white fibre as on a black ground. Red is for doubt.
CELL_COLOURS = ("#00b4ff", "#00d038", "#ff2ee6", "#ff9500", "#8a5cff", "#00c9b0", "#b5c400", "#2f6bff")
DOUBT_COLOUR = "#ff3b30"
SEED_COLOUR = "#ffe600"
FORK_COLOUR = "#ffffff"
LEFT_OUT_COLOUR = "#9c8468"
NUMBERED_DOUBTS = 5
IMAGE_BRIGHTNESS = 0.75  # under a trace
# These sizes are in pixels of the picture.
MIN_SIDE, MAX_SIDE = 900, 2400  # of the image's longest axis
MIN_STACK_DEPTH = 100
PANEL_GAP = 4
LEGEND_HEIGHT = 30
FORK_RADIUS = 3
SEED_RADIUS = 7
DOUBT_RADIUS = 10


def colour_of(cell: int) -> str:
    """The colour of the tree with this number, the same in every frame."""
    return CELL_COLOURS[(cell - 1) % len(CELL_COLOURS)]


def to_grey(data: Array) -> Pillow.Image:
    """A 2D array as an RGB picture, stretched so that faint fibres show."""
    return _stretch_contrast(data).convert("RGB")


def _stretch_contrast(data: Array, brightness: float = 1.0) -> Pillow.Image:
    values = np.asarray(data, np.float32)
    finite = values[np.isfinite(values)]
    stride = finite.size // 40_000 | 1  # odd, so as not to fall in step with the rows
    sample = finite[::stride] if finite.size else np.zeros(1)
    low, median, high = np.quantile(sample, [0.002, 0.5, 0.999])
    if high <= low:
        high = max(float(sample.max()), low + 1)
    is_mostly_dark = median - low < 0.25 * (high - low)
    gamma = 0.65 if is_mostly_dark else 1.0
    shown = np.fmin(np.fmax((values - float(low)) / float(high - low), 0), 1) ** gamma
    return Pillow.fromarray((255 * brightness * shown).astype(np.uint8))


class Panel:
    """A 2D image, magnified by `zoom` (y, x), to draw on in its coordinates. Give `shape` if `data` is shrunk."""

    def __init__(
        self, data: Array, zoom: tuple[float, ...], shape: tuple[int, ...] = (), brightness: float = 1.0
    ) -> None:
        shape = shape or data.shape
        height, width = (max(1, round(count * factor)) for count, factor in zip(shape, zoom, strict=True))
        grey = _stretch_contrast(data, brightness)
        self.picture = grey.resize((width, height), Pillow.Resampling.BILINEAR).convert("RGB")
        self.zoom = np.array([height, width]) / shape
        self.pen = ImageDraw.Draw(self.picture)

    def _to_picture(self, points: Array) -> list[tuple[float, float]]:
        """`points` (n, 2), which are `y, x` in the image, as `x, y` in the picture."""
        return [(x, y) for y, x in np.rint((points + 0.5) * self.zoom - 0.5).tolist()]

    def line(self, points: Array, colour: str, width: int = 1) -> None:
        """Join `points` (n, 2)."""
        self.pen.line(self._to_picture(points), fill=colour, width=width)

    def strokes(self, segments: Array, colour: str) -> None:
        """Draw each of `segments` (m, 2, 2) as a thin line."""
        ends = self._to_picture(segments.reshape(-1, 2))
        for stroke in zip(ends[::2], ends[1::2], strict=True):
            self.pen.line(stroke, fill=colour)

    def rings(self, points: Array, colour: str, radius: float, width: int = 1) -> None:
        """Circle each of `points` (n, 2)."""
        for centre in self._to_picture(points):
            self.pen.circle(centre, radius, outline=colour, width=width)

    def outline(self, region: Region) -> None:
        """Draw the edge of a flat `region`."""
        y = (np.arange(self.picture.height) + 0.5) / self.zoom[0] - 0.5
        x = (np.arange(self.picture.width) + 0.5) / self.zoom[1] - 0.5
        inside = np.array([region.holds(np.column_stack([np.full(len(x), row), x])) for row in y])
        edge = np.diff(inside, axis=0, prepend=inside[:1]) | np.diff(inside, axis=1, prepend=inside[:, :1])
        self.picture.paste(SEED_COLOUR, mask=Pillow.fromarray(edge))

    def label(self, point: Array, text: str, colour: str = "white") -> None:
        """Write `text` beside `point` (2,)."""
        x, y = self._to_picture(point[None])[0]
        offset = 18 if x < self.picture.width - 30 else -18
        font = ImageFont.load_default(16)
        self.pen.text((x + offset, max(y - 10, 10)), text, colour, font, "mm", stroke_width=2, stroke_fill="black")


def draw_overlay(image: Image, trace: Trace, dark: bool = False, region: Region | None = None) -> Pillow.Image:
    """A picture of `trace` on `image`, with a legend and a scale bar.

    It shows each tree in its own colour, unsure stretches in red, somata, seeds, branch points and the first doubts.
    Likely fibres and somata that were left out show faintly. Several somata are numbered, and a `region` is outlined.
    A trace in a stack is shown on three projections: xy, with yz to its right and xz below.
    """
    if trace.dims == 2:
        image = image.projected(dark)
    shape = np.array(image.data.shape)
    aspect = np.array(image.aspect)
    longest = float((shape * aspect).max())
    zoom = np.clip(2 * longest, MIN_SIDE, MAX_SIDE) / longest * aspect
    if image.dims == 3 and image.unit == "px":
        # Without a calibration, the slices of a thin stack would be too flat to see anything in.
        zoom[0] = max(zoom[0], MIN_STACK_DEPTH / shape[0])
    planes = [[0, 1]] if image.dims == 2 else [[1, 2], [1, 0], [0, 2]]
    pictures = []
    for axes, data in zip(planes, _project(image, trace, planes, dark), strict=True):
        panel = Panel(data, tuple(zoom[axes]), tuple(shape[axes]), IMAGE_BRIGHTNESS)
        _draw_trace(panel, trace, axes, zoom[-1])
        if region and axes == planes[0]:
            panel.outline(region.flat())
        if image.dims == 3:
            title = "".join(sorted("zyx"[axis] for axis in axes))
            panel.pen.text((6, 4), title, "white", ImageFont.load_default(14))
        pictures.append(panel.picture)
    sheet = pictures[0] if image.dims == 2 else _arrange_projections(*pictures)
    return _add_legend(sheet, zoom[-1] / trace.spacing[-1], trace.unit)


def _arrange_projections(xy: Pillow.Image, yz: Pillow.Image, xz: Pillow.Image) -> Pillow.Image:
    right = xy.width + PANEL_GAP
    below = xy.height + PANEL_GAP
    sheet = Pillow.new("RGB", (right + yz.width, below + xz.height), "#303030")
    sheet.paste(xy, (0, 0))
    sheet.paste(yz, (right, 0))
    sheet.paste(xz, (0, below))
    return sheet


def _project(image: Image, trace: Trace, planes: list[list[int]], dark: bool) -> list[Array]:
    """The image along each pair of axes in `planes`. Of a large image only the blocks with nodes are read, shrunk."""
    extreme = np.fmin if dark else np.fmax

    def flatten(block: Array, axes: list[int]) -> Array:
        other_axis = 3 - sum(axes)
        flat = extreme.reduce(block, axis=other_axis) if block.ndim == 3 else block
        return flat.T if axes[0] > axes[1] else flat

    if not is_large(image.data):
        return [flatten(np.asarray(image.data), axes) for axes in planes]
    shape = np.array(image.data.shape)
    stride = np.ceil(shape / MAX_SIDE).astype(int)
    shrunk_shape = np.ceil(shape / stride).astype(int)
    min_side = 512 if image.dims == 2 else 64
    side = stride * np.ceil(min_side / stride).astype(int)  # of a block, in whole strides
    canvases = [np.full(shrunk_shape[axes], np.nan, np.float32) for axes in planes]
    points = np.vstack([trace.points, trace.seeds.reshape(-1, image.dims)]).clip(0, shape - 1)
    for corner in np.unique(points // side, axis=0).astype(int) * side:
        block = image.data[tuple(map(slice, corner, corner + side))]
        for axis, step in enumerate(stride):
            block = extreme.reduceat(block, np.arange(0, block.shape[axis], step), axis)
        for canvas, axes in zip(canvases, planes, strict=True):
            flat = flatten(block, axes)
            start = (corner // stride)[axes]
            target = canvas[tuple(map(slice, start, start + flat.shape))]
            target[:] = extreme(target, flat)
    return list(canvases)


def _draw_trace(panel: Panel, trace: Trace, axes: list[int], magnification: float) -> None:
    points = trace.points[:, axes]
    cells = trace.cells
    somata = trace.roots[trace.kinds[trace.roots] == SOMA]
    if trace.left_out:
        panel.strokes(trace.left_out.segments[..., axes], LEFT_OUT_COLOUR)
        for centre, radius in zip(trace.left_out.centres[:, axes], trace.left_out.radii, strict=True):
            panel.rings(centre[None], LEFT_OUT_COLOUR, radius * magnification)
    for branch in trace.branches:
        parent = trace.parents[branch.nodes[0]]
        nodes = np.r_[parent, branch.nodes] if branch.start == "soma" else branch.nodes
        panel.line(points[nodes], colour_of(cells[nodes[0]]), 2)
    for root in somata:
        panel.rings(points[[root]], colour_of(cells[root]), trace.radius[root] * magnification, 2)
    for node in np.flatnonzero((trace.confidence < LOW_CONFIDENCE) & (trace.parents >= 0)):
        panel.line(points[[trace.parents[node], node]], DOUBT_COLOUR, 2)
    panel.rings(points[trace.branch_points], FORK_COLOUR, FORK_RADIUS)
    if len(trace.seeds):
        panel.rings(trace.seeds[:, axes], SEED_COLOUR, SEED_RADIUS, 2)
    if len(somata) > 1 or trace.numbered:
        for root in somata:
            upper_right = points[root] - 0.7 * trace.radius[root] * np.array([1, -1])
            panel.label(upper_right, f"#{cells[root]}", colour_of(cells[root]))
    for rank, doubt in enumerate(trace.doubts[:NUMBERED_DOUBTS], 1):
        panel.rings(doubt.point[None, axes], DOUBT_COLOUR, DOUBT_RADIUS, 2)
        panel.label(doubt.point[axes], str(rank))


def _add_legend(picture: Pillow.Image, dots_per_unit: float, unit: str) -> Pillow.Image:
    """`picture` above a legend and a scale bar. One `unit` is `dots_per_unit` pixels of the picture."""
    sheet = Pillow.new("RGB", (max(picture.width, 860), picture.height + LEGEND_HEIGHT))
    sheet.paste(picture)
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(14)
    y = picture.height + LEGEND_HEIGHT // 2
    x = 10.0
    # Each key has a text, a colour, and the radius of its ring; 0 for a line.
    keys = (
        ("trace", CELL_COLOURS[0], 0),
        (f"confidence < {LOW_CONFIDENCE}", DOUBT_COLOUR, 0),
        ("left out", LEFT_OUT_COLOUR, 0),
        ("seed", SEED_COLOUR, SEED_RADIUS),
        ("branch point", FORK_COLOUR, FORK_RADIUS),
        ("doubt", DOUBT_COLOUR, DOUBT_RADIUS),
    )
    for text, colour, radius in keys:
        if radius:
            pen.circle((x + 9, y), radius, outline=colour, width=2 if radius > FORK_RADIUS else 1)
        else:
            pen.line((x, y, x + 18, y), fill=colour, width=2)
        pen.text((x + 24, y), text, fill="white", font=font, anchor="lm")
        x += 42 + pen.textlength(text, font)
    # The scale bar has the longest round length that fits in a fifth of the width.
    longest = sheet.width / 5 / dots_per_unit
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    left = sheet.width - 10 - length * dots_per_unit
    pen.rectangle((left, y - 2, sheet.width - 11, y + 2), fill="white")
    pen.text((left - 8, y), f"{length:g} {unit}", fill="white", font=font, anchor="rm")
    return sheet


def arrange_in_grid(pictures: Iterable[Pillow.Image], columns: int) -> Pillow.Image:
    """`pictures` on a grid."""
    tiles = list(pictures)
    width = max(tile.width for tile in tiles) + 2
    height = max(tile.height for tile in tiles) + 2
    rows = math.ceil(len(tiles) / columns)
    sheet = Pillow.new("RGB", (width * min(columns, len(tiles)), height * rows))
    for index, tile in enumerate(tiles):
        row, column = divmod(index, columns)
        sheet.paste(tile, (width * column, height * row))
    return sheet
