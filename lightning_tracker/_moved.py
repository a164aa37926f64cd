"""Keeps the names of earlier releases working: modules that have moved, and arguments that were renamed."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

from lightning_tracker.errors import InputError

Value = TypeVar("Value")

_TRACKER = (
    "augment",
    "bank",
    "critic",
    "data",
    "environment",
    "episodes",
    "gym",
    "labelled",
    "paper",
    "rewards",
    "strokes",
)
MOVED = {
    "cleaning": "io.cleaning",
    "contacts": "geometry.contacts",
    "io.atomic": "formats.atomic",
    "io.swc": "io.traces",
    "io.text": "formats.text",
    "lazy": "formats.lazy",
    "metrics.morphometry": "morphometry.measures",
    "polarity": "tracing.polarity",
    "training.exam": "training.tracker.evaluator",
    "training.situation": "training.tracker.state",
    "unet": "agent.unet",
    "vessel": "simulation.vessel",
} | {f"training.{name}": f"training.tracker.{name}" for name in _TRACKER}
PREFIX = "lightning_tracker."


class MovedModules:
    """Answers the import of an old name with the very module that has taken its place.

    It is a finder and a loader without their base classes, whose import would slow every start.
    """

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Claim the names in `MOVED`."""
        is_moved = name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make the placeholder."""

    def exec_module(self, module: ModuleType) -> None:
        """Python hands the importer whatever `sys.modules` holds under the name after this."""
        sys.modules[module.__name__] = import_module(PREFIX + MOVED[module.__name__.removeprefix(PREFIX)])


def either(name: str, value: Value, default: Value, old_name: str, old_value: Value | None) -> Value:
    """The value of an argument that may be given by its `name` or by its `old_name`."""
    if old_value is not None and value not in (default, old_value):
        raise InputError(f"{old_name} is an earlier name of {name}, and the two differ. Set {old_name} to null.")
    return value if old_value is None else old_value


def old_name_of(name: str) -> property:
    """A second name for the attribute `name`."""
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))
