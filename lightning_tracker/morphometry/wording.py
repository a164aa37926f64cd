"""Counts, lists, units and measures in words."""

import re
from collections.abc import Callable, Sequence

Warn = Callable[[str], None]  # takes a warning for the reader of the results, without its full stop
MEASURE_LABELS = {
    "outgrowth": "share with outgrowth",
    "sholl_max": "Sholl maximum",
    "sholl_radius": "radius of the Sholl maximum",
    "distance": "distance from the soma's centre",
}
# The first pattern that fits a column's name gives its unit. A field is an area, or in a stack a volume.
MEASURE_UNITS = (
    (r"length_density", "{unit}/{field}"),
    (r"junction_density", "1/{field}"),
    (r".*(area|surface)", "{unit}²"),
    (r".*volume", "{unit}³"),
    (r".*(length|path|process|radius|distance)(_mean|_q.|_median)?", "{unit}"),
    (r".*angle", "°"),
)


def format_list(names: Sequence[str], max_shown: int = 4) -> str:
    """The first few of `names`, and how many more there are."""
    shown = ", ".join(names[:max_shown])
    return f"{shown} and {len(names) - max_shown} more" if len(names) > max_shown else shown


def format_count(count: int, noun: str) -> str:
    """`count` with its `noun`, such as `1 cell` and `2,000 cells`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_unit(unit: str) -> str:
    """A trace's unit, for a reader."""
    return {"um": "µm", "px": "px"}.get(unit, "units")


def label_measure(measure: str, length_unit: str, in_stacks: bool = False) -> str:
    """A column's name in words, followed by its unit if it has one."""
    words = re.sub(r"intensity (\d+)", r"intensity of channel \1", measure.replace("_", " "))
    words = MEASURE_LABELS.get(measure, words)
    unit = format_unit(length_unit)
    field = f"{unit}³" if in_stacks else f"{unit}²"
    for pattern, template in MEASURE_UNITS:
        if re.fullmatch(pattern, measure):
            return f"{words} ({template.format(unit=unit, field=field)})"
    return words


def make_printable(name: str) -> str:
    """A user's name with spaces for the characters that XML or a font cannot hold."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", name)
