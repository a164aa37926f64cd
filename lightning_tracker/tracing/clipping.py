"""Tracing within a region: the image is cropped around it, and the trace is cut at its outline."""

from dataclasses import replace
from typing import Any

import numpy as np

from lightning_tracker.formats.lazy import LazyArray, is_large
from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.rooting import root_forest
from lightning_tracker.geometry.tiles import Box, box_between, corners_of
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.traces import SOMA, LeftOut, Trace
from lightning_tracker.tracing.predictor import directions

REGION_MARGIN = 96  # so many pixels around a region are traced too, so that the networks see its outline in context


def crop_to_region(image: Image, region: Region) -> tuple[Image, Indices]:
    """The box of `image` around `region`, with all its slices, and the position (dims,) of its first pixel."""
    corner = np.zeros(image.dims, int)
    end = np.array(image.data.shape)
    corner[-2:] = np.maximum(region.corner[-2:] - REGION_MARGIN, 0)
    end[-2:] = np.minimum(region.corner[-2:] + region.mask.shape[-2:] + REGION_MARGIN, end[-2:])

    def read(box: Box) -> Any:
        start, stop = corners_of(box)
        return image.data[box_between(start + corner, stop + corner)]

    data = LazyArray(tuple((end - corner).tolist()), image.data.dtype, read)
    return replace(image, data=data if is_large(data) else data[:]), corner


def clip_to_region(trace: Trace, region: Region, shape: tuple[int, ...]) -> Trace:
    """The part of `trace` within `region`, of an image of this `shape`. Where it was cut, it stops at an `edge`."""
    # A tip can lie just beyond the image.
    inside = region.holds(trace.points.clip(0, np.array(shape) - 1))
    pairs = edges_of(trace.parents)
    crossing = pairs[inside[pairs].sum(1) == 1]
    whole = pairs[inside[pairs].all(1)]
    cut = crossing[inside[crossing]].tolist()
    kept = np.union1d(whole, np.flatnonzero(inside & (trace.kinds == SOMA)))
    around = np.pad(directions(2), ((0, 0), (trace.dims - 2, 0)))
    for soma in kept[trace.kinds[kept] == SOMA].tolist():
        outline = trace.points[soma] + trace.radius[soma] * around
        if not region.holds(outline).all():
            cut.append(soma)
    doubts = [doubt for doubt in trace.doubts if region.holds(doubt.point[None])[0]]
    left_out = trace.left_out
    if left_out:
        has_centre = region.holds(left_out.centres)
        segments = left_out.segments[region.holds(left_out.segments[:, 0])]
        left_out = LeftOut(segments, left_out.centres[has_centre], left_out.radii[has_centre])
    # The node at which a loop closes is kept, even if nothing else leads to it.
    kept = np.union1d(kept, trace.loops[np.isin(trace.loops[:, 0], kept), 1])
    marked = replace(trace, stops=trace.stops | dict.fromkeys(cut, "edge"), doubts=doubts, left_out=left_out)
    return _open_broken_loops(marked.only(kept))


def _open_broken_loops(trace: Trace) -> Trace:
    """`trace`, with an ordinary edge for each loop that was cut elsewhere, and so only joins two trees."""
    trees = trace.trees
    joins = np.zeros(len(trace.loops), bool)
    for loop, (end, junction) in enumerate(trace.loops.tolist()):
        joins[loop] = trees[end] != trees[junction]
        trees[trees == trees[end]] = trees[junction]
    if not joins.any():
        return trace
    pairs = np.vstack([edges_of(trace.parents), trace.loops[joins]])
    return replace(trace, loops=trace.loops[~joins]).only(
        *root_forest(trace.points, pairs, trace.roots[:0], trace.roots)
    )
