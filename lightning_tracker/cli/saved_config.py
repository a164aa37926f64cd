"""A run's `config.yaml`, which says what the run really used."""

from pathlib import Path
from typing import Any

import yaml
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.loggers import WandbLogger

from lightning_tracker.formats.atomic import atomic


class SaveConfig(SaveConfigCallback):
    """Writes the whole config into the run's folder, and to W&B."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Too early: a checkpoint that is restored after this may yet overrule the config."""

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
            note, config["ckpt_path"] = f"# This run was resumed from {config['ckpt_path']!r}.\n", None
        for name, value in getattr(pl_module, "overruled", {}).items():
            _put(config["model"], name.split("."), value)
        with atomic(Path(trainer.default_root_dir) / "config.yaml") as draft:
            draft.write_text(note + yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_hyperparams(config)


def _put(section: dict[str, Any], keys: list[str], value: Any) -> None:
    arguments, (key, *inner) = section.get("init_args", section), keys
    if inner and arguments.get(key):
        _put(arguments[key], inner, value)
    elif not inner and key in arguments:  # a subclass may have fixed it in its code instead
        arguments[key] = value
