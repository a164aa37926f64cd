"""Counts, lists, units and measures in words."""

import re
from collections.abc import Callable, Sequence

Warn = Callable[[str], None]  # is told what a reader of the figures should know, without a full stop
WORDS = {
    "outgrowth": "share with outgrowth",
    "sholl_max": "Sholl maximum",
    "sholl_radius": "radius of the Sholl maximum",
    "distance": "distance from the soma's centre",
}
UNITS = (
    (r"length_density", "{unit}/{field}"),
    (r"junction_density", "1/{field}"),
    (r".*(area|surface)", "{unit}²"),
    (r".*volume", "{unit}³"),
    (r".*(length|path|process|radius|distance)(_mean|_q.|_median)?", "{unit}"),
    (r".*angle", "°"),
)


def listed(names: Sequence[str], most: int = 4) -> str:
    """The first few of `names`, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def counted(count: int, thing: str) -> str:
    """Such as `1 cell` and `2,000 cells`."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def unit_name(unit: str) -> str:
    """A trace's unit, for a reader."""
    return {"um": "µm", "px": "px"}.get(unit, "units")


def label_of(measure: str, unit: str, in_stacks: bool = False) -> str:
    """A column's name in words, with its own unit, given that of length."""
    words = WORDS.get(measure) or re.sub(r"intensity (\d+)", r"intensity of channel \1", measure.replace("_", " "))
    form = next((f" ({form})" for name, form in UNITS if re.fullmatch(name, measure)), "")
    return words + form.format(unit=unit_name(unit), field=unit_name(unit) + "²³"[in_stacks])


def printable(name: str) -> str:
    """A user's name without what XML or a font cannot hold."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", name)
