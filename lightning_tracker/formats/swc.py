"""SWC, written strictly and read leniently."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.text import read_lines
from lightning_tracker.geometry import Array, Indices

FORMAT_VERSION = 2  # adds loops; a file without any is still written as format 1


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

    `loops` are pairs of ids: a node that ends a loop, and the junction at the same place.
    """

    nodes: list[Node]
    voxel: tuple[float, ...] = ()
    unit: str = ""
    loops: tuple[tuple[int, int], ...] = ()


def write_swc(
    path: Path,
    positions: Array,
    radius: Array,
    kinds: Indices,
    parents: Indices,
    spacing: tuple[float, ...],
    unit: str,
    loops: Indices,
) -> None:
    """Seven columns, ids from 1. `positions` (n, dims) and `spacing` are `(z,) y, x`; all lengths are in `unit`."""
    lines = [
        f"# lightning_tracker SWC, format {FORMAT_VERSION if len(loops) else 1}",
        f"# unit: {unit or 'unknown'}",
        f"# voxel size: {' '.join(f'{size:.9g}' for size in spacing[::-1])}",
        *(f"# loop: {end + 1} {junction + 1}" for end, junction in loops.tolist()),
        "# id type x y z radius parent",
    ]
    # A thousandth of a pixel, whatever the unit.
    digits = max(3, 3 - int(np.floor(np.log10(min(spacing)))))
    rows = zip(kinds.tolist(), as_xyz(positions).tolist(), radius.tolist(), parents.tolist(), strict=True)
    for node, (kind, place, size, parent) in enumerate(rows):
        numbers = " ".join(f"{value:.{digits}f}" for value in (*place, size))
        lines.append(f"{node + 1} {kind} {numbers} {parent + 1 if parent >= 0 else -1}")
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", "utf-8")


def as_xyz(points: Array) -> Array:
    """`points` (n, dims), which are `(z,) y, x`, as files have them: (n, 3), `x, y, z`."""
    return np.pad(points[:, ::-1], ((0, 0), (0, 3 - points.shape[1])))


def read_swc(path: Path) -> Tracing:
    """An SWC or ESWC file."""
    lines = read_lines(path)
    header = "\n".join(line for line in lines if "#" in line)
    loops = re.findall(r"^# loop: (\d+) (\d+)\s*$", header, re.MULTILINE) if "lightning_tracker SWC" in header else []
    return Tracing(_nodes(path, lines), *_calibration(path, header), tuple((int(a), int(b)) for a, b in loops))


def _nodes(path: Path, lines: list[str]) -> list[Node]:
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
    version = re.search(r"lightning_tracker SWC, format (\d+)", header)
    if version and int(version[1]) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version[1]}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")
    unit = re.search(r"(?:\bunits?\s*[:=]|positions and radii in)\s*([^\s,;\"]+)", header, re.IGNORECASE)
    voxel = re.search(r"voxel (?:size|separation \(x,y,z\)):([\d\s.,e+-]+)", header, re.IGNORECASE)
    sizes = tuple(float(size) for size in re.findall(r"\d+\.?\d*(?:e[+-]?\d+)?", voxel[1])) if voxel else ()
    return sizes if len(sizes) in (2, 3) and all(sizes) else (), unit[1] if unit else ""
