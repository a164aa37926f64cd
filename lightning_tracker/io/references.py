"""Bringing a reference, be it a trace or a mask, into the same space as a trace."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array
from lightning_tracker.io.masks import read_mask, skeleton_graph
from lightning_tracker.io.traces import TRACE_SUFFIXES, check_size, read_trace
from lightning_tracker.traces import Trace


def read_reference(path: Path, trace: Trace, project: bool = False) -> tuple[Array, Array]:
    """The segments (n, 2, dims) of `trace` and of the reference at `path`, both in the trace's pixel widths.

    Segments that touch a soma are left out, as they are from a trace's length. A reference that does not state its
    unit is taken to be in pixels and slices. If either is flat, so are both.
    """
    if path.suffix.lower() in TRACE_SUFFIXES:
        ours, segments = (tree.fibre_segments for tree in read_trees(path, trace, project))
    else:
        points, _, pairs = skeleton_graph(read_mask(path))
        dims = 2 if project else min(trace.dims, points.shape[1])
        ours = _to_pixel_widths(trace, trace, dims).fibre_segments
        segments = points[pairs][..., -dims:] * trace.spacing[-dims:] / trace.spacing[-1]
    if not np.diff(segments, axis=1).any():
        raise InputError(f"{path}: the reference is empty, so there is nothing to score against.")
    return ours, segments


def read_trees(path: Path, trace: Trace, project: bool = False) -> tuple[Trace, Trace]:
    """`trace` and the trace at `path`, both in the former's pixel widths; see `read_reference`."""
    reference = read_trace(path)
    physical = reference.unit == "um" and trace.unit == "um"
    if reference.unit == "um" and not physical and set(reference.spacing) == {1}:
        raise InputError(f"{path} is in µm, but the trace is in pixels. Trace with --spacing, to get µm too.")
    if not reference.unit and _fits_better_in_microns(reference, trace):
        raise InputError(f"{path} matches the trace only if it is in µm. Say so with a first line `# unit: um`.")
    dims = 2 if project else min(trace.dims, reference.dims)
    theirs = _to_pixel_widths(reference, trace, dims, physical)
    check_size(path, reference, theirs.points)
    return _to_pixel_widths(trace, trace, dims), theirs


def _to_pixel_widths(tree: Trace, trace: Trace, dims: int, physical: bool = False) -> Trace:
    """The last `dims` axes of `tree` in `trace`'s pixel widths. Unless it is `physical`, it shares their grid."""
    size = np.array((tree if physical else trace).spacing[-dims:]) / trace.spacing[-1]
    return replace(tree, points=tree.points[:, -dims:] * size, radius=tree.radius * size[-1], spacing=(), unit="px")


def _fits_better_in_microns(reference: Trace, trace: Trace) -> bool:
    if trace.unit != "um" or not len(trace) or not len(reference):
        return False
    nodes = KDTree(trace.positions[:, -2:])
    pixel_size = np.array(trace.spacing[-2:])
    # The median distance in µm from the reference to the trace, for each reading of its unit.
    as_microns = np.median(nodes.query(reference.points[:, -2:])[0])
    as_pixels = np.median(nodes.query(reference.points[:, -2:] * pixel_size)[0])
    return bool(as_pixels > max(3 * as_microns, 3 * pixel_size[-1]))
