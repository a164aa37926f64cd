"""The measures of each cell: the rows of `cells.csv`."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from lightning_tracker.errors import check_positive
from lightning_tracker.formats.swc import as_xyz
from lightning_tracker.geometry import Array, Indices, Mask, find_roots, ratio
from lightning_tracker.geometry.trees import Chains, sum_from_roots
from lightning_tracker.morphometry.measures import find_doubtful_nodes, find_edge_nodes, weighted_means
from lightning_tracker.morphometry.sholl import ShollProfile, choose_step, max_reach, tabulate_peaks
from lightning_tracker.morphometry.somata import Cells, cone_side_area, cone_volume, find_cells
from lightning_tracker.traces import Trace

if TYPE_CHECKING:
    import pandas

ESTIMATE_COLUMNS = ("missed", "false")  # come last in every table, after all that release 0.2 wrote


def measure_cells(trace: Trace, sholl_step: float | None = None, trees_as_cells: bool = False) -> "pandas.DataFrame":
    """The rows of `cells.csv`: one for each soma, in the trace's unit.

    Args:
        trace: ours or another program's.
        sholl_step: between the radii at which the Sholl maximum is sought; by default there are 20 to 50.
        trees_as_cells: take the root of a tree without a soma for one.
    """
    import pandas

    cells = find_cells(trace, trees_as_cells)
    profiles = measure_sholl_profiles(cells)
    step = choose_step(max_reach(profiles)) if sholl_step is None else sholl_step
    check_positive(sholl_step=step)
    return pandas.DataFrame(
        tabulate_cells(trace, cells) | tabulate_peaks(profiles, step) | tabulate_estimates(trace, cells)
    )


def measure_sholl_profiles(cells: Cells) -> list[ShollProfile]:
    """The Sholl profile of each cell, around its soma's centre."""
    segments = np.stack([cells.positions[cells.parents], cells.positions], axis=1)
    profiles = []
    for nodes in cells.split_nodes():
        centre = cells.positions[nodes[0]]
        fibre_nodes = nodes[cells.steps[nodes] > 0]
        profiles.append(ShollProfile.from_segments(segments[fibre_nodes] - centre))
    return profiles


def has_outgrowth(cells: Cells) -> Mask:
    """Whether each cell has a path that is longer than its soma's diameter, (cells,)."""
    diameter = 2 * np.nan_to_num(cells.radius[cells.somata]).clip(0)
    is_far = sum_from_roots(cells.parents, cells.steps) > diameter[cells.node_cells]
    return np.bincount(cells.node_cells, is_far, len(cells)) > 0


def tabulate_cells(trace: Trace, cells: Cells) -> dict[str, NDArray]:
    """The columns of `cells.csv` that do not depend on a Sholl step, each (cells,)."""
    parents, steps = cells.parents, cells.steps
    node_cells = cells.node_cells

    def sum_by_cell(values: Array | Mask) -> Array:
        return np.bincount(node_cells, values, len(cells)).astype(float)

    def max_by_cell(values: Array) -> Array:
        return np.maximum.reduceat(values, cells.somata) if len(cells) else values

    is_fibre = parents >= 0
    is_stem = is_fibre & (parents[parents] < 0)
    child_counts = np.bincount(parents[is_fibre], minlength=len(parents))
    is_tip = is_fibre & (child_counts == 0) & ~np.isin(cells.nodes, trace.loops)
    length = sum_by_cell(steps)
    stems = sum_by_cell(is_stem)

    # A process is a stem with all its branches. Its length is summed at the stem's first node.
    node_stems = find_roots(np.where(is_fibre & ~is_stem, parents, np.arange(len(parents))))
    process_lengths = np.bincount(node_stems, steps, len(parents)).astype(float)

    soma_radius = np.where(cells.radius[cells.somata] > 0, cells.radius[cells.somata], np.nan)
    radius = np.nan_to_num(cells.radius)
    # Where a root stands in for a soma, its first segments are cylinders.
    parent_radius = np.where(np.isnan(cells.radius[parents]), radius, radius[parents])
    surface = sum_by_cell(np.where(steps > 0, cone_side_area(radius, parent_radius, steps), 0))
    volume = sum_by_cell(cone_volume(radius, parent_radius, steps))
    has_radii = (volume > 0) | (length == 0)

    is_at_edge = find_edge_nodes(trace)
    if is_at_edge is None:
        touches_edge = np.full(len(cells), np.nan)
    else:
        touches_edge = max_by_cell(is_at_edge[cells.nodes].astype(float))
    return {
        "cell": cells.numbers,
        "unit": np.full(len(cells), trace.unit or "unknown"),
        **dict(zip("xyz", as_xyz(cells.positions[cells.somata]).T, strict=True)),
        "length": length,
        "stems": stems.astype(int),
        "tips": sum_by_cell(is_tip).astype(int),
        "branch_points": sum_by_cell(is_fibre & (child_counts > 1)).astype(int),
        **_measure_branching(cells, child_counts),
        "longest_path": max_by_cell(sum_from_roots(parents, steps)),
        "mean_process": ratio(length, stems),
        "longest_process": max_by_cell(process_lengths),
        "outgrowth": has_outgrowth(cells).astype(int),
        "soma_radius": soma_radius,
        "soma_area": np.pi * soma_radius**2,
        **_measure_hulls(cells),
        "surface": np.where(has_radii, surface, np.nan),
        "volume": np.where(has_radii, volume, np.nan),
        "touches_edge": touches_edge,
        "doubtful": weighted_means(node_cells, len(cells), find_doubtful_nodes(trace)[cells.nodes], steps),
    }


