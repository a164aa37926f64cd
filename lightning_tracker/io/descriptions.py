"""How a model file names a class and its arguments, as a config does, and which classes it may name."""

import contextlib
import dataclasses
import importlib
import sys
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lightning_tracker.errors import InputError, format_error

Part = TypeVar("Part")
Description = dict[str, Any]  # with the keys `class_path` and `init_args`
TRUSTED_PACKAGES = ("lightning_tracker.agent.", "lightning_tracker.networks.")  # a file may have their modules imported


def class_path_of(kind: type) -> str:
    """The name of a class in configs and model files."""
    return f"{kind.__module__}.{kind.__name__}"


def describe(part: Any) -> Description:
    """The class and the arguments of a dataclass, or of a network that has `init_args`."""
    class_path = class_path_of(type(part))
    if dataclasses.is_dataclass(type(part)):
        return {"class_path": class_path, "init_args": dataclasses.asdict(part)}
    init_args = {}
    for name, value in part.init_args.items():
        if name.startswith("*"):
            raise InputError(f"A model file cannot hold the {name} of {class_path}. Give its arguments by name.")
        init_args[name] = _to_primitives(value, f"the argument {name} of {class_path}")
    return {"class_path": class_path, "init_args": init_args}


def _to_primitives(value: Any, what: str) -> Any:
    """`value` in the types that can be read back without running code."""
    if isinstance(value, np.ndarray | np.generic | range):
        value = np.asarray(value).tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return type(value)(_to_primitives(item, what) for item in value)
    if type(value) is dict:
        return {_to_primitives(key, what): _to_primitives(item, what) for key, item in value.items()}
    raise InputError(
        f"A model file cannot hold {what}, a {type(value).__name__}."
        " Let the class take numbers, strings, lists or dictionaries, and make the rest in its __init__."
    )


def find_class(class_path: str, base: type[Part], source: str | Path, like: object = None) -> type[Part]:
    """The subclass of `base` that the file `source` names. No module of the user's is imported for it.

    It is `base`, the class of `like`, one of this package's, or one in a module that the user has imported.
    """
    for known in (base, type(like)):
        if class_path == class_path_of(known) and issubclass(known, base):
            return known
    module, _, name = class_path.rpartition(".")
    if module.startswith(TRUSTED_PACKAGES):
        with contextlib.suppress(ModuleNotFoundError):
            importlib.import_module(module)
    if module not in sys.modules:
        raise InputError(
            f"{source} uses {class_path}, and a model file may not import code by itself. If you trust that module,"
            f" pass --import {module}; in Python, import it first."
        )
    kind = vars(sys.modules[module]).get(name)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{source} names {class_path}, which is not a subclass of {base.__name__}.")
    return kind


def build_described(description: Description, base: type[Part], source: str | Path, like: object = None) -> Part:
    """A new instance of the class that `find_class` finds for a `description` in the file `source`."""
    try:
        class_path, init_args = str(description["class_path"]), description["init_args"]
    except (KeyError, TypeError) as error:
        raise InputError(f"{source}: the description of its {base.__name__} is damaged.") from error
    kind = find_class(class_path, base, source, like)
    try:
        return kind(**init_args)
    except TypeError as error:
        raise InputError(
            f"{source}: {class_path} does not take the stored arguments ({format_error(error)})."
            " The file is damaged, or the class has changed since it was trained."
        ) from error
