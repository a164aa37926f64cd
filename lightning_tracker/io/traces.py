"""Reading a `Trace` from our files and from other programs'."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from lightning_tracker.errors import InputError, position
from lightning_tracker.formats.naming import by_name
from lightning_tracker.formats.neurolucida import read_neurolucida
from lightning_tracker.formats.swc import Tracing, read_swc
from lightning_tracker.formats.tracers import read_neuronj, read_snt
from lightning_tracker.formats.units import microns
from lightning_tracker.geometry import Array, Indices
from lightning_tracker.traces import SOMA, Trace

TRACE_SUFFIXES = (".swc", ".eswc", ".traces", ".ndf", ".asc")
READERS = {".traces": read_snt, ".ndf": read_neuronj, ".asc": read_neurolucida}
FARTHEST = 1e12  # a coordinate or a radius in any unit; a metre is 1e9 nm
LONGEST_STEP, LONGEST = 100_000, 5_000_000  # in pixels, between two nodes and in all, of a trace that is sampled


def read_trace(path: str | Path) -> Trace:
    """Read an SWC or ESWC file, SNT's `.traces`, NeuronJ's `.ndf` or Neurolucida's `.asc`. It is flat if every z is 0.

    Confidence, entropy and belonging have no place in SWC, and are read from `<stem>.nodes.csv` if it is there.
    """
    path = Path(path)
    reader = READERS.get(path.suffix.lower(), read_swc)
    trace = _assemble(path, reader(path))
    if reader is read_swc:
        _add_node_table(trace, path.with_suffix(".nodes.csv"))
    return trace


def trace_files(folder: Path) -> list[Path]:
    """The traces in `folder`, `by_name`. An `.asc` file beside the SWC file that it was converted to is left out."""
    files = by_name(file for file in folder.iterdir() if file.suffix.lower() in TRACE_SUFFIXES)
    converted = {file.stem for file in files if file.suffix.lower() == ".swc"}
    return [file for file in files if file.suffix.lower() != ".asc" or file.stem not in converted]


def traces_in(path: Path) -> list[Path]:
    """The traces in a folder, or else `path` itself. Hidden files are left out."""
    if not path.is_dir():
        return [path]
    if found := [file for file in trace_files(path) if file.name[0] != "."]:
        return found
    raise InputError(f"{path}: there are no traces in this folder. These are read: {' '.join(TRACE_SUFFIXES)}.")


def check_size(path: Path, trace: Trace, points: Array) -> None:
    """Refuse the `trace` from `path` if it is too long to be sampled. `points` are its nodes in pixels."""
    steps = np.linalg.norm(points - points[trace.parents], axis=1) * (trace.parents >= 0)
    if steps.max(initial=0) > LONGEST_STEP:
        ends = trace.positions[[steps.argmax(), trace.parents[steps.argmax()]]]
        stray = max(ends, key=lambda end: float(np.abs(end - np.median(trace.positions, axis=0)).max()))
        raise InputError(
            f"{path}: the node at {position(stray[-2:])} is {steps.max():.3g} pixels from the next, and the limit is"
            f" {LONGEST_STEP:,}. Correct or delete that node, or check the file's unit."
        )
    if steps.sum() > LONGEST:
        raise InputError(
            f"{path} is {steps.sum():.3g} pixels long, and the limit is {LONGEST:,}. Split it, or check its unit."
        )


def write_swc(trace: Trace, path: Path) -> None:
    """An earlier name of `Trace.save`."""
    trace.save(path)


def _assemble(path: Path, tracing: Tracing) -> Trace:
    table = np.asarray(tracing.nodes, float).reshape(-1, 7)
    for name in table[(np.abs(table[:, 2:6]) > FARTHEST).any(1), 0]:
        raise InputError(f"{path}: node {name:.0f} has a coordinate or a radius beyond {FARTHEST:g}. Correct it.")
    parents = _parents(path, table[:, 0], table[:, 6])
    order = _parents_first(path, table[:, 0], parents)
    place = np.full(len(table) + 1, -1)
    place[order] = np.arange(len(order))
    table, parents = table[order], place[parents[order]]
    index = dict(zip(table[:, 0].tolist(), range(len(table)), strict=True))

    has_children = np.bincount(parents + 1, minlength=len(table) + 1)[1:] > 0
    loops = {}
    for pair in tracing.loops:
        end, junction = (index.get(name, -1) for name in pair)
        is_apart = min(end, junction) < 0 or (table[end, 2:5] != table[junction, 2:5]).any()
        if is_apart or end == junction or has_children[end]:
            raise InputError(
                f"{path}: the line '# loop: {pair[0]} {pair[1]}' does not name an end and another node at its place."
                " If the nodes were edited or renumbered, correct or delete that line."
            )
        loops[end] = junction

    factor, dims = microns(tracing.unit), 3 if table[:, 4].any() else 2
    size = np.array([*tracing.voxel, 1, 1, 1][:dims][::-1], float)
    kinds = table[:, 1].astype(int)
    if len(table) > 3 and (kinds == SOMA).all() and (parents >= 0).any():  # some tracers give every node the type 1
        kinds[:] = 0
    return Trace(
        table[:, 4:1:-1][:, -dims:] / size,
        parents,
        np.nan_to_num(table[:, 5]) / size[-1],
        kinds=kinds,
        stops={index[name]: "edge" for name in tracing.edges if name in index},
        loops=np.array(list(loops.items()), int),
        spacing=tuple((size * (factor or 1)).tolist()),
        unit="um" if factor else "px" if re.fullmatch("px|pixels?|voxels?", tracing.unit.lower()) else "",
        numbered={index[name]: number for name, number in tracing.cells if name in index},
        provenance=tracing.provenance,
    )


def _parents(path: Path, ids: Array, wanted: Array) -> Indices:
    """The row of each node's parent, or −1."""
    names, rows, counts = np.unique(ids, return_index=True, return_counts=True)
    for name in names[counts > 1]:
        raise InputError(f"{path}: two nodes have the id {name:.0f}.")
    is_root = (wanted < 0) | ((wanted == 0) & ((ids == 0) | (0 not in names)))
    parents = rows[np.searchsorted(names, wanted).clip(max=len(names) - 1)]
    for row in np.flatnonzero(~is_root & (ids[parents] != wanted)):
        raise InputError(f"{path}: node {ids[row]:.0f} names the parent {wanted[row]:.0f}, which is missing.")
    return np.where(is_root, -1, parents)


