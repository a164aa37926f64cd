"""Keeps the names of earlier releases working: modules that have moved, and classes and arguments that were renamed."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar, cast

from lightning_tracker.errors import InputError

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

PREFIX = "lightning_tracker."
# Each old module with its new place. The modules of a package move with it, unless they are listed themselves.
MOVED = {
    "agent.filters": "networks.filters",
    "agent.inference": "networks.inference",
    "agent.linker": "networks.linker",
    "agent.networks": "agent.backbone",
    "agent.screen": "networks.artefacts",
    "agent.sparse": "networks.sparse",
    "agent.sparse_survey": "networks.sparse_survey",
    "agent.stack_survey": "networks.stack_survey",
    "agent.survey": "networks.survey",
    "agent.tiles": "agent.tiled_pyramid",
    "agent.unet": "networks.unet",
    "boundaries": "em.boundaries",
    "boundaries.look": "em.boundaries.acquisition",
    "cleaning": "io.cleaning",
    "contacts": "geometry.contacts",
    "editing.ways": "editing.paths",
    "geometry.frills": "geometry.spurs",
    "io.allocator": "runtime.memory",
    "io.atomic": "formats.atomic",
    "io.batch": "runtime.batch",
    "io.cluster": "runtime.cluster",
    "io.naming": "formats.naming",
    "io.parallel": "runtime.parallel",
    "io.remote": "runtime.worker",
    "io.swc": "io.traces",
    "io.text": "formats.text",
    "io.watching": "runtime.progress",
    "lazy": "formats.lazy",
    "metrics.morphometry": "morphometry.measures",
    "polarity": "tracing.polarity",
    "proofreading": "em.proofreading",
    "proofreading.ledger": "em.proofreading.relabelling",
    "tracing.choose": "tracing.solve",
    "tracing.choose.demands": "tracing.solve.constraints",
    "tracing.correct": "editing",
    "tracing.follow.attempts": "tracing.follow.rollouts",
    "tracing.link.evidence": "tracing.link.features",
    "tracing.link.odds": "tracing.link.probabilities",
    "tracing.screening": "tracing.preprocess",
    "tracing.screening.looks": "tracing.preprocess.polarity",
    "tracing.screening.specimen": "tracing.preprocess.image",
    "tracing.subject": "tracing.context",
    "tracing.survey.bodies": "tracing.survey.somata",
    "tracing.survey.pieces": "tracing.survey.segments",
    "training.augment": "training.tracker.augment",
    "training.bank": "training.tracker.scene_batch",
    "training.critic": "training.tracker.critic",
    "training.data": "training.tracker.data",
    "training.environment": "training.tracker.environment",
    "training.episodes": "training.tracker.episodes",
    "training.exam": "training.tracker.evaluator",
    "training.gym": "training.tracker.gym",
    "training.labelled": "training.tracker.labelled",
    "training.paper": "training.tracker.paper",
    "training.rewards": "training.tracker.rewards",
    "training.screen": "training.artefacts",
    "training.situation": "training.tracker.state",
    "training.strokes": "training.tracker.strokes",
    "training.tracker.bank": "training.tracker.scene_batch",
    "training.tracker.companions": "training.tracker.supervised_networks",
    "unet": "networks.unet",
    "vessel": "simulation.vessel",
}
# For the new place of a module, the classes and functions that it had under other names.
RENAMED = {
    "em.boundaries.acquisition": {"Look": "Acquisition"},
    "geometry.contacts": {"contacts": "find_contacts"},
    "io.cleaning": {"cleaned": "clean_pixels", "ground_of": "estimate_background"},
    "networks.artefacts": {"Screen": "ArtefactNetwork"},
    "networks.linker": {"Evidence": "GraphFeatures", "Verdicts": "LinkerLogits"},
    "tracing.context": {"Subject": "TracingContext"},
    "tracing.follow.rollouts": {"Attempts": "Rollouts"},
    "tracing.preprocess.image": {"Screening": "Preprocessing", "Specimen": "PreprocessedImage"},
    "tracing.solve.constraints": {"Demands": "Constraints"},
    "training.artefacts": {"ScreenModule": "ArtefactModule"},
    "training.artefacts.module": {"ScreenModule": "ArtefactModule"},
    "training.tracker.scene_batch": {"Bank": "SceneBatch"},
    "training.tracker.supervised_networks": {"Companions": "SupervisedNetworks"},
}
# The shipped configs and bundled models that had other names.
RENAMED_FILES = {"screen": "artefacts"}


def new_place_of(module: str) -> str | None:
    """The full name of what has taken the place of the `module` of this full name, or None if it has not moved."""
    if not module.startswith(PREFIX):
        return None
    parts = module.removeprefix(PREFIX).split(".")
    for length in range(len(parts), 0, -1):
        if moved := MOVED.get(".".join(parts[:length])):
            return PREFIX + ".".join([moved, *parts[length:]])
    return None


class MovedModules:
    """Answers the import of an old name with the very module that has taken its place.

    It must come first among the finders, or Python would load the modules of a moved package a second time.
    It is a finder and a loader without their base classes, whose import would slow every start.
    """

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Claim the names in `MOVED`."""
        return ModuleSpec(name, self) if new_place_of(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make the placeholder."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the new module in `sys.modules` under the old name, from where Python hands it to the importer."""
        new = import_module(str(new_place_of(module.__name__)))
        for old_name, name in RENAMED.get(new.__name__.removeprefix(PREFIX), {}).items():
            setattr(new, old_name, getattr(new, name))
        sys.modules[module.__name__] = new


def either(name: str, value: Value, default: Value, old_name: str, old_value: Value | None) -> Value:
    """The value of an argument that may be given by its `name` or by its `old_name`."""
    if old_value is not None and value not in (default, old_value):
        raise InputError(f"{old_name} is an earlier name of {name}, and the two differ. Set {old_name} to null.")
    return value if old_value is None else old_value


def old_name_of(name: str) -> property:
    """A second name for the attribute `name`."""
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


def old_keywords(**new_names: str) -> Callable[[Function], Function]:
    """Let a function take arguments by their old names too: `@old_keywords(bank="scene_batch")`."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def renaming(*args: Any, **kwargs: Any) -> Any:
            for old_name in new_names.keys() & kwargs.keys():
                if new_names[old_name] in kwargs:
                    raise TypeError(f"{old_name} is an earlier name of {new_names[old_name]}. Give only one of them.")
                kwargs[new_names[old_name]] = kwargs.pop(old_name)
            return function(*args, **kwargs)

        signature = inspect.signature(function)
        old = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in new_names]
        parameters = sorted([*signature.parameters.values(), *old], key=lambda parameter: parameter.kind)
        renaming.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(Function, renaming)

    return decorate
