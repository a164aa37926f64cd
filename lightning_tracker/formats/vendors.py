"""Zeiss, Nikon and Leica files, through the readers of the `formats` extra."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.source import Source


def _reader(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'{path}: {path.suffix} files need an extra. In the checkout, run pip install ".[formats]".'
        ) from error


def _named(sizes: Any) -> str:
    return re.sub("[^XYZCST]", "Q", "".join(name[0] if len(name) == 1 else "Q" for name in sizes))


def open_czi(path: Path, series: int, raw: bool) -> Source:
    """One scene of a CZI file."""
    with _reader("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        scenes = sorted(file.scenes_bounding_rectangle)
        scene = scenes[min(series, len(scenes) - 1)] if scenes else None
        ranges = [range(*file.total_bounding_box[axis]) for axis in "TCZ"]
        planes = np.array(
            [
                [[file.read(plane={"T": t, "C": c, "Z": z}, scene=scene) for z in ranges[2]] for c in ranges[1]]
                for t in ranges[0]
            ]
        )
        distances = ElementTree.fromstring(file.raw_metadata).findall(".//Scaling/Items/Distance")
        sizes = {item.attrib["Id"]: 1e6 * float(item.findtext("Value") or 0) for item in distances}
    return Source(planes[..., ::-1], "TCZYXS", sizes, series=max(1, len(scenes)))  # colour is stored as BGR


def open_nd2(path: Path, series: int, raw: bool) -> Source:
    """One stage position of an ND2 file."""
    with _reader("nd2", path).ND2File(path) as file:
        count, size = file.sizes.get("P", 1), file.voxel_size()
        array = np.array(file.asarray(position=min(series, count - 1)) if count > 1 else file.asarray())
        # The reader gives exactly 1 where the file is not calibrated.
        sizes = {} if size.x == size.y == 1 else {"X": size.x, "Y": size.y, "Z": size.z}
        return Source(array, _named(file.sizes), sizes, series=count)


def open_lif(path: Path, series: int, raw: bool) -> Source:
    """One image of a LIF file."""
    with _reader("liffile", path).LifFile(path) as file:
        image = file.images[min(series, len(file.images) - 1)]
        sizes = {
            axis: 1e6 * abs(float(at[1] - at[0])) for axis, at in image.coords.items() if axis in "XYZ" and len(at) > 1
        }
        return Source(image.asarray(), _named(image.sizes), sizes, series=len(file.images))
