"""From the `trainer` section of a config to the arguments of a `Trainer` that suits the project's modules."""

from pathlib import Path
from typing import Any

from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.plugins.io import CheckpointIO

from lightning_tracker.errors import InputError, check_within
from lightning_tracker.training.checkpoints import AtomicCheckpoints, run_checkpoints
from lightning_tracker.training.trainable import Trainable

MIXED_PRECISIONS = ("16", "16-mixed", "bf16", "bf16-mixed")


def hand_to_module(given: Any, model: Trainable) -> dict[str, Any]:
    """Give `model` the trainer's clipping and precision, which it applies itself; return the arguments to unset."""
    if given.accumulate_grad_batches != 1:
        raise InputError("trainer.accumulate_grad_batches is not supported. Raise model.minibatch or data.batch_size.")
    if given.check_val_every_n_epoch is not None:
        check_within(1, check_val_every_n_epoch=given.check_val_every_n_epoch)
    if given.gradient_clip_algorithm not in (None, "norm"):
        raise InputError("Gradients are clipped by their norm. Leave trainer.gradient_clip_algorithm away.")
    if given.gradient_clip_val is not None:
        check_within(0, gradient_clip_val=given.gradient_clip_val)
        model.max_grad_norm = given.gradient_clip_val or float("inf")
    # Lightning's autocast would round positions to several pixels, and the policy's ratio away from 1.
    if str(given.precision) in MIXED_PRECISIONS:
        model.mixed_precision = True
    elif str(given.precision) not in ("None", "32", "32-true"):
        raise InputError(f"trainer.precision {given.precision} is not supported. Choose 32 or bf16-mixed.")
    return {"gradient_clip_val": None, "precision": None}


def choose_accelerator(asked: Any) -> Any:
    """On a Mac, `auto` is the CPU. MPS has never been tried, and a rollout is thousands of small operations."""
    return "cpu" if asked == "auto" and MPSAccelerator.is_available() else asked


def run_file_arguments(given: Any, folder: Path, monitor: tuple[str, str] | None) -> dict[str, Any]:
    """The user's callbacks and plugins, a progress bar, and with a `monitor` the checkpoints in `folder`."""
    callbacks = as_list(given.callbacks)
    plugins = as_list(given.plugins)
    if monitor and given.enable_checkpointing is not False:
        alone = not any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        callbacks += run_checkpoints(folder, *monitor, alone)
    has_progress_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if given.enable_progress_bar is not False and not has_progress_bar:
        callbacks.append(TQDMProgressBar())
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(AtomicCheckpoints())
    return {"default_root_dir": folder, "callbacks": callbacks, "plugins": plugins}


def as_list(things: Any) -> list[Any]:
    """A new list of `things`, which may be none, one or a list, as wherever Lightning takes several."""
    if isinstance(things, list):
        return list(things)
    return [things] if things else []
