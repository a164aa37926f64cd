"""What the tools share: tables, running `fit`, and errors in one line."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from lightning_tracker import InputError

AGENT_ALONE = ("--model.companions.crops", 0, "--model.companions.graphs", 0)  # without the survey and the linker


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (
            f"{cell:.3g}"
            if isinstance(cell, float) and abs(cell) < 100
            else f"{cell:,.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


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
    """Run a tool's `main`."""
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
