"""Measure speed and memory side by side with their baselines, and print a table. Needs the `benchmark` extra."""

import argparse
from functools import partial
from pathlib import Path

from tools.benchmarks.common import launch
from tools.benchmarks.speed import correcting, em, measuring, scaling, tracing, training
from tools.benchmarks.speed.harness import Part, run_parts

PARTS: dict[str, Part] = {
    "recipes": training.time_recipes,
    "share": training.time_networks,
    "sb3": training.time_against_sb3,
    "ranks": training.time_ranks,
    "axon": tracing.time_one_axon,
    "seeds": tracing.time_many_seeds,
    "batch": scaling.time_batches,
    "workers": scaling.time_two_workers,
    "volume": scaling.time_sparse_volumes,
    "start": tracing.time_start_up,
    "growth": tracing.time_growth,
    "dense": tracing.time_dense_stack,
    "large": tracing.time_large_files,
    "measure": measuring.time_measuring,
    "correct": correcting.time_corrections,
    "window": correcting.time_window,
}


def absolute_path(text: str) -> Path:
    """A path that still holds in the parts' scratch folders."""
    return Path(text).absolute()


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser("python -m tools.benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "em"], help="by default all; em only with --em")
    parser.add_argument(
        "--axon", nargs=2, type=absolute_path, metavar=("IMAGE", "SWC"), help="a real axon, in place of a drawn one"
    )
    parser.add_argument("--stacks", nargs="+", type=absolute_path, default=[], help="for batch, in place of drawn ones")
    parser.add_argument("--seeds", type=absolute_path, metavar="FILE", help="for those stacks, with {stem}")
    parser.add_argument(
        "--em", nargs=2, type=absolute_path, metavar=("IMAGE", "LABELS"), help="an EM volume, and labels to proofread"
    )
    parser.add_argument("--em-side", type=int, default=250, metavar="N", help="of the cube that is made of it")
    options = parser.parse_args()

    parts = PARTS | {
        "axon": partial(tracing.time_one_axon, options.axon),
        "batch": partial(scaling.time_batches, options.stacks, options.seeds),
    }
    if options.em:
        image, labels = options.em
        parts["em"] = partial(em.time_commands, image, labels, options.em_side)
    elif "em" in (options.only or ()):
        parser.error("the part em needs --em IMAGE LABELS")
    run_parts(parts[name] for name in options.only or parts)


if __name__ == "__main__":
    launch(main)
