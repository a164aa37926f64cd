"""A background thread that does its tasks in order, reports progress and can be cancelled."""

import threading
import warnings
from collections import deque
from collections.abc import Callable

from qtpy.QtCore import QObject, Signal

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.runtime.progress import watched_by

Task = Callable[[], None]


class Cancelled(BaseException):
    """Raised within a task. It is no `Exception`, so that no reader takes it for a fault in its file."""


class Worker(QObject):
    """Runs tasks on a thread of its own. Its signals arrive in the interface's thread."""

    progressed = Signal(str, float)
    finished = Signal(list, bool)  # the messages for the user, and whether the task failed
    _posted = Signal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._tasks: deque[tuple[str, Task]] = deque()
        self._lock = threading.Lock()
        self._cancelled = threading.Event()
        self._thread: threading.Thread | None = None
        self._posted.connect(self._call)

    @property
    def is_busy(self) -> bool:
        """Whether a task is running or waiting."""
        return self._thread is not None

    @property
    def has_waiting(self) -> bool:
        """Whether a task is yet to begin."""
        return bool(self._tasks)

    def submit(self, task: Task, replaces: str = "") -> None:
        """Do `task` after the others. If the last waiting task has the same tag in `replaces`, it is dropped."""
        with self._lock:
            if replaces and self._tasks and self._tasks[-1][0] == replaces:
                self._tasks.pop()
            self._tasks.append((replaces, task))
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="lightning_tracker")
                self._thread.start()

    def post(self, call: Task) -> None:
        """From a task: have the interface's thread do `call`."""
        self._posted.emit(call)

    def cancel(self, wait: bool = False) -> None:
        """Drop the waiting tasks, and stop the running one at its next report."""
        with self._lock:
            self._tasks.clear()
            self._cancelled.set()
            thread = self._thread
        if wait and thread:
            thread.join()

    def _call(self, call: Task) -> None:
        call()

    def _on_progress(self, stage: str, share: float) -> None:
        if self._cancelled.is_set():
            raise Cancelled
        self.progressed.emit(stage, share)

    def _run(self) -> None:
        while True:
            with self._lock:
                # The task for which this thread was started may have been cancelled since.
                task = self._tasks.popleft()[1] if self._tasks else lambda: None
                self._cancelled.clear()
            outcome = self._run_task(task)
            with self._lock:
                is_last = not self._tasks
                if is_last:
                    self._thread = None
                self.finished.emit(*outcome)
            if is_last:
                return

    def _run_task(self, task: Task) -> tuple[list[str], bool]:
        """Run `task`. Returns its distinct warnings and any error as messages, and whether it failed."""
        failure = ""
        with warnings.catch_warnings(record=True) as caught, watched_by(self._on_progress):
            warnings.simplefilter("always", TracingWarning)
            try:
                task()
            except Cancelled:
                failure = "Cancelled."
            except (InputError, OSError, MemoryError) as error:
                failure = str(error) or "Out of memory."
            except Exception as error:
                failure = f"That failed, and nothing was changed: {error!r}"
                self.post(lambda error=error: _raise(error))  # type: ignore[misc]
        notes = [str(warning.message) for warning in caught if issubclass(warning.category, TracingWarning)]
        messages = list(dict.fromkeys(notes))
        if failure:
            messages.append(failure)
        return messages, bool(failure)


def _raise(error: Exception) -> None:
    """Raise `error` in the interface's thread, where napari shows its traceback."""
    raise error
