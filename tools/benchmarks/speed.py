"""Measure speed and memory side by side with their baselines, and print a table. Needs the `benchmark` extra."""

import argparse
import contextlib
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.benchmarks import (
    speed_of_correcting,
    speed_of_measuring,
    speed_of_scaling,
    speed_of_tracing,
    speed_of_training,
)
from tools.benchmarks.common import launch, print_markdown

PARTS = {
    "recipes": speed_of_training.recipes,
    "share": speed_of_training.network_share,
    "sb3": speed_of_training.against_sb3,
    "ranks": speed_of_training.ranks,
    "axon": speed_of_tracing.one_axon,
    "seeds": speed_of_tracing.many_seeds,
    "batch": speed_of_scaling.batches,
    "workers": speed_of_scaling.two_workers,
    "volume": speed_of_scaling.sparse_volumes,
    "start": speed_of_tracing.start_up,
    "growth": speed_of_tracing.growth,
    "large": speed_of_tracing.large_files,
    "measure": speed_of_measuring.thousand_traces,
    "correct": speed_of_correcting.corrections,
    "window": speed_of_correcting.window,
}


def main() -> None:
    """Run the chosen parts in a scratch folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument(
        "--axon", nargs=2, type=Path, metavar=("IMAGE", "SWC"), help="a real axon, in place of a drawn one"
    )
    parser.add_argument("--stacks", nargs="+", type=Path, default=[], help="real ones, in place of a drawn one")
    parser.add_argument("--seeds", metavar="FILE", help="for those, with {stem}")
    options = parser.parse_args()
    axon = options.axon and [path.resolve() for path in options.axon]
    stacks, seeds = [path.resolve() for path in options.stacks], options.seeds and Path(options.seeds).absolute()
    given = {"axon": (axon,), "batch": (stacks, seeds)}

    def rows() -> Iterator[tuple[str, str, str, str]]:
        for name in options.only:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                yield from PARTS[name](*given.get(name, ()))  # type: ignore[operator]

    print(f"{platform.platform(terse=True)}, {platform.machine()}, one thread a process\n")
    print_markdown(["What", "Measured", "Against", "Ratio"], rows())


if __name__ == "__main__":
    launch(main)
