"""Reading a `Trace` from our files and from other programs'."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from lightning_tracker.errors import InputError, format_point
from lightning_tracker.formats.naming import sort_by_name
from lightning_tracker.formats.neurolucida import read_neurolucida
from lightning_tracker.formats.swc import TraceRecords, read_swc
from lightning_tracker.formats.tracers import read_neuronj, read_snt
from lightning_tracker.formats.units import microns
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.traces import SOMA, Trace

TRACE_SUFFIXES = (".swc", ".eswc", ".traces", ".ndf", ".asc")
READERS = {".traces": read_snt, ".ndf": read_neuronj, ".asc": read_neurolucida}
MAX_COORDINATE = 1e12  # also of a radius, in any unit; a metre is 1e9 nm
# A trace that is to be resampled, as for scoring, may have at most these lengths in pixels.
MAX_STEP_LENGTH = 100_000  # between two nodes
MAX_TOTAL_LENGTH = 5_000_000
ID, KIND, X, Y, Z, RADIUS, PARENT = range(7)  # the columns of SWC


def read_trace(path: str | Path) -> Trace:
    """Read an SWC or ESWC file, SNT's `.traces`, NeuronJ's `.ndf` or Neurolucida's `.asc`. It is flat if every z is 0.

    Confidence, entropy, belonging and the missed share have no place in SWC. They are read from `<stem>.nodes.csv`.
    """
    path = Path(path)
    reader = READERS.get(path.suffix.lower(), read_swc)
    trace = _build_trace(path, reader(path))
    if reader is read_swc:
        _add_node_table(trace, path.with_suffix(".nodes.csv"))
    return trace


def list_traces(folder: Path) -> list[Path]:
    """The traces in `folder`, in the order of `sort_by_name`. An `.asc` file beside its SWC conversion is left out."""
    files = sort_by_name(file for file in folder.iterdir() if file.suffix.lower() in TRACE_SUFFIXES)
    converted = {file.stem for file in files if file.suffix.lower() == ".swc"}
    return [file for file in files if file.suffix.lower() != ".asc" or file.stem not in converted]


def expand_traces(path: Path) -> list[Path]:
    """The traces in a folder, or else `path` itself. Hidden files are left out."""
    if not path.is_dir():
        return [path]
    if found := [file for file in list_traces(path) if file.name[0] != "."]:
        return found
    raise InputError(f"{path}: there are no traces in this folder. These are read: {' '.join(TRACE_SUFFIXES)}.")


def check_size(path: Path, trace: Trace, points: Array) -> None:
    """Refuse the `trace` from `path` if it is too long to be sampled. `points` are its nodes in pixels."""
    steps = np.linalg.norm(points - points[trace.parents], axis=1)
    steps[trace.parents < 0] = 0
    if steps.max(initial=0) > MAX_STEP_LENGTH:
        node = steps.argmax()
        middle = np.median(trace.positions, axis=0)
        stray = max(trace.positions[[node, trace.parents[node]]], key=lambda end: float(np.abs(end - middle).max()))
        raise InputError(
            f"{path}: the node at {format_point(stray[-2:])} is {steps.max():.3g} pixels from the next,"
            f" and the limit is {MAX_STEP_LENGTH:,}. Correct or delete that node, or check the file's unit."
        )
    if steps.sum() > MAX_TOTAL_LENGTH:
        raise InputError(
            f"{path} is {steps.sum():.3g} pixels long, and the limit is {MAX_TOTAL_LENGTH:,}."
            " Split it, or check its unit."
        )


def write_swc(trace: Trace, path: Path) -> None:
    """An earlier name of `Trace.save`."""
    trace.save(path)


def _build_trace(path: Path, tracing: TraceRecords) -> Trace:
    """The `tracing` from `path` as a `Trace`: in pixels, and with each node after its parent."""
    table = np.asarray(tracing.nodes, float).reshape(-1, 7)
    is_too_far = (np.abs(table[:, [X, Y, Z, RADIUS]]) > MAX_COORDINATE).any(1)
    if is_too_far.any():
        node_id = table[is_too_far.argmax(), ID]
        raise InputError(
            f"{path}: node {node_id:.0f} has a coordinate or a radius beyond {MAX_COORDINATE:g}. Correct it."
        )
    parents = _find_parent_rows(path, table[:, ID], table[:, PARENT])
    order = _sort_parents_first(path, table[:, ID], parents)
    new_rows = np.full(len(table) + 1, -1)  # the extra entry keeps a root's parent at −1
    new_rows[order] = np.arange(len(order))
    table = table[order]
    parents = new_rows[parents[order]]
    row_of = dict(zip(table[:, ID].tolist(), range(len(table)), strict=True))
    loops = _find_loop_rows(path, tracing, table, parents, row_of)

    dims = 3 if table[:, Z].any() else 2
    voxel = np.array([*tracing.voxel, 1, 1, 1][:dims][::-1], float)
    unit_size = microns(tracing.unit)
    unit = ""
    if unit_size:
        unit = "um"
    elif re.fullmatch("px|pixels?|voxels?", tracing.unit.lower()):
        unit = "px"
    kinds = table[:, KIND].astype(int)
    if len(table) > 3 and (kinds == SOMA).all() and (parents >= 0).any():  # some tracers give every node the type 1
        kinds[:] = 0
    xyz = table[:, X : X + dims]
    return Trace(
        xyz[:, ::-1] / voxel,
        parents,
        np.nan_to_num(table[:, RADIUS]) / voxel[-1],
        kinds=kinds,
        stops={row_of[node_id]: "edge" for node_id in tracing.edges if node_id in row_of},
        loops=loops,
        spacing=tuple((voxel * (unit_size or 1)).tolist()),
        unit=unit,
        numbered={row_of[node_id]: number for node_id, number in tracing.cells if node_id in row_of},
        provenance=tracing.provenance,
    )


def _find_loop_rows(
    path: Path, tracing: TraceRecords, table: Array, parents: Indices, row_of: dict[float, int]
) -> Indices:
    """The loops of `tracing` as pairs of rows of `table`: an end, and the junction at the same place."""
    has_children = np.bincount(parents + 1, minlength=len(table) + 1)[1:] > 0
    loops = {}
    for end_id, junction_id in tracing.loops:
        end = row_of.get(end_id, -1)
        junction = row_of.get(junction_id, -1)
        coincide = end >= 0 and junction >= 0 and (table[end, [X, Y, Z]] == table[junction, [X, Y, Z]]).all()
        if not coincide or end == junction or has_children[end]:
            raise InputError(
                f"{path}: the line '# loop: {end_id} {junction_id}' does not name an end and another node at its place."
                " If the nodes were edited or renumbered, correct or delete that line."
            )
        loops[end] = junction
    return np.array(list(loops.items()), int)


def _find_parent_rows(path: Path, ids: Array, parent_ids: Array) -> Indices:
    """The row of each node's parent, or −1."""
    sorted_ids, rows, counts = np.unique(ids, return_index=True, return_counts=True)
    duplicates = sorted_ids[counts > 1]
    if len(duplicates):
        raise InputError(f"{path}: two nodes have the id {duplicates[0]:.0f}.")
    # A parent of 0 marks a root too, unless it is the id of another node.
    is_root = (parent_ids < 0) | ((parent_ids == 0) & ((ids == 0) | (0 not in sorted_ids)))
    parents = rows[np.searchsorted(sorted_ids, parent_ids).clip(max=len(sorted_ids) - 1)]
    orphans = np.flatnonzero(~is_root & (ids[parents] != parent_ids))
    if len(orphans):
        row = orphans[0]
        raise InputError(f"{path}: node {ids[row]:.0f} names the parent {parent_ids[row]:.0f}, which is missing.")
    return np.where(is_root, -1, parents)


