"""HDF5, and Imaris's layout of it. Both stay on disk."""

import json
from contextlib import suppress
from datetime import datetime
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.formats.images.source import (
    AssembledArray,
    Source,
    clamp_series,
    guess_axes,
    import_extra,
    widen_float32,
)
from lightning_tracker.formats.units import microns


def open_hdf5(path: Path, series: int | None, raw: bool) -> Source:
    """One of the datasets that can be images, in the order of their names."""
    file = _open_file(path)
    if "ImarisDataSet" in file.attrs:
        return open_imaris(path, series, raw)
    datasets = []
    file.visititems(lambda _, node: datasets.append(node) if _is_image(node) else None)
    if not datasets:
        raise NotImplementedError("none of its datasets is an array of numbers with two long axes")
    chosen = clamp_series(series, len(datasets))
    data = datasets[chosen]
    _load_filters(path, data)
    source = Source(data, guess_axes(data.shape), series=[node.name[1:] for node in datasets], series_index=chosen)
    labels = [axis.label for axis in data.dims]
    if "axistags" in data.attrs:  # ilastik writes these
        labels = [axis["key"] for axis in json.loads(_decode(data.attrs["axistags"]))["axes"]]
    if len(labels) == data.ndim and {*"xy"} <= {*map(str.lower, labels)}:
        source.axes = "".join(label.upper() if label.upper() in tuple("XYZCT") else "Q" for label in labels)
    if "element_size_um" in data.attrs:  # Fiji writes this, as z, y, x
        source.sizes = dict(zip("XYZ", map(widen_float32, data.attrs["element_size_um"][::-1]), strict=False))
        if source.axes.count("Q") == 1:
            source.axes = source.axes.replace("QYX", "ZYX")
    return source


def open_imaris(path: Path, series: int | None, raw: bool) -> Source:
    """The finest level of one dataset of a file from Imaris 5.5 or later."""
    import h5py

    with path.open("rb") as start:
        if start.read(2) in (b"II", b"MM") and not h5py.is_hdf5(path):
            raise NotImplementedError("it is from before Imaris 5.5. Save it again in Imaris")
    file = _open_file(path)
    # The datasets are called DataSet, DataSet1, DataSet2 and so on.
    suffixes = ["", *takewhile(lambda number: f"DataSet{number}" in file, count(1))]
    chosen = clamp_series(series, len(suffixes))
    level = file[f"DataSet{suffixes[chosen]}/ResolutionLevel 0"]
    info = file[f"DataSetInfo{suffixes[chosen]}"]
    first_stack = level["TimePoint 0/Channel 0"]
    image_info = info["Image"].attrs
    frames = len(level)
    channels = len(level["TimePoint 0"])
    names = np.array([[f"TimePoint {t}/Channel {c}/Data" for c in range(channels)] for t in range(frames)])
    # The arrays are padded to whole chunks, so the true shape is in the attributes.
    shape = [int(_decode(first_stack.attrs.get(f"ImageSize{axis}", image_info.get(axis)))) for axis in "ZYX"]
    _load_filters(path, first_stack["Data"])
    array = AssembledArray(names, shape, first_stack["Data"].dtype, lambda name, key: level[name][key])
    source = Source(array, "TCZYX", series=[""] * len(suffixes), series_index=chosen)
    _read_imaris_extent(source, image_info, shape)
    groups = (info.get(f"Channel {channel}") for channel in range(channels))
    labels = [_decode(group.attrs.get("Name", "")) if group is not None else "" for group in groups]
    source.channels = ["" if label == "(name not specified)" else label for label in labels]
    with suppress(KeyError, ValueError, ZeroDivisionError):
        times = info["TimeInfo"].attrs
        first, last = (datetime.fromisoformat(_decode(times[f"TimePoint{t}"])) for t in (1, frames))
        source.sizes["T"] = (last - first).total_seconds() / (frames - 1)
    return source


def _read_imaris_extent(source: Source, image_info: Any, shape: list[int]) -> None:
    """Fill in the voxel sizes and the origin of `source`, whose stacks have this `shape`, `z, y, x`."""
    unit = microns(_decode(image_info.get("Unit", "um")))
    source.unitless = not unit
    origin = {}
    is_mirrored = False
    for index, axis in enumerate("XYZ"):
        # The extent reaches to the outer faces of the voxels.
        low, high = (float(_decode(image_info.get(f"Ext{end}{index}", "0"))) for end in ("Min", "Max"))
        if size := (high - low) / shape[2 - index]:
            source.sizes[axis] = abs(size) * (unit or 1)
            origin[axis] = -low / size - 0.5
            is_mirrored |= not size > 0
    source.origin = None if is_mirrored else origin


def _open_file(path: Path) -> Any:
    """The file, which stays open while any of its datasets is in use. Network drives often cannot lock it."""
    import h5py

    return h5py.File(path, "r", locking="best-effort", rdcc_nbytes=64_000_000)


def _is_image(node: Any) -> bool:
    shape = getattr(node, "shape", None) or ()
    long_axes = sum(size >= 4 for size in shape)
    return long_axes > 1 and node.dtype.kind in "buif"


def _load_filters(path: Path, data: Any) -> None:
    """Load the plugins that the dataset `data` was compressed with, if HDF5 lacks any."""
    from h5py import h5z

    properties = data.id.get_create_plist()
    filters = (properties.get_filter(index)[0] for index in range(properties.get_nfilters()))
    if not all(map(h5z.filter_avail, filters)):
        import_extra("hdf5plugin", f"{path}: its compression needs")


def _decode(value: Any) -> str:
    """An attribute as text. Imaris stores each as an array of single bytes, in UTF-8 or Latin-1."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    if not isinstance(value, bytes):
        return str(value).strip()
    try:
        return value.decode().strip("\0 ")
    except UnicodeDecodeError:
        return value.decode("latin-1").strip("\0 ")
