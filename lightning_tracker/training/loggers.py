"""Where a run's figures go: `metrics.csv`, and W&B as far as its own settings allow."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import requests
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from PIL.Image import Image as Picture

from lightning_tracker.errors import InputError, TracingWarning, format_error

WandbMode = Literal["auto", "online", "offline", "disabled"]
PROJECT = "lightning_tracker"  # unless W&B's settings name another


def wandb_mode(asked: WandbMode) -> WandbMode:
    """`online`, `offline` or `disabled`. It is never online against W&B's settings, nor where W&B would prompt."""
    if asked in ("offline", "disabled"):
        return asked
    import wandb  # importing it takes a second, so that waits until it is needed
    from wandb.sdk.lib.wbauth import read_netrc_auth

    try:
        settings = wandb.setup().settings
        if settings.mode in ("offline", "dryrun", "disabled"):
            if asked == "online":
                _warn(f"W&B is set to {settings.mode}, so nothing is uploaded. See `wandb status` and WANDB_MODE.")
            return "disabled" if settings.mode == "disabled" else "offline"
        # `wandb.login` would ask the server, which may not answer.
        logged_in = settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url)
    except (wandb.Error, ValueError) as error:
        cause = format_error(error, 200)
        raise InputError(f"W&B cannot use its settings ({cause}). Mend them, or pass --wandb disabled.") from error
    if not logged_in and (asked == "online" or "mode" in settings.model_fields_set):
        raise InputError("W&B is to be online, but nobody is logged in. Run `wandb login`, or pass --wandb offline.")
    if logged_in and not _is_reachable(settings.base_url):
        _warn(f"{settings.base_url} does not answer, so W&B logs offline. Upload the run later with `wandb sync`.")
        return "offline"
    return "online" if logged_in else "offline"


def loggers(folder: Path, mode: WandbMode) -> list[Logger]:
    """`metrics.csv` in `folder`, and W&B in the `mode` that `wandb_mode` gave."""
    chosen: list[Logger] = [CSVLogger(folder, name="", version="", flush_logs_every_n_steps=20)]
    if mode != "disabled":
        project = keep_wandb_to(mode).project or PROJECT
        settings = {"quiet": True, "console": "off"}
        logger = WandbLogger(folder.name, folder, project=project, mode=mode, settings=settings, reinit="create_new")
        chosen.append(logger)
    return chosen


def keep_wandb_to(mode: WandbMode) -> Any:
    """Make `offline` or `disabled` hold for every W&B run of this process, and return the settings."""
    import wandb

    return wandb.setup(wandb.Settings(mode=mode) if mode in ("offline", "disabled") else None).settings


def wandb_loggers(trainer: Trainer) -> list[WandbLogger]:
    """Those of `trainer`'s loggers that write to W&B. On any rank but the first, there are none."""
    return [logger for logger in trainer.loggers if isinstance(logger, WandbLogger) and trainer.is_global_zero]


def log_table(trainer: Trainer, key: str, rows: list[dict[str, Any]]) -> None:
    """Give W&B, if it is used, a table whose `rows` hold numbers, texts and pictures by their columns' names."""
    if trainer.sanity_checking:
        return
    for logger in wandb_loggers(trainer):
        import wandb

        with _warn_if_unwritable(key):
            _ = logger.experiment  # the run must have begun before a picture is made for it
            cells = [
                [wandb.Image(cell) if isinstance(cell, Picture) else cell for cell in row.values()] for row in rows
            ]
            logger.log_table(key, list(rows[0]), cells)


def log_model(trainer: Trainer, path: Path) -> None:
    """Give W&B, if it is used, the model file at `path` as an artifact that is named after the file's folder."""
    for logger in wandb_loggers(trainer):
        import wandb

        name = re.sub(r"[^\w.-]", "-", path.resolve().parent.name, flags=re.ASCII)[:100]
        scores = {key: float(value) for key, value in trainer.callback_metrics.items() if key.startswith("val/")}
        with _warn_if_unwritable(path.name):
            artifact = wandb.Artifact(f"model-{name}", "model", metadata=scores)
            # The file will not change, so W&B need keep no copies of it outside the run's folder.
            artifact.add_file(str(path), policy="immutable", skip_cache=True)
            logger.experiment.log_artifact(artifact)


@contextmanager
def _warn_if_unwritable(name: str) -> Iterator[None]:
    """W&B stages artifacts under the home folder, which a cluster may not let it write. That must not end a run."""
    try:
        yield
    except OSError as error:
        _warn(
            f"W&B did not get {name} ({format_error(error, 200)}). Set WANDB_DATA_DIR to a folder that can be written."
        )


def _is_reachable(host: str) -> bool:
    try:
        requests.head(host, timeout=5)
    except requests.RequestException:
        return False
    return True


def _warn(message: str) -> None:
    warnings.warn(message, TracingWarning, stacklevel=3)
