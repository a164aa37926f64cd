"""A run's folder."""

import time
from itertools import count
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only


def new_run_folder(root: Path, name: str) -> Path:
    """Make `root/name-date-time`, which no other run has. Only the first rank writes, so only it makes one."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in count(1):
        folder = root / (stem if number == 1 else f"{stem}-{number}")
        try:
            rank_zero_only(folder.mkdir)(parents=True)
        except FileExistsError:
            continue
        break
    return folder
