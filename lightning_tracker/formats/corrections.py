"""A user's corrections, and the file that keeps them. They name positions, so they fit any graph of the image."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from lightning_tracker.errors import InputError, format_error, format_shape
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array

FORMAT_VERSION = 1
SIGNATURE = "lightning_tracker corrections"
CORRECTIONS_SUFFIX = ".corrections.json"  # the suffix of the file
UNSAVED_SUFFIX = ".unsaved.json"  # which the file has until the results are written
DECIMALS = 3  # to which positions and values are stored

# The kinds of constraint, as files name them. docs/correcting.md says what each means.
Kind = Literal[
    "everything", "sensitivity", "seed", "unseed", "fibre", "body", "link", "part", "drop", "keep", "kin", "soma",
    "root", "type", "number",
]  # fmt: skip
PAIRED_KINDS: tuple[Kind, ...] = ("link", "kin")  # whose points come in twos
FIBRE_COLUMNS = ("radius", "confidence", "entropy", "contrast")  # the values at each point of a drawn fibre
# For the kinds that have values at each point, the shape of those at one.
VALUE_SHAPES: dict[Kind, tuple[int, ...]] = {
    "fibre": (len(FIBRE_COLUMNS),),
    "body": (),
    "part": (),
    "type": (),
    "number": (),
}
# The values of a constraint of the kind `part`. The side before a cut is the one nearer the root.
BEFORE_CUT = -1
BEHIND_CUT = 1
ROOT_BEHIND_CUT = 2  # where a tree may begin

Action = Literal[
    "seed", "trace all", "sensitivity", "open", "cut", "join", "assign", "add", "delete", "root", "mark", "accept",
    "reverse",
]  # fmt: skip
# The actions that only say what is to be traced, and so are not counted as corrections.
TRACING_ACTIONS: tuple[Action, ...] = ("seed", "trace all", "sensitivity", "open")

# The options of `trace` that a file keeps, with their types.
OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("channel", "nuclei"), int | str),
    **dict.fromkeys(("time", "series", "interleaved"), int),
    **dict.fromkeys(("model", "axes", "polarity", "artefact_model", "region", "units"), str),
    **dict.fromkeys(("project", "keep_artefacts", "rois", "mask"), bool),
    **{"spacing": list, "prune": int | float},
}
STORED_OPTION_NAMES = {"artefact_model": "screen"}  # the options that have another name in a file


class Constraint(NamedTuple):
    """One statement about `points` (n, dims), which are `(z,) y, x`."""

    kind: Kind
    points: Array = np.empty((0, 0))
    values: Array = np.empty(0)


class Correction(NamedTuple):
    """What the user did in one step, and the constraints that stand for it."""

    action: Action
    constraints: tuple[Constraint, ...]


@dataclass
class StoredCorrections:
    """The contents of a file of corrections.

    Attributes:
        corrections: in pixels and slices, the earliest first.
        shape: of the image that they were made on.
        sketch: a few of its mean values, to know it by.
        options: those of `trace` that it was read and traced with, and the `model`.
    """

    corrections: list[Correction]
    shape: tuple[int, ...]
    sketch: Array
    options: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> list[dict[str, Any]]:
        """The corrections as a file has them."""
        return [
            {"action": action, "constraints": list(map(_constraint_to_json, constraints))}
            for action, constraints in self.corrections
        ]

    def check_made_on(self, shape: tuple[int, ...], sketch: Array, dims: int, path: Path, name: str) -> None:
        """Refuse another image than the one that the corrections in `path` were made on."""
        constraints = [constraint for correction in self.corrections for constraint in correction.constraints]
        if shape != self.shape:
            fault = f"an image of {format_shape(self.shape)} pixels, but {name} has {format_shape(shape)}"
        elif len(sketch) != len(self.sketch) or np.abs(sketch - self.sketch).max() > 0.1:
            fault = f"another image, channel or frame than {name}"
        elif any(len(constraint.points) and constraint.points.shape[1] != dims for constraint in constraints):
            fault = "the stack, not on its projection" if dims == 2 else "the stack's projection"
        else:
            return
        raise InputError(f"{path} was made on {fault}. Move that file away, or choose another --out.")


def write_corrections(path: Path, contents: StoredCorrections) -> None:
    """Write JSON, with a line for each correction. Points are `x, y(, z)` there."""
    head = {
        "format": SIGNATURE,
        "version": FORMAT_VERSION,
        "shape": contents.shape[::-1],
        "sketch": contents.sketch.round(DECIMALS).tolist(),
        "options": {STORED_OPTION_NAMES.get(name, name): value for name, value in contents.options.items()},
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}," for name, value in head.items()]
    with atomic(path) as draft:
        steps = ",\n".join(map(json.dumps, contents.to_json()))
        draft.write_text("\n".join(["{", *lines, '"corrections": [', steps, "]}", ""]), "utf-8")


def read_corrections(path: Path) -> StoredCorrections:
    """The contents of a file that `write_corrections` wrote. Any fault in it raises an `InputError`."""
    try:
        stored = json.loads(path.read_text("utf-8-sig"))
        if stored["format"] != SIGNATURE:
            raise ValueError("it is of another program")
        if stored["version"] <= FORMAT_VERSION:
            shape = tuple(map(int, stored["shape"][::-1]))
            corrections = [_read_correction(step, len(shape)) for step in stored["corrections"]]
            sketch = np.array(stored["sketch"], float)
            return StoredCorrections(corrections, shape, sketch, _read_options(stored["options"]))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else format_error(error)
        raise InputError(f"{path} is not a whole file of corrections: {cause}. Restore it, or move it away.") from error
    raise InputError(
        f"{path} has format {stored['version']}, and this release reads up to {FORMAT_VERSION}. Upgrade it."
    )


def update_option_names(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the names of `OPTIONS` in place of those that files and release 0.2 have for them."""
    current = {stored: name for name, stored in STORED_OPTION_NAMES.items()}
    return {current.get(name, name): value for name, value in options.items()}


