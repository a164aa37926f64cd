"""PNG, JPEG, NumPy and OME-Zarr."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.formats.source import Source, in_seconds, microns


def open_picture(path: Path, series: int, raw: bool) -> Source:
    """A PNG or JPEG file, with its pixels as stored: like ImageJ, this ignores a camera's orientation tag."""
    from PIL import Image as Pillow

    Pillow.MAX_IMAGE_PIXELS = None  # a large micrograph is no decompression bomb
    with Pillow.open(path) as picture:
        if picture.format == "PNG" and picture.mode in ("RGB", "RGBA") and path.read_bytes()[24] == 16:
            from imagecodecs import png_decode  # Pillow would drop the lower 8 bits

            data = png_decode(path.read_bytes())
        else:
            keep = picture.mode not in ("P", "PA", "CMYK", "YCbCr") or (raw and picture.mode == "P")
            data = np.asarray(picture if keep else picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
    return Source(data, "YXS"[: data.ndim])


def unnamed_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array that has no metadata: a last one of 3 or 4 is colour."""
    last = "YXS" if len(shape) > 2 and shape[-1] in (3, 4) else "YX"
    return last.rjust(len(shape), "Q")[-len(shape) :]


def open_npy(path: Path, series: int, raw: bool) -> Source:
    """A `.npy` file."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return Source(array, unnamed_axes(array.shape))


def open_zarr(path: Path, series: int, raw: bool) -> Source:
    """The finest level of an OME-Zarr image (0.1 to 0.5), or a bare Zarr array."""
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return Source(node, unnamed_axes(node.shape))
    count = 1
    if "multiscales" not in node.attrs.get("ome", node.attrs):  # bioformats2raw numbers its images
        count = sum(name.isdigit() for name in node.group_keys())
        if not count:
            raise ValueError("it has no OME multiscales metadata")
        node = node[str(min(series, count - 1))]
    scales = node.attrs.get("ome", node.attrs)["multiscales"][0]
    finest = scales["datasets"][0]
    array = node[finest["path"]]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")]
    size = np.ones(len(axes))
    for step in (*finest.get("coordinateTransformations", ()), *scales.get("coordinateTransformations", ())):
        size *= step.get("scale", 1)
    kinds = {"channel": "C", "time": "T"}
    names = [kinds.get(axis.get("type", ""), axis["name"].upper()) for axis in axes]
    names = [name if name in tuple("XYZCT") else "Q" for name in names]
    sizes = {n: float(s * unit) for n, s, a in zip(names, size, axes, strict=True) if (unit := microns(a.get("unit")))}
    sizes |= {n: in_seconds(s, a.get("unit")) for n, s, a in zip(names, size, axes, strict=True) if n == "T"}
    return Source(array, "".join(names), sizes, series=count)
