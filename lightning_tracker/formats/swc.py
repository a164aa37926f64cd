"""SWC, written strictly and read leniently."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.formats.text import read_lines
from lightning_tracker.geometry import Array

FORMAT_VERSION = 2  # format 2 adds loops; a file without any is still written as format 1
SIGNATURE = "lightning_tracker SWC"
MAX_TITLE_LINES = 3  # lines before the first node that are neither nodes nor comments


class Node(NamedTuple):
    """One line of an SWC file. `parent` is another's `id`, or negative for a root."""

    id: float
    kind: float
    x: float
    y: float
    z: float
    radius: float
    parent: float

    @property
    def xyz(self) -> tuple[float, float, float]:
        """Its position."""
        return self.x, self.y, self.z


class TraceRecords(NamedTuple):
    """The contents of a trace file, in the file's own ids and unit.

    Attributes:
        nodes: in any order; `Node`s, or an array (n, 7) of their fields.
        voxel: its size, `x, y(, z)`, if the file states it.
        unit: as the file spells it, if it does.
        loops: pairs of ids: a node that ends a loop, and the junction at the same place.
        cells: pairs of a root's id and its tree's number.
        edges: the ids of the nodes at which the edge of a region cut the trace.
    """

    nodes: list[Node] | Array
    voxel: tuple[float, ...] = ()
    unit: str = ""
    loops: Sequence[Sequence[int]] = ()
    cells: Sequence[Sequence[int]] = ()
    edges: Sequence[int] = ()
    provenance: Provenance = Provenance()


def write_swc(path: Path, tracing: TraceRecords) -> None:
    """Write the seven columns, under a header with all else that is known."""
    lines = [
        f"# {SIGNATURE}, format {FORMAT_VERSION if len(tracing.loops) else 1}",
        f"# unit: {tracing.unit or 'unknown'}",
        f"# voxel size: {' '.join(f'{size:.9g}' for size in tracing.voxel)}",
        *tracing.provenance.lines(path.parent),
        *(f"# loop: {end} {junction}" for end, junction in tracing.loops),
        *(f"# cell: {root} {number}" for root, number in tracing.cells),
        *(f"# edge: {node}" for node in tracing.edges),
        "# id type x y z radius parent",
    ]
    # Coordinates are written to a thousandth of a pixel, whatever the unit.
    digits = max(3, 3 - int(np.floor(np.log10(min(tracing.voxel)))))
    row_format = "%d %d " + f"%.{digits}f " * 4 + "%d"
    lines += [row_format % tuple(node) for node in np.asarray(tracing.nodes).tolist()]
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", "utf-8")


def as_xyz(points: Array) -> Array:
    """`points` (n, dims), which are `(z,) y, x`, as files have them: (n, 3), `x, y, z`."""
    return np.pad(points[:, ::-1], ((0, 0), (0, 3 - points.shape[1])))


def read_swc(path: Path) -> TraceRecords:
    """Read an SWC or ESWC file."""
    lines = read_lines(path)
    header = "\n".join(line for line in lines if "#" in line)
    nodes = _parse_nodes(path, lines)
    _check_version(path, header)
    voxel, unit = _parse_calibration(header)
    if SIGNATURE not in header:
        return TraceRecords(nodes, voxel, unit)

    def find_ids(name: str, count: int) -> list[list[int]]:
        """The `count` numbers of each header line such as `# name: 57 12`."""
        found = re.findall(rf"^# {name}:((?: \d+){{{count}}})\s*$", header, re.MULTILINE)
        return [[int(number) for number in numbers.split()] for numbers in found]

    return TraceRecords(
        nodes,
        voxel,
        unit,
        loops=find_ids("loop", 2),
        cells=find_ids("cell", 2),
        edges=[node for (node,) in find_ids("edge", 1)],
        provenance=Provenance.parse(header, path.parent),
    )


def read_provenance(path: Path) -> Provenance:
    """The provenance in a file's header, without reading its nodes. It is empty if the file is not ours."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = "".join(takewhile(lambda line: line[0] == "#", file))
    except OSError:  # `read_swc` reports that, if the nodes are needed
        return Provenance()
    return Provenance.parse(header if SIGNATURE in header else "", path.parent)


def _parse_nodes(path: Path, lines: list[str]) -> list[Node] | Array:
    """The nodes in `lines`. A plain table is read at once; anything else line by line, which is ten times slower."""
    if any(line[:1].isdigit() for line in lines):
        with suppress(ValueError):
            table = np.loadtxt(lines, usecols=range(7), ndmin=2)
            if np.isfinite(table).all():
                return table
    return _parse_line_by_line(path, lines)


def _parse_line_by_line(path: Path, lines: list[str]) -> list[Node]:
    nodes: list[Node] = []
    titles: list[str] = []
    for number, line in enumerate(lines, 1):
        text = line.split("#")[0].replace('"', " ").strip(" \t,;")
        if not text:
            continue
        node = _parse_node(text)
        if node and np.isfinite(node._replace(radius=0)).all():
            nodes.append(node)
        elif nodes or text[0].isdigit() or len(titles) >= MAX_TITLE_LINES:
            raise InputError(
                f"{path}, line {number}: expected id, type, x, y, z, radius and parent, not {text[:60]!r}."
            )
        else:
            titles.append(text)
    if not nodes and (titles or not any(line.lstrip().startswith("#") for line in lines)):
        raise InputError(f"{path} holds no SWC nodes.")
    return nodes


def _parse_node(text: str) -> Node | None:
    """The node on one line, or None if the line does not begin with seven numbers."""
    cells = re.split(r"[\s;]+", text)
    # If spaces or semicolons separate the columns, a comma within one is a decimal mark.
    cells = [cell.strip(",").replace(",", ".") for cell in cells]
    if len(cells) < 7:
        cells = re.split(r"\s*,\s*", text)
    try:
        return Node(*map(float, cells[:7]))
    except (TypeError, ValueError):
        return None


def _check_version(path: Path, header: str) -> None:
    version = re.search(rf"{SIGNATURE}, format (\d+)", header)
    if version and int(version[1]) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version[1]}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")


def _parse_calibration(header: str) -> tuple[tuple[float, ...], str]:
    """The voxel size, `x, y(, z)`, and the unit, from our own header or SNT's. Each is empty if it is not stated."""
    unit = re.search(r"(?:\bunits?\s*[:=]|positions and radii in)\s*([^\s,;\"]+)", header, re.IGNORECASE)
    voxel = re.search(r"voxel (?:size|separation \(x,y,z\)):([\d\s.,e+-]+)", header, re.IGNORECASE)
    sizes = tuple(float(size) for size in re.findall(r"\d+\.?\d*(?:e[+-]?\d+)?", voxel[1])) if voxel else ()
    if len(sizes) not in (2, 3) or not all(sizes):
        sizes = ()
    return sizes, unit[1] if unit else ""
