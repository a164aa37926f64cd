"""The measures of a network of vessels, or of a field of fibres: the rows of `networks.csv`."""

import math
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from lightning_tracker.geometry import Array, Indices, Mask, ratio
from lightning_tracker.geometry.trees import edges_of
from lightning_tracker.morphometry.measures import find_edge_nodes
from lightning_tracker.morphometry.somata import cone_volume
from lightning_tracker.traces import SOMA, Trace, branch_table

LACUNARITY_BINS = 64  # along a side of the field
LACUNARITY_BOX_SIDES = (4, 8, 16)  # in bins


def measure_network(trace: Trace) -> dict[str, object]:
    """The row of `networks.csv`, in the trace's unit. Densities are per area of a flat field, or volume of a stack."""
    return summarise_network(trace, measure_segments(trace))


def summarise_network(trace: Trace, segments: dict[str, Array]) -> dict[str, object]:
    """The row of `networks.csv`, given the trace's `segments` from `measure_segments`."""
    field_kind, corner, sides = _find_field(trace)
    region_size = (trace.provenance.region or 0) * math.prod(trace.spacing)
    field_size = region_size or float(sides.prod()) or math.nan
    degree = np.bincount(np.vstack([edges_of(trace.parents), trace.loops]).ravel(), minlength=len(trace))
    is_endpoint = (degree == 1) & (trace.kinds != SOMA)
    is_at_edge = find_edge_nodes(trace)
    junctions = len(trace.branch_points)
    filled_fraction = _measure_filled_size(trace, degree) / field_size
    is_flat = trace.dims == 2
    row: dict[str, object] = {
        "unit": trace.unit or "unknown",
        "field": field_kind,
        "field_area": field_size if is_flat else math.nan,
        "field_volume": math.nan if is_flat else field_size,
        "length": trace.length,
        "length_density": trace.length / field_size,
        "junctions": junctions,
        "junction_density": junctions / field_size,
        "area_fraction": filled_fraction if is_flat else math.nan,
        "volume_fraction": math.nan if is_flat else filled_fraction,
        "parts": len(trace.roots),
        "loops": len(trace.loops),
        "end_points": int(is_endpoint.sum()),
        "blind_ends": math.nan if is_at_edge is None else int((is_endpoint & ~is_at_edge).sum()),
        "lacunarity": _measure_lacunarity(trace, corner, sides, within_hull=field_kind == "region"),
        "segments": len(segments["segment_length"]),
    }
    for name, values in segments.items():
        finite = values[np.isfinite(values)]
        statistics = [finite.mean(), *np.quantile(finite, [0.25, 0.5, 0.75])] if len(finite) else [math.nan] * 4
        for suffix, value in zip(("mean", "q1", "median", "q3"), statistics, strict=True):
            row[f"{name}_{suffix}"] = float(value)
    return row


def measure_segments(trace: Trace) -> dict[str, Array]:
    """The length, radius and tortuosity (segments,) of each stretch between junctions and endpoints."""
    branches = branch_table(trace)
    first = branches["first_node"] - 1
    last = branches["last_node"] - 1
    count = len(first)

    # A root in the middle of a vessel splits it into two branches, which are one segment.
    is_half = (trace.parents[first] < 0) & (np.bincount(first)[first] == 2) & ~np.isin(first, trace.loops)
    halves = np.flatnonzero(is_half)[np.argsort(first[is_half], kind="stable")]
    kept_half, merged_half = halves.reshape(-1, 2).T
    merged_into = np.arange(count)
    merged_into[merged_half] = kept_half
    first[kept_half] = last[merged_half]
    segments = np.setdiff1d(np.arange(count), merged_half)

    def sum_by_segment(values: Array) -> Array:
        return np.bincount(merged_into, values, count)[segments].astype(float)

    length = sum_by_segment(branches["length"])
    radius_integral = sum_by_segment(branches["length"] * branches["mean_radius"])
    chord = np.linalg.norm(trace.positions[last[segments]] - trace.positions[first[segments]], axis=1)
    return {
        "segment_length": length,
        "segment_radius": ratio(np.where(radius_integral > 0, radius_integral, np.nan), length),
        "segment_tortuosity": ratio(length, chord),
    }


def _find_field(trace: Trace) -> tuple[str, Array, Array]:
    """The kind of field that densities refer to, and the lowest corner and the sides (dims,) of a box around it."""
    shape = trace.provenance.shape[-trace.dims :]
    spacing = np.array(trace.spacing)
    if len(shape) == trace.dims and not trace.provenance.region:
        return "image", -spacing / 2, spacing * shape
    kind = "region" if trace.provenance.region else "bounding box"
    positions = trace.positions if len(trace) else np.zeros((1, trace.dims))
    return kind, positions.min(0), np.ptp(positions, axis=0)


