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

FORMAT_VERSION = 2  # adds loops; a file without any is still written as format 1
SIGNATURE = "lightning_tracker SWC"


class Node(NamedTuple):
    """One line of an SWC file. `parent` is another's `id`, or negative for a root."""

    id: float
    kind: float
    x: float
    y: float
    z: float
    radius: float
    parent: float


class Tracing(NamedTuple):
    """The `nodes` of a file, in any order, and what it says of the `voxel` size, `x, y(, z)`, and of their `unit`.

    `nodes` are `Node`s, or an array (n, 7) of their fields. `loops` are pairs of ids: a node that ends a loop, and the
    junction at the same place. `cells` pair a root's id with its tree's number. `edges` are the ids of the nodes at
    which a region cut the trace.
    """

    nodes: list[Node] | Array
    voxel: tuple[float, ...] = ()
    unit: str = ""
    loops: Sequence[Sequence[int]] = ()
    cells: Sequence[Sequence[int]] = ()
    edges: Sequence[int] = ()
    provenance: Provenance = Provenance()


def write_swc(path: Path, tracing: Tracing) -> None:
    """Seven columns, under a header with all else that is known."""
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
    # A thousandth of a pixel, whatever the unit.
    digits = max(3, 3 - int(np.floor(np.log10(min(tracing.voxel)))))
    layout = "%d %d " + f"%.{digits}f " * 4 + "%d"
    lines += [layout % tuple(node) for node in np.asarray(tracing.nodes).tolist()]
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", "utf-8")


def as_xyz(points: Array) -> Array:
    """`points` (n, dims), which are `(z,) y, x`, as files have them: (n, 3), `x, y, z`."""
    return np.pad(points[:, ::-1], ((0, 0), (0, 3 - points.shape[1])))


def read_swc(path: Path) -> Tracing:
    """An SWC or ESWC file."""
    lines = read_lines(path)
    header = "\n".join(line for line in lines if "#" in line)
    tracing = Tracing(_nodes(path, lines), *_calibration(path, header))
    if SIGNATURE not in header:
        return tracing

    def noted(name: str, count: int) -> list[list[int]]:
        found = re.findall(rf"^# {name}:((?: \d+){{{count}}})\s*$", header, re.MULTILINE)
        return [[int(number) for number in numbers.split()] for numbers in found]

    edges, provenance = [node for (node,) in noted("edge", 1)], Provenance.parse(header, path.parent)
    return tracing._replace(loops=noted("loop", 2), cells=noted("cell", 2), edges=edges, provenance=provenance)


def read_provenance(path: Path) -> Provenance:
    """What a file's header says of its making, without the work of reading its nodes. Nothing, if it is not ours."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            header = "".join(takewhile(lambda line: line[0] == "#", file))
    except OSError:  # whoever reads its nodes will say so
        return Provenance()
    return Provenance.parse(header if SIGNATURE in header else "", path.parent)


def _nodes(path: Path, lines: list[str]) -> list[Node] | Array:
    """A plain table is read at once; anything else line by line, which is ten times slower."""
    if any(line[:1].isdigit() for line in lines):
        with suppress(ValueError):
            table = np.loadtxt(lines, usecols=range(7), ndmin=2)
            if np.isfinite(table).all():
                return table
    return _line_by_line(path, lines)


def _line_by_line(path: Path, lines: list[str]) -> list[Node]:
    nodes: list[Node] = []
    titles: list[str] = []
    for number, line in enumerate(lines, 1):
        text = line.split("#")[0].replace('"', " ").strip(" \t,;")
        if not text:
            continue
        cells = re.split(r"[\s;]+", text)
        # Commas are decimal if something else separates the columns.
        cells = [cell.strip(",").replace(",", ".") for cell in cells] if len(cells) >= 7 else re.split(r"\s*,\s*", text)
        try:
            node = Node(*map(float, cells[:7]))
        except (TypeError, ValueError):
            node = None
        if node and np.isfinite(node._replace(radius=0)).all():
            nodes.append(node)
        elif nodes or text[0].isdigit() or len(titles) > 2:
            raise InputError(
                f"{path}, line {number}: expected id, type, x, y, z, radius and parent, not {text[:60]!r}."
            )
        else:
            titles.append(text)
    if not nodes and (titles or not any(line.lstrip().startswith("#") for line in lines)):
        raise InputError(f"{path} holds no SWC nodes.")
    return nodes


def _calibration(path: Path, header: str) -> tuple[tuple[float, ...], str]:
    """The voxel size, `x, y(, z)`, and the unit, from our own header or SNT's."""
    version = re.search(rf"{SIGNATURE}, format (\d+)", header)
    if version and int(version[1]) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version[1]}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")
    unit = re.search(r"(?:\bunits?\s*[:=]|positions and radii in)\s*([^\s,;\"]+)", header, re.IGNORECASE)
    voxel = re.search(r"voxel (?:size|separation \(x,y,z\)):([\d\s.,e+-]+)", header, re.IGNORECASE)
    sizes = tuple(float(size) for size in re.findall(r"\d+\.?\d*(?:e[+-]?\d+)?", voxel[1])) if voxel else ()
    return sizes if len(sizes) in (2, 3) and all(sizes) else (), unit[1] if unit else ""
