"""Trace images in the mode auto, whole and in blocks, and print how far the two agree."""

import argparse
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.geometry import Array
from lightning_tracker.tracing.blocks.steps import BLOCK_SIDE
from tools.benchmarks.common import launch, print_markdown, score_points


def sample_points(trace: lt.Trace) -> Array:
    """(n, dims) in pixel widths, eight along each segment."""
    points = np.linspace(trace.segments[:, 0], trace.segments[:, 1], 8)
    return points.reshape(-1, trace.dims) / trace.spacing[-1]


def compare_blocks(path: Path, model: str | None, channel: int | None, side: int) -> list[object]:
    """An image's row: the F1 at 1 px between its two traces, and the trees and loops of each."""
    image = lt.read_image(path, channel)
    whole = lt.trace(image, model=model)
    with patch.object(lazy, "IN_MEMORY", 0), patch.dict(BLOCK_SIDE, {image.dims: side}):
        in_blocks = lt.trace(image, model=model)
    f1 = score_points(sample_points(in_blocks), sample_points(whole))
    trees = f"{len(whole.roots)}, {len(in_blocks.roots)}"
    loops = f"{len(whole.loops)}, {len(in_blocks.loops)}"
    return [path.name, f"{f1:.2f}", trees, loops]


def main() -> None:
    """Print a row for each image."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+", type=Path)
    parser.add_argument("--side", type=int, required=True, help="of a block; a multiple of 64")
    parser.add_argument("--model")
    parser.add_argument("--channel", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lt.TracingWarning)
    rows = (compare_blocks(path, options.model, options.channel, options.side) for path in options.images)
    print_markdown(["Image", "F1 at 1 px", "Trees: whole, in blocks", "Loops"], rows)


if __name__ == "__main__":
    launch(main)
