"""The files of SNT and NeuronJ, as SWC's nodes."""

import gzip
import math
import zlib
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.swc import Node, TraceRecords
from lightning_tracker.formats.text import read_lines

GZIP_MAGIC = b"\x1f\x8b"


def read_snt(path: Path) -> TraceRecords:
    """Read a `.traces` file. Fitted paths are used where SNT would."""
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        data = path.read_bytes()
        root = ElementTree.fromstring(gzip.decompress(data) if data.startswith(GZIP_MAGIC) else data)
        sampling = root.findall("samplespacing")[0].attrib
        voxel = tuple(float(sampling[axis]) for axis in "xyz")
        elements = {element.attrib["id"]: element for element in root.iter("path")}
        chains = _read_snt_paths(elements, voxel)
        _join_snt_paths(elements, chains)
    except (ElementTree.ParseError, EOFError, zlib.error, gzip.BadGzipFile, LookupError, ValueError) as error:
        raise InputError(f"{path}: not an SNT traces file, or a damaged one ({error}).") from error
    return TraceRecords([node for chain in chains.values() for node in chain], voxel, sampling.get("units", ""))


def _read_snt_paths(elements: dict[str, ElementTree.Element], voxel: tuple[float, ...]) -> dict[str, list[Node]]:
    """The nodes of each of SNT's paths, by the path's id. Each chain of nodes begins with a root."""
    chains: dict[str, list[Node]] = {}
    count = 0
    for name, element in elements.items():
        used = elements[element.attrib["fitted"]] if element.get("usefitted") == "true" else element
        if "fittedversionof" in element.attrib:
            continue
        for point in used.iter("point"):
            # `xd` is in physical units; a point without it has only `x`, in voxels.
            sizes = zip("xyz", voxel, strict=True)
            x, y, z = (float(point.get(f"{axis}d") or float(point.attrib[axis]) * size) for axis, size in sizes)
            kind = int(element.get("swctype", 0))
            radius = float(point.get("r", 0))
            chain = chains.setdefault(name, [])
            parent = count if chain else -1
            count += 1
            chain.append(Node(count, kind, x, y, z, radius, parent))
    return chains


def _join_snt_paths(elements: dict[str, ElementTree.Element], chains: dict[str, list[Node]]) -> None:
    """Give the first node of each chain that starts on another the nearest node of that one as its parent."""
    for name, chain in chains.items():
        attributes = elements[name].attrib
        if "startson" not in attributes:
            continue
        parent_name = attributes["startson"]
        parent_chain = chains[elements[parent_name].get("fittedversionof", parent_name)]
        start = [float(attributes.get(f"start{axis}", getattr(chain[0], axis))) for axis in "xyz"]
        fork = min(parent_chain, key=lambda node: math.dist(node.xyz, start))
        chain[0] = chain[0]._replace(parent=fork.id)


def read_neuronj(path: Path) -> TraceRecords:
    """Read an `.ndf` file, in pixels. NeuronJ does not link its tracings, so each is a tree."""
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    if not lines or "NeuronJ" not in lines[0] or "End of NeuronJ" not in lines[-1]:
        raise InputError(f"{path}: not a NeuronJ data file, or a truncated one.")
    nodes: list[Node] = []
    parent = -1
    headings = [number for number, line in enumerate(lines) if line.startswith("//")]
    for start, stop in pairwise(headings):
        if lines[start].startswith("// Tracing"):
            parent = -1
        elif lines[start].startswith("// Segment"):
            try:
                points = np.array(lines[start + 1 : stop], float).reshape(-1, 2)
            except ValueError as error:
                raise InputError(f"{path}: {lines[start][3:]} does not hold pairs of x and y.") from error
            for x, y in points.tolist():
                nodes.append(Node(len(nodes) + 1, 0, x, y, 0, 0, parent))
                parent = len(nodes)
    return TraceRecords(nodes, unit="px")
