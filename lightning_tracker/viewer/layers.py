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
from lightning_tracker.io.colours import convert_to_grey
from lightning_tracker.io.images import ImageFile
from lightning_tracker.io.overlay import CELL_COLOURS
from lightning_tracker.traces import AXON, DENDRITE, SOMA, Trace

Layer = tuple[Any, dict[str, Any], str]  # its data, its other arguments and its type, as readers give them
Colouring = Literal["cell", "confidence", "type"]
METADATA_KEY = "lightning_tracker"  # in a layer's metadata: an image's `Provenance`, or a `Trace`
LINE_STYLE = {"vector_style": "line", "opacity": 1.0, "blending": "translucent_no_depth"}
TYPE_COLOURS = {SOMA: "#ffffff", AXON: "#00b4ff", DENDRITE: "#00d038", 4: "#ff2ee6"}
CONFIDENCE_COLOURS = LinearSegmentedColormap.from_list("", ["#ff3b30", "#ffe600", "#0078ff"]).with_extremes(bad="grey")
CHANNEL_COLOURS = ("blue", "green", "magenta", "cyan", "yellow", "red")  # for the channels that are not traced
# An image that stays on disk is shown as a pyramid, and read in chunks.
CHUNK_SIDE = 1024  # pixels
MAX_COARSEST_SIDE = 2048  # pixels


def read_image_layers(
    file: ImageFile, time: int | None = None, main: Image | None = None, flat: bool = False
) -> list[Layer]:
    """A layer for each channel of one frame; with `flat`, of its projection.

    The `main` image, which is read already, comes last and in grey.
    """
    channel_count = file.size.get("C", 1)
    channels = list(range(channel_count)) if channel_count > 1 else []
    if main:
        channels = [channel for channel in channels if channel != main.provenance.channel]
    with warnings.catch_warnings(action="ignore" if main else "default", category=TracingWarning):
        images = [file.read(channel, time) for channel in channels]
        if main:
            images.append(main)
        if not images:
            images.append(file.read(None, time))
    layers = []
    for number, image in enumerate(images):
        name = file.path.name
        if channel_count > 1:
            channel = image.provenance.channel or 0
            name += f", {file.channels[channel] or f'channel {channel}'}"
        shown = image.projected(_is_dark(np.asarray(image.around().data))) if flat else image
        data, arguments, kind = make_image_layer(shown, name)
        if len(images) > 1:
            arguments["blending"] = "additive"
            if image is not main:
                arguments |= {"colormap": CHANNEL_COLOURS[number % len(CHANNEL_COLOURS)], "gamma": 1.0}
        layers.append((data, arguments, kind))
    return layers


def make_image_layer(image: Image, name: str) -> Layer:
    """The layer of `image`, with its scale, and a contrast at which faint fibres show."""
    data = image.data
    sample = np.asarray(image.around().data)
    dark = _is_dark(sample)
    if is_large(data):
        chunks = (1,) * (image.dims - 2) + (CHUNK_SIDE, CHUNK_SIDE)
        whole = dask.array.from_array(data, chunks, name=False, fancy=False, meta=sample[:0])
        halvings = max(0, int(np.ceil(np.log2(max(data.shape[-2:]) / MAX_COARSEST_SIDE))))
        data = [whole[..., :: 2**level, :: 2**level] for level in range(halvings + 1)] if halvings else whole
    shown = np.fmax.reduce(sample) if image.dims == 3 and not dark else sample
    arguments = {
        "name": name,
        "rgb": False,
        "contrast_limits": _find_contrast_limits(shown),
        "gamma": 1.0 if dark else 0.7,
        "rendering": "minip" if dark else "mip",
        "metadata": {METADATA_KEY: image.provenance},
    }
    return data, arguments | _make_scale_arguments(image.spacing, image.unit), "image"


def _find_contrast_limits(pixels: Array) -> tuple[float, float]:
    """The values to show as black and as white. They always differ."""
    finite = pixels[np.isfinite(pixels)].astype(float)
    if not finite.size:
        return 0, 1
    stride = finite.size // 100_000 | 1  # an even one could keep to a few columns
    low, high = np.quantile(finite[::stride], [0.002, 0.999])
    if high <= low:
        high = max(finite.max(initial=0), low + 1)
    return low, high


