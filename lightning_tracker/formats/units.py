"""Units of length and time, however they are spelt."""

import re
import unicodedata

MICRONS_BY_PREFIX = {
    "": 1e6,
    "c": 1e4,
    "centi": 1e4,
    "m": 1e3,
    "milli": 1e3,
    "u": 1,
    "μ": 1,
    "micro": 1,
    "n": 1e-3,
    "nano": 1e-3,
    "p": 1e-6,
    "pico": 1e-6,
}
MICRONS_BY_NAME = {"micron": 1.0, "å": 1e-4, "angstrom": 1e-4, "in": 25400.0, "inch": 25400.0}
SECONDS_BY_NAME = {
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}


def microns(unit: object) -> float | None:
    """The size in µm of the length `unit`, however it is spelt; None if it is no unit of length."""
    # A µ may come as an escape sequence, or decoded with the wrong encoding.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    text = unicodedata.normalize("NFKC", text.replace("Â", "").replace("\ufffd", "u")).strip().lower()
    metric = re.fullmatch(r"(.*?)(m|meters?|metres?)", text)
    if metric and metric[1] in MICRONS_BY_PREFIX:
        return MICRONS_BY_PREFIX[metric[1]]
    return MICRONS_BY_NAME.get(text.removesuffix("s"))


def in_seconds(count: object, unit: object) -> float:
    """`count` of the time `unit` in seconds; 0 if either makes no sense."""
    name = str(unit).strip().lower()
    seconds = SECONDS_BY_NAME.get(name) or SECONDS_BY_NAME.get(name.removesuffix("s"), 0.0)
    try:
        return float(str(count)) * seconds
    except ValueError:
        return 0.0
