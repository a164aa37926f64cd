"""The benchmark's rows about measuring."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lightning_tracker as lt
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.geometry.trees import from_roots
from lightning_tracker.io.results import write_results
from lightning_tracker.io.tables import write_nodes
from lightning_tracker.traces import AXON, SOMA
from tools.benchmarks.speed_of_tracing import COMMAND, Row, usage

TRACES, NODES, SIDE = 1000, 5000, 1024


def culture(rng: np.random.Generator, cells: int) -> lt.Trace:
    """`NODES` nodes in so many `cells`, with a branch every 25 nodes on average."""
    index, size = np.arange(NODES), NODES // cells
    first = index // size * size
    starts = (rng.random(NODES) < 0.04) | (index == first + 1)
    parents = np.where(starts, first + (rng.random(NODES) ** 2 * (index - first)).astype(int), index - 1)
    parents[index == first] = -1
    heading = from_roots(parents, rng.normal(0, np.where(starts, 1.0, 0.1)))
    steps = 2 * np.column_stack([np.sin(heading), np.cos(heading)])
    steps[parents < 0] = rng.uniform(0.2, 0.8, (cells, 2)) * SIDE
    points = np.column_stack([from_roots(parents, axis) for axis in steps.T])
    known = Provenance(shape=(SIDE, SIDE), version=lt.__version__, model="drawn")
    sure, kinds = rng.beta(8, 1, NODES), np.where(parents < 0, SOMA, AXON)
    return lt.Trace(points, parents, np.where(parents < 0, 12.0, 1.0), sure, sure, kinds, provenance=known)


def thousand_traces() -> Iterator[Row]:
    """`measure` with all its files and groups: on bare SWC files of one cell, and on all that `trace` leaves of ten."""
    rng = np.random.default_rng(0)
    image = lt.Image(rng.poisson(20, (SIDE, SIDE)))
    write_results(image, culture(rng, 10), Path(), "first")
    rows = [f"{number},{'AB'[number % 2]},{number % 24}" for number in range(TRACES)]
    Path("groups.csv").write_text("\n".join(["file,group,well", *rows]))
    for folder, cells, what in (("bare", 1, "a cell each"), ("whole", 10, "ten cells and a megapixel's overlay each")):
        for number in range(TRACES):
            trace = culture(rng, cells)
            trace.save(f"{folder}/{number}.swc")
            if folder == "whole":
                write_nodes(trace, Path(f"{folder}/{number}.nodes.csv"))
                shutil.copy("first.png", f"{folder}/{number}.png")
        seconds, _, memory = usage(*COMMAND, "measure", folder, "--groups", "groups.csv", "--out", f"{folder}_measures")
        report = Path(f"{folder}_measures/report.html").stat().st_size / 1e6
        measured = f"{seconds:.0f} s, {memory:.0f} MB; a report of {report:.0f} MB"
        yield f"`measure --groups` on {TRACES:,} traces of {NODES:,} nodes, {what}", measured, "", ""
