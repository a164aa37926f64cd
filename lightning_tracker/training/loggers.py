"""Where a run's figures go: `metrics.csv`, and W&B as far as its own settings allow."""

import warnings
from pathlib import Path
from typing import Any, Literal

import requests
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from lightning_tracker.errors import InputError, TracingWarning, one_line

WandbMode = Literal["auto", "online", "offline", "disabled"]
PROJECT = "lightning_tracker"  # unless W&B's settings name another


def wandb_mode(asked: WandbMode) -> WandbMode:
    """`online`, `offline` or `disabled`. It is never online against W&B's settings, nor where W&B would prompt."""
    if asked in ("offline", "disabled"):
        return asked
    import wandb  # only now: it takes a second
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
        cause = one_line(error, 200)
        raise InputError(f"W&B cannot use its settings ({cause}). Mend them, or pass --wandb disabled.") from error
    if not logged_in and (asked == "online" or "mode" in settings.model_fields_set):
        raise InputError("W&B is to be online, but nobody is logged in. Run `wandb login`, or pass --wandb offline.")
    if logged_in and not _answers(settings.base_url):
        _warn(f"{settings.base_url} does not answer, so W&B logs offline. Upload the run later with `wandb sync`.")
        return "offline"
    return "online" if logged_in else "offline"


def loggers(folder: Path, mode: WandbMode) -> list[Logger]:
    """`metrics.csv` in `folder`, and W&B in the `mode` that `wandb_mode` gave."""
    chosen: list[Logger] = [CSVLogger(folder, name="", version="", flush_logs_every_n_steps=20)]
    if mode != "disabled":
        project, settings = keep_wandb_to(mode).project or PROJECT, {"quiet": True, "console": "off"}
        chosen.append(
            WandbLogger(folder.name, folder, project=project, mode=mode, settings=settings, reinit="create_new")
        )
    return chosen


def keep_wandb_to(mode: WandbMode) -> Any:
    """Make `offline` or `disabled` hold for every W&B run of this process, and return the settings."""
    import wandb

    return wandb.setup(wandb.Settings(mode=mode) if mode in ("offline", "disabled") else None).settings


def _answers(host: str) -> bool:
    try:
        requests.head(host, timeout=5)
    except requests.RequestException:
        return False
    return True


def _warn(message: str) -> None:
    warnings.warn(message, TracingWarning, stacklevel=3)
