"""`fit`, `validate`, `test` and `predict`, through LightningCLI."""

import logging
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import set_parsing_settings
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from lightning_tracker.agent import Actions, Network, Views
from lightning_tracker.cli.configs import expand_configs
from lightning_tracker.cli.options import find_user_modules
from lightning_tracker.cli.predict import predict_images
from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.models import read_model_file
from lightning_tracker.tracing.job import Job
from lightning_tracker.training import Episodes, Evaluator, Reward, runs

SIDE_NOTES = ("Expected a <class 'NoneType'>", "Does not validate against any", "Subtypes:", "Given value")
NOISE = (
    ".*LeafSpec.*",
    ".*transfer_batch_to_device.*",
    ".*Checkpoint directory .* exists and is not empty.*",
    ".*Experiment logs directory .* exists and is not empty.*",
    ".*args parameter is intended.*",
    ".*The dirpath has changed.*",
    ".*recommended to use `devices=1`.*",
    ".*call to `Trainer.*DistributedSampler.*",
    ".*is smaller than the logging interval.*",
)


class OneLineParser(LightningArgumentParser):
    """Reports a mistake without the pages of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Raise an `InputError` with the keys that lead to the mistake, and the cause."""
        keys = re.findall(r'Parser key "([^"]+)"', message)
        lines = (line.strip(" -") for line in message.splitlines())
        causes = [line for line in lines if line and not line.endswith(":") and not line.startswith(SIDE_NOTES)]
        where = f"{'.'.join(dict.fromkeys(keys))}: " if keys else ""
        raise InputError(where + " ".join(causes[:2] or [message])[:400])


class SaveConfig(SaveConfigCallback):
    """Writes the whole config into the run's folder, and to W&B."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """`out` and `extends` are left empty, so that the saved config is whole and starts a run of its own."""
        config = self.config.clone()
        config["out"] = config["extends"] = None
        text = self.parser.dump(config, skip_none=False)
        with atomic(Path(trainer.default_root_dir) / "config.yaml") as draft:
            draft.write_text(text, "utf-8")
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_hyperparams(yaml.safe_load(text))


class CLI(LightningCLI):
    """LightningCLI with a folder for each run."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """The options beside `model`, `data` and `trainer`."""
        parser.add_argument("--name", default="run", help="The start of the run folder's name.")
        parser.add_argument("--extends", type=str | None, help="In a config file: another config that it changes.")
        parser.add_argument("--out", type=str | None, help="The run's folder; by default a new one under runs/.")
        parser.add_argument("--wandb", type=runs.WandbMode, default="auto", help="auto: online if logged in.")
        parser.add_argument("--weights", type=str | None, help="A bundled model, model file or checkpoint to use.")

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--images", type=str | list[str] | None, help="Images, or a folder of them.")
            parser.add_class_arguments(Job, "trace")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Checkpoints hold no hyperparameters to lay over the config; just make sure that this is one."""
        path = self.config[self.config.subcommand].get("ckpt_path")
        if path and "state_dict" not in read_model_file(Path(path)):
            raise InputError(f"{path} is a model file, not a checkpoint. Pass it as --weights.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Give the run its folder, loggers and checkpoints."""
        config, model = self.config[self.subcommand], self.model
        if config.weights:
            model.load_weights(config.weights)
        elif self.subcommand != "fit" and not config.ckpt_path:
            raise InputError(f"{self.subcommand} needs a trained model. Pass --weights NAME_OR_FILE or --ckpt_path.")
        runs.wandb_mode(config.wandb)
        root = Path(config.trainer.default_root_dir or "runs")
        self.folder = Path(config.out) if config.out else runs.new_run_folder(root, config.name)
        if (
            (self.folder / "config.yaml").exists()
            and getattr(rank_zero_only, "rank", 0) == 0
            and self.subcommand != "predict"
        ):
            raise InputError(f"{self.folder} holds another run. Choose a new folder, or leave --out away.")
        given = self._get(self.config_init, "trainer")
        callbacks: list[Callback] = list(given.callbacks or [])
        if self.subcommand == "fit" and given.enable_checkpointing is not False:
            callbacks += runs.checkpoints(self.folder, *model.monitor)
        if given.enable_progress_bar is not False and not any("ProgressBar" in type(c).__name__ for c in callbacks):
            callbacks.append(TQDMProgressBar())
        if given.logger in (None, True):
            kwargs["logger"] = self.subcommand != "predict" and runs.loggers(self.folder, config.wandb)
        plugins = given.plugins or [runs.AtomicCheckpoints()]
        return super().instantiate_trainer(default_root_dir=self.folder, callbacks=callbacks, plugins=plugins, **kwargs)

    def predict(self, **kwargs: Any) -> None:
        """Trace `--images`, or else the config's test scenes."""
        config = self._get(self.config_init, "trace"), self.config.predict.images
        predict_images(self.trainer, self.model, self.datamodule, *config, self.folder, kwargs["ckpt_path"])

    def after_fit(self) -> None:
        """Write the final weights as a small model file."""
        if self.trainer.is_global_zero:
            self.model.save_weights(self.folder / "model.pt")
            print(f"\nThe run is in {self.folder}. Use its weights with --model {self.folder / 'model.pt'}")


def main(args: list[str]) -> int:
    """Run one of the four commands."""
    args = expand_configs(args)
    find_user_modules()
    set_parsing_settings(
        subclasses_enabled=[Actions, Episodes, Evaluator, Network, Reward, Views]
    )  # off for dataclasses
    for message in NOISE:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(lambda record: "💡" not in str(record.msg))
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    try:
        CLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=args,
            parser_class=OneLineParser,
            parser_kwargs={"parser_mode": "omegaconf", "prog": "lightning-tracker"},
            save_config_callback=None if args[0] == "predict" else SaveConfig,
            save_config_kwargs={"save_to_log_dir": False},
            trainer_defaults={"num_sanity_val_steps": 0, "log_every_n_steps": 4, "enable_model_summary": False},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
    except ValueError as error:  # jsonargparse wraps whatever a constructor raises
        cause: BaseException | None = error
        while cause and not isinstance(cause, InputError):
            cause = cause.__cause__ or cause.__context__
        raise (cause or error) from None
    finally:
        if wandb := sys.modules.get("wandb"):
            wandb.teardown(int(sys.exc_info()[0] is not None))
    return 0
