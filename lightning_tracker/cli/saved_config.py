"""A run's `config.yaml`, which says what the run really used."""

from pathlib import Path
from typing import Any

import yaml
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback

from lightning_tracker.formats.atomic import atomic
from lightning_tracker.training.loggers import wandb_loggers


class SaveConfig(SaveConfigCallback):
    """Writes the whole config into the run's folder, and to W&B."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Save nothing yet: a checkpoint that is restored after this may overrule the config."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save it, once."""
        super().setup(trainer, pl_module, str(trainer.state.fn))

    on_validation_start = on_test_start = on_fit_start

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """The saved config is whole, and starts a run of its own from the beginning."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        config["out"] = config["extends"] = None
        note = ""
        if trainer.state.fn == "fit" and config["ckpt_path"]:
            note = f"# This run was resumed from {config['ckpt_path']!r}.\n"
            config["ckpt_path"] = None
        for name, value in getattr(pl_module, "overruled", {}).items():
            _set_argument(config["model"], name.split("."), value)
        with atomic(Path(trainer.default_root_dir) / "config.yaml") as draft:
            draft.write_text(note + yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")
        for logger in wandb_loggers(trainer):
            logger.log_hyperparams(config)


def _set_argument(section: dict[str, Any], keys: list[str], value: Any) -> None:
    """Set the argument that `keys` lead to. Nothing is added for one that a subclass has fixed in its code."""
    arguments = section.get("init_args", section)
    key, *inner = keys
    if inner and arguments.get(key):
        _set_argument(arguments[key], inner, value)
    elif not inner and key in arguments:
        arguments[key] = value
