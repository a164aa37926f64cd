"""Letting whoever started a long piece of work hear how it goes, and stop it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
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
