"""A recipe: several runs of `fit`, each from the best weights of the one before, which can be resumed as one."""

import csv
import hashlib
import re
import subprocess
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_tracker.errors import InputError, TracingWarning, format_error
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.models import export_model, read_networks

FORMAT_VERSION = 1  # of a recipe's file, and of a run's folder
START, END = "start", "end"  # the folders in which a run's first and last weights are validated
RANKING_FIGURES = {"val/trace_f1": 1, "val/f1": 1, "val/loss": -1}  # the first logged counts; 1: more is better


@dataclass
class Recipe:
    """What a run does.

    Attributes:
        start: the bundled model or the file that the first stage begins with; None for random weights.
        stages: by name and in order, a config of `fit` for each.
    """

    start: str | None
    stages: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, path: Path, folder: Path, inputs: Sequence[tuple[str, str]], changes: Sequence[str]) -> Self:
        """The recipe at `path` for a run in `folder`, with these named `inputs`, and `changes` such as `a.b=1`."""
        try:
            contents = OmegaConf.load(path)
            if not isinstance(contents, DictConfig) or not isinstance(contents.get("stages"), DictConfig):
                raise InputError(f"{path} is no recipe, since it has no stages. Run a single config with `fit`.")
            if contents.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
                raise InputError(
                    f"{path} is a recipe of another format than {FORMAT_VERSION}. Upgrade lightning_tracker."
                )
            contents.run = str(folder)
            _fill_inputs(contents.setdefault("inputs", {}), inputs, path)
            for change in changes:
                if change.partition("=")[0].partition(".")[0] not in contents.stages:
                    raise InputError(f"--set {change}: begin the key with a stage: {', '.join(contents.stages)}.")
                contents.stages.merge_with_dotlist([change])
            resolved: Any = OmegaConf.to_container(contents, resolve=True)
        except (yaml.YAMLError, OmegaConfBaseException, UnicodeDecodeError) as error:
            raise InputError(f"{path}: {format_error(error, 200)}") from error
        stages = resolved["stages"]
        for name, config in stages.items():
            if name in (START, END) or not re.fullmatch(r"[\w-]+", str(name)) or not isinstance(config, dict):
                raise InputError(f"{path}: {name!r} is no stage. Give a config, under one word but {START} and {END}.")
            if (base := path.parent / str(config.get("extends"))).is_file():
                config["extends"] = str(base.resolve())
        if not stages:
            raise InputError(f"{path} has no stages.")
        return cls(resolved.get("start"), stages)


def _fill_inputs(declared: Any, given: Sequence[tuple[str, str]], path: Path) -> None:
    """Put the `given` folders into a recipe's `declared` inputs. An input that is a list takes several."""
    for name, folder in given:
        if name not in declared:
            raise InputError(f"--input {name}: {path.stem} takes {', '.join(declared) or 'no inputs'}.")
        if not Path(folder).is_dir():
            raise InputError(f"--input {name}: {folder} is no folder.")
        literal = folder.replace("${", r"\${")
        if OmegaConf.is_list(declared[name]):
            declared[name].append(literal)
        else:
            declared[name] = literal
    if missing := [name for name in declared if not declared[name]]:
        message = f"the run learns without {', '.join(missing)}, unlike the bundled model. Name each with --input."
        warnings.warn(message, TracingWarning, stacklevel=3)


