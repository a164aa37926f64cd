"""Pictures of a trace on its image. Drawn with Pillow, which starts far faster than Matplotlib."""

from collections.abc import Iterable

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.traces import LOW_CONFIDENCE, SOMA, Trace

TREES = ("#00e5ff", "#7dff6b", "#c39bff", "#4d9bff", "#00ffb3", "#ff9be0")
# Saturated and of middling lightness, so that they show on a white fibre as on a black ground. Red is for doubt.
CELLS = ("#00b4ff", "#00d038", "#ff2ee6", "#ff9500", "#8a5cff", "#00c9b0", "#b5c400", "#2f6bff")
DOUBT, SEED, FORK = "#ff3b30", "#ffe600", "#ffffff"
LEGEND_HEIGHT = 30
NUMBERED = 5  # doubts
DIMMING = 0.75  # of the image under a trace


def colour_of(cell: int) -> str:
    """The colour of the tree with this number, the same in every frame."""
    return CELLS[(cell - 1) % len(CELLS)]


def to_grey(data: Array) -> Pillow.Image:
    """A 2D array as an RGB picture, stretched so that faint fibres show."""
    return _stretched(data).convert("RGB")


def _stretched(data: Array, brightness: float = 1.0) -> Pillow.Image:
    values = np.asarray(data, np.float32)
    finite = values[np.isfinite(values)]
    sample = finite[:: finite.size // 40_000 | 1] if finite.size else np.zeros(1)
    low, middle, high = np.quantile(sample, [0.002, 0.5, 0.999])
    high = high if high > low else max(float(sample.max()), low + 1)
    gamma = 0.65 if middle - low < 0.25 * (high - low) else 1.0
    shown = np.fmin(np.fmax((values - float(low)) / float(high - low), 0), 1) ** gamma
    return Pillow.fromarray((255 * brightness * shown).astype(np.uint8))


class Panel:
    """A 2D image, magnified by `zoom` (y, x), to draw on in its coordinates. Give `shape` if `data` is shrunk."""

    def __init__(
        self, data: Array, zoom: tuple[float, ...], shape: tuple[int, ...] = (), brightness: float = 1.0
    ) -> None:
        size = [max(1, round(count * factor)) for count, factor in zip(shape or data.shape, zoom, strict=True)]
        self.picture = (
            _stretched(data, brightness).resize((size[1], size[0]), Pillow.Resampling.BILINEAR).convert("RGB")
        )
        self.zoom = np.array(size) / (shape or data.shape)
        self.pen = ImageDraw.Draw(self.picture)

    def _place(self, points: Array) -> list[tuple[float, float]]:
        return [(x, y) for y, x in np.rint((points + 0.5) * self.zoom - 0.5).tolist()]

    def line(self, points: Array, colour: str, width: int = 1) -> None:
        """Join `points` (n, 2)."""
        self.pen.line(self._place(points), fill=colour, width=width)

    def rings(self, points: Array, colour: str, radius: float, width: int = 1) -> None:
        """Circle each of `points` (n, 2)."""
        for centre in self._place(points):
            self.pen.circle(centre, radius, outline=colour, width=width)

    def outline(self, region: Region) -> None:
        """Draw the edge of a flat `region`."""
        y, x = (
            (np.arange(size) + 0.5) / zoom - 0.5 for size, zoom in zip(self.picture.size[::-1], self.zoom, strict=True)
        )
        inside = np.array([region.holds(np.column_stack([np.full(len(x), row), x])) for row in y])
        edge = np.diff(inside, axis=0, prepend=inside[:1]) | np.diff(inside, axis=1, prepend=inside[:, :1])
        self.picture.paste(SEED, mask=Pillow.fromarray(edge))

    def label(self, point: Array, text: str, colour: str = "white") -> None:
        """Write `text` beside `point` (2,)."""
        (x, y), font = self._place(point[None])[0], ImageFont.load_default(16)
        place = x + (18 if x < self.picture.width - 30 else -18), max(y - 10, 10)
        self.pen.text(place, text, colour, font, "mm", stroke_width=2, stroke_fill="black")


def draw_overlay(image: Image, trace: Trace, dark: bool = False, region: Region | None = None) -> Pillow.Image:
    """A colour for each tree, unsure stretches in red, somata, seeds, branch points, the first doubts and a scale bar.

    A trace in a stack is shown on three projections: xy, with yz to its right and xz below. Several somata
    are numbered, and a `region` is outlined.
    """
    image = image.projected(dark) if trace.dims == 2 else image
    shape, aspect = np.array(image.data.shape), np.array(image.aspect)
    width = float((shape * aspect).max())
    zoom = np.clip(2 * width, 900, 2400) / width * aspect
    # Without a calibration, the slices of a thin stack would be too flat to see anything in.
    zoom[:-2] = np.maximum(zoom[:-2], 100 / shape[:-2] * (image.unit == "px"))
    planes = [[0, 1]] if image.dims == 2 else [[1, 2], [1, 0], [0, 2]]
    pictures = []
    for axes, data in zip(planes, _projections(image, trace, planes, dark), strict=True):
        panel = Panel(data, tuple(zoom[axes]), tuple(shape[axes]), DIMMING)
        _draw_trace(panel, trace, axes, zoom[-1])
        if region and axes == planes[0]:
            panel.outline(region.flat())
        if image.dims == 3:
            panel.pen.text((6, 4), "".join(sorted("zyx"[axis] for axis in axes)), "white", ImageFont.load_default(14))
        pictures.append(panel.picture)
    sheet = pictures[0]
    if image.dims == 3:
        top, side, front = pictures
        sheet = Pillow.new("RGB", (top.width + 4 + side.width, top.height + 4 + front.height), "#303030")
        for picture, corner in ((top, (0, 0)), (side, (top.width + 4, 0)), (front, (0, top.height + 4))):
            sheet.paste(picture, corner)
    return _with_legend(sheet, zoom[-1] / trace.spacing[-1], trace.unit)


def _projections(image: Image, trace: Trace, planes: list[list[int]], dark: bool) -> list[Array]:
    """The image along each pair of axes in `planes`. Of a large image only the blocks with nodes are read, shrunk."""
    pick = np.fmin if dark else np.fmax

    def flatten(block: Array, axes: list[int]) -> Array:
        flat = pick.reduce(block, axis=3 - sum(axes)) if block.ndim == 3 else block
        return flat.T if axes[0] > axes[1] else flat

    if not is_large(image.data):
        return [flatten(np.asarray(image.data), axes) for axes in planes]
    shape = np.array(image.data.shape)
    stride = -(-shape // 2400)
    side = stride * -(-(512 if image.dims == 2 else 64) // stride)
    canvases = [np.full(-(-shape // stride)[axes], np.nan, np.float32) for axes in planes]
    places = np.vstack([trace.points, trace.seeds.reshape(-1, image.dims)]).clip(0, shape - 1)
    for corner in np.unique(places // side, axis=0).astype(int) * side:
        block = image.data[tuple(map(slice, corner, corner + side))]
        for axis, step in enumerate(stride):
            block = pick.reduceat(block, np.arange(0, block.shape[axis], step), axis)
        for canvas, axes in zip(canvases, planes, strict=True):
            flat, start = flatten(block, axes), (corner // stride)[axes]
            target = canvas[tuple(map(slice, start, start + flat.shape))]
            target[:] = pick(target, flat)
    return list(canvases)


def _draw_trace(panel: Panel, trace: Trace, axes: list[int], magnification: float) -> None:
    points = trace.points[:, axes]
    cells, somata = trace.cells, trace.roots[trace.kinds[trace.roots] == SOMA]
    for branch in trace.branches:
        first = trace.parents[branch.nodes[0]]
        nodes = np.r_[first, branch.nodes] if branch.start == "soma" else branch.nodes
        panel.line(points[nodes], colour_of(cells[nodes[0]]), 2)
    for root in somata:
        panel.rings(points[[root]], colour_of(cells[root]), trace.radius[root] * magnification, 2)
    for node in np.flatnonzero((trace.confidence < LOW_CONFIDENCE) & (trace.parents >= 0)):
        panel.line(points[[trace.parents[node], node]], DOUBT, 2)
    panel.rings(points[trace.branch_points], FORK, 3)
    if len(trace.seeds):
        panel.rings(trace.seeds[:, axes], SEED, 7, 2)
    for root in somata if len(somata) > 1 or trace.numbered else ():
        panel.label(
            points[root] - 0.7 * trace.radius[root] * np.array([1, -1]), f"#{cells[root]}", colour_of(cells[root])
        )
    for rank, doubt in enumerate(trace.doubts[:NUMBERED], 1):
        panel.rings(doubt.point[None, axes], DOUBT, 10, 2)
        panel.label(doubt.point[axes], str(rank))


def _with_legend(picture: Pillow.Image, dots_per_unit: float, unit: str) -> Pillow.Image:
    sheet = Pillow.new("RGB", (max(picture.width, 760), picture.height + LEGEND_HEIGHT))
    sheet.paste(picture)
    pen, font, y = ImageDraw.Draw(sheet), ImageFont.load_default(14), picture.height + LEGEND_HEIGHT // 2
    x = 10.0
    keys = (
        ("trace", CELLS[0], 0),
        (f"confidence < {LOW_CONFIDENCE}", DOUBT, 0),
        ("seed", SEED, 7),
        ("branch point", FORK, 3),
        ("doubt", DOUBT, 10),
    )
    for text, colour, radius in keys:
        if radius:
            pen.circle((x + 9, y), radius, outline=colour, width=1 + (radius > 3))
        else:
            pen.line((x, y, x + 18, y), fill=colour, width=2)
        pen.text((x + 24, y), text, fill="white", font=font, anchor="lm")
        x += 42 + pen.textlength(text, font)
    longest = sheet.width / 5 / dots_per_unit
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    left = sheet.width - 10 - length * dots_per_unit
    pen.rectangle((left, y - 2, sheet.width - 11, y + 2), fill="white")
    pen.text((left - 8, y), f"{length:g} {unit}", fill="white", font=font, anchor="rm")
    return sheet


def side_by_side(pictures: Iterable[Pillow.Image], columns: int) -> Pillow.Image:
    """`pictures` on a grid."""
    tiles = list(pictures)
    width, height = max(tile.width for tile in tiles) + 2, max(tile.height for tile in tiles) + 2
    sheet = Pillow.new("RGB", (width * min(columns, len(tiles)), height * -(-len(tiles) // columns)))
    for index, tile in enumerate(tiles):
        sheet.paste(tile, (width * (index % columns), height * (index // columns)))
    return sheet
