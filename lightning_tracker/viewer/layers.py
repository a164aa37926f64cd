"""Images and traces as the arguments of napari's layers, and a layer as an `Image`."""

import warnings
from typing import Any, Literal

import dask.array
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array

from lightning_tracker.errors import TracingWarning
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.units import microns
from lightning_tracker.geometry import Array
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.image import Image
from lightning_tracker.io.colours import without_colour
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.overlay import CELLS
from lightning_tracker.traces import AXON, DENDRITE, SOMA, Trace

Layer = tuple[Any, dict[str, Any], str]  # its data, its other arguments and its type, as readers give them
Colouring = Literal["cell", "confidence", "type"]
KEY = "lightning_tracker"  # in a layer's metadata: an image's `Provenance`, or a `Trace`
LINES = {"vector_style": "line", "opacity": 1.0, "blending": "translucent_no_depth"}
TYPE_COLOURS = {SOMA: "#ffffff", AXON: "#00b4ff", DENDRITE: "#00d038", 4: "#ff2ee6"}
CONFIDENCE = LinearSegmentedColormap.from_list("", ["#ff3b30", "#ffe600", "#0078ff"]).with_extremes(bad="grey")
TINTS = ("blue", "green", "magenta", "cyan", "yellow", "red")  # of the channels beside the one that is traced
CHUNK, COARSEST = 1024, 2048  # pixels along a side, for an image that stays on disk


def image_layers(
    file: ImageFile, time: int | None = None, main: Image | None = None, flat: bool = False
) -> list[Layer]:
    """A layer for each channel of one frame. The `main` image, which is read already, comes last and in grey."""
    count = file.size.get("C", 1)
    with warnings.catch_warnings(action="ignore" if main else "default", category=TracingWarning):
        channels = [c for c in range(count) if not (main and main.provenance.channel == c)] if count > 1 else []
        images = [file.read(channel, time) for channel in channels] + ([main] if main else [])
        images = images or [file.read(None, time)]
    layers = []
    for number, image in enumerate(images):
        name, channel = file.path.name, image.provenance.channel or 0
        name += f", {file.channels[channel] or f'channel {channel}'}" * (count > 1)
        shown = image.projected(_is_dark(np.asarray(image.around().data))) if flat else image
        data, arguments, kind = image_layer(shown, name)
        if len(images) > 1:
            tint = {} if image is main else {"colormap": TINTS[number % len(TINTS)], "gamma": 1.0}
            arguments |= tint | {"blending": "additive"}
        layers.append((data, arguments, kind))
    return layers


def image_layer(image: Image, name: str) -> Layer:
    """With its scale, and a contrast at which faint fibres show."""
    data, sample = image.data, np.asarray(image.around().data)
    dark = _is_dark(sample)
    if is_large(data):
        whole = dask.array.from_array(data, (1,) * (image.dims - 2) + (CHUNK,) * 2, False, fancy=False, meta=sample[:0])
        halvings = max(0, int(np.ceil(np.log2(max(data.shape[-2:]) / COARSEST))))
        data = [whole[..., :: 2**level, :: 2**level] for level in range(halvings + 1)] if halvings else whole
    shown = np.fmax.reduce(sample) if image.dims == 3 and not dark else sample
    finite = shown[np.isfinite(shown)].astype(float)
    low, high = np.quantile(finite[:: finite.size // 100_000 | 1], [0.002, 0.999]) if finite.size else (0, 1)
    arguments = {
        "name": name,
        "rgb": False,
        "contrast_limits": (low, high if high > low else max(finite.max(initial=0), low + 1)),
        "gamma": 1.0 if dark else 0.7,
        "rendering": "minip" if dark else "mip",
        "metadata": {KEY: image.provenance},
    }
    return data, arguments | _scale(image.spacing, image.unit), "image"


def _is_dark(pixels: Array) -> bool:
    """Whether most are bright. This is only for showing them; what is traced is screened."""
    sample = pixels[..., ::4, ::4].astype(float)
    typical = np.nanmedian(sample)
    return bool(typical > np.nanmean(sample) and typical > np.nanmax(sample) / 2)


def _scale(spacing: tuple[float, ...], unit: str) -> dict[str, Any]:
    return {"scale": spacing} | ({"units": ("um",) * len(spacing)} if unit == "um" else {})


def as_image(layer: Any, step: tuple[float, ...]) -> Image:
    """The grey values of an image `layer`. Along any axes before z, they are those at the viewer's point `step`."""
    data = layer.data[0] if layer.multiscale else layer.data
    index = np.rint(layer.world_to_data(step)[: max(0, layer.ndim - 3)]).astype(int)
    data = data[tuple(index.clip(0, np.subtract(data.shape[: len(index)], 1)).tolist())] if len(index) else data
    data = without_colour(np.asarray(data), whole=True) if layer.rgb else data if is_large(data) else np.asarray(data)
    sizes, units = np.abs(layer.scale[-3:]), [microns(str(unit)) or 0 for unit in layer.units[-3:]]
    name = "".join("_" if letter in '\\/:*?"<>|' else letter for letter in layer.name)
    if all(units):
        return Image(data, tuple(sizes * units), "um", name)
    return Image(data, tuple(sizes / sizes[-1]), "px", name)


def trace_layer(trace: Trace, name: str) -> Layer:
    """In the trace's own unit."""
    vectors, colours = lines_of(trace, "cell")
    arguments = {
        "name": name,
        "ndim": trace.dims,
        "edge_color": colours if len(colours) else "white",
        "metadata": {KEY: trace},
    }
    return vectors, LINES | arguments | _scale(trace.spacing, trace.unit), "vectors"


def lines_of(trace: Trace, colouring: Colouring) -> tuple[Array, Array]:
    """The vectors (m, 2, dims) of the edges and of a ring around each root, and their colours (m, 4)."""
    if colouring == "cell":
        colours = to_rgba_array(CELLS)[(trace.cells - 1) % len(CELLS)]
    elif colouring == "type":
        colours = to_rgba_array([TYPE_COLOURS.get(kind, "#ff9500") for kind in range(6)])[trace.kinds.clip(0, 5)]
    else:
        sure = np.fmin(trace.confidence, 1 if trace.provenance.options.get("loops") else trace.belonging)
        colours = CONFIDENCE(sure)
    edges, roots = edges_of(trace.parents), trace.roots
    radius = np.where(trace.kinds[roots] == SOMA, trace.radius[roots], trace.radius[roots] + 2)
    around = rings(trace.points[roots], radius)
    owner = np.r_[edges[:, 1], roots.repeat(len(around) // max(len(roots), 1))]
    return np.vstack([vectors_of(trace.points[edges]), around]), colours[owner]


def vectors_of(segments: Array) -> Array:
    """From both ends (m, 2, dims) to a start and a step, as napari has them."""
    return np.stack([segments[:, 0], segments[:, 1] - segments[:, 0]], axis=1)


def rings(centres: Array, radius: Array) -> Array:
    """The vectors of a circle around each of `centres` (k, dims), in the plane of y and x."""
    angles, dims = np.linspace(0, 2 * np.pi, 25), centres.shape[1]
    circle = np.pad(np.column_stack([np.sin(angles), np.cos(angles)]), ((0, 0), (dims - 2, 0)))
    points = centres[:, None] + radius[:, None, None] * circle
    return vectors_of(np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, dims))
