"""Writing a file so that it is either whole or untouched."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

DRAFT_PATTERN = ".*.draft.*"  # matches the temporary files, which a killed process leaves behind


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix, that replaces it if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.draft.{path.name[-100:]}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path, is_ours: Callable[[str], bool]) -> None:
    """Delete the temporary files in `folder` whose final name `is_ours`. No process may still be writing them."""
    for draft in folder.glob(DRAFT_PATTERN):
        if is_ours(draft.name.partition(".draft.")[2]):
            draft.unlink(missing_ok=True)
