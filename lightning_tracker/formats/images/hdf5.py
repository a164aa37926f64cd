"""HDF5, and Imaris's layout of it. Both stay on disk."""

import json
from contextlib import suppress
from datetime import datetime
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.formats.images.source import Assembled, Source, as_typed, from_extra, nearest, unnamed_axes
from lightning_tracker.formats.units import microns


def open_hdf5(path: Path, series: int | None, raw: bool) -> Source:
    """One of the datasets that can be images, in the order of their names."""
    file, found = _opened(path), []
    if "ImarisDataSet" in file.attrs:
        return open_imaris(path, series, raw)
    file.visititems(lambda _, node: found.append(node) if _is_image(node) else None)
    if not found:
        raise NotImplementedError("none of its datasets is an array of numbers with two long axes")
    data = _decodable(path, found[chosen := nearest(series, len(found))])
    source = Source(data, unnamed_axes(data.shape), series=[node.name[1:] for node in found], chosen=chosen)
    labels = [axis.label for axis in data.dims]
    if "axistags" in data.attrs:  # ilastik's
        labels = [axis["key"] for axis in json.loads(_text(data.attrs["axistags"]))["axes"]]
    if len(labels) == data.ndim and {*"xy"} <= {*map(str.lower, labels)}:
        source.axes = "".join(label.upper() if label.upper() in tuple("XYZCT") else "Q" for label in labels)
    if "element_size_um" in data.attrs:  # Fiji's, as z, y, x
        source.sizes = dict(zip("XYZ", map(as_typed, data.attrs["element_size_um"][::-1]), strict=False))
        source.axes = source.axes.replace("QYX", "ZYX") if source.axes.count("Q") == 1 else source.axes
    return source


def open_imaris(path: Path, series: int | None, raw: bool) -> Source:
    """The finest level of one dataset of a file from Imaris 5.5 or later."""
    import h5py

    with path.open("rb") as start:
        if start.read(2) in (b"II", b"MM") and not h5py.is_hdf5(path):
            raise NotImplementedError("it is from before Imaris 5.5. Save it again in Imaris")
    file = _opened(path)
    endings = ["", *takewhile(lambda number: f"DataSet{number}" in file, count(1))]
    ending = endings[chosen := nearest(series, len(endings))]
    level, notes = file[f"DataSet{ending}/ResolutionLevel 0"], file[f"DataSetInfo{ending}"]
    first, image = level["TimePoint 0/Channel 0"], notes["Image"].attrs
    frames, channels = len(level), len(level["TimePoint 0"])
    names = np.array([[f"TimePoint {t}/Channel {c}/Data" for c in range(channels)] for t in range(frames)])
    # The arrays are padded to whole chunks.
    shape = [int(_text(first.attrs.get(f"ImageSize{axis}", image.get(axis)))) for axis in "ZYX"]
    array = Assembled(names, shape, _decodable(path, first["Data"]).dtype, lambda name, key: level[name][key])
    source = Source(array, "TCZYX", series=[""] * len(endings), chosen=chosen)
    unit, origin = microns(_text(image.get("Unit", "um"))), dict[str, float]()
    source.unitless, source.origin = not unit, origin
    for index, axis in enumerate("XYZ"):
        # The extent reaches to the outer faces of the voxels.
        low, high = (float(_text(image.get(f"Ext{end}{index}", "0"))) for end in ("Min", "Max"))
        if size := (high - low) / shape[2 - index]:
            source.sizes[axis], origin[axis] = abs(size) * (unit or 1), -low / size - 0.5
            source.origin = source.origin if size > 0 else None
    described = (notes.get(f"Channel {channel}") for channel in range(channels))
    labels = [_text(group.attrs.get("Name", "")) if group is not None else "" for group in described]
    source.channels = ["" if label == "(name not specified)" else label for label in labels]
    with suppress(KeyError, ValueError, ZeroDivisionError):
        begun, ended = (datetime.fromisoformat(_text(notes["TimeInfo"].attrs[f"TimePoint{t}"])) for t in (1, frames))
        source.sizes["T"] = (ended - begun).total_seconds() / (frames - 1)
    return source


def _opened(path: Path) -> Any:
    """The file stays open for as long as any of its datasets is in use. Network drives often cannot lock."""
    import h5py

    return h5py.File(path, "r", locking="best-effort", rdcc_nbytes=64_000_000)


def _is_image(node: Any) -> bool:
    return sum(size >= 4 for size in getattr(node, "shape", None) or ()) > 1 and node.dtype.kind in "buif"


def _decodable(path: Path, data: Any) -> Any:
    """`data`, once the filters that it was compressed with are loaded."""
    from h5py import h5z

    chain = data.id.get_create_plist()
    if not all(h5z.filter_avail(chain.get_filter(index)[0]) for index in range(chain.get_nfilters())):
        from_extra("hdf5plugin", f"{path}: its compression needs")
    return data


def _text(value: Any) -> str:
    """An attribute. Imaris stores each as an array of single bytes, in UTF-8 or Latin-1."""
    value = value.tobytes() if isinstance(value, np.ndarray) and value.dtype.kind == "S" else value
    if not isinstance(value, bytes):
        return str(value).strip()
    try:
        return value.decode().strip("\0 ")
    except UnicodeDecodeError:
        return value.decode("latin-1").strip("\0 ")
