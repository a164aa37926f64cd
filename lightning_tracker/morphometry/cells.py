"""A row for each cell."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from lightning_tracker.errors import check_positive
from lightning_tracker.formats.swc import as_xyz
from lightning_tracker.geometry import Array, Indices, Mask, ratio, topmost
from lightning_tracker.geometry.trees import Chains, from_roots
from lightning_tracker.morphometry.measures import at_edge, doubtful, means_by
from lightning_tracker.morphometry.sholl import Profile, peaks, reach_of, step_for
from lightning_tracker.morphometry.somata import Cells, cells_of, cone_volume, side_area
from lightning_tracker.traces import Trace

if TYPE_CHECKING:
    import pandas


def measure_cells(trace: Trace, sholl_step: float | None = None, trees_as_cells: bool = False) -> "pandas.DataFrame":
    """The rows of `cells.csv`: one for each soma, in the trace's unit.

    Args:
        trace: ours or another program's.
        sholl_step: between the radii at which the Sholl maximum is sought; by default there are 20 to 50.
        trees_as_cells: take the root of a tree without a soma for one.
    """
    import pandas

    cells = cells_of(trace, trees_as_cells)
    profiles = profiles_of(cells)
    step = step_for(reach_of(profiles)) if sholl_step is None else sholl_step
    check_positive(sholl_step=step)
    return pandas.DataFrame(cell_table(trace, cells) | peaks(profiles, step))


def profiles_of(cells: Cells) -> list[Profile]:
    """The Sholl profile of each, around its soma."""
    ends = np.stack([cells.positions[cells.parents], cells.positions], axis=1)
    return [Profile.of(ends[own[cells.steps[own] > 0]] - cells.positions[own[0]]) for own in cells.each()]


def has_outgrowth(cells: Cells) -> Mask:
    """(cells,), whether any path of each is longer than its soma's diameter."""
    owner, diameter = cells.owner, 2 * np.nan_to_num(cells.radius[cells.somata]).clip(0)
    return np.bincount(owner, from_roots(cells.parents, cells.steps) > diameter[owner], len(cells)) > 0


def cell_table(trace: Trace, cells: Cells) -> dict[str, NDArray]:
    """The columns that do not depend on a Sholl step."""
    owner, parents, somata, steps = cells.owner, cells.parents, cells.somata, cells.steps
    is_fibre, is_stem = parents >= 0, (parents >= 0) & (parents[parents] < 0)
    children = np.bincount(parents[is_fibre], minlength=len(parents))
    is_tip = is_fibre & (children == 0) & ~np.isin(cells.nodes, trace.loops)

    def total(values: Array | Mask) -> Array:
        return np.bincount(owner, values, len(cells)).astype(float)

    def most(values: Array) -> Array:
        return np.maximum.reduceat(values, somata) if len(cells) else values

    length, stems = total(steps), total(is_stem)
    process = np.bincount(topmost(np.where(is_fibre & ~is_stem, parents, np.arange(len(parents)))), steps)
    soma = np.where(cells.radius[somata] > 0, cells.radius[somata], np.nan)
    # Where a root stands in for a soma, its first segments are cylinders.
    radii = (
        np.nan_to_num(cells.radius),
        np.nan_to_num(np.where(np.isnan(cells.radius[parents]), cells.radius, cells.radius[parents])),
    )
    surface, volume = (total(size(*radii, steps) * (steps > 0)) for size in (side_area, cone_volume))
    has_radii = (volume > 0) | (length == 0)
    edge = at_edge(trace)
    return {
        "cell": cells.numbers,
        "unit": np.full(len(cells), trace.unit or "unknown"),
        **dict(zip("xyz", as_xyz(cells.positions[somata]).T, strict=True)),
        "length": length,
        "stems": stems.astype(int),
        "tips": total(is_tip).astype(int),
        "branch_points": total(is_fibre & (children > 1)).astype(int),
        **_branching(cells, children),
        "longest_path": most(from_roots(parents, steps)),
        "mean_process": ratio(length, stems),
        "longest_process": most(np.pad(process.astype(float), (0, len(parents) - len(process)))),
        "outgrowth": has_outgrowth(cells).astype(int),
        "soma_radius": soma,
        "soma_area": np.pi * soma**2,
        **_hulls(cells),
        "surface": np.where(has_radii, surface, np.nan),
        "volume": np.where(has_radii, volume, np.nan),
        "touches_edge": np.full(len(cells), np.nan) if edge is None else most(edge[cells.nodes].astype(float)),
        "doubtful": means_by(owner, len(cells), doubtful(trace)[cells.nodes], steps),
    }


def _branching(cells: Cells, children: Indices) -> dict[str, NDArray]:
    """Orders, angles and asymmetries. A section leads from a soma or a branch point to the next, or to a tip."""
    sections = Chains(cells.parents, cells.parents >= 0, children == 1)
    owner, above = cells.owner[sections.last], sections.parent.tolist()
    # For each section: the two highest orders among its children, and the sections and tips of its subtree.
    highest, second, size, tips = ([0] * (len(sections) + 1) for _ in range(4))
    for section in reversed(range(len(sections))):
        parent, order = above[section], highest[section] + (highest[section] == second[section])
        size[section], tips[section] = size[section] + 1, tips[section] or 1
        size[parent], tips[parent] = size[parent] + size[section], tips[parent] + tips[section]
        highest[section] = order
        highest[parent], second[parent] = max(order, highest[parent]), max(min(order, highest[parent]), second[parent])
    orders = np.zeros((2, len(cells)), int)
    np.maximum.at(orders[0], owner, np.array(highest[:-1], int))
    np.maximum.at(orders[1], owner, sections.order)

    pairs = np.flatnonzero((children[sections.first] == 2) & (sections.parent >= 0))
    twins = pairs[np.argsort(sections.first[pairs], kind="stable")].reshape(-1, 2)
    near, moved = sections.last.copy(), cells.steps[sections.nodes] > 0
    np.minimum.at(near, sections.owner[moved], sections.nodes[moved])

    def angles(ends: Indices) -> Array:
        one, other = (cells.positions[ends] - cells.positions[sections.first])[twins.T]
        cosine = ratio((one * other).sum(1), np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1))
        return np.degrees(np.arccos(cosine.clip(-1, 1)))

    def asymmetry(counts: list[int], less: int) -> Array:
        one, other = np.array(counts)[twins.T]
        return np.abs(one - other) / np.maximum(one + other - less, 1)

    at_forks = {
        "local_angle": angles(near),
        "remote_angle": angles(sections.last),
        "partition_asymmetry": asymmetry(size, 0),
        "tip_asymmetry": asymmetry(tips, 2),
    }
    means = {name: means_by(owner[twins[:, 0]], len(cells), values) for name, values in at_forks.items()}
    return {"strahler_order": orders[0], "max_order": orders[1], **means}


def _hulls(cells: Cells) -> dict[str, NDArray]:
    """The convex hull of each cell's fibres: its area as seen along z and, in a stack, its volume."""

    def size(points: Array) -> float:
        try:
            return float(ConvexHull(points).volume) if len(points) > points.shape[1] else 0.0
        except QhullError:  # on one line, or in one plane
            return 0.0

    clouds = [cells.positions[own if np.isnan(cells.radius[own[0]]) else own[1:]] for own in cells.each()]
    return {
        "hull_area": np.array([size(cloud[:, -2:]) for cloud in clouds]),
        "hull_volume": np.array([size(cloud) if cloud.shape[1] == 3 else np.nan for cloud in clouds]),
    }
