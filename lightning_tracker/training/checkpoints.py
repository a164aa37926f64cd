"""A run's `best.ckpt` and `last.ckpt`."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.models import read_model_file


class RunCheckpoint(ModelCheckpoint):
    """One of the two. `last.ckpt` needs its own, because `save_last` only saves along with a new best.

    Args:
        folder: the run's.
        filename: without the suffix.
        alone: whether the user has no `ModelCheckpoint`, whose state would need the same key.
    """

    def __init__(self, folder: Path, filename: str, alone: bool, **kwargs: Any) -> None:
        super().__init__(folder, filename, enable_version_counter=False, **kwargs)
        self.alone = alone

    @property
    def state_key(self) -> str:
        """That of a plain `ModelCheckpoint` if it is free, since stored checkpoints have that."""
        key = super().state_key
        return key.replace(type(self).__qualname__, "ModelCheckpoint") if self.alone else key

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The state names another run's files, which are not ours to replace."""


class BestCheckpoint(RunCheckpoint):
    """`best.ckpt`, by the figure `monitor`. A resumed run starts with a copy of the earlier run's."""

    def __init__(self, folder: Path, alone: bool, monitor: str, mode: str) -> None:
        super().__init__(folder, "best", alone, monitor=monitor, mode=mode)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Take over the best so far, which lies beside the checkpoint or where its state says."""
        if (state := self._state_in(checkpoint)) is None:
            return
        own = Path(str(self.dirpath), "best.ckpt")
        for path in (Path(str(trainer.ckpt_path)).with_name(own.name), Path(state["best_model_path"])):
            if (score := self._score_of(path, state)) is not None:
                if trainer.is_global_zero:
                    with atomic(own) as draft:
                        shutil.copyfile(path, draft)
                self.best_model_path = self.kth_best_model_path = str(own)
                self.best_model_score = self.kth_value = self.best_k_models[str(own)] = score
                return
        warnings.warn(
            f"the earlier best.ckpt, with a {self.monitor} of {state['best_model_score']:.4g}, is not beside"
            f" {trainer.ckpt_path}. This run's will be the best from here on, and may be worse.",
            TracingWarning,
            stacklevel=2,
        )

    def _state_in(self, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
        for state in checkpoint.get("callbacks", {}).values():
            if state.get("monitor") == self.monitor and Path(state.get("best_model_path", "")).name == "best.ckpt":
                return state
        return None

    def _score_of(self, path: Path, resumed: dict[str, Any]) -> Tensor | None:
        """The score of the checkpoint at `path`, if it is the best of the run whose state is `resumed`."""
        try:
            state = self._state_in(read_model_file(path))
        except InputError:
            return None
        if state and any(state[key] == resumed[key] for key in ("best_model_score", "dirpath")):
            return state["best_model_score"]
        return None


def checkpoints(folder: Path, monitor: str, mode: str, alone: bool) -> list[RunCheckpoint]:
    """Both callbacks. The best comes first, so that the last one's state knows of it."""
    last = RunCheckpoint(folder, "last", alone, save_on_train_epoch_end=True)
    return [BestCheckpoint(folder, alone, monitor, mode), last]


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes beside the old checkpoint and then renames, so that neither a kill nor a full disk can spoil it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write `checkpoint` to `path`."""
        try:
            with atomic(Path(path)) as draft, draft.open("wb") as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch's zip writer turns a failed write into a RuntimeError
            raise OSError(f"{path} could not be written; is the disk full? Earlier checkpoints are intact.") from error
