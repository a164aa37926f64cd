"""Trace a folder of labelled images (images/, labels/, perhaps seeds/) and print the scores of each and their mean."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from common import launch, print_markdown

import lightning_tracker as lt
from lightning_tracker.io.batch import stem_of
from lightning_tracker.io.labels import pair_files
from lightning_tracker.io.references import read_reference
from lightning_tracker.io.seeds import read_seeds
from lightning_tracker.metrics import CentrelineScore, score_centreline
from lightning_tracker.tracing.api import choose_agent


def add_protocol(parser: argparse.ArgumentParser) -> None:
    """The options that say how a folder is traced."""
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", help="by default the bundled axon model")
    parser.add_argument("--mode", choices=["follow", "tree", "auto"])
    parser.add_argument("--seeds", help="in the folder, such as seeds/{stem}.root.csv")
    parser.add_argument("--project", action="store_true")
    parser.add_argument("--rooted", action="store_true", help="fibres go on, unlabelled, behind the labels' roots")
    parser.add_argument("--sensitivity", type=float, default=0.5)


def score_image(
    path: Path, label: Path, model: str | None, options: argparse.Namespace
) -> tuple[CentrelineScore, float]:
    """The scores of one image, and the seconds that reading and tracing it took."""
    agent, start = choose_agent(model, 2) if model else None, time.perf_counter()
    image = lt.read_image(path)
    seeds = (
        read_seeds(options.folder / options.seeds.replace("{stem}", stem_of(path)), image) if options.seeds else None
    )
    with warnings.catch_warnings(action="ignore", category=lt.TracingWarning):
        trace = lt.trace(
            image, seeds, mode=options.mode, model=agent, project=options.project, sensitivity=options.sensitivity
        )
    seconds, roots = time.perf_counter() - start, None
    if options.rooted:
        reference = lt.read_trace(label)
        roots = reference.points[reference.roots, -trace.dims :] * trace.spacing / trace.spacing[-1]
    return score_centreline(*read_reference(label, trace), roots=roots), seconds


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_protocol(parser)
    parser.add_argument("--only", default="*", help="a pattern for the images' names")
    options = parser.parse_args()
    pairs = [p for p in pair_files(options.folder / "images", options.folder / "labels") if p[0].match(options.only)]
    if not pairs:
        raise lt.InputError(f"No image's name matches {options.only}.")
    rows = [[*score, seconds] for score, seconds in (score_image(*pair, options.model, options) for pair in pairs)]
    names = [*(stem_of(path) for path, _ in pairs), "mean"]
    table = zip(names, [*rows, np.nanmean(rows, axis=0).tolist()], strict=True)
    print_markdown(["image", *CentrelineScore._fields, "seconds"], ([name, *row] for name, row in table))


if __name__ == "__main__":
    launch(main)
