"""Progress bars, and reports through which whoever started a long piece of work can follow it and stop it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from numpy.typing import NDArray
from tqdm import tqdm

Item = TypeVar("Item")
PIECE = 1000
Watcher = Callable[[str, float], None]  # is told the stage and the share of it that is done; it may raise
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
    """Tell the watcher, if there is one."""
    if watcher := _watcher.get():
        watcher(stage, share)


def reported(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """`items`, with a report before each."""
    for number, item in enumerate(items):
        report(stage, number / len(items))
        yield item


def progress(items: Sequence[Item], doing: str, unit: str) -> Iterable[Item]:
    """`items`, with a progress bar if there are several and someone is watching."""
    return tqdm(items, doing, unit=unit, leave=False, disable=True if len(items) < 2 else None)


def in_pieces(rows: NDArray, doing: str, unit: str) -> Iterator[NDArray]:
    """`rows`, `PIECE` at a time, so that the memory for working on them does not grow with their number."""
    with tqdm(desc=doing, total=len(rows), unit=unit, leave=False, disable=True if len(rows) <= PIECE else None) as bar:
        for start in range(0, len(rows), PIECE):
            yield (piece := rows[start : start + PIECE])
            bar.update(len(piece))
