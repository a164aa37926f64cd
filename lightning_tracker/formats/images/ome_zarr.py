"""OME-Zarr, versions 0.1 to 0.5."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.formats.images.source import UNNAMED_SPATIAL, Source, clamp_series, guess_axes
from lightning_tracker.formats.units import in_seconds, microns


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr store, whatever it is called."""
    return any((path / marker).exists() for marker in (".zattrs", ".zarray", "zarr.json"))


def open_zarr(path: Path, series: int | None, raw: bool) -> Source:
    """The finest level of an image, or a bare Zarr array."""
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return Source(node, guess_axes(node.shape))
    count = 1
    if "multiscales" not in node.attrs.get("ome", node.attrs):  # bioformats2raw numbers its images
        count = sum(name.isdigit() for name in node.group_keys())
        if not count:
            raise ValueError("it has no OME multiscales metadata")
        node = node[str(clamp_series(series, count))]
    metadata = node.attrs.get("ome", node.attrs)
    pyramid = metadata["multiscales"][0]
    finest = pyramid["datasets"][0]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")]
    chosen = clamp_series(series, count)
    source = Source(node[finest["path"]], _name_axes(axes), series=[""] * count, series_index=chosen)
    source.channels = [channel.get("label") or "" for channel in metadata.get("omero", {}).get("channels", ())]
    transforms = [*finest.get("coordinateTransformations", ()), *pyramid.get("coordinateTransformations", ())]
    _read_calibration(source, axes, transforms)
    return source


def _read_calibration(source: Source, axes: list[dict[str, Any]], transforms: list[dict[str, Any]]) -> None:
    """Fill in the sizes and the origin of `source`, from the units of its `axes` and its `transforms` in order."""
    scale = np.ones(len(axes))
    shift = np.zeros(len(axes))
    for transform in transforms:
        scale = scale * transform.get("scale", 1)
        shift = shift * transform.get("scale", 1) + transform.get("translation", 0)
    spatial = {letter: index for index, letter in enumerate(source.axes) if letter in "XYZ" and scale[index]}
    units = {letter: microns(axes[index].get("unit")) for letter, index in spatial.items()}
    source.unitless = not units.get("X")
    for letter, index in spatial.items():
        lacks_unit = not source.unitless and not units[letter]
        if lacks_unit and scale[index] == 1:
            continue  # a scale of 1 without a unit is what writers put where they know none
        source.sizes[letter] = abs(float(scale[index])) * (units[letter] or units.get("X") or 1)
        if lacks_unit:
            source.notes.append(f"its {letter.lower()} scale has no unit, and is taken to have that of x.")
    is_mirrored = any(scale[index] < 0 for index in spatial.values())
    origin = {letter: float(-shift[index] / scale[index]) for letter, index in spatial.items()}
    source.origin = None if is_mirrored else origin
    if "T" in source.axes:
        time = source.axes.index("T")
        source.sizes["T"] = in_seconds(scale[time], axes[time].get("unit"))


def _name_axes(axes: list[dict[str, Any]]) -> str:
    """The letters of `Source` for `axes`, which may have any names.

    An axis's type says what it is, and those of space are in the order z, y, x.
    """
    letters = [_name_axis(axis) for axis in axes]
    unused = [letter for letter in "ZYX" if letter not in letters]
    for index in reversed(range(len(letters))):
        lacks_plane = "X" in unused or "Y" in unused
        if letters[index] == UNNAMED_SPATIAL or (letters[index] == "Q" and lacks_plane):
            letters[index] = unused.pop() if unused else "Q"
    return "".join(letters)


def _name_axis(axis: dict[str, Any]) -> str:
    name = axis["name"].upper()
    kind = axis.get("type")
    if kind in ("channel", "time"):
        return str(kind[0].upper())
    if name in tuple("XYZ" if kind == "space" else "XYZCT"):
        return str(name)
    if kind == "space" or microns(axis.get("unit")):
        return UNNAMED_SPATIAL
    # In OME-Zarr, an axis of any other type stands in the channels' place.
    return "C" if kind else "Q"
