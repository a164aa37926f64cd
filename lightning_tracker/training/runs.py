"""A run's folder, and what is written there."""

import os
import time
import warnings
from itertools import count
from pathlib import Path
from typing import Any, Literal

import requests
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.atomic import atomic

WandbMode = Literal["auto", "online", "offline", "disabled"]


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


def wandb_host() -> str:
    """The W&B server that the user has chosen."""
    return os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")


def _answers(host: str) -> bool:
    try:
        requests.head(host, timeout=5)
    except requests.RequestException:
        return False
    return True


def wandb_mode(asked: WandbMode) -> str:
    """`online`, `offline` or `disabled`. Online needs a key, because W&B would otherwise prompt for one."""
    mode = os.environ.get("WANDB_MODE", asked) if asked == "auto" else asked
    logged_in = os.environ.get("WANDB_API_KEY") or requests.utils.get_netrc_auth(wandb_host())
    if mode == "online" and not logged_in:
        raise InputError("W&B is to be online, but nobody is logged in. Run `wandb login`, or pass --wandb offline.")
    return ("online" if logged_in else "offline") if mode == "auto" else mode


def loggers(folder: Path, wandb: WandbMode) -> list[Logger]:
    """`metrics.csv` in `folder`, and W&B unless it is disabled."""
    chosen: list[Logger] = [CSVLogger(folder, name="", version="", flush_logs_every_n_steps=20)]
    if (mode := wandb_mode(wandb)) == "online" and not _answers(wandb_host()):
        message = f"{wandb_host()} does not answer, so W&B logs offline. Upload the run later with `wandb sync`."
        warnings.warn(message, TracingWarning, stacklevel=2)
        mode = "offline"
    if mode != "disabled":
        settings = {"quiet": True, "console": "off"}
        project = os.environ.get("WANDB_PROJECT", "lightning_tracker")
        chosen.append(
            WandbLogger(folder.name, folder, project=project, mode=mode, settings=settings, reinit="create_new")
        )
    return chosen


def checkpoints(folder: Path, monitor: str, mode: str) -> list[Callback]:
    """`best.ckpt` and `last.ckpt`. They are two callbacks because `save_last` only saves along with a new best."""
    return [
        ModelCheckpoint(folder, "best", monitor=monitor, mode=mode, enable_version_counter=False),
        ModelCheckpoint(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True),
    ]


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes beside the old checkpoint and then renames, so that neither a kill nor a full disk can spoil it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write `checkpoint` to `path`."""
        try:
            with atomic(Path(path)) as draft, draft.open("wb") as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch's zip writer turns a failed write into a RuntimeError
            raise OSError(f"{path} could not be written; is the disk full? Earlier checkpoints are intact.") from error
