"""The files of SNT and NeuronJ, as rows of SWC's seven columns."""

import gzip
import zlib
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.geometry import Array
from lightning_tracker.io.text import read_lines


def read_snt(path: Path) -> tuple[Array, tuple[float, ...], str]:
    """The rows, the voxel size `x, y, z` and the unit of a `.traces` file. Fitted paths are used where SNT would."""
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    try:
        data = path.read_bytes()
        root = ElementTree.fromstring(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data)
        sampling = root.findall("samplespacing")[0].attrib
        voxel = tuple(float(sampling[axis]) for axis in "xyz")
        paths = {element.attrib["id"]: element for element in root.iter("path")}
        tables: dict[str, Array] = {}
        count = 0
        for name, element in paths.items():
            used = paths[element.attrib["fitted"]] if element.get("usefitted") == "true" else element
            rows = [
                [
                    *(float(p.get(f"{a}d") or float(p.attrib[a]) * size) for a, size in zip("xyz", voxel, strict=True)),
                    float(p.get("r", 0)),
                ]
                for p in used.iter("point")
            ]
            if rows and "fittedversionof" not in element.attrib:
                ids = count + 1 + np.arange(len(rows))
                tables[name] = np.column_stack([ids, np.full(len(ids), int(element.get("swctype", 0))), rows, ids - 1])
                tables[name][0, 6], count = -1, count + len(rows)
        for name, table in tables.items():
            attributes = paths[name].attrib
            if "startson" in attributes:
                host = tables[paths[attributes["startson"]].get("fittedversionof", attributes["startson"])]
                start = [
                    float(attributes.get(f"start{axis}", own)) for axis, own in zip("xyz", table[0, 2:5], strict=True)
                ]
                table[0, 6] = host[np.linalg.norm(host[:, 2:5] - start, axis=1).argmin(), 0]
    except (ElementTree.ParseError, EOFError, zlib.error, gzip.BadGzipFile, LookupError, ValueError) as error:
        raise InputError(f"{path}: not an SNT traces file, or a damaged one ({error}).") from error
    return np.vstack([np.empty((0, 7)), *tables.values()]), voxel, sampling.get("units", "")


def read_neuronj(path: Path) -> Array:
    """The rows of an `.ndf` file, in pixels. NeuronJ does not link its tracings, so each is a tree."""
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    if not lines or "NeuronJ" not in lines[0] or "End of NeuronJ" not in lines[-1]:
        raise InputError(f"{path}: not a NeuronJ data file, or a truncated one.")
    rows: list[list[float]] = []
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
                rows.append([len(rows) + 1, 0, x, y, 0, 0, parent])
                parent = len(rows)
    return np.array(rows).reshape(-1, 7)
