"""Trace images in the mode auto, whole and in blocks, and print how far the two agree."""

import argparse
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.tracing.blocks import grid
from tools.benchmarks.common import launch, print_markdown


def compared(path: Path, model: str | None, channel: int | None, side: int) -> list[object]:
    """The F1 at 1 px between the two traces, and the trees and loops of each."""
    image = lt.read_image(path, channel)
    traces = [lt.trace(image, model=model)]
    with patch.object(lazy, "IN_MEMORY", 0), patch.object(grid, "SIDE", {image.dims: side}):
        traces.append(lt.trace(image, model=model))
    whole, blocks = (
        np.linspace(trace.segments[:, 0], trace.segments[:, 1], 8).reshape(-1, image.dims) / trace.spacing[-1]
        for trace in traces
    )
    shares = [(KDTree(one).query(other)[0] < 1).mean() for one, other in ((whole, blocks), (blocks, whole))]
    counts = (", ".join(str(len(getattr(trace, part))) for trace in traces) for part in ("roots", "loops"))
    return [path.name, f"{200 * np.prod(shares) / sum(shares):.2f}", *counts]


def main() -> None:
    """One row an image."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+", type=Path)
    parser.add_argument("--side", type=int, required=True, help="of a block; a multiple of 64")
    parser.add_argument("--model")
    parser.add_argument("--channel", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lt.TracingWarning)
    rows = (compared(path, options.model, options.channel, options.side) for path in options.images)
    print_markdown(["Image", "F1 at 1 px", "Trees: whole, in blocks", "Loops"], rows)


if __name__ == "__main__":
    launch(main)
