"""Tracing within a region: the image is cropped around it, and the trace is cut at its outline."""

from dataclasses import replace

import numpy as np

from lightning_tracker.formats.lazy import LazyArray, is_large
from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.rooting import rooted
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.traces import SOMA, Trace
from lightning_tracker.tracing.predictor import directions

MARGIN = 96  # pixels that are traced around a region, so that the networks see as much at its outline as within


def cropped(image: Image, region: Region) -> tuple[Image, Indices]:
    """The box of `image` around `region`, with all its slices, and the position (dims,) of its first pixel."""
    corner, end = np.zeros(image.dims, int), np.array(image.data.shape)
    corner[-2:] = np.maximum(region.corner[-2:] - MARGIN, 0)
    end[-2:] = np.minimum(region.corner[-2:] + region.mask.shape[-2:] + MARGIN, end[-2:])
    data = LazyArray(
        tuple((end - corner).tolist()),
        image.data.dtype,
        lambda box: image.data[
            tuple(slice(p.start + at, p.stop + at) for p, at in zip(box, corner.tolist(), strict=True))
        ],
    )
    return replace(image, data=data if is_large(data) else data[:]), corner


def clipped(trace: Trace, region: Region, shape: tuple[int, ...]) -> Trace:
    """The part of `trace` within `region`, of an image of this `shape`. Where it was cut, it stops at an `edge`."""
    # A tip can lie just beyond the image.
    inside = region.holds(trace.points.clip(0, np.array(shape) - 1))
    pairs = edges_of(trace.parents)
    parted, whole = pairs[inside[pairs].sum(1) == 1], pairs[inside[pairs].all(1)]
    cut = parted[inside[parted]].tolist()
    kept = np.union1d(whole, np.flatnonzero(inside & (trace.kinds == SOMA)))
    around = np.pad(directions(2), ((0, 0), (trace.dims - 2, 0)))
    for soma in kept[trace.kinds[kept] == SOMA].tolist():
        cut += [soma] * (not region.holds(trace.points[soma] + trace.radius[soma] * around).all())
    doubts = [doubt for doubt in trace.doubts if region.holds(doubt.point[None])[0]]
    # A junction is needed even if nothing but a loop is left of it.
    kept = np.union1d(kept, trace.loops[np.isin(trace.loops[:, 0], kept), 1])
    return _without_broken_loops(
        replace(trace, stops=trace.stops | dict.fromkeys(cut, "edge"), doubts=doubts).only(kept)
    )


def _without_broken_loops(trace: Trace) -> Trace:
    """A loop that was cut elsewhere is none any more: it joins two trees into one."""
    trees, joins = trace.trees, np.zeros(len(trace.loops), bool)
    for loop, (end, junction) in enumerate(trace.loops.tolist()):
        joins[loop] = trees[end] != trees[junction]
        trees[trees == trees[end]] = trees[junction]
    if not joins.any():
        return trace
    pairs = np.vstack([edges_of(trace.parents), trace.loops[joins]])
    return replace(trace, loops=trace.loops[~joins]).only(*rooted(trace.points, pairs, trace.roots[:0], trace.roots))
