"""What the tools share: tables, an F1 of points, running `fit`, and errors in one line."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from scipy.spatial import KDTree

from lightning_tracker import InputError
from lightning_tracker.geometry import Array

# The options of `fit` that leave the survey and the linker untrained.
AGENT_ALONE = ("--model.supervised_networks.crops", 0, "--model.supervised_networks.graphs", 0)


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |")
    print(f"|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_format_cell, row))} |", flush=True)


def _format_cell(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if abs(cell) < 100 else f"{cell:,.0f}"


def score_points(points: Array, reference: Array) -> float:
    """The F1 in % of two sets of points (n, dims), which match within 1 px."""
    coverage = (KDTree(points).query(reference)[0] < 1).mean()
    precision = (KDTree(reference).query(points)[0] < 1).mean()
    return float(200 * coverage * precision / (coverage + precision))


def fit(config: str, out: Path, *overrides: object) -> float:
    """Run `lightning-tracker fit` quietly, and return the seconds that the whole process took."""
    quiet = ["--wandb", "disabled", "--trainer.enable_progress_bar", "false"]
    command = [sys.executable, "-m", "lightning_tracker", "fit", "--config", config, "--out", out, *quiet, *overrides]
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise InputError(done.stderr.strip().splitlines()[-1].removeprefix("error: "))
    return time.perf_counter() - start


def launch(main: Callable[[], None]) -> None:
    """Run a tool's `main`, and report unusable input in one line."""
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
