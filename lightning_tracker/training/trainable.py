"""What `fit` asks of every LightningModule: starting from weights, resuming, and writing a model file."""

import warnings
from pathlib import Path
from typing import Any, Literal

from lightning import LightningModule

from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.io.models import read_model_file
from lightning_tracker.networks.inference import has_fast_bfloat16


class Trainable(LightningModule):
    """A module that steps its optimisers itself, and whose checkpoints are model files too.

    Attributes:
        kind: the key of its networks in model files. The project's data modules name one as `feeds`.
        monitor: the logged figure that makes a checkpoint the best, and `min` or `max`.
        max_grad_norm: gradients are clipped to this norm.
        mixed_precision: whether the large layers train in bfloat16; `auto` does where the processor has it.
        loaded_from: the weights that it started from.
        overruled: the arguments, by dotted name, that those weights have replaced, with their values now.
    """

    kind: str
    monitor: tuple[str, str]
    max_grad_norm: float
    mixed_precision: bool | Literal["auto"] = "auto"

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.loaded_from: str | Path | None = None
        self.overruled: dict[str, Any] = {}

    def take_weights(self, contents: dict[str, Any], source: str | Path) -> None:
        """Take the networks in the `contents` of the model file or checkpoint `source`."""
        raise NotImplementedError

    def save_weights(self, path: Path) -> None:
        """Write the networks as a model file."""
        raise NotImplementedError

    def load_weights(self, model: str | Path) -> None:
        """Take the networks of a bundled model, model file or checkpoint."""
        self.take_weights(read_model_file(model), model)
        self.loaded_from = model

    def overrule(self, source: str | Path, settings: dict[str, Any]) -> None:
        """Record, and say, that `source` has replaced these `settings`."""
        changed = [name for name, value in settings.items() if (name, value) not in self.overruled.items()]
        if changed:
            names = ", ".join(f"model.{name}" for name in changed)
            message = (
                f"the weights of {source} do not fit {names} as configured. The run uses what they were trained with."
            )
            warnings.warn(message, TracingWarning, stacklevel=2)
        self.overruled |= settings

    def uses_bfloat16(self) -> bool:
        """What `mixed_precision` comes to on this device."""
        return has_fast_bfloat16(self.device) if self.mixed_precision == "auto" else self.mixed_precision

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the checkpoint's networks, and refuse it if any other part, or the optimiser, does not fit."""
        trainer = self._trainer
        source = (trainer and trainer.ckpt_path) or "the checkpoint"
        if source != self.loaded_from:
            self.take_weights(checkpoint, source)
        own_shapes = {name: weight.shape for name, weight in self.state_dict().items()}
        stored_shapes = {name: weight.shape for name, weight in checkpoint["state_dict"].items()}
        differences = own_shapes.items() ^ stored_shapes.items()
        parts = {name.split(".")[0] for name, _ in differences} if self.strict_loading else set()
        if trainer and trainer.state.fn == "fit" and not parts and not self._optimizers_fit(checkpoint):
            parts = {"optimiser"}
        if parts:
            raise InputError(
                f"{source} was trained with another {' and '.join(sorted(parts))} than this config has."
                " Use the config.yaml beside it, or start from its weights alone with --weights."
            )

    def _optimizers_fit(self, checkpoint: dict[str, Any]) -> bool:
        if "optimizer_states" not in checkpoint:
            return False
        optimizers: Any = self.configure_optimizers()
        return all(
            len(optimizer.param_groups[0]["params"]) == len(state["param_groups"][0]["params"])
            for optimizer, state in zip(optimizers, checkpoint["optimizer_states"], strict=False)
        )
