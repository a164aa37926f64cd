"""The rows about measuring."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lightning_tracker as lt
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.geometry.trees import sum_from_roots
from lightning_tracker.io.results import write_results
from lightning_tracker.io.tables import write_nodes
from lightning_tracker.traces import AXON, SOMA
from tools.benchmarks.speed.harness import TRACKER, Row, measure_process

TRACE_COUNT = 1000
NODE_COUNT = 5000  # of each trace
IMAGE_SIDE = 1024  # pixels


def make_culture(rng: np.random.Generator, cells: int) -> lt.Trace:
    """`NODE_COUNT` nodes in so many `cells`, with a branch every 25 nodes on average."""
    index = np.arange(NODE_COUNT)
    cell_size = NODE_COUNT // cells
    root = index // cell_size * cell_size
    starts_branch = (rng.random(NODE_COUNT) < 0.04) | (index == root + 1)
    earlier_node = root + (rng.random(NODE_COUNT) ** 2 * (index - root)).astype(int)
    parents = np.where(starts_branch, earlier_node, index - 1)
    is_root = index == root
    parents[is_root] = -1
    heading = sum_from_roots(parents, rng.normal(0, np.where(starts_branch, 1.0, 0.1)))
    steps = 2 * np.column_stack([np.sin(heading), np.cos(heading)])
    steps[is_root] = rng.uniform(0.2, 0.8, (cells, 2)) * IMAGE_SIDE
    points = np.column_stack([sum_from_roots(parents, axis) for axis in steps.T])
    radius = np.where(is_root, 12.0, 1.0)
    confidence = rng.beta(8, 1, NODE_COUNT)
    kinds = np.where(is_root, SOMA, AXON)
    provenance = Provenance(shape=(IMAGE_SIDE, IMAGE_SIDE), version=lt.__version__, model="drawn")
    return lt.Trace(points, parents, radius, confidence, confidence, kinds, provenance=provenance)


def time_measuring() -> Iterator[Row]:
    """`measure` with all its files and groups: on bare SWC files of one cell, and on all that `trace` leaves of ten."""
    rng = np.random.default_rng(0)
    image = lt.Image(rng.poisson(20, (IMAGE_SIDE, IMAGE_SIDE)))
    write_results(image, make_culture(rng, 10), Path(), "first")
    rows = [f"{number},{'AB'[number % 2]},{number % 24}" for number in range(TRACE_COUNT)]
    Path("groups.csv").write_text("\n".join(["file,group,well", *rows]))
    for folder, cells, what in (("bare", 1, "a cell each"), ("whole", 10, "ten cells and a megapixel's overlay each")):
        for number in range(TRACE_COUNT):
            trace = make_culture(rng, cells)
            trace.save(f"{folder}/{number}.swc")
            if folder == "whole":
                write_nodes(trace, Path(f"{folder}/{number}.nodes.csv"))
                shutil.copy("first.png", f"{folder}/{number}.png")
        used = measure_process(*TRACKER, "measure", folder, "--groups", "groups.csv", "--out", f"{folder}_measures")
        report_mb = Path(f"{folder}_measures/report.html").stat().st_size / 1e6
        yield Row(
            f"`measure --groups` on {TRACE_COUNT:,} traces of {NODE_COUNT:,} nodes, {what}",
            f"{used.seconds:.0f} s, {used.peak_mb:.0f} MB; a report of {report_mb:.0f} MB",
        )
