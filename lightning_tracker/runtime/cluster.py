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

from lightning_tracker.errors import InputError, format_error
from lightning_tracker.runtime.progress import open_bar
from lightning_tracker.runtime.worker import RunSettings, ignore_interrupts, run_task

try:
    import dask
    import distributed
except ImportError as error:
    raise InputError('--jobs and --scheduler need an extra. In the checkout, run pip install ".[cluster]".') from error

Item = TypeVar("Item")
Result = TypeVar("Result")
MAX_SUBMITTED_TASKS = 4000  # at any one time
CONNECT_TIMEOUT = 10  # seconds, for a scheduler to answer
LOCAL_CLUSTER_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # on one machine, a slow worker is not a lost one
    "distributed.admin.tick.interval": "1s",
    # With several arenas, `tune_memory` would not reach the thread that runs the tasks.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


@contextmanager
def open_cluster(jobs: int, scheduler: str | None, modules: Sequence[str] = ()) -> Iterator["Cluster"]:
    """The cluster of the `scheduler` at this address or, without one, `jobs` local workers for the `with` block.

    Each worker imports the user's `modules`.
    """
    with ExitStack() as stack:
        stack.enter_context(_silence_logs())
        if scheduler is None:
            stack.enter_context(dask.config.set(LOCAL_CLUSTER_CONFIG))
            # Whoever can reach a Dask port can run code, other users too. So it is on loopback, with its own keys.
            options = {"security": True, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
            local = distributed.LocalCluster(
                n_workers=jobs, threads_per_worker=1, silence_logs=logging.CRITICAL, **options
            )
            stack.enter_context(local)
            client = stack.enter_context(distributed.Client(local, set_as_default=False))
            client.run(ignore_interrupts)
        else:
            try:
                client = stack.enter_context(
                    distributed.Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
                )
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler} ({format_error(error, 100)}).") from error
            if not client.nthreads():
                print(f"The scheduler at {scheduler} has no worker yet; waiting for one.", file=sys.stderr)
        yield Cluster(client, RunSettings(tuple(modules)))


@contextmanager
def _silence_logs() -> Iterator[None]:
    """Turn logging off: Dask logs tracebacks for failures that `Cluster.map` retries, or reports in one line."""
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


class Cluster:
    """The workers behind a Dask `client`, which adopt the `settings` of this process."""

    def __init__(self, client: Any, settings: RunSettings) -> None:
        self._client = client
        self._settings = settings

    def map(
        self, do: Callable[[Item], Result], items: Sequence[Item], doing: str, unit: str, lost: Callable[[Item], Result]
    ) -> Iterator[Result]:
        """Yield `do(item)` for each of `items` in order, each after its warnings, with a bar labelled `doing`.

        An item whose worker dies goes to another. One that kills worker after worker gives `lost(item)` instead.
        """
        pickled_do = pickle.dumps(do)
        unsubmitted = iter(range(len(items)))
        running = distributed.as_completed(loop=self._client.loop)
        index_of: dict[Any, int] = {}  # for each running future
        finished: dict[int, tuple[Result, list[tuple[str, type[Warning]]]]] = {}
        # An item whose workers died may only have been queued behind the one that killed them, so it is retried alone.
        to_retry: list[int] = []
        running_alone = None
        next_index = 0

        def submit(index: int) -> None:
            future = self._client.submit(run_task, self._settings, pickled_do, pickle.dumps(items[index]), pure=False)
            index_of[future] = index
            running.add(future)

        with open_bar(len(items), doing, unit) as bar:
            while next_index < len(items):
                for index in islice(unsubmitted, MAX_SUBMITTED_TASKS - len(index_of)):
                    submit(index)
                if not index_of:
                    running_alone = to_retry.pop(0)
                    submit(running_alone)
                future = next(running)
                index = index_of.pop(future)
                try:
                    finished[index] = pickle.loads(future.result())
                except distributed.KilledWorker:
                    if index != running_alone:
                        to_retry.append(index)
                        continue
                    finished[index] = lost(items[index]), []
                except (CancelledError, distributed.comm.CommClosedError) as error:
                    raise OSError("The scheduler is gone. Run this again with --skip-existing to resume.") from error
                bar.update()
                while next_index in finished:
                    result, caught = finished.pop(next_index)
                    for message, category in caught:
                        warnings.warn(message, category, stacklevel=2)
                    yield result
                    next_index += 1
