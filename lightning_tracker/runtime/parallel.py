"""Sharing many small jobs between a machine's cores."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

from lightning_tracker.runtime.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
MAX_WORKERS = 4
MIN_ITEMS_PER_WORKER = 16


def map_on_cores(do: Callable[[Item], Result], items: Sequence[Item], unit: str) -> Iterator[Result]:
    """Yield `do(item)` for each of `items` in order, with a progress bar.

    Only Linux gets workers. Elsewhere forking is unsafe, and a spawned process would run the caller's script again.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    workers = min(cores, MAX_WORKERS, len(items) // MIN_ITEMS_PER_WORKER)
    if workers < 2:
        yield from map(do, progress(items, f"{unit}s", unit))
        return
    # The workers ignore Ctrl-C, so that only this process reports it.
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("fork"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        results = pool.map(do, items)
        yield from (next(results) for _ in progress(items, f"{unit}s", unit))
    except BrokenExecutor as error:
        raise OSError("a worker was killed, perhaps for lack of memory. Give fewer files at once.") from error
    finally:
        pool.shutdown(cancel_futures=True)
