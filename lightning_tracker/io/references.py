"""Bringing a reference, be it a trace or a mask, into the same space as a trace."""

from pathlib import Path

import numpy as np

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
        segments = (reference if physical else reference.in_pixels()).segments
    else:
        points, _, pairs = skeleton_graph(read_mask(path))
        segments = points[pairs]
    dims = 2 if project else min(trace.dims, segments.shape[-1])
    segments = segments[..., -dims:] * (1 if physical else np.array(trace.spacing[-dims:]))
    if not np.diff(segments, axis=1).any():
        raise InputError(f"{path}: the reference is empty, so there is nothing to score against.")
    return trace.segments[..., -dims:] / trace.spacing[-1], segments / trace.spacing[-1]
