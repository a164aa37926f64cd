"""Trace a folder of labelled images (images/, labels/, perhaps seeds/) and print the scores of each and their mean."""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.io.labels import pair_files
from lightning_tracker.io.references import read_reference, read_trees
from lightning_tracker.io.seeds import read_seeds
from lightning_tracker.io.traces import TRACE_SUFFIXES
from lightning_tracker.metrics import CentrelineScore, score_centreline, score_diadem, score_wiring
from lightning_tracker.metrics.calibration import auroc, calibration_error
from lightning_tracker.metrics.centreline import distance_to
from lightning_tracker.tracing.api import is_dark
from lightning_tracker.tracing.context import agent_for
from tools.benchmarks.common import launch, print_markdown
from tools.benchmarks.views import VIEWS, View

TOLERANCE = 3.0  # pixels


class Traced(NamedTuple):
    """A `trace`, its `score`, and the CPU `seconds` that it took."""

    trace: lt.Trace
    score: CentrelineScore
    seconds: float


def add_protocol(parser: argparse.ArgumentParser) -> None:
    """The options that say how a folder is traced."""
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", help="by default the bundled axon model")
    parser.add_argument("--mode", choices=["follow", "tree", "auto"])
    parser.add_argument("--seeds", help="in the folder, such as seeds/{stem}.root.csv")
    parser.add_argument("--project", action="store_true")
    parser.add_argument("--rooted", action="store_true", help="leave out the trace that runs on behind a label's root")
    parser.add_argument("--sensitivity", type=float, default=0.5)
    parser.add_argument("--prune", type=float, default=0, help="in pixels")
    parser.add_argument("--from-above", action="store_true", help="trace a stack in 3D, but score without z")
    parser.add_argument("--channel", type=int)
    parser.add_argument("--nuclei", type=int, metavar="CHANNEL")


def score_image(
    path: Path,
    label: Path,
    model: str | None,
    options: argparse.Namespace,
    view: View = VIEWS["plain"],
    tolerance: float = TOLERANCE,
) -> Traced:
    """Trace one image in one `view`, and score the result."""
    image = lt.read_image(path, options.channel)
    seeds = None
    if options.seeds:
        seeds = read_seeds(options.folder / options.seeds.replace("{stem}", stem_of(path)), image)
    if options.project:
        image = image.projected(is_dark(image, np.empty(0), "auto"))
    agent = agent_for(model, image.dims)
    nuclei = None if options.nuclei is None else view.of(lt.read_image(path, options.nuclei).projected())
    seen, clicks, start = view.of(image), None if seeds is None else view.clicks(image, seeds), time.process_time()
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        trace = lt.trace(seen, clicks, mode=options.mode, model=agent, sensitivity=options.sensitivity, nuclei=nuclei)
    seconds, trace, roots = time.process_time() - start, view.undo(image, trace), None
    trace = trace.pruned(options.prune * trace.spacing[-1]) if options.prune else trace
    if options.rooted:
        reference = read_trees(label, trace, options.from_above)[1]
        roots = reference.points[reference.roots]
    return Traced(trace, score_centreline(*read_reference(label, trace, options.from_above), tolerance, roots), seconds)


def judged_nodes(trace: lt.Trace, reference: lt.Trace, rooted: bool) -> tuple[Mask, Mask]:
    """Which nodes of `trace` are scored, and which lie on the reference's tree whose root is nearest their own."""
    roots, belongs = reference.points[reference.roots], np.zeros(len(trace), bool)
    meant = KDTree(roots).query(trace.points[trace.roots])[1][trace.trees]
    for tree in np.unique(meant):
        segments = reference.only(np.flatnonzero(reference.trees == tree)).segments
        belongs[meant == tree] = distance_to(trace.points[meant == tree], segments) <= TOLERANCE
    behind = KDTree(roots).query(reference.points[KDTree(reference.points).query(trace.points)[1]])[0] < 2
    return np.isfinite(trace.belonging) & ~(rooted & behind & ~belongs), belongs


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_protocol(parser)
    parser.add_argument("--only", default="*", help="a pattern for the images' names")
    parser.add_argument(
        "--views", type=int, default=1, choices=range(1, len(VIEWS) + 1), help=f"how many of: {', '.join(VIEWS)}"
    )
    parser.add_argument("--view", choices=VIEWS, help="this one alone; the last four add artefacts")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE, help="in pixels")
    parser.add_argument(
        "--wiring", action="store_true", help="also score routes, forks and belonging; labels are trees"
    )
    parser.add_argument("--counts", help="JSON files with `junctions` and `loops`, such as graphs/{stem}.json")
    options = parser.parse_args()
    pairs = [p for p in pair_files(options.folder / "images", options.folder / "labels") if p[0].match(options.only)]
    if not pairs:
        raise lt.InputError(f"No image's name matches {options.only}.")
    if options.wiring and any(label.suffix.lower() not in TRACE_SUFFIXES for _, label in pairs):
        raise lt.InputError("--wiring needs traces for labels; a mask does not say what is connected.")
    rows, nodes = [], []
    for path, label in pairs:
        figures: list[list[float]] = []
        for view in [VIEWS[options.view]] if options.view else list(VIEWS.values())[: options.views]:
            trace, score, seconds = score_image(path, label, options.model, options, view, options.tolerance)
            figures.append([*score, seconds])
            if options.wiring:
                ours, truth = read_trees(label, trace)
                scored, belongs = judged_nodes(ours, truth, options.rooted)
                nodes.append(np.column_stack([ours.belonging, belongs])[scored])
                ours = ours.only(np.flatnonzero(scored | np.isnan(ours.belonging)))
                figures[-1] += [*score_wiring(ours, truth)[:2], score_diadem(ours, truth)]
            if options.counts:
                true = json.loads((options.folder / options.counts.replace("{stem}", stem_of(path))).read_text())
                pairs_of_counts = (trace.branch_points, len(true["junctions"])), (trace.loops, true["loops"])
                figures[-1] += [100 * abs(len(found) / count - 1) for found, count in pairs_of_counts]
        rows.append([*np.nanmean(figures, axis=0).tolist(), min(row[2] for row in figures)])
    header = [
        "image",
        *CentrelineScore._fields,
        "seconds",
        *["routes", "forks", "diadem"] * options.wiring,
        *["junctions off, %", "loops off, %"] * bool(options.counts),
        "worst view",
    ]
    names = [*(stem_of(path) for path, _ in pairs), "mean"]
    table = zip(names, [*rows, np.nanmean(rows, axis=0).tolist()], strict=True)
    print_markdown(header, ([name, *row] for name, row in table))
    if nodes and len(pooled := np.vstack(nodes)):
        _print_calibration(pooled[:, 0], pooled[:, 1] > 0)


def _print_calibration(belonging: Array, belongs: Mask) -> None:
    print(f"\n{belongs.mean():.1%} of the nodes belong. AUROC of belonging {auroc(belonging, belongs):.3f},", end=" ")
    print(f"calibration error {calibration_error(belonging, belongs):.3f}.")


if __name__ == "__main__":
    launch(main)
