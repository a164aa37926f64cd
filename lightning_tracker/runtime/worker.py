"""What happens on a worker of a cluster. Dask's scheduler imports this too, so it imports little itself."""

import contextlib
import io
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import uuid4

from lightning_tracker import __version__
from lightning_tracker.errors import InputError
from lightning_tracker.runtime.memory import release_free_memory, tune_memory

ENVIRONMENT_PREFIX = "LIGHTNING_TRACKER_"
# Tasks run one at a time, because the working folder, the warnings and the standard streams are process-wide.
_task_lock = threading.Lock()


@dataclass(frozen=True)
class RunSettings:
    """What a worker needs to behave as the command's own process would.

    Attributes:
        modules: the user's, to import.
        folder: the working folder.
        version: of this package, which must be the worker's too.
        environment: the package's environment variables.
        run_id: keeps a worker from reusing what it loaded for an earlier run, since files may have changed.
    """

    modules: tuple[str, ...] = ()
    folder: str = field(default_factory=os.getcwd)
    version: str = __version__
    environment: tuple[tuple[str, str], ...] = field(
        default_factory=lambda: tuple(item for item in os.environ.items() if item[0].startswith(ENVIRONMENT_PREFIX))
    )
    run_id: str = field(default_factory=lambda: uuid4().hex)


def ignore_interrupts() -> None:
    """Ignore Ctrl-C. A terminal sends it to local workers too, but only the command should report it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run_task(settings: RunSettings, do: bytes, item: bytes) -> bytes:
    """Call the pickled function `do` on the pickled `item`. Returns a pickle of the result and the package's warnings.

    The warnings are dropped if the result is None, by which a task hands its item back to be done again.
    """
    if settings.version != __version__:
        raise InputError(f"A worker has lightning_tracker {__version__}, and this is {settings.version}. Install one.")
    if not Path(settings.folder).is_dir():
        raise InputError(
            f"A worker cannot see {settings.folder}. All machines need the same folders, at the same paths."
        )
    with (
        _task_lock,
        contextlib.chdir(settings.folder),
        contextlib.redirect_stderr(io.StringIO()),  # a worker draws no progress bar
    ):
        function = _load_function(settings, do)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = function(pickle.loads(item))
        release_free_memory()
    if result is None:
        return pickle.dumps((None, []))
    ours = [warning for warning in caught if warning.category.__module__.startswith("lightning_tracker.")]
    return pickle.dumps((result, [(str(warning.message), warning.category) for warning in ours]))


@lru_cache(1)
def _load_function(settings: RunSettings, do: bytes) -> Callable[[Any], Any]:
    """Adopt `settings` and unpickle `do`. The function is cached, and with it whatever it loads, such as a model."""
    for name in [name for name in os.environ if name.startswith(ENVIRONMENT_PREFIX)]:
        del os.environ[name]
    os.environ.update(settings.environment)
    tune_memory()
    if settings.modules and settings.folder not in sys.path:
        sys.path.append(settings.folder)
    for name in settings.modules:
        try:
            import_module(name)
        except ImportError as error:
            raise InputError(f"--import {name}, on a worker: {error}.") from error
    function: Callable[[Any], Any] = pickle.loads(do)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    return function
