"""A run's `best.ckpt` and `last.ckpt`."""

import shutil
import warnings
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.models import read_model_file
from lightning_tracker.training.trainable import Trainable


class RunCheckpoint(ModelCheckpoint):
    """Writes one checkpoint of a run. `last.ckpt` needs one to itself: `save_last` only saves along with a new best.

    Args:
        folder: the run's folder.
        filename: without the suffix.
        alone: whether the user has no `ModelCheckpoint`, whose state would need the same key.
    """

    def __init__(self, folder: Path, filename: str, alone: bool, **kwargs: Any) -> None:
        super().__init__(folder, filename, enable_version_counter=False, **kwargs)
        self.alone = alone

    @property
    def state_key(self) -> str:
        """The key of a plain `ModelCheckpoint`, which stored checkpoints use, unless the user's callback needs it."""
        key = super().state_key
        return key.replace(type(self).__qualname__, "ModelCheckpoint") if self.alone else key

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore nothing: the state names another run's files, which are not ours to replace."""


class BestCheckpoint(RunCheckpoint):
    """`best.ckpt`, by the figure `monitor`. A resumed run starts with a copy of the earlier run's."""

    def __init__(self, folder: Path, alone: bool, monitor: str, mode: str) -> None:
        super().__init__(folder, "best", alone, monitor=monitor, mode=mode)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Ask the model for its figure again: a callback may have given it weights that are scored by another."""
        super().setup(trainer, pl_module, stage)
        self.monitor, _ = cast(Trainable, pl_module).monitor

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Take over the best so far, which lies beside the checkpoint or where its state says."""
        self.monitor, _ = cast(Trainable, pl_module).monitor  # the checkpoint's weights may have changed it too
        state = self._state_in(checkpoint)
        if state is None:
            return
        if state["monitor"] != self.monitor:
            warnings.warn(
                f"the earlier best.ckpt was chosen by {state['monitor']}, which cannot be compared with {self.monitor}."
                " It stays where it is, and this run's will be the best from here on.",
                TracingWarning,
                stacklevel=2,
            )
            return
        own = Path(str(self.dirpath), "best.ckpt")
        for path in (Path(str(trainer.ckpt_path)).with_name(own.name), Path(state["best_model_path"])):
            score = self._score_of(path, state)
            if score is None:
                continue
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
        """The state of the callback that wrote the `best.ckpt` of `checkpoint`'s run, by our figure if any did."""
        states = [
            state
            for state in checkpoint.get("callbacks", {}).values()
            if state.get("monitor") and Path(state.get("best_model_path", "")).name == "best.ckpt"
        ]
        return max(states, key=lambda state: state["monitor"] == self.monitor, default=None)

    def _score_of(self, path: Path, resumed: dict[str, Any]) -> Tensor | None:
        """The score of the checkpoint at `path`, if it is the best of the run whose state is `resumed`."""
        try:
            state = self._state_in(read_model_file(path))
        except InputError:
            return None
        if state is None or state["monitor"] != self.monitor:
            return None
        is_same_run = any(state[key] == resumed[key] for key in ("best_model_score", "dirpath"))
        return state["best_model_score"] if is_same_run else None


def run_checkpoints(folder: Path, monitor: str, mode: str, alone: bool) -> list[RunCheckpoint]:
    """The callbacks for `best.ckpt` and `last.ckpt`. The best comes first, so that the last one's state knows of it."""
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