def _sort_parents_first(path: Path, ids: Array, parents: Indices) -> Indices:
    """An order of the rows in which each comes after its parent: the file's own, if that is one."""
    if (parents < np.arange(len(parents))).all():
        return np.arange(len(parents))
    children = defaultdict(list)
    for row, parent in enumerate(parents.tolist()):
        children[parent].append(row)
    order = []
    stack = children[-1][::-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]][::-1]
    if len(order) < len(parents):
        unreached = min(set(range(len(parents))) - set(order))
        # That node may only hang from the cycle. Going up as many times as there are nodes ends within it.
        for _ in parents:
            unreached = parents[unreached]
        raise InputError(f"{path}: node {ids[unreached]:.0f} is its own ancestor, so the parents form a cycle.")
    return np.array(order)


def _add_node_table(trace: Trace, path: Path) -> None:
    """Give `trace` the values in the node table at `path`, if that exists and still has the same nodes."""
    if not path.is_file() or not len(trace):
        return
    with suppress(ValueError):  # an edited table; the SWC file stands on its own
        text = path.read_text("utf-8-sig").strip() + "\n"
        # Empty cells become NaN. Neighbouring ones share a comma, so it takes two passes.
        text = text.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
        header, *rows = text.splitlines()
        titles = header.split(",")
        names = [name for name in ("confidence", "entropy", "belonging", "missed") if name in titles]
        if len(rows) == len(trace):
            columns = [titles.index(name) for name in ("x", *names)]
            x, *values = np.loadtxt(rows, delimiter=",", usecols=columns, ndmin=2).T
            if np.allclose(x, trace.positions[:, -1], atol=2e-3):
                for name, column in zip(names, values, strict=True):
                    setattr(trace, name, column.copy())
