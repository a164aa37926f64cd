"""Keeps the modules of earlier releases importable where they were, for programs and for configs' `class_path`s."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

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


class MovedModules(MetaPathFinder, Loader):
    """Answers the import of an old name with the very module that has taken its place."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Claim the names in `MOVED`."""
        return ModuleSpec(name, self) if name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Python hands the importer whatever `sys.modules` holds under the name after this."""
        sys.modules[module.__name__] = import_module(PREFIX + MOVED[module.__name__.removeprefix(PREFIX)])
