"""Zeiss, Nikon and Leica files, through the readers of the `formats` extra."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.formats.images.source import Source, from_extra, nearest, with_positions
from lightning_tracker.formats.lazy import is_large

# liffile's letters for emission and excitation wavelength; for mosaic tile and rotation; and for loop.
LIF_AXES = {"λ": "C", "Λ": "C", "M": "P", "A": "P", "L": "T"} | {letter: letter for letter in "XYZCST"}


def _reader(module: str, path: Path) -> Any:
    return from_extra(module, f"{path}: {path.suffix} files need")


def open_czi(path: Path, series: int | None, raw: bool) -> Source:
    """One scene of a CZI file."""
    with _reader("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        scenes = sorted(file.scenes_bounding_rectangle) or [None]
        scene = scenes[chosen := nearest(series, len(scenes))]
        ranges = [range(*file.total_bounding_box[axis]) for axis in "TCZ"]
        planes = np.array(
            [
                [[file.read(plane={"T": t, "C": c, "Z": z}, scene=scene) for z in ranges[2]] for c in ranges[1]]
                for t in ranges[0]
            ]
        )
        notes = ElementTree.fromstring(file.raw_metadata)
    distances = notes.findall(".//Scaling/Items/Distance")
    sizes = {item.attrib["Id"]: 1e6 * float(item.findtext("Value") or 0) for item in distances}
    names = [channel.get("Name", "") for channel in notes.findall(".//Information/Image/Dimensions/Channels/Channel")]
    # Colour is stored as BGR.
    return Source(planes[..., ::-1], "TCZYXS", sizes, channels=names, series=[""] * len(scenes), chosen=chosen)


def open_nd2(path: Path, series: int | None, raw: bool) -> Source:
    """One stage position of an ND2 file."""
    with _reader("nd2", path).ND2File(path) as file:
        count, size = file.sizes.get("P", 1), file.voxel_size()
        array = np.array(file.asarray(position=nearest(series, count)) if count > 1 else file.asarray())
        # The reader gives exactly 1 where the file is not calibrated.
        sizes = {} if size.x == size.y == 1 else {"X": size.x, "Y": size.y, "Z": size.z}
        axes = "".join(name if name in tuple("XYZCST") else "Q" for name in file.sizes)
        names = [entry.channel.name for entry in getattr(file.metadata, "channels", None) or ()]
    positions = [name for *_, name in with_positions([""], [count])]
    return Source(array, axes, sizes, channels=names, series=positions, chosen=nearest(series, count))


def open_lif(path: Path, series: int | None, raw: bool) -> Source:
    """One image of a LIF file, or one tile of its mosaic."""
    with _reader("liffile", path).LifFile(path) as file:
        images = list(file.images)
        tiles = [math.prod(n for axis, n in image.sizes.items() if LIF_AXES.get(axis) == "P") for image in images]
        listed = with_positions([image.path for image in images], tiles)
        number, position, _ = listed[chosen := nearest(series, len(listed))]
        image = images[number]
        axes = "".join(LIF_AXES.get(name.rstrip("0123456789"), "Q") for name in image.sizes)
        source = Source(
            image.asarray(out="memmap" if is_large(image) else None), axes, chosen=chosen, position=position
        )
        source.series = [name for *_, name in listed]
        steps = {axis: abs(float(at[1] - at[0])) for axis, at in image.coords.items() if len(at) > 1}
        source.sizes = {axis: steps[axis] * (1 if axis == "T" else 1e6) for axis in "XYZT" if axis in steps}
        if waves := [at for axis, at in image.coords.items() if axis in ("λ", "Λ")]:
            source.channels = [f"{1e9 * metres:.0f} nm" for metres in waves[0]]
        else:
            described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
            source.channels = [
                channel.findtext("ChannelProperty[Key='DyeName']/Value") or channel.get("LUTName", "")
                for channel in sorted(described, key=lambda channel: int(channel.get("BytesInc", 0)))
            ]
    return source
