"""From the configs and options of a command to the arguments of its parser.

The parser lays each config over the one before, key by key. What that cannot do is done here first: configs are found
by name, `extends` is followed, callbacks are added up, and a key that has two names is given one.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_tracker._moved import RENAMED_FILES
from lightning_tracker.cli.callback_lists import CallbackList
from lightning_tracker.errors import InputError, format_error
from lightning_tracker.formats.text import read_lines

CONFIGS = Path(__file__).parents[1] / "configs"
RECIPES = CONFIGS / "recipes"
CONFIG_FLAGS = ("--config", "-c")
NETWORKS_KEY, OLD_NETWORKS_KEY = "supervised_networks", "companions"  # two names of one argument of `Tracker`
CALLBACKS_FLAG = re.compile(r"--trainer\.callbacks(\+|\.(?!help$).+)?")
NETWORKS_FLAG = re.compile(rf"--model\.(init_args\.)?({NETWORKS_KEY}|{OLD_NETWORKS_KEY})(?P<rest>\..+)?")


@dataclass
class Option:
    """A `flag` with its `value`, if that is needed here, and the file or flag that is its `source`.

    The value of `--config` is the config's contents.
    """

    flag: str
    value: Any = None
    source: str = ""

    def words(self) -> list[str]:
        """The option as it is written on a command line."""
        if self.value is None:
            return [self.flag]
        return [self.flag, OmegaConf.to_yaml(self.value) if isinstance(self.value, dict) else self.value]


def expand_configs(args: list[str]) -> list[str]:
    """`args`, which begin with the command, with configs as YAML texts and all callbacks in one list."""
    command, *words = args
    options = list(_read_options(words))
    flags = [option.flag for option in options]
    if not any(flag in ("--config", "-h") or flag.endswith("help") or flag.startswith("--model") for flag in flags):
        raise InputError(f"{command} needs a config, such as --config axon.")
    _unify_networks_key(options)
    return [command, *(word for option in _gather_callbacks(options) for word in option.words())]


def find_config(name: str, beside: Path = Path()) -> Path:
    """The file `name`, or the shipped config of that name."""
    stem = name.removesuffix(".yaml")
    for path in (beside / name, CONFIGS / f"{RENAMED_FILES.get(stem, stem)}.yaml"):
        if path.is_file():
            return path
    choices = set()
    for path in set(CONFIGS.rglob("*.yaml")) - set(RECIPES.glob("*.yaml")):
        shipped = path.relative_to(CONFIGS).with_suffix("")
        is_listed = shipped.parent in (Path(), Path(name).parent)
        choices.add(shipped.as_posix() if is_listed else f"{shipped.parent}/...")
    raise InputError(f"{name}: no such config. Give a YAML file, or one of: {', '.join(sorted(choices))}.")


def _read_options(words: list[str]) -> Iterator[Option]:
    """The options in `words`, with a `--config` for each config that is named or extended."""
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        flag, equals, value = word.partition("=")
        is_needed = flag in (*CONFIG_FLAGS, "--model", "--trainer") or CALLBACKS_FLAG.fullmatch(flag)
        if not (is_needed or NETWORKS_FLAG.fullmatch(flag)) or not (equals or remaining):
            yield Option(word)
            continue
        value = value if equals else remaining.pop(0)
        if flag in CONFIG_FLAGS:
            yield from _read_with_bases(find_config(value))
        elif flag in ("--model", "--trainer") and isinstance(section := _load_value(value, flag), dict):
            yield Option("--config", {flag.removeprefix("--"): section}, flag)
        else:
            yield Option(flag, value, flag)


def _read_with_bases(path: Path, extended_by: tuple[Path, ...] = ()) -> list[Option]:
    """The configs that the one at `path` extends, and then itself."""
    if path.resolve() in extended_by:
        raise InputError(f"{path} extends itself.")
    lines = read_lines(path, numeric=False)
    if any(line.startswith("stages:") for line in lines):
        raise InputError(f"{path} is a recipe of several stages. Run it with: lightning-tracker train {path} --out DIR")
    contents = _load_value("\n".join(lines), str(path))
    if not isinstance(contents, dict):
        raise InputError(f"{path}: a config holds keys such as model, data and trainer.")
    for section in contents.keys() & {"model", "trainer"}:
        if isinstance(contents[section], str):
            contents[section] = _load_value(contents[section], str(path))
    own = Option("--config", contents, str(path))
    if not contents.get("extends"):
        return [own]
    _update_released_copy(contents)
    base = find_config(str(contents["extends"]), path.parent)
    return [*_read_with_bases(base, (*extended_by, path.resolve())), own]


def _load_value(text: str, source: str) -> Any:
    """What the YAML `text`, or the file that it names, holds, with any `${a.b}` filled in."""
    if os.path.isfile(text):  # noqa: PTH113 (`Path.is_file` raises for a text that is too long to be a name)
        source = text
        text = "\n".join(read_lines(Path(text), numeric=False))
    try:
        value = yaml.safe_load(text)
        return OmegaConf.to_object(OmegaConf.create(text)) if isinstance(value, dict | list) else value
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise InputError(f"{where}: not YAML ({getattr(error, 'problem', error)}).") from error
    except OmegaConfBaseException as error:
        raise InputError(f"{source}: {format_error(error, 200)}") from error


def _update_released_copy(contents: dict[str, Any]) -> None:
    """Make a copy of release 0.2's `vessel-links` remove `Overlays`, which it did by leaving it out of its list."""
    if (contents.get("name"), contents["extends"]) != ("vessel-links", "vessel-chase"):
        return
    match contents.get("trainer"):
        case {"callbacks": [{"class_path": "lightning_tracker.callbacks.FineTune"}] as callbacks}:
            callbacks.append({"class_path": "lightning_tracker.callbacks.Overlays", "remove": True})


