"""OME-Zarr, versions 0.1 to 0.5."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.formats.images.source import Source, nearest, unnamed_axes
from lightning_tracker.formats.units import in_seconds, microns


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr store, whatever it is called."""
    return any((path / marker).exists() for marker in (".zattrs", ".zarray", "zarr.json"))


def open_zarr(path: Path, series: int | None, raw: bool) -> Source:
    """The finest level of an image, or a bare Zarr array."""
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return Source(node, unnamed_axes(node.shape))
    count = 1
    if "multiscales" not in node.attrs.get("ome", node.attrs):  # bioformats2raw numbers its images
        count = sum(name.isdigit() for name in node.group_keys())
        if not count:
            raise ValueError("it has no OME multiscales metadata")
        node = node[str(nearest(series, count))]
    notes = node.attrs.get("ome", node.attrs)
    scales = notes["multiscales"][0]
    finest = scales["datasets"][0]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")]
    source = Source(node[finest["path"]], _letters(axes), series=[""] * count, chosen=nearest(series, count))
    source.channels = [channel.get("label") or "" for channel in notes.get("omero", {}).get("channels", ())]

    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for step in (*finest.get("coordinateTransformations", ()), *scales.get("coordinateTransformations", ())):
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    space = {letter: index for index, letter in enumerate(source.axes) if letter in "XYZ" and scale[index]}
    units = {letter: microns(axes[index].get("unit")) for letter, index in space.items()}
    source.unitless = not units.get("X")
    for letter, index in space.items():
        # A scale of 1 without a unit is what writers put where they know none.
        if source.unitless or units[letter] or scale[index] != 1:
            source.sizes[letter] = abs(float(scale[index])) * (units[letter] or units.get("X") or 1)
            if not source.unitless and not units[letter]:
                source.notes.append(f"its {letter.lower()} scale has no unit, and is taken to have that of x.")
    is_mirrored = any(scale[index] < 0 for index in space.values())
    source.origin = None if is_mirrored else {letter: float(-shift[i] / scale[i]) for letter, i in space.items()}
    if (time := source.axes.find("T")) >= 0:
        source.sizes["T"] = in_seconds(scale[time], axes[time].get("unit"))
    return source


def _letters(axes: list[dict[str, Any]]) -> str:
    """An axis may have any name. Its type says what it is, and those of space are in the order z, y, x."""
    letters = []
    for axis in axes:
        name, kind = axis["name"].upper(), axis.get("type")
        if kind in ("channel", "time"):
            letters.append(kind[0].upper())
        elif name in tuple("XYZ" if kind == "space" else "XYZCT"):
            letters.append(name)
        else:  # any other type stands in the channels' place
            letters.append("?" if kind == "space" or microns(axis.get("unit")) else "C" if kind else "Q")
    free = [letter for letter in "ZYX" if letter not in letters]
    for index in reversed(range(len(letters))):
        if letters[index] == "?" or (letters[index] == "Q" and {*"XY"} & {*free}):
            letters[index] = free.pop() if free else "Q"
    return "".join(letters)
