"""Zeiss, Nikon and Leica files, through the readers of the `formats` extra."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.formats.images.source import Source, clamp_series, import_extra, list_series
from lightning_tracker.formats.lazy import is_large

# liffile's letters for emission and excitation wavelength; for mosaic tile and rotation; and for loop.
LIF_AXES = {"λ": "C", "Λ": "C", "M": "P", "A": "P", "L": "T"} | {letter: letter for letter in "XYZCST"}


def _import_reader(module: str, path: Path) -> Any:
    return import_extra(module, f"{path}: {path.suffix} files need")


def open_czi(path: Path, series: int | None, raw: bool) -> Source:
    """One scene of a CZI file."""
    with _import_reader("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        scenes = sorted(file.scenes_bounding_rectangle) or [None]
        chosen = clamp_series(series, len(scenes))
        frames, channels, slices = (range(*file.total_bounding_box[axis]) for axis in "TCZ")

        def read_stack(t: int, c: int) -> list[np.ndarray]:
            return [file.read(plane={"T": t, "C": c, "Z": z}, scene=scenes[chosen]) for z in slices]

        bgr = np.array([[read_stack(t, c) for c in channels] for t in frames])
        metadata = ElementTree.fromstring(file.raw_metadata)
    distances = metadata.findall(".//Scaling/Items/Distance")
    sizes = {item.attrib["Id"]: 1e6 * float(item.findtext("Value") or 0) for item in distances}
    descriptions = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    names = [channel.get("Name", "") for channel in descriptions]
    return Source(bgr[..., ::-1], "TCZYXS", sizes, channels=names, series=[""] * len(scenes), series_index=chosen)


def open_nd2(path: Path, series: int | None, raw: bool) -> Source:
    """One stage position of an ND2 file."""
    with _import_reader("nd2", path).ND2File(path) as file:
        count = file.sizes.get("P", 1)
        chosen = clamp_series(series, count)
        size = file.voxel_size()
        array = np.array(file.asarray(position=chosen) if count > 1 else file.asarray())
        # The reader gives exactly 1 where the file is not calibrated.
        sizes = {} if size.x == size.y == 1 else {"X": size.x, "Y": size.y, "Z": size.z}
        axes = "".join(name if name in tuple("XYZCST") else "Q" for name in file.sizes)
        names = [entry.channel.name for entry in getattr(file.metadata, "channels", None) or ()]
    positions = [one.name for one in list_series([""], [count])]
    return Source(array, axes, sizes, channels=names, series=positions, series_index=chosen)


def open_lif(path: Path, series: int | None, raw: bool) -> Source:
    """One image of a LIF file, or one tile of its mosaic."""
    with _import_reader("liffile", path).LifFile(path) as file:
        images = list(file.images)
        tiles = [math.prod(n for axis, n in image.sizes.items() if LIF_AXES.get(axis) == "P") for image in images]
        listed = list_series([image.path for image in images], tiles)
        chosen = clamp_series(series, len(listed))
        image = images[listed[chosen].image]
        axes = "".join(LIF_AXES.get(name.rstrip("0123456789"), "Q") for name in image.sizes)
        array = image.asarray(out="memmap" if is_large(image) else None)
        # The coordinates are in metres and seconds.
        steps = {axis: abs(float(values[1] - values[0])) for axis, values in image.coords.items() if len(values) > 1}
        sizes = {axis: steps[axis] * (1 if axis == "T" else 1e6) for axis in "XYZT" if axis in steps}
        return Source(
            array,
            axes,
            sizes,
            channels=_name_lif_channels(image),
            series=[one.name for one in listed],
            series_index=chosen,
            position=listed[chosen].position,
        )


def _name_lif_channels(image: Any) -> list[str]:
    """The wavelengths of a spectral scan, or else each channel's dye or display colour."""
    for axis, wavelengths in image.coords.items():
        if axis in ("λ", "Λ"):
            return [f"{1e9 * metres:.0f} nm" for metres in wavelengths]
    descriptions = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    return [
        channel.findtext("ChannelProperty[Key='DyeName']/Value") or channel.get("LUTName", "")
        for channel in sorted(descriptions, key=lambda channel: int(channel.get("BytesInc", 0)))
    ]