def _measure_filled_size(trace: Trace, degree: Indices) -> float:
    """The area or volume of the vessels, whose nodes have this `degree` (n,); NaN if the trace has no radii."""
    radius = trace.radius * trace.spacing[-1]
    steps = trace.steps
    if steps.any() and not radius.any():
        return math.nan
    parent_radius = radius[trace.parents]
    sizes = (radius + parent_radius) * steps if trace.dims == 2 else cone_volume(radius, parent_radius, steps)

    # A side branch begins on its trunk's axis, so its first stretch, as long as the trunk's radius, is counted twice.
    # The least radius among a node and its neighbours stands for the branch's, and the greatest for the trunk's.
    branch_radius, trunk_radius = radius.copy(), radius.copy()
    children = np.flatnonzero(steps)
    parents = trace.parents[children]
    for nodes, neighbours in ((children, parents), (parents, children)):
        np.minimum.at(branch_radius, nodes, radius[neighbours])
        np.maximum.at(trunk_radius, nodes, radius[neighbours])
    cross_section = 2 * branch_radius if trace.dims == 2 else np.pi * branch_radius**2
    side_branches = (degree - 2).clip(0)
    overlap = (side_branches * cross_section * trunk_radius)[trace.kinds != SOMA].sum()
    return float(sizes.sum() - min(overlap, sizes.sum() / 2))


def _measure_lacunarity(trace: Trace, corner: Array, sides: Array, within_hull: bool) -> float:
    """The mean square of the length in a gliding box over its mean squared, averaged over the sizes of the box.

    The box glides over the field that has this `corner` and these `sides`, or only `within_hull` of the trace.
    """
    nominal_bin_side = np.sqrt(sides[-2:].prod()) / LACUNARITY_BINS
    if not nominal_bin_side or not trace.length:
        return math.nan
    bins = np.rint(sides / nominal_bin_side).clip(1, 8 * LACUNARITY_BINS).astype(int)
    bin_sides = np.maximum(sides / bins, 1e-12)
    summed_area_table = np.pad(_bin_length(trace, corner, bin_sides, bins), (1, 0))
    for axis in range(trace.dims):
        summed_area_table = summed_area_table.cumsum(axis)

    lacunarities = []
    for box_side in LACUNARITY_BOX_SIDES:
        box = np.minimum(box_side, bins)
        mass = summed_area_table
        for axis, side in enumerate(box):
            mass = np.moveaxis(mass, axis, 0)
            mass = np.moveaxis(mass[side:] - mass[:-side], 0, axis)
        if within_hull:
            points = (trace.positions - corner) / bin_sides
            mass = mass[..., _find_boxes_in_hull(points[:, -2:], mass.shape[-2:], box[-2:])]
        lacunarities.append((mass**2).mean() / mass.mean() ** 2 if mass.any() else math.nan)
    return float(np.mean(lacunarities))


def _bin_length(trace: Trace, corner: Array, bin_sides: Array, bins: Indices) -> Array:
    """The length of centreline in each bin of a grid of the shape `bins`, which begins at `corner`."""
    start, end = trace.fibre_segments.transpose(1, 0, 2)
    direction = end - start
    # Each edge is cut into parts of at most half a bin, and each part is counted where its middle lies.
    part_counts = np.ceil(2 * (np.abs(direction) / bin_sides).max(1)).clip(1, 2 * bins.max()).astype(int)
    edge = np.arange(len(part_counts)).repeat(part_counts)
    first_parts = np.cumsum(part_counts) - part_counts
    fraction = (np.arange(len(edge)) - first_parts[edge] + 0.5) / part_counts[edge]
    middles = start[edge] + fraction[:, None] * direction[edge]
    part_bins = ((middles - corner) // bin_sides).astype(int).clip(0, bins - 1)
    part_lengths = (np.linalg.norm(direction, axis=1) / part_counts)[edge]
    flat_bins = np.ravel_multi_index(tuple(part_bins.T), tuple(bins))
    return np.bincount(flat_bins, part_lengths, bins.prod()).astype(float).reshape(bins)


def _find_boxes_in_hull(points: Array, shape: tuple[int, ...], box: Indices) -> Mask:
    """Which positions in a grid of this `shape` put all of a `box` (2,) within the convex hull of `points` (n, 2)."""
    try:
        faces = ConvexHull(points).equations
    except QhullError:
        return np.zeros(shape, bool)
    origins = np.moveaxis(np.indices(shape), 0, -1)
    corners = origins[..., None, :] + np.array(list(product((0, 1), repeat=2))) * box
    distances_outside = corners @ faces[:, :2].T + faces[:, 2]
    return np.asarray((distances_outside <= 1e-9).all((-1, -2)))
