"""The folder in which finished blocks are kept, so that a run can resume."""

import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import DRAFT_PATTERN, atomic

FORMAT_VERSION = 1
BLOCKS_SUFFIX = ".blocks"  # the suffix of the folder
MANIFEST = "blocks.json"  # the file in it that says what the blocks were made from
Arrays = dict[str, NDArray]


class Store:
    """Arrays by name, a file each in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def open(self, about: dict[str, Any], afresh: bool) -> bool:
        """Begin, or resume the work on what `about` describes, and say whether there was any to resume."""
        # The round trip makes the values comparable with those that are read back.
        about = json.loads(json.dumps({"format_version": FORMAT_VERSION} | about))
        file = self.folder / MANIFEST
        if file.exists() and not afresh:
            try:
                stored = dict(json.loads(file.read_bytes()))
            except (ValueError, TypeError):
                stored = {}
            differing = [name.replace("_", " ") for name in about if stored.get(name) != about[name]]
            if differing:
                raise InputError(
                    f"{self.folder} holds blocks from a run that differs in its {differing[0]}."
                    " Pass --overwrite to begin again, or choose another --out."
                )
            return any(self.folder.glob("*.block"))
        self.clear()
        with atomic(file) as draft:
            draft.write_text(json.dumps(about, indent=1))
        return False

    def clear(self) -> None:
        """Remove our files, and the folder too unless it holds others."""
        for pattern in ("*.block", DRAFT_PATTERN, MANIFEST):
            for file in self.folder.glob(pattern):
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def load_or_make(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """The arrays of this `name`, which are made and stored unless they are there, and whole."""
        path = self.folder / f"{name}.block"
        with suppress(FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as stored:
            return dict(np.load(stored))
        arrays = make()
        if not (self.folder / MANIFEST).exists():
            raise InputError(f"{self.folder} is gone, or a worker cannot see it. All machines need the same folders.")
        with atomic(path) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        return arrays
