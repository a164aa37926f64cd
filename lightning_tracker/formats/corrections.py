"""A user's corrections, and the file that keeps them. They are places in the image, so they fit any graph of it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from lightning_tracker.errors import InputError, extent, one_line
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.geometry import Array

FORMAT_VERSION = 1
SIGNATURE = "lightning_tracker corrections"
CORRECTIONS, UNSAVED = ".corrections.json", ".unsaved.json"  # the latter until the results are written
DIGITS = 3  # of a pixel

# docs/correcting.md says what each means.
Kind = Literal[
    "everything", "sensitivity", "seed", "unseed", "fibre", "body", "link", "part", "drop", "keep", "kin", "soma",
    "root", "type", "number",
]  # fmt: skip
PAIRED: tuple[Kind, ...] = ("link", "kin")  # whose points come in twos
FIBRE_COLUMNS = ("radius", "confidence", "entropy", "contrast")  # the values at each point of a drawn fibre
VALUES: dict[Kind, tuple[int, ...]] = {
    "fibre": (len(FIBRE_COLUMNS),),
    "body": (),
    "part": (),
    "type": (),
    "number": (),
}  # for each point
Action = Literal["seed", "trace all", "sensitivity", "open", "cut", "join", "assign", "add", "delete", "root", "mark",
    "accept", "reverse"]  # fmt: skip
QUESTIONS: tuple[Action, ...] = ("seed", "trace all", "sensitivity", "open")  # which ask for a trace, and mend none

OPTIONS: dict[str, Any] = {  # of `trace`, as far as a file keeps them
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
class Record:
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

    def steps(self) -> list[dict[str, Any]]:
        """The corrections as a file has them."""

        def stored(constraint: Constraint) -> dict[str, Any]:
            arrays = {"points": constraint.points[:, ::-1], "values": constraint.values}
            return {"kind": constraint.kind} | {name: array.tolist() for name, array in arrays.items() if len(array)}

        return [{"action": action, "constraints": list(map(stored, own))} for action, own in self.corrections]

    def check_made_on(self, shape: tuple[int, ...], sketch: Array, dims: int, path: Path, name: str) -> None:
        """Refuse another image than the one that the corrections in `path` were made on."""
        if shape != self.shape:
            fault = f"an image of {extent(self.shape)} pixels, but {name} has {extent(shape)}"
        elif len(sketch) != len(self.sketch) or np.abs(sketch - self.sketch).max() > 0.1:
            fault = f"another image, channel or frame than {name}"
        elif any(len(c.points) and c.points.shape[1] != dims for _, own in self.corrections for c in own):
            fault = "the stack, not on its projection" if dims == 2 else "the stack's projection"
        else:
            return
        raise InputError(f"{path} was made on {fault}. Move that file away, or choose another --out.")


def write_corrections(path: Path, record: Record) -> None:
    """JSON, with a line for each correction. Points are `x, y(, z)` there."""
    head = {
        "format": SIGNATURE,
        "version": FORMAT_VERSION,
        "shape": record.shape[::-1],
        "sketch": record.sketch.round(DIGITS).tolist(),
        "options": {STORED_OPTION_NAMES.get(name, name): value for name, value in record.options.items()},
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}," for name, value in head.items()]
    with atomic(path) as draft:
        body = ",\n".join(map(json.dumps, record.steps()))
        draft.write_text("\n".join(["{", *lines, '"corrections": [', body, "]}", ""]), "utf-8")


def read_corrections(path: Path) -> Record:
    """A file that `write_corrections` wrote."""
    try:
        stored = json.loads(path.read_text("utf-8-sig"))
        if stored["format"] != SIGNATURE:
            raise ValueError("it is of another program")
        if stored["version"] <= FORMAT_VERSION:
            shape = tuple(map(int, stored["shape"][::-1]))
            corrections = [_correction(step, len(shape)) for step in stored["corrections"]]
            return Record(corrections, shape, np.array(stored["sketch"], float), _read_options(stored["options"]))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else one_line(error)
        raise InputError(f"{path} is not a whole file of corrections: {cause}. Restore it, or move it away.") from error
    raise InputError(
        f"{path} has format {stored['version']}, and this release reads up to {FORMAT_VERSION}. Upgrade it."
    )


def with_current_names(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the names of `OPTIONS` in place of those that files and release 0.2 have for them."""
    current = {stored: name for name, stored in STORED_OPTION_NAMES.items()}
    return {current.get(name, name): value for name, value in options.items()}


def _read_options(stored: dict[str, Any]) -> dict[str, Any]:
    options = with_current_names(stored)
    for name, value in options.items():
        if not isinstance(value, OPTIONS.get(name, ())):
            raise ValueError(f"{value!r} is no value for an option {name!r}")
    return options


def _correction(step: dict[str, Any], most_dims: int) -> Correction:
    if step["action"] not in get_args(Action):
        raise ValueError(f"there is no action {step['action']!r}")
    constraints = []
    for stored in step["constraints"]:
        kind, values = stored["kind"], np.array(stored.get("values", ()), float)
        if kind not in get_args(Kind):
            raise ValueError(f"there is no constraint {kind!r}")
        if kind in ("everything", "sensitivity"):
            points, is_whole = np.empty((0, 0)), kind == "everything" or (values.shape == (1,) and 0 <= values[0] <= 1)
        else:
            points = np.array(stored["points"], float)[:, ::-1]
            is_whole = 2 <= points.shape[1] <= most_dims and not (kind in PAIRED and len(points) % 2)
            is_whole &= values.shape == ((len(points), *VALUES[kind]) if kind in VALUES else (0,))
        if not (is_whole and np.isfinite(points).all() and np.isfinite(values).all()):
            raise ValueError(f"the numbers of a constraint {kind!r} do not fit it")
        constraints.append(Constraint(kind, points, values))
    return Correction(step["action"], tuple(constraints))
