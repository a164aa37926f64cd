"""napari's readers and writers."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.images import opener_for
from lightning_tracker.formats.units import microns
from lightning_tracker.io.images import ImageFile, list_images
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace
from lightning_tracker.traces import Trace
from lightning_tracker.viewer.layers import METADATA_KEY, Layer, make_trace_layer, read_image_layers


def reader_for(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """The function that reads `path`, if it is one image, one folder of slices, or one trace."""
    if isinstance(path, list):
        return None
    file = Path(path)
    if file.suffix.lower() in TRACE_SUFFIXES:
        return lambda name: [make_trace_layer(read_trace(name), file.stem)]
    if opener_for(file) or (file.is_dir() and list_images(file)):
        return lambda name: read_image_layers(ImageFile(Path(name)))
    return None


def write_swc(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write a trace's layer, or the paths of a shapes layer. A path that starts on an earlier one is its branch."""
    trace = meta["metadata"].get(METADATA_KEY)
    if not isinstance(trace, Trace):
        shapes = set(meta.get("shape_type", ()))
        if not shapes or shapes - {"path", "line"}:
            raise InputError(f"{meta['name']} is neither a trace nor made of paths and lines, so it has no SWC form.")
        trace = _join_paths(data, meta)
    trace.save(path)
    return [path]


def _join_paths(paths: list[Any], meta: dict[str, Any]) -> Trace:
    """The trace of the `paths` of a shapes layer; in µm, if the layer has a physical unit."""
    dims = paths[0].shape[1]
    if dims > 3:
        raise InputError(f"{meta['name']} has {dims} dimensions, and SWC holds three at most.")
    points = np.empty((0, dims))
    parents: list[int] = []
    for path in paths:
        distances = np.linalg.norm(points - path[0], axis=1)
        is_branch = distances.min(initial=np.inf) < 1
        new_points = path[1:] if is_branch else path
        parents.append(int(distances.argmin()) if is_branch else -1)
        parents.extend(range(len(points), len(points) + len(new_points) - 1))
        points = np.vstack([points, new_points])
    trace = Trace(points, np.array(parents), np.ones(1))
    microns_per_unit = [microns(str(unit)) or 0 for unit in meta["units"]]
    if not all(microns_per_unit):
        return trace
    return replace(trace, spacing=tuple(np.multiply(meta["scale"], microns_per_unit).tolist()), unit="um")
