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
from lightning_tracker.runtime.memory import give_back, tune_memory

SETTINGS = "LIGHTNING_TRACKER_"  # how the names of our environment variables begin
_one_at_a_time = threading.Lock()  # the folder, the warnings and the standard streams belong to the whole process


@dataclass(frozen=True)
class Setting:
    """All about the command's own process that a worker needs, to do as it would. `modules` are the user's."""

    modules: tuple[str, ...] = ()
    folder: str = field(default_factory=os.getcwd)
    version: str = __version__
    environment: tuple[tuple[str, str], ...] = field(
        default_factory=lambda: tuple(item for item in os.environ.items() if item[0].startswith(SETTINGS))
    )
    run: str = field(default_factory=lambda: uuid4().hex)  # files may change between two runs, so nothing is reused


def ignore_interrupts() -> None:
    """A terminal sends one to the command's own workers too, and it is for the command alone to report."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def perform(setting: Setting, do: bytes, item: bytes) -> bytes:
    """The pickled result of `do` on `item`, and our warnings about it. A result of None needs none."""
    if setting.version != __version__:
        raise InputError(f"A worker has lightning_tracker {__version__}, and this is {setting.version}. Install one.")
    if not Path(setting.folder).is_dir():
        raise InputError(
            f"A worker cannot see {setting.folder}. All machines need the same folders, at the same paths."
        )
    with (
        _one_at_a_time,
        contextlib.chdir(setting.folder),
        contextlib.redirect_stderr(io.StringIO()),  # no progress bar is drawn there
    ):
        work = _unpacked(setting, do)
        with warnings.catch_warnings(record=True, action="always") as heard:
            result = work(pickle.loads(item))
        give_back()
    ours = [note for note in heard if result is not None and note.category.__module__.startswith("lightning_tracker.")]
    return pickle.dumps((result, [(str(note.message), note.category) for note in ours]))


@lru_cache(1)
def _unpacked(setting: Setting, do: bytes) -> Callable[[Any], Any]:
    """It is kept, and with it whatever it has loaded."""
    for name in [name for name in os.environ if name.startswith(SETTINGS)]:
        del os.environ[name]
    os.environ.update(setting.environment)
    tune_memory()
    sys.path += [setting.folder] * bool(setting.modules and setting.folder not in sys.path)
    for name in setting.modules:
        try:
            import_module(name)
        except ImportError as error:
            raise InputError(f"--import {name}, on a worker: {error}.") from error
    work: Callable[[Any], Any] = pickle.loads(do)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    return work
