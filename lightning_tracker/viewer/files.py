"""napari's readers and writers."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.images import opener_for
from lightning_tracker.formats.units import microns
from lightning_tracker.io.images import ImageFile, images_in
from lightning_tracker.io.traces import TRACE_SUFFIXES, read_trace
from lightning_tracker.traces import Trace
from lightning_tracker.viewer.layers import KEY, Layer, image_layers, trace_layer


def reader_for(path: str | list[str]) -> Callable[[str], list[Layer]] | None:
    """What reads `path`, if it is one image, one folder of slices, or one trace."""
    if isinstance(path, list):
        return None
    file = Path(path)
    if file.suffix.lower() in TRACE_SUFFIXES:
        return lambda name: [trace_layer(read_trace(name), file.stem)]
    if opener_for(file) or (file.is_dir() and images_in(file)):
        return lambda name: image_layers(ImageFile(Path(name)))
    return None


def write_swc(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write a trace's layer, or the paths of a shapes layer. A path that starts on an earlier one is its branch."""
    if not isinstance(trace := meta["metadata"].get(KEY), Trace):
        if not (shapes := set(meta.get("shape_type", ()))) or shapes - {"path", "line"}:
            raise InputError(f"{meta['name']} is neither a trace nor made of paths and lines, so it has no SWC form.")
        trace = _of_paths(data, meta)
    trace.save(path)
    return [path]


def _of_paths(paths: list[Any], meta: dict[str, Any]) -> Trace:
    if (dims := paths[0].shape[1]) > 3:
        raise InputError(f"{meta['name']} has {dims} dimensions, and SWC holds three at most.")
    points, parents = np.empty((0, dims)), list[int]()
    for path in paths:
        gaps = np.linalg.norm(points - path[0], axis=1)
        is_branch = gaps.min(initial=np.inf) < 1
        parents += [
            int(gaps.argmin()) if is_branch else -1,
            *range(len(points), len(points) + len(path) - 1 - is_branch),
        ]
        points = np.vstack([points, path[int(is_branch) :]])
    trace, units = Trace(points, np.array(parents), np.ones(1)), [microns(str(unit)) or 0 for unit in meta["units"]]
    return replace(trace, spacing=tuple(np.multiply(meta["scale"], units).tolist()), unit="um") if all(units) else trace