def tabulate_estimates(trace: Trace, cells: Cells) -> dict[str, NDArray]:
    """The `ESTIMATE_COLUMNS` (cells,): the shares of each cell that the tracer expects to be missed, and false."""
    return {
        "missed": weighted_means(cells.node_cells, len(cells), trace.missed[cells.nodes]),
        "false": 1 - weighted_means(cells.node_cells, len(cells), trace.belonging[cells.nodes], cells.steps),
    }


def _measure_branching(cells: Cells, child_counts: Indices) -> dict[str, NDArray]:
    """Each cell's highest orders, and the means of its bifurcations' angles and asymmetries.

    As in NeuroM, a section leads from a soma or a branch point to the next, or to a tip.
    """
    sections = Chains(cells.parents, cells.parents >= 0, child_counts == 1)
    section_cells = cells.node_cells[sections.last]
    strahler_orders, subtree_sections, subtree_tips = _measure_subtrees(sections.parent.tolist())

    def max_by_cell(values: Indices) -> Indices:
        maxima = np.zeros(len(cells), int)
        np.maximum.at(maxima, section_cells, values)
        return maxima

    daughters = np.flatnonzero((child_counts[sections.first] == 2) & (sections.parent >= 0))
    siblings = daughters[np.argsort(sections.first[daughters], kind="stable")].reshape(-1, 2)
    # Some files repeat a branch point, so a section's direction is taken at its first node that lies elsewhere.
    has_length = cells.steps[sections.nodes] > 0
    first_distinct_nodes = sections.last.copy()
    np.minimum.at(first_distinct_nodes, sections.owner[has_length], sections.nodes[has_length])

    def measure_angles(ends: Indices) -> Array:
        directions = cells.positions[ends] - cells.positions[sections.first]
        one, other = directions[siblings.T]
        cosine = ratio((one * other).sum(1), np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1))
        return np.degrees(np.arccos(cosine.clip(-1, 1)))

    def measure_asymmetry(counts: Indices, offset: int) -> Array:
        one, other = counts[siblings.T]
        return np.abs(one - other) / np.maximum(one + other - offset, 1)

    by_bifurcation = {
        "local_angle": measure_angles(first_distinct_nodes),
        "remote_angle": measure_angles(sections.last),
        "partition_asymmetry": measure_asymmetry(subtree_sections, offset=0),
        "tip_asymmetry": measure_asymmetry(subtree_tips, offset=2),
    }
    bifurcation_cells = section_cells[siblings[:, 0]]
    return {
        "strahler_order": max_by_cell(strahler_orders),
        "max_order": max_by_cell(sections.order),
        **{name: weighted_means(bifurcation_cells, len(cells), values) for name, values in by_bifurcation.items()},
    }


def _measure_subtrees(parents: list[int]) -> tuple[Indices, Indices, Indices]:
    """The Strahler order of each section, and the sections and the tips in its subtree. `parents` come first."""
    count = len(parents)
    orders = [0] * count
    sections = [1] * count
    tips = [0] * count
    highest_child_order = [0] * count
    second_child_order = [0] * count
    for section in reversed(range(count)):
        order = highest_child_order[section]
        if order == second_child_order[section]:
            order += 1
        orders[section] = order
        tips[section] = max(tips[section], 1)
        parent = parents[section]
        if parent >= 0:
            sections[parent] += sections[section]
            tips[parent] += tips[section]
            second_child_order[parent] = max(second_child_order[parent], min(order, highest_child_order[parent]))
            highest_child_order[parent] = max(highest_child_order[parent], order)
    return np.array(orders, int), np.array(sections, int), np.array(tips, int)


def _measure_hulls(cells: Cells) -> dict[str, NDArray]:
    """The convex hull of each cell's fibres: its area as seen along z and, in a stack, its volume."""
    areas, volumes = [], []
    for nodes in cells.split_nodes():
        has_soma = not np.isnan(cells.radius[nodes[0]])
        points = cells.positions[nodes[1:] if has_soma else nodes]
        areas.append(_hull_size(points[:, -2:]))
        volumes.append(_hull_size(points) if points.shape[1] == 3 else np.nan)
    return {"hull_area": np.array(areas), "hull_volume": np.array(volumes)}


def _hull_size(points: Array) -> float:
    """The area of the convex hull of `points` (n, 2), or the volume for (n, 3)."""
    if len(points) <= points.shape[1]:
        return 0.0
    try:
        return float(ConvexHull(points).volume)
    except QhullError:  # The points lie on one line, or in one plane.
        return 0.0