def _gather_callbacks(options: list[Option]) -> list[Option]:
    """`options` without their callbacks, after one config that holds the list which those add up to."""
    callbacks = CallbackList()
    others = []
    for option in options:
        if option.value is not None and CALLBACKS_FLAG.fullmatch(option.flag):
            _apply(callbacks, option.flag.removeprefix("--trainer."), option.value, option.source)
            continue
        others.append(option)
        if isinstance(option.value, dict):
            for section, prefix in ((option.value.get("trainer"), ""), (option.value, "trainer.")):
                for key in ("callbacks", "callbacks+"):
                    if isinstance(section, dict) and prefix + key in section:
                        _apply(callbacks, key, section.pop(prefix + key), option.source)
    if not callbacks.settings:
        return others
    return [Option("--config", {"trainer": {"callbacks": callbacks.settings}}), *others]


def _apply(callbacks: CallbackList, key: str, value: Any, source: str) -> None:
    """Change `callbacks` as the trainer's `key` asks: `callbacks`, `callbacks+` or `callbacks.ARGUMENT`."""
    argument = key.partition(".")[2].removeprefix("init_args.")
    if argument == "init_args":
        value = {"init_args": _load_value(value, source)}
    elif argument not in ("", "class_path"):
        callbacks.set_argument(argument, value, source)
        return
    value = _load_value(value, source) if isinstance(value, str) else value
    items = [] if value is None else value if isinstance(value, list) else [value]
    items = [_load_value(item, source) if isinstance(item, str) else item for item in items]
    callbacks.update(items, source, replace=key != "callbacks+")


def _unify_networks_key(options: list[Option]) -> None:
    """Call the model's supervised networks by one name in all `options`, so that later ones change earlier ones."""
    models = [option.value.get("model") for option in options if isinstance(option.value, dict)]
    key = _networks_key(options)
    other_key = OLD_NETWORKS_KEY if key == NETWORKS_KEY else NETWORKS_KEY
    for model in models:
        arguments = model.get("init_args", model) if isinstance(model, dict) else None
        # Where a config sets both names, the model refuses them if they differ.
        if isinstance(arguments, dict) and other_key in arguments and arguments.get(key) is None:
            arguments[key] = arguments.pop(other_key)
    for option in options:
        if match := NETWORKS_FLAG.fullmatch(option.flag):
            option.flag = f"--model.{key}{match['rest'] or ''}"


def _networks_key(options: list[Option]) -> str:
    """The name that the model's class takes: the old one, if it is a subclass that lists only that."""
    class_path = None
    for option in options:
        model = option.value.get("model") if isinstance(option.value, dict) else None
        if option.flag == "--model":
            class_path = option.value
        elif model:
            class_path = model.get("class_path", class_path) if isinstance(model, dict) else model
    try:
        parameters = signature(resolve_name(str(class_path))).parameters
    except (ImportError, AttributeError, TypeError, ValueError):  # the parser will say what is wrong with it
        return NETWORKS_KEY
    return OLD_NETWORKS_KEY if OLD_NETWORKS_KEY in parameters and NETWORKS_KEY not in parameters else NETWORKS_KEY
