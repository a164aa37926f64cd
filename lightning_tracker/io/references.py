"""Bringing a reference, be it a trace or a mask, into the same space as a trace."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array
from lightning_tracker.io.masks import read_mask, skeleton_graph
from lightning_tracker.io.swc import TRACE_SUFFIXES, read_trace
from lightning_tracker.traces import Trace


def read_reference(path: Path, trace: Trace, project: bool = False) -> tuple[Array, Array]:
    """The segments of `trace` and of the reference at `path`, both in the trace's pixel widths.

    A reference that does not state its unit is taken to be in pixels and slices. If either is flat, so are both.
    """
    physical = False
    if path.suffix.lower() in TRACE_SUFFIXES:
        reference = read_trace(path)
        physical = reference.unit == "um" and trace.unit == "um"
        if reference.unit == "um" and not physical and set(reference.spacing) == {1}:
            raise InputError(f"{path} is in µm, but the trace is in pixels. Trace with --spacing, to get µm too.")
        if not reference.unit and _fits_better_in_microns(reference, trace):
            raise InputError(f"{path} matches the trace only if it is in µm. Say so with a first line `# unit: um`.")
        segments = (reference if physical else reference.in_pixels()).segments
    else:
        points, _, pairs = skeleton_graph(read_mask(path))
        segments = points[pairs]
    dims = 2 if project else min(trace.dims, segments.shape[-1])
    segments = segments[..., -dims:] * (1 if physical else np.array(trace.spacing[-dims:]))
    if not np.diff(segments, axis=1).any():
        raise InputError(f"{path}: the reference is empty, so there is nothing to score against.")
    return trace.segments[..., -dims:] / trace.spacing[-1], segments / trace.spacing[-1]


def _fits_better_in_microns(reference: Trace, trace: Trace) -> bool:
    if trace.unit != "um" or not len(trace) or not len(reference):
        return False
    nodes, size = KDTree(trace.positions[:, -2:]), np.array(trace.spacing[-2:])
    as_microns, as_pixels = (np.median(nodes.query(reference.points[:, -2:] * factor)[0]) for factor in (1, size))
    return bool(as_pixels > max(3 * as_microns, 3 * size[-1]))
