"""What all speed benchmarks share: timing a call, the time and memory of a process, repeats, and the table."""

import contextlib
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from lightning_tracker import InputError
from tools.benchmarks.common import print_markdown

TRACKER = (sys.executable, "-m", "lightning_tracker")
IMPORT_TORCH = (sys.executable, "-c", "import torch")
# Runs a command and prints what it used. A direct child of the benchmark's large process would inherit its peak.
GAUGE = """import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
sys.exit(status)"""


class Row(NamedTuple):
    """A line of the table: `what` was `measured`, `against` which baseline, and the `ratio` of the two."""

    what: str
    measured: str
    against: str = ""
    ratio: str = ""


Part = Callable[[], Iterable[Row]]


class Usage(NamedTuple):
    """Of one process: its `seconds` on the clock, its `cpu_seconds`, and its peak memory."""

    seconds: float
    cpu_seconds: float
    peak_mb: float


def time_call(work: Callable[[], object], repeats: int = 1) -> float:
    """The fewest seconds that `work` takes in so many `repeats`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure_process(*command: object) -> Usage:
    """What one run of `command` uses."""
    done = subprocess.run([sys.executable, "-c", GAUGE, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise InputError(done.stderr.strip().removeprefix("error: ") or f"{command} was killed.")
    seconds, cpu_seconds, peak = map(float, done.stdout.split())
    units_per_mb = 1e6 if sys.platform == "darwin" else 1e3
    return Usage(seconds, cpu_seconds, peak / units_per_mb)


def measure_in_turns(commands: Sequence[Sequence[object]], repeats: int) -> list[tuple[Usage, ...]]:
    """For each of `commands`, what each of its runs uses. They take turns, so that a change in load affects all."""
    rounds = [[measure_process(*command) for command in commands] for _ in range(repeats)]
    return list(zip(*rounds, strict=True))


def read_peak_mb(pid: int) -> float:
    """The peak memory so far of a running process, on Linux."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3


def run_parts(parts: Iterable[Part]) -> None:
    """Print one table with the rows of all `parts`. Each runs in a scratch folder of its own."""

    def measure_rows() -> Iterator[Row]:
        for part in parts:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                yield from part()

    print(f"{platform.platform(terse=True)}, {platform.machine()}, one thread a process\n")
    print_markdown([name.capitalize() for name in Row._fields], measure_rows())
