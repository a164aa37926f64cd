"""Which trace a row of the user's table means."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from lightning_tracker.errors import InputError
from lightning_tracker.formats.naming import without_frame
from lightning_tracker.formats.provenance import full_path
from lightning_tracker.morphometry.group_table import Member, Row
from lightning_tracker.morphometry.wording import Warn, listed

EXTENSION = re.compile(r"(\.ome)?\.[a-z][a-z0-9]{1,6}$")
Parts = tuple[str, ...]


def matched(table: str, rows: list[Row], sources: dict[Path, str], warn: Warn) -> dict[Path, Member]:
    """The member that each trace is, given the file that is its source: its image, or else itself.

    A row that names a file counts before one with wildcards, and that before one that names a folder.
    """
    named, patterns = defaultdict(list), [(row, _parts(row.file)) for row in rows if re.search("[*?]", row.file)]
    for row in rows:
        named[_parts(row.file)].append(row)

    def ending(names: Iterable[Parts]) -> list[Row]:
        """The rows that give the longest end of any of `names`."""
        ends = {name[start:] for name in names for start in range(len(name))} & named.keys()
        return [row for end in ends if len(end) == max(map(len, ends)) for row in named[end]]

    def fits(name: Parts, pattern: Parts) -> bool:
        return fnmatchcase("/".join(name[-len(pattern) :]), "/".join(pattern).replace("[", "[[]"))

    names = {path: _names(path, source) for path, source in sources.items()}
    found = {path: ending(own) for path, own in names.items()}
    found |= _moved(rows, found, names, sources, warn)
    owners: dict[Row, Path] = {}
    for path, row in ((path, row) for path, own in found.items() for row in own):
        if sources[owners.setdefault(row, path)] != sources[path]:
            both = f"{sources[owners[row]]} and {sources[path]}"
            raise InputError(f"{table}, row {row.line}: {row.file} fits both {both}. Give its folder too.")
    for path, own in names.items():
        folders = (ending(name[:-up] for name in own) for up in range(1, max(map(len, own))))
        wild = [row for row, pattern in patterns if any(fits(name, pattern) for name in own)]
        found[path] = found[path] or wild or next(filter(None, folders), [])
        if len({row.member for row in found[path]}) > 1:
            lines = " and ".join(map(str, sorted({row.line for row in found[path]})))
            raise InputError(
                f"{table}: rows {lines} fit {path}, and disagree. If they mean two files, give their folders."
            )
    if not any(found.values()):
        example = Path(next(iter(sources.values())))
        raise InputError(
            f"{table} names none of the traces or their images. It has {rows[0].file}; one of them is {example}."
        )
    if left := [str(path) for path, own in found.items() if not own]:
        warn(f"not in {table}, so in no group: {listed(left)}")
    used = {row for own in found.values() for row in own}
    if left := [row.file for row in rows if row not in used]:
        warn(f"in {table}, but not among the traces: {listed(left)}")
    return {path: own[0].member for path, own in found.items() if own}


def _moved(
    rows: list[Row], found: dict[Path, list[Row]], names: dict[Path, list[Parts]], sources: dict[Path, str], warn: Warn
) -> dict[Path, list[Row]]:
    """Matches for what is left, if the table's paths are another machine's, or those of images that no trace names.

    A trace that names its image must agree in the folder too, or `a/1.tif` would be taken for `b/1.tif`.
    """
    used, ends = {row for own in found.values() for row in own}, defaultdict(list)
    for row in (row for row in rows if row not in used):
        bare = _parts(EXTENSION.sub("", row.file.casefold()))
        for start in range(len(bare)):
            ends[bare[start:]].append(row)
    matches = {}
    for path in (path for path, own in found.items() if not own):
        least = 1 if Path(sources[path]).suffix == path.suffix else 2
        fitting = [name[-n:] for name in names[path] for n in range(least, len(name) + 1) if name[-n:] in ends]
        matches[path] = ends[max(fitting, key=len)] if fitting else []
    if unsure := [f"{own[0].file} for {path}" for path, own in matches.items() if own and len(_parts(own[0].file)) > 1]:
        warn(f"taken to be the same, though their paths differ: {listed(unsure, 2)}")
    return matches


def _parts(name: str) -> Parts:
    """A path's steps, as alike as systems and spreadsheets leave them: in one case, and 007 as 7."""
    steps = re.split(r"[\\/]", unicodedata.normalize("NFKC", name).casefold())
    return tuple(step.lstrip("0") or "0" if step.isdigit() else step for step in steps if step not in ("", ".", ".."))


def _names(path: Path, source: str) -> list[Parts]:
    """What a table may call a trace: by its own path or its image's, with or without the extension and the frame."""
    whole = [name.casefold() for name in (source, full_path(path), without_frame(full_path(path)))]
    return [_parts(name) for name in dict.fromkeys([*whole, *(EXTENSION.sub("", name) for name in whole)])]
