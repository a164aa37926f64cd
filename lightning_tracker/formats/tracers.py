"""The files of SNT and NeuronJ, as SWC's nodes."""

import gzip
import math
import zlib
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.swc import Node, Tracing
from lightning_tracker.formats.text import read_lines


def read_snt(path: Path) -> Tracing:
    """A `.traces` file. Fitted paths are used where SNT would."""
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        data = path.read_bytes()
        root = ElementTree.fromstring(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data)
        sampling = root.findall("samplespacing")[0].attrib
        voxel = tuple(float(sampling[axis]) for axis in "xyz")
        paths = {element.attrib["id"]: element for element in root.iter("path")}
        chains: dict[str, list[Node]] = {}
        count = 0
        for name, element in paths.items():
            used = paths[element.attrib["fitted"]] if element.get("usefitted") == "true" else element
            for point in used.iter("point") if "fittedversionof" not in element.attrib else ():
                sizes = zip("xyz", voxel, strict=True)
                x, y, z = (float(point.get(f"{axis}d") or float(point.attrib[axis]) * size) for axis, size in sizes)
                kind, radius = int(element.get("swctype", 0)), float(point.get("r", 0))
                chain = chains.setdefault(name, [])
                chain.append(Node(count + 1, kind, x, y, z, radius, count if chain else -1))
                count += 1
        for name, chain in chains.items():
            attributes = paths[name].attrib
            if "startson" in attributes:
                host = chains[paths[attributes["startson"]].get("fittedversionof", attributes["startson"])]
                start = [float(attributes.get(f"start{axis}", getattr(chain[0], axis))) for axis in "xyz"]
                fork = min(host, key=lambda node: math.dist((node.x, node.y, node.z), start))
                chain[0] = chain[0]._replace(parent=fork.id)
    except (ElementTree.ParseError, EOFError, zlib.error, gzip.BadGzipFile, LookupError, ValueError) as error:
        raise InputError(f"{path}: not an SNT traces file, or a damaged one ({error}).") from error
    return Tracing([node for chain in chains.values() for node in chain], voxel, sampling.get("units", ""))


def read_neuronj(path: Path) -> Tracing:
    """An `.ndf` file, in pixels. NeuronJ does not link its tracings, so each is a tree."""
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    if not lines or "NeuronJ" not in lines[0] or "End of NeuronJ" not in lines[-1]:
        raise InputError(f"{path}: not a NeuronJ data file, or a truncated one.")
    nodes: list[Node] = []
    parent = -1
    for start, stop in pairwise(number for number, line in enumerate(lines) if line.startswith("//")):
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
    return Tracing(nodes, unit="px")
