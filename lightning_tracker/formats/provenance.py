"""Where an image or a trace came from, and how that is noted in a file's header."""

import json
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self


@dataclass(frozen=True)
class Provenance:
    """How an image was read and traced. A field that is unknown, or does not apply, is empty or None.

    Attributes:
        image: the image's file. It is absolute here, and relative to a result in that result's header.
        channel: from 0; None for the luminance of colours.
        frame: the time point, from 0.
        series: which of the file's separate images, from 0.
        seconds: since the first frame.
        axes: of the file, if the user named them.
        shape: of the image as it was read, `(z,) y, x`.
        version: of the release that traced it.
        model: the name of the model, or of its file.
        weights: the start of the SHA-256 of that model's weights.
        options: those that it was traced with.
        region: how many pixels or voxels tracing was limited to.
        interleaved: how many channels alternate among the file's planes, if the user said so.
        origin: the pixel, `(z,) y, x`, at which the file's own coordinates are 0, if that is not the first; None if
            that cannot be known. Results count from the first pixel in any case.
    """

    image: str = ""
    channel: int | None = None
    frame: int | None = None
    series: int | None = None
    seconds: float | None = None
    axes: str = ""
    shape: tuple[int, ...] = ()
    version: str = ""
    model: str = ""
    weights: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    region: int | None = None
    interleaved: int | None = None
    origin: tuple[float, ...] | None = ()

    def reading(self) -> dict[str, Any]:
        """The options that read the same pixels again."""
        return {
            "channel": self.channel,
            "time": self.frame,
            "series": self.series,
            "axes": self.axes or None,
            "interleaved": self.interleaved,
        }

    def stored(self, folder: Path) -> dict[str, Any]:
        """The known fields as a file in `folder` stores them: `image` relative to it, and x first."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values["shape"] = self.shape[::-1]
        if self.image:
            values["image"] = relative_path(Path(self.image), folder)
        if self.origin:
            values["origin"] = self.origin[::-1]
        return {name: value for name, value in values.items() if value or value == 0}

    def lines(self, folder: Path) -> list[str]:
        """The header of a file in `folder`: a comment for each known field. JSON keeps it on one line, in ASCII."""
        return [f"# {name}: {json.dumps(value)}" for name, value in self.stored(folder).items()]

    @classmethod
    def parse(cls, header: str, folder: Path) -> Self:
        """The provenance in the `header` of a file in `folder`. A malformed line is taken for a plain comment."""
        values: dict[str, Any] = {}
        for name, text in re.findall(rf"^# ({'|'.join(_JSON_TYPES)}): (.*)$", header, re.MULTILINE):
            try:
                value = json.loads(text)
            except ValueError:
                continue
            if isinstance(value, _JSON_TYPES[name]):
                values.setdefault(name, value)
        shape = tuple(values.pop("shape", ()))[::-1]
        if len(shape) in (2, 3) and all(isinstance(size, int) and size > 0 for size in shape):
            values["shape"] = shape
        origin = tuple(values.pop("origin", ()))[::-1]
        if all(isinstance(coordinate, int | float) for coordinate in origin):
            values["origin"] = origin
        if values.get("image"):
            values["image"] = os.path.normpath(folder.resolve() / values["image"])
        return cls(**values)


_JSON_TYPES: dict[str, Any] = {
    **dict.fromkeys(("image", "axes", "version", "model", "weights"), str),
    **dict.fromkeys(("channel", "frame", "series", "region", "interleaved"), int),
    **{"seconds": int | float, "shape": list, "origin": list, "options": dict},
}


def relative_path(path: Path, folder: Path) -> str:
    """`path` relative to `folder`, with forward slashes, so that it stays valid when both are moved together."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on Windows, the two may be on different drives
        return path.as_posix()


def full_path(path: Path) -> str:
    """`path` made absolute. Links keep their own names, by which the user knows them."""
    return str(path.resolve() if ".." in path.parts else path.absolute())
