"""`fit`, `validate`, `test` and `predict`, through LightningCLI."""

import logging
import re
import sys
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import set_parsing_settings
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_tracker.agent import Actions, Network, Views
from lightning_tracker.cli.configs import expand_configs
from lightning_tracker.cli.options import find_user_modules, import_modules
from lightning_tracker.cli.predict import predict_images, prepare_to_predict, trace_options
from lightning_tracker.cli.saved_config import SaveConfig
from lightning_tracker.cli.trainer import as_list, choose_accelerator, hand_to_module, run_file_arguments
from lightning_tracker.errors import InputError, TracingWarning, format_error
from lightning_tracker.io.models import read_model_file
from lightning_tracker.runtime.batch import check_writable
from lightning_tracker.tracing.job import Job
from lightning_tracker.training import Episodes, Evaluator, Reward
from lightning_tracker.training.loggers import WandbMode, keep_wandb_to, log_model, loggers, wandb_mode
from lightning_tracker.training.runs import new_run_folder
from lightning_tracker.training.trainable import Trainable

# The starts of those lines of a parser's error that do not name its cause.
SIDE_NOTES = ("Expected a <class 'NoneType'>", "Does not validate against any", "Subtypes:", "Given value")
IGNORED_WARNINGS = (
    ".*LeafSpec.*",
    ".*transfer_batch_to_device.*",
    ".*Checkpoint directory .* exists and is not empty.*",
    ".*Experiment logs directory .* exists and is not empty.*",
    ".*args parameter is intended.*",
    ".*recommended to use `devices=1`.*",
    ".*call to `Trainer.*DistributedSampler.*",
    ".*is smaller than the logging interval.*",
    # Lightning misses the callback of a best.ckpt that was chosen by another figure; `BestCheckpoint` says so itself.
    r""".*add the following callbacks: \["(Model|Best)Checkpoint\{'monitor': 'val/(trace_)?f1'[^"]*"\]""",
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


class CLI(LightningCLI):
    """LightningCLI with a folder for each run.

    Args:
        typed: the options on the command line, as against those in its configs.
        tracing: for `predict`, the options that were spelt as `trace` spells them.
    """

    def __init__(self, typed: set[str], tracing: dict[str, Any], **kwargs: Any) -> None:
        self.typed = typed
        self.tracing = tracing
        super().__init__(LightningModule, LightningDataModule, **kwargs)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """The options beside `model`, `data` and `trainer`."""
        parser.add_argument("--name", default="run", help="The start of the run folder's name.")
        parser.add_argument("--extends", type=str | None, help="In a config file: another config that it changes.")
        parser.add_argument("--out", type=str | None, help="The run's folder; by default a new one under runs/.")
        parser.add_argument("--wandb", type=WandbMode, default="auto", help="auto: as W&B is set, if logged in.")
        parser.add_argument("--weights", type=str | None, help="A bundled model, model file or checkpoint to use.")
        parser.add_argument(
            "--import", type=list[str], default=[], help="A module of yours that the weights need; repeatable."
        )

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument(
                "--images", type=str | list[str] | None, help="An image, a list of them, or their folder."
            )
            parser.add_class_arguments(Job, "trace")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Checkpoints hold no hyperparameters to lay over the config; just make sure that this is one."""
        path = self.config[self.config.subcommand].get("ckpt_path")
        if path and "state_dict" not in read_model_file(Path(path)):
            raise InputError(f"{path} is a model file, not a checkpoint. Pass it as --weights.")

    def before_instantiate_classes(self) -> None:
        """Import the user's modules, so that stored weights may name their classes."""
        import_modules(self.config[self.subcommand]["import"])

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Give the model its weights, and the run its folder, loggers and checkpoints."""
        config = self.config[self.subcommand]
        given = self._get(self.config_init, "trainer")
        if isinstance(self.model, Trainable):
            kwargs |= hand_to_module(given, self.model)
        self._prepare_model()
        if self.subcommand == "predict":
            kwargs["enable_progress_bar"] = given.enable_progress_bar = False  # tracing shows its own
        is_writer = self.subcommand != "predict" and getattr(rank_zero_only, "rank", 0) == 0
        mode = wandb_mode(config.wandb) if is_writer and given.logger is not False else "disabled"
        root = Path(config.trainer.default_root_dir or "runs")
        check_writable(Path(config.out or root))
        self.folder = Path(config.out) if config.out else new_run_folder(root, config.name)
        if is_writer and (self.folder / "config.yaml").exists():
            raise InputError(f"{self.folder} holds another run. Choose a new folder, or leave --out away.")
        if given.logger in (None, True):
            kwargs["logger"] = False if self.subcommand == "predict" else loggers(self.folder, mode)
        elif any(isinstance(logger, WandbLogger) for logger in as_list(given.logger)):
            keep_wandb_to(mode)
        monitor = self.model.monitor if self.subcommand == "fit" else None
        kwargs |= run_file_arguments(given, self.folder, monitor)
        try:
            return super().instantiate_trainer(accelerator=choose_accelerator(given.accelerator), **kwargs)
        except (MisconfigurationException, ImportError, RuntimeError, TypeError, ValueError) as error:
            with suppress(OSError):
                if not config.out:
                    self.folder.rmdir()
                    root.rmdir()
            raise InputError(f"trainer: {format_error(error)}") from error

    def _prepare_model(self) -> None:
        """Check that the model suits the command and the data, and load its weights."""
        config = self.config[self.subcommand]
        model = self.model
        data = self.datamodule
        if self.subcommand == "predict":
            prepare_to_predict(model)
        kinds = {getattr(data, "feeds", None), getattr(model, "kind", None)} - {None}
        if len(kinds) > 1:
            raise InputError(f"A {type(model).__name__} cannot use the data {type(data).__name__}.")
        weights = config.weights if self.subcommand == "fit" else self._model_to_score()
        # The checkpoint of a model that is not one of the project's is left for Lightning to restore.
        if config.weights or (weights and isinstance(model, Trainable)):
            with warnings.catch_warnings():
                if self.subcommand == "fit" and config.ckpt_path:
                    # The checkpoint replaces these weights, so it does not matter how well they fit.
                    warnings.simplefilter("ignore", TracingWarning)
                model.load_weights(weights)

    def _model_to_score(self) -> str:
        """The weights or checkpoint to use. The command line wins, since a run's config names where it began."""
        command = self.subcommand
        config = self.config[command]
        named = [name for name in ("ckpt_path", "weights") if config[name]]
        typed = [name for name in named if f"--{name}" in self.typed]
        if not named or len(typed) > 1:
            raise InputError(f"{command} needs one trained model. Pass either --weights NAME_OR_FILE or --ckpt_path.")
        name = (typed or named)[0]
        if not typed:
            message = f"{command} uses {config[name]}, the config's {name}: in a run's config, where that run began."
            warnings.warn(f"{message} For its result, pass --ckpt_path RUN/best.ckpt.", TracingWarning, stacklevel=2)
        for settings in (config, self.config_init[command]):
            settings["weights" if name == "ckpt_path" else "ckpt_path"] = None
        return config[name]

    def predict(self, **kwargs: Any) -> None:
        """Trace `--images`, or else the config's test scenes."""
        job = replace(self._get(self.config_init, "trace"), **self.tracing)
        config = self.config.predict
        name = str(config.weights or config.ckpt_path)
        predict_images(self.trainer, self.model, self.datamodule, job, config.images, self.folder, name)

    def after_fit(self) -> None:
        """Write the final weights as a small model file, and give that to W&B."""
        if self.trainer.is_global_zero:
            self.model.save_weights(self.folder / "model.pt")
            log_model(self.trainer, self.folder / "model.pt")
            print(f"\nThe run is in {self.folder}. Use its weights with --model {self.folder / 'model.pt'}")


def _as_input_error(error: Exception) -> BaseException:
    """The mistake in the input that `error` stands for; or else `error`, whose traceback its author will need."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, InputError):  # jsonargparse wraps whatever a constructor raises
        cause = cause.__cause__ or cause.__context__
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    # Lightning checks many options only once it runs, so what it raises itself is a mistake in those.
    is_from_lightning = frame.f_globals["__name__"].startswith("lightning.")
    return cause or (InputError(format_error(error)) if is_from_lightning else error)


def main(args: list[str]) -> int:
    """Run one of the four commands."""
    tracing: dict[str, Any] = {}
    if args[0] == "predict":
        args, tracing = trace_options(args)
    # To the parser, `--import+` adds one module to the list.
    args = [re.sub(r"^--import(?==|$)", "--import+", arg) for arg in args]
    typed = {arg.split("=")[0] for arg in args}
    find_user_modules()
    args = expand_configs(args)
    # These are dataclasses, for which the parser takes no subclass unless it is told to.
    set_parsing_settings(subclasses_enabled=[Actions, Episodes, Evaluator, Network, Reward, Views])
    for message in IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(lambda record: "💡" not in str(record.msg))
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    try:
        CLI(
            typed,
            tracing,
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
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        mistake = _as_input_error(error)
        if mistake is error:
            raise
        raise mistake from None
    finally:
        if wandb := sys.modules.get("wandb"):
            status = int(sys.exc_info()[0] is not None)
            # A user's logger leaves its run open, and the next command in this process would log to it.
            wandb.finish(status)
            wandb.teardown(status)
    return 0
