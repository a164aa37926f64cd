"""Reading a `Trace` from our files and from other programs'."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.source import microns
from lightning_tracker.formats.swc import Node, read_swc
from lightning_tracker.formats.tracers import read_neuronj, read_snt
from lightning_tracker.traces import SOMA, Trace

TRACE_SUFFIXES = (".swc", ".eswc", ".traces", ".ndf")
READERS = {".traces": read_snt, ".ndf": read_neuronj}


def read_trace(path: str | Path) -> Trace:
    """Read an SWC or ESWC file, SNT's `.traces` or NeuronJ's `.ndf`. It is flat if every z is 0.

    Confidence, entropy and belonging have no place in SWC, and are read from `<stem>.nodes.csv` if it is there.
    """
    path = Path(path)
    reader = READERS.get(path.suffix.lower(), read_swc)
    trace = _assemble(path, *reader(path))
    if reader is read_swc:
        _add_node_table(trace, path.with_suffix(".nodes.csv"))
    return trace


def _assemble(
    path: Path, nodes: list[Node], voxel: tuple[float, ...], unit: str, loops: tuple[tuple[int, int], ...] = ()
) -> Trace:
    ids, wanted = [node.id for node in nodes], [node.parent for node in nodes]
    index: dict[float, int] = {}
    for row, name in enumerate(ids):
        if index.setdefault(name, row) != row:
            raise InputError(f"{path}: two nodes have the id {name:.0f}.")
    parents, children = [], defaultdict(list)
    for row, (name, parent) in enumerate(zip(ids, wanted, strict=True)):
        is_root = parent < 0 or (parent == 0 and (name == 0 or 0 not in index))
        if not is_root and parent not in index:
            raise InputError(f"{path}: node {name:.0f} names the parent {parent:.0f}, which is missing.")
        parents.append(-1 if is_root else index[parent])
        children[parents[-1]].append(row)
    order = list(range(len(nodes)))
    if any(parent >= row for row, parent in enumerate(parents)):
        order, stack = [], children[-1][::-1]
        while stack:
            order.append(stack.pop())
            stack += children[order[-1]][::-1]
    if len(order) < len(nodes):
        lost = min(set(range(len(nodes))) - set(order))
        for _ in nodes:  # that node may only hang from the cycle
            lost = parents[lost]
        raise InputError(f"{path}: node {ids[lost]:.0f} is its own ancestor, so the parents form a cycle.")

    for pair in loops:
        end, junction = (index.get(name, -1) for name in pair)
        if min(end, junction) < 0 or end == junction or children[end] or nodes[end][2:5] != nodes[junction][2:5]:
            raise InputError(
                f"{path}: the line '# loop: {pair[0]} {pair[1]}' does not name an end and another node at its place."
                " If the nodes were edited or renumbered, correct or delete that line."
            )

    place = {old: new for new, old in enumerate(order)} | {-1: -1}
    ordered, factor = [nodes[row] for row in order], microns(unit)
    dims = 3 if any(node.z for node in nodes) else 2
    size = np.array([*voxel, 1, 1, 1][:dims][::-1], float)
    kinds = np.array([node.kind for node in ordered], int)
    if len(nodes) > 3 and (kinds == SOMA).all():  # some tracers give every node the type 1
        kinds[:] = 0
    return Trace(
        np.array([(node.z, node.y, node.x)[-dims:] for node in ordered]).reshape(-1, dims) / size,
        np.array([place[parents[row]] for row in order], int),
        np.nan_to_num([node.radius for node in ordered]) / size[-1],
        kinds=kinds,
        loops=np.array([[place[index[name]] for name in pair] for pair in dict(loops).items()], int),
        spacing=tuple((size * (factor or 1)).tolist()),
        unit="um" if factor else "px" if re.fullmatch("px|pixels?|voxels?", unit.lower()) else "",
    )


def _add_node_table(trace: Trace, path: Path) -> None:
    if not path.is_file() or not len(trace):
        return
    try:
        table = np.genfromtxt(path, delimiter=",", names=True, ndmin=1, encoding="utf-8-sig")
        if len(table) == len(trace) and np.allclose(table["x"], trace.positions[:, -1], atol=2e-3):
            for name in {"confidence", "entropy", "belonging"}.intersection(table.dtype.names or ()):
                setattr(trace, name, table[name].copy())
    except (ValueError, IndexError):  # an edited table; the SWC file stands on its own
        return