def _parents_first(path: Path, ids: Array, parents: Indices) -> Indices:
    """An order of the rows in which each comes after its parent: the file's own, if that is one."""
    if (parents < np.arange(len(parents))).all():
        return np.arange(len(parents))
    children = defaultdict(list)
    for row, parent in enumerate(parents.tolist()):
        children[parent].append(row)
    order, stack = [], children[-1][::-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]][::-1]
    if len(order) < len(parents):
        lost = min(set(range(len(parents))) - set(order))
        for _ in parents:  # that node may only hang from the cycle
            lost = parents[lost]
        raise InputError(f"{path}: node {ids[lost]:.0f} is its own ancestor, so the parents form a cycle.")
    return np.array(order)


def _add_node_table(trace: Trace, path: Path) -> None:
    if not path.is_file() or not len(trace):
        return
    with suppress(ValueError):  # an edited table; the SWC file stands on its own
        text = path.read_text("utf-8-sig").strip() + "\n"
        header, *rows = text.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n").splitlines()
        titles = header.split(",")
        names = [name for name in ("confidence", "entropy", "belonging") if name in titles]
        if len(rows) == len(trace):
            columns = [titles.index(name) for name in ("x", *names)]
            x, *values = np.loadtxt(rows, delimiter=",", usecols=columns, ndmin=2).T
            if np.allclose(x, trace.positions[:, -1], atol=2e-3):
                for name, column in zip(names, values, strict=True):
                    setattr(trace, name, column.copy())
