"""A row for each network of vessels, or field of fibres."""

import math
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from lightning_tracker.geometry import Array, Indices, Mask, ratio
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.morphometry.measures import at_edge
from lightning_tracker.morphometry.somata import cone_volume
from lightning_tracker.traces import SOMA, Trace, branch_table

BINS = 64  # along a side of the field, for lacunarity
BOXES = (4, 8, 16)  # in bins


def measure_network(trace: Trace) -> dict[str, object]:
    """The row of `networks.csv`, in the trace's unit. Densities are per area of a flat field, or volume of a stack."""
    return network_row(trace, segments_of(trace))


def network_row(trace: Trace, segments: dict[str, Array]) -> dict[str, object]:
    """The same, for a caller that has its `segments` already."""
    kind, low, sides = _field(trace)
    size = (trace.provenance.region or 0) * math.prod(trace.spacing) or float(sides.prod()) or math.nan
    degree = np.bincount(np.vstack([edges_of(trace.parents), trace.loops]).ravel(), minlength=len(trace))
    ends, edge = (degree == 1) & (trace.kinds != SOMA), at_edge(trace)
    junctions = len(trace.branch_points)
    filled, is_flat = _filled(trace, degree) / size, trace.dims == 2
    row: dict[str, object] = {
        "unit": trace.unit or "unknown",
        "field": kind,
        "field_area": size if is_flat else math.nan,
        "field_volume": math.nan if is_flat else size,
        "length": trace.length,
        "length_density": trace.length / size,
        "junctions": junctions,
        "junction_density": junctions / size,
        "area_fraction": filled if is_flat else math.nan,
        "volume_fraction": math.nan if is_flat else filled,
        "parts": len(trace.roots),
        "loops": len(trace.loops),
        "end_points": int(ends.sum()),
        "blind_ends": math.nan if edge is None else int((ends & ~edge).sum()),
        "lacunarity": _lacunarity(trace, low, sides, within_hull=kind == "region"),
        "segments": len(segments["segment_length"]),
    }
    for name, values in segments.items():
        known = values[np.isfinite(values)]
        figures = [known.mean(), *np.quantile(known, [0.25, 0.5, 0.75])] if len(known) else [math.nan] * 4
        row |= {f"{name}_{of}": float(value) for of, value in zip(("mean", "q1", "median", "q3"), figures, strict=True)}
    return row


def segments_of(trace: Trace) -> dict[str, Array]:
    """The length, radius and tortuosity of each stretch between junctions and ends. A root does not part one."""
    branches = branch_table(trace)
    first, last, length = branches["first_node"] - 1, branches["last_node"] - 1, branches["length"]
    is_midway = (trace.parents[first] < 0) & (np.bincount(first)[first] == 2) & ~np.isin(first, trace.loops)
    one, other = np.flatnonzero(is_midway)[np.argsort(first[is_midway], kind="stable")].reshape(-1, 2).T
    owner, kept = np.arange(len(first)), np.setdiff1d(np.arange(len(first)), other)
    owner[other], first[one] = one, last[other]
    total, girth = (
        np.bincount(owner, x, len(owner))[kept].astype(float) for x in (length, length * branches["mean_radius"])
    )
    chord = np.linalg.norm(trace.positions[last[kept]] - trace.positions[first[kept]], axis=1)
    return {
        "segment_length": total,
        "segment_radius": ratio(np.where(girth > 0, girth, np.nan), total),
        "segment_tortuosity": ratio(total, chord),
    }


def _field(trace: Trace) -> tuple[str, Array, Array]:
    """What densities refer to, and the corner and the sides of a box around that."""
    shape, spacing = trace.provenance.shape[-trace.dims :], np.array(trace.spacing)
    if len(shape) == trace.dims and not trace.provenance.region:
        return "image", -spacing / 2, spacing * shape
    positions = trace.positions if len(trace) else np.zeros((1, trace.dims))
    return "region" if trace.provenance.region else "bounding box", positions.min(0), np.ptp(positions, axis=0)


def _filled(trace: Trace, degree: Indices) -> float:
    """The area or volume of the vessels; NaN if the trace has no radii."""
    radius, steps = trace.radius * trace.spacing[-1], trace.steps
    if steps.any() and not radius.any():
        return math.nan
    above = radius[trace.parents]
    sizes = (radius + above) * steps if trace.dims == 2 else cone_volume(radius, above, steps)
    # A side branch begins on its trunk's axis, so its first stretch, as long as the trunk's radius, is counted twice.
    thinnest, widest, linked = radius.copy(), radius.copy(), np.flatnonzero(steps)
    for ends in ((linked, trace.parents[linked]), (trace.parents[linked], linked)):
        np.minimum.at(thinnest, ends[0], radius[ends[1]])
        np.maximum.at(widest, ends[0], radius[ends[1]])
    across = 2 * thinnest if trace.dims == 2 else np.pi * thinnest**2
    twice = ((degree - 2).clip(0) * across * widest)[trace.kinds != SOMA].sum()
    return float(sizes.sum() - min(twice, sizes.sum() / 2))


def _lacunarity(trace: Trace, low: Array, sides: Array, within_hull: bool) -> float:
    """The mean square of the length in a gliding box over its mean squared, averaged over the sizes of `BOXES`."""
    side = np.sqrt(sides[-2:].prod()) / BINS
    if not side or not trace.length:
        return math.nan
    bins = np.rint(sides / side).clip(1, 8 * BINS).astype(int)
    width, (start, end) = np.maximum(sides / bins, 1e-12), trace.fibre_segments.transpose(1, 0, 2)
    pieces = np.ceil(2 * (np.abs(end - start) / width).max(1)).clip(1, 2 * bins.max()).astype(int)
    owner = np.arange(len(pieces)).repeat(pieces)
    share = (np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner] + 0.5) / pieces[owner]
    places = ((start[owner] + share[:, None] * (end - start)[owner] - low) // width).astype(int).clip(0, bins - 1)
    lengths = (np.linalg.norm(end - start, axis=1) / pieces)[owner]
    table = np.bincount(np.ravel_multi_index(tuple(places.T + 1), bins + 1), lengths, (bins + 1).prod())
    table = table.reshape(bins + 1)
    for axis in range(trace.dims):
        table = table.cumsum(axis)
    values = []
    for box in BOXES:
        mass, reach = table, np.minimum(box, bins)
        for axis, count in enumerate(reach):
            mass = np.moveaxis(mass, axis, 0)
            mass = np.moveaxis(mass[count:] - mass[:-count], 0, axis)
        if within_hull:
            mass = mass[..., _within_hull(((trace.positions - low) / width)[:, -2:], mass.shape[-2:], reach[-2:])]
        values.append((mass**2).mean() / mass.mean() ** 2 if mass.any() else math.nan)
    return float(np.mean(values))


def _within_hull(points: Array, shape: tuple[int, ...], box: Indices) -> Mask:
    """Which positions in a grid of this `shape` put all of a `box` (2,) within the convex hull of `points`."""
    try:
        faces = ConvexHull(points).equations
    except QhullError:
        return np.zeros(shape, bool)
    corners = np.moveaxis(np.indices(shape), 0, -1)[..., None, :] + np.array(list(product((0, 1), repeat=2))) * box
    return np.asarray((corners @ faces[:, :2].T + faces[:, 2] <= 1e-9).all((-1, -2)))