def _constraint_to_json(constraint: Constraint) -> dict[str, Any]:
    arrays = {"points": constraint.points[:, ::-1], "values": constraint.values}
    return {"kind": constraint.kind} | {name: array.tolist() for name, array in arrays.items() if len(array)}


def _read_options(stored: dict[str, Any]) -> dict[str, Any]:
    options = update_option_names(stored)
    for name, value in options.items():
        if not isinstance(value, OPTIONS.get(name, ())):
            raise ValueError(f"{value!r} is no value for an option {name!r}")
    return options


def _read_correction(step: dict[str, Any], max_dims: int) -> Correction:
    if step["action"] not in get_args(Action):
        raise ValueError(f"there is no action {step['action']!r}")
    return Correction(step["action"], tuple(_read_constraint(stored, max_dims) for stored in step["constraints"]))


def _read_constraint(stored: dict[str, Any], max_dims: int) -> Constraint:
    kind = stored["kind"]
    values = np.array(stored.get("values", ()), float)
    if kind not in get_args(Kind):
        raise ValueError(f"there is no constraint {kind!r}")
    points = np.empty((0, 0))
    if kind == "everything":
        is_valid = True
    elif kind == "sensitivity":
        is_valid = values.shape == (1,) and 0 <= values[0] <= 1
    else:
        points = np.array(stored["points"], float)[:, ::-1]
        value_shape = (len(points), *VALUE_SHAPES[kind]) if kind in VALUE_SHAPES else (0,)
        has_unpaired_point = kind in PAIRED_KINDS and len(points) % 2 == 1
        is_valid = 2 <= points.shape[1] <= max_dims and values.shape == value_shape and not has_unpaired_point
    if not (is_valid and np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError(f"the numbers of a constraint {kind!r} do not fit it")
    return Constraint(kind, points, values)