def _is_dark(pixels: Array) -> bool:
    """Whether the fibres seem dark on a bright ground. This is only for display: tracing finds the polarity itself."""
    sample = pixels[..., ::4, ::4].astype(float)
    typical = np.nanmedian(sample)
    return bool(typical > np.nanmean(sample) and typical > np.nanmax(sample) / 2)


def _make_scale_arguments(spacing: tuple[float, ...], unit: str) -> dict[str, Any]:
    if unit == "um":
        return {"scale": spacing, "units": ("um",) * len(spacing)}
    return {"scale": spacing}


def convert_to_image(layer: Any, position: tuple[float, ...]) -> Image:
    """The grey values of an image `layer`. Along any axes before z, they are those at the viewer's `position`."""
    data = layer.data[0] if layer.multiscale else layer.data
    if layer.ndim > 3:
        index = np.rint(layer.world_to_data(position)[: layer.ndim - 3]).astype(int)
        last = np.subtract(data.shape[: len(index)], 1)
        data = data[tuple(index.clip(0, last).tolist())]
    if layer.rgb:
        data = convert_to_grey(np.asarray(data), whole=True)
    elif not is_large(data):
        data = np.asarray(data)
    sizes = np.abs(layer.scale[-3:])
    microns_per_unit = [microns(str(unit)) or 0 for unit in layer.units[-3:]]
    stem = "".join("_" if letter in '\\/:*?"<>|' else letter for letter in layer.name)  # the results are named so
    if all(microns_per_unit):
        return Image(data, tuple(sizes * microns_per_unit), "um", stem)
    return Image(data, tuple(sizes / sizes[-1]), "px", stem)


def make_trace_layer(trace: Trace, name: str) -> Layer:
    """The layer of `trace`, scaled to its own unit and coloured by cell."""
    vectors, colours = draw_trace(trace, "cell")
    arguments = {
        "name": name,
        "ndim": trace.dims,
        "edge_color": colours if len(colours) else "white",
        "metadata": {METADATA_KEY: trace},
    }
    return vectors, LINE_STYLE | arguments | _make_scale_arguments(trace.spacing, trace.unit), "vectors"


def draw_trace(trace: Trace, colouring: Colouring) -> tuple[Array, Array]:
    """The vectors (m, 2, dims) of the edges and of a ring around each root, and their colours (m, 4)."""
    if colouring == "cell":
        colours = to_rgba_array(CELL_COLOURS)[(trace.cells - 1) % len(CELL_COLOURS)]
    elif colouring == "type":
        colours = to_rgba_array([TYPE_COLOURS.get(kind, "#ff9500") for kind in range(6)])[trace.kinds.clip(0, 5)]
    else:
        belonging = 1 if trace.provenance.options.get("loops") else trace.belonging  # a network has no cells
        colours = CONFIDENCE_COLOURS(np.fmin(trace.confidence, belonging))
    edges = edges_of(trace.parents)
    roots = trace.roots
    radius = np.where(trace.kinds[roots] == SOMA, trace.radius[roots], trace.radius[roots] + 2)
    rings = draw_rings(trace.points[roots], radius)
    owner = np.r_[edges[:, 1], roots.repeat(len(rings) // max(len(roots), 1))]
    return np.vstack([to_vectors(trace.points[edges]), rings]), colours[owner]


def to_vectors(segments: Array) -> Array:
    """From both ends (m, 2, dims) to a start and a step, as napari has them."""
    return np.stack([segments[:, 0], segments[:, 1] - segments[:, 0]], axis=1)


def draw_rings(centres: Array, radius: Array) -> Array:
    """The vectors of a circle around each of `centres` (k, dims), in the plane of y and x."""
    dims = centres.shape[1]
    angles = np.linspace(0, 2 * np.pi, 25)
    circle = np.pad(np.column_stack([np.sin(angles), np.cos(angles)]), ((0, 0), (dims - 2, 0)))
    points = centres[:, None] + radius[:, None, None] * circle
    return to_vectors(np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, dims))
