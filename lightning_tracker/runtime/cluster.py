"""Sharing work between the processes of a Dask cluster, on this machine or on many."""

import logging
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeVar

from tqdm import tqdm

from lightning_tracker.errors import InputError, one_line
from lightning_tracker.runtime.worker import Setting, ignore_interrupts, perform

try:
    import dask
    import distributed
except ImportError as error:
    raise InputError('--jobs and --scheduler need an extra. In the checkout, run pip install ".[cluster]".') from error

Item = TypeVar("Item")
Result = TypeVar("Result")
AHEAD = 4000  # tasks that the scheduler knows of at once
PATIENCE = 10  # seconds, for a scheduler to answer
OWN_CLUSTER = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # on one machine, a slow worker is not a lost one
    "distributed.admin.tick.interval": "1s",
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,  # or `tune_memory` misses the tasks' thread
}


@contextmanager
def cluster_of(jobs: int, scheduler: str | None, modules: Sequence[str] = ()) -> Iterator["Cluster"]:
    """The cluster of the `scheduler` at this address, or else one of `jobs` workers that lasts as long as the block."""
    with ExitStack() as stack:
        stack.enter_context(_without_logs())
        if scheduler is None:
            stack.enter_context(dask.config.set(OWN_CLUSTER))
            # On loopback and with keys of its own: whoever can reach a Dask port can run code, other users too.
            options = {"security": True, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
            own = distributed.LocalCluster(
                n_workers=jobs, threads_per_worker=1, silence_logs=logging.CRITICAL, **options
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(own), set_as_default=False))
            client.run(ignore_interrupts)
        else:
            try:
                client = stack.enter_context(distributed.Client(scheduler, timeout=PATIENCE, set_as_default=False))
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler} ({one_line(error, 100)}).") from error
            if not client.nthreads():
                print(f"The scheduler at {scheduler} has no worker yet; waiting for one.", file=sys.stderr)
        yield Cluster(client, Setting(tuple(modules)))


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for what `Cluster.map` goes on to mend, or to report in a line."""
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


class Cluster:
    """The workers behind a Dask `client`, which take on this `setting`."""

    def __init__(self, client: Any, setting: Setting) -> None:
        self._client, self._setting = client, setting

    def map(
        self, do: Callable[[Item], Result], items: Sequence[Item], doing: str, unit: str, lost: Callable[[Item], Result]
    ) -> Iterator[Result]:
        """`do` of each of `items` in their order, each after its warnings, with one progress bar.

        An item whose worker dies goes to another. One that kills worker after worker gives `lost` of it instead.
        """
        packed, numbers, waiting = pickle.dumps(do), {}, iter(range(len(items)))
        suspects: list[int] = []
        finished: dict[int, tuple[Result, list[tuple[str, type[Warning]]]]] = {}
        running, turn, alone = distributed.as_completed(loop=self._client.loop), 0, -1

        def submit(number: int) -> None:
            future = self._client.submit(perform, self._setting, packed, pickle.dumps(items[number]), pure=False)
            numbers[future] = number
            running.add(future)

        with tqdm(
            desc=doing, total=len(items), unit=unit, leave=False, disable=True if len(items) < 2 else None
        ) as bar:
            while turn < len(items):
                for number in islice(waiting, AHEAD - len(numbers)):
                    submit(number)
                if not numbers:  # it may only have waited on the worker that another item killed
                    submit(alone := suspects.pop(0))
                number = numbers.pop(future := next(running))
                try:
                    finished[number] = pickle.loads(future.result())
                except distributed.KilledWorker:
                    if number != alone:
                        suspects.append(number)
                        continue
                    finished[number] = lost(items[number]), []
                except (CancelledError, distributed.comm.CommClosedError) as error:
                    raise OSError("The scheduler is gone. Run this again with --skip-existing to resume.") from error
                bar.update()
                while turn in finished:
                    result, notes = finished.pop(turn)
                    for message, category in notes:
                        warnings.warn(message, category, stacklevel=2)
                    yield result
                    turn += 1
