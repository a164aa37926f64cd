"""Progress bars, and reports through which whoever started a long piece of work can follow it and stop it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from numpy.typing import NDArray
from tqdm import tqdm

Item = TypeVar("Item")
CHUNK_ROWS = 1000
# A watcher is called with the stage and the share of it that is done. It may raise, to stop the work.
Watcher = Callable[[str, float], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Within the block, this thread's work reports to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(stage: str, share: float = 0.0) -> None:
    """Tell the watcher, if there is one, that this `share` of `stage` is done."""
    if watcher := _watcher.get():
        watcher(stage, share)


def report_each(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """Yield `items`, with a report to the watcher before each."""
    for number, item in enumerate(items):
        report(stage, number / len(items))
        yield item


def progress(items: Sequence[Item], doing: str, unit: str) -> Iterable[Item]:
    """`items`, with a progress bar labelled `doing` if there are several and standard error is a terminal."""
    return tqdm(items, doing, unit=unit, leave=False, disable=True if len(items) < 2 else None)


def open_bar(total: int, doing: str, unit: str, min_total: int = 2) -> tqdm:
    """A progress bar for the caller to update. It shows only on a terminal, and for at least `min_total` steps."""
    return tqdm(desc=doing, total=total, unit=unit, leave=False, disable=True if total < min_total else None)


def iterate_chunks(rows: NDArray, doing: str, unit: str) -> Iterator[NDArray]:
    """Yield `rows`, `CHUNK_ROWS` at a time, so that the memory for working on them does not grow with their number."""
    with open_bar(len(rows), doing, unit, min_total=CHUNK_ROWS + 1) as bar:
        for start in range(0, len(rows), CHUNK_ROWS):
            chunk = rows[start : start + CHUNK_ROWS]
            yield chunk
            bar.update(len(chunk))