class RecipeRun:
    """The run of a `recipe` in `folder`. Whatever is finished there is kept, and what was interrupted goes on.

    Each stage has a folder with its `stage.yaml`, a numbered folder for each attempt at it and, once it is
    finished, its best weights as `model.pt`. `options` are passed to every `fit` and `validate`.
    """

    def __init__(self, recipe: Recipe, folder: Path, options: Sequence[str] = ()) -> None:
        self.recipe = recipe
        self.folder = folder
        self.options = options

    def finish(self) -> Path:
        """Run what is left, and return the final model file. `curve.csv` beside it has every validation."""
        weights = self._keep_start()
        first_name, first_config = next(iter(self.recipe.stages.items()))
        self._check_unchanged(first_name, _describe_stage(first_config, weights))
        if weights:
            self._validate(START, first_config, weights)
        for name, config in self.recipe.stages.items():
            weights = self._fit(name, config, weights)
            self._write_curve()
        assert weights
        self._validate(END, first_config, weights)
        self._write_curve()
        self._warn_if_worse()
        export_model(weights, self.folder / "model.pt")
        return self.folder / "model.pt"

    def _keep_start(self) -> Path | None:
        """A copy of the first weights, so that the run says where it began."""
        if self.recipe.start is None:
            return None
        kept = self.folder / START / "model.pt"
        if not kept.exists():
            export_model(self.recipe.start, kept)
        elif _digest(kept) != _digest(self.recipe.start):
            raise InputError(
                f"{self.folder} began with other weights than {self.recipe.start}."
                f" Pass --weights {kept} to go on with it, or choose a new folder."
            )
        return kept

    def _fit(self, name: str, config: dict[str, Any], weights: Path | None) -> Path:
        """The best weights of the stage `name`, which is run or resumed unless it is finished."""
        record = self.folder / name / "stage.yaml"
        result = record.with_name("model.pt")
        text = _describe_stage(config, weights)
        self._check_unchanged(name, text)
        if result.exists():
            return result
        _write_text(record, text)
        checkpoints = [
            attempt / "last.ckpt" for attempt in _attempts(record.parent) if (attempt / "last.ckpt").exists()
        ]
        words = ["--weights", str(weights)] if weights else []
        if checkpoints:
            words += ["--ckpt_path", str(checkpoints[-1])]
        attempt = self._call("fit", record, words)
        export_model(attempt / ("best.ckpt" if (attempt / "best.ckpt").exists() else "model.pt"), result)
        return result

    def _check_unchanged(self, name: str, text: str) -> None:
        """Refuse to go on with the stage `name` if it was begun with another description than `text`."""
        record = self.folder / name / "stage.yaml"
        if record.exists() and record.read_text("utf-8") != text:
            raise InputError(
                f"{record.parent} was begun with another config or other weights. Repeat the first command to go on"
                " with it, or delete that folder to run the stage anew."
            )

    def _validate(self, name: str, config: dict[str, Any], weights: Path) -> None:
        """Score `weights` in the folder `name`, unless that has their scores."""
        record = self.folder / name / "stage.yaml"
        done = record.with_name("validated.yaml")
        text = _describe_stage(config, weights)
        if done.exists() and done.read_text("utf-8") == text:
            return
        _write_text(record, text)
        self._call("validate", record, ["--weights", str(weights)])
        record.replace(done)

    def _call(self, command: str, record: Path, words: list[str]) -> Path:
        """Run `command` with the config at `record` in a new attempt's folder, and return that.

        It has a process of its own because Lightning starts further ranks by repeating a process's command line.
        """
        number = max((int(attempt.name) for attempt in _attempts(record.parent)), default=0) + 1
        attempt = record.with_name(str(number))
        print(f"\n{record.parent.name}: {command}", flush=True)
        arguments = [command, "--config", str(record), "--out", str(attempt), *words, *self.options]
        if subprocess.run([sys.executable, "-m", "lightning_tracker", *arguments], check=False).returncode:
            raise InputError(f"{record.parent} is not finished. The same command goes on from its last epoch.")
        return attempt

    def _warn_if_worse(self) -> None:
        """Warn if the last weights score worse than the first, on the scenes that both were validated on."""
        attempts = [_attempts(self.folder / name) for name in (START, END)]
        rows = [row for folders in attempts if folders for row in _read_validations(folders[-1] / "metrics.csv")[-1:]]
        for figure, sign in RANKING_FIGURES.items():
            if len(rows) == 2 and all(figure in row for row in rows):
                first, last = (float(row[figure]) for row in rows)
                if sign * last < sign * first:
                    message = f"the result is worse than the start: its {figure} is {last:.4g}, against {first:.4g}."
                    warnings.warn(f"{message} Train for longer, or at a lower rate.", TracingWarning, stacklevel=3)
                return

    def _write_curve(self) -> None:
        rows: dict[tuple[str, str], dict[str, str]] = {}
        for name in (START, *self.recipe.stages, END):
            for attempt in _attempts(self.folder / name):
                for row in _read_validations(attempt / "metrics.csv"):
                    epoch = "" if name in (START, END) else str(int(row["epoch"]) + 1)
                    figures = {key: f"{float(value):.4g}" for key, value in row.items() if key.startswith("val/")}
                    rows[name, epoch] = {"stage": name, "epoch": epoch} | figures
        columns = dict.fromkeys(["stage", "epoch", *(key for row in rows.values() for key in row)])
        with atomic(self.folder / "curve.csv") as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(rows.values())


def _describe_stage(config: dict[str, Any], weights: Path | None) -> str:
    """A config of `fit`, whose first line tells the `weights` that it starts from."""
    start = f"the weights {_digest(weights)}" if weights else "random weights"
    return f"# A stage of format {FORMAT_VERSION}, from {start}.\n" + yaml.safe_dump(config, sort_keys=False)


def _digest(model: str | Path) -> str:
    """The same for all files that hold the same networks' weights."""
    digest = hashlib.sha256()
    for entry in read_networks(model).values():
        for tensor in entry["weights"].values():
            digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:12]


def _write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, "utf-8")


def _attempts(folder: Path) -> list[Path]:
    """The numbered folders in a stage's `folder`, the latest last."""
    return sorted((path for path in folder.glob("*") if path.name.isdecimal()), key=lambda path: int(path.name))


def _read_validations(path: Path) -> list[dict[str, str]]:
    """The rows of a `metrics.csv` that are of a validation, without their empty cells."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        rows = [{key: value for key, value in row.items() if key and value} for row in csv.DictReader(file)]
    return [row for row in rows if "epoch" in row and any(key.startswith("val/") for key in row)]
