"""Which group, and which animal or well, each trace is of."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.errors import InputError
from lightning_tracker.formats.provenance import full_path, relative_path
from lightning_tracker.formats.spreadsheets import readings_of
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.io.batch import FRAME

# The first of these that a table has is taken. "id", "name" or "number" may follow.
TITLES = {
    "file": ("file", "image", "trace", "path", "folder"),
    "group": ("group", "condition", "treatment", "genotype"),
    "animal": ("animal", "mouse", "rat", "subject", "donor", "patient"),
    "replicate": ("replicate", "biologicalreplicate"),
    "well": ("well", "coverslip", "dish"),
    "plate": ("plate",),
}
REPLICATES = ("animal", "replicate", "well")  # the first that is given is the unit of replication
MISSING = re.compile(r"|n/?a|nan|#.*[!?]|#n/a", re.IGNORECASE)
EXTENSION = re.compile(r"(\.ome)?\.[a-z][a-z0-9]{1,6}$")
Parts = tuple[str, ...]
Warn = Callable[[str], None]


class Member(NamedTuple):
    """A trace's `group`, and its `replicate` within that."""

    group: str
    replicate: str


class Groups(NamedTuple):
    """The `members` by their trace's path, the `names` of the groups in order, and the `unit` of replication."""

    members: dict[Path, Member]
    names: list[str]
    unit: str


class _Row(NamedTuple):
    line: int
    file: str
    member: Member


def read_groups(table: str, traces: Sequence[Path], warn: Warn) -> Groups:
    """The groups of `traces`, from the file `table`, or by their images' folders if that is the word `folders`."""
    provenances = {path: read_provenance(path) for path in traces}
    # What was photographed: the frames and channels of one field are one image.
    sources = {path: known.image or FRAME.sub(r"\1", full_path(path)) for path, known in provenances.items()}
    if table == "folders" and not Path(table).is_file():
        folders = {path: Path(source).parent for path, source in sources.items()}
        depth = next(
            n for n in range(1, 999) if len({f.parts[-n:] for f in folders.values()}) == len({*folders.values()})
        )
        found = {path: Member("/".join(folder.parts[-depth:]), "") for path, folder in folders.items()}
        names, unit = [member.group for member in found.values()], "image"
    else:
        rows, unit = _rows(Path(table))
        found = _matched(table, rows, sources, warn)
        used = {member.group for member in found.values()}
        names = [row.member.group for row in rows if row.member.group in used]
    if unit == "image":
        warn(
            "no animal or well is given, so each image counts as one replicate. If several are of one animal or well,"
            " the intervals are too narrow: add a column animal or well to a table of groups"
        )
        for path, member in found.items():
            series = f", series {provenances[path].series}" if provenances[path].series else ""
            found[path] = member._replace(replicate=relative_path(Path(sources[path]), Path()) + series)
    groups = Groups(found, list(dict.fromkeys(names)), unit)
    _check(groups, warn)
    return groups


def _rows(path: Path) -> tuple[list[_Row], str]:
    """The rows under the first header that names a file and a group, and the unit of replication."""
    headers = (
        (rows, line, columns)
        for rows in readings_of(path)
        for line, cells in enumerate(rows[:20])
        if {"file", "group"} <= set(columns := _columns(cells))
    )
    if not (header := next(headers, None)):
        raise InputError(f"{path} needs a row with the titles file and group, and perhaps animal or well.")
    rows, start, columns = header
    body = {
        line: {name: cells[column] if column < len(cells) else "" for name, column in columns.items()}
        for line, cells in enumerate(rows[start + 1 :], start + 2)
    }
    body = {
        line: cells for line, cells in body.items() if cells["file"] and cells["file"] != rows[start][columns["file"]]
    }
    if not body:
        raise InputError(f"{path} names no file under its titles.")
    given = (name for name in REPLICATES if any(not MISSING.fullmatch(row.get(name, "")) for row in body.values()))
    unit, found = next(given, "image"), []
    for line, cells in body.items():
        if not cells["group"] or cells["group"].startswith("#") or MISSING.fullmatch(cells.get(unit, "-")):
            lacking = unit if cells["group"][:1] not in "#" else "group"
            raise InputError(f"{path}, row {line}: {cells['file']} has no {lacking}. Fill it in on every row.")
        replicate = "/".join(filter(None, (cells.get("plate") if unit == "well" else "", cells.get(unit))))
        found.append(_Row(line, cells["file"], Member(unicodedata.normalize("NFC", cells["group"]), replicate)))
    return found, unit


def _columns(cells: list[str]) -> dict[str, int]:
    titles = [
        re.sub(r"s?(id|name|number|no|nr|path)?s?$", "", re.sub(r"\(.*\)|[^a-z]", "", cell.casefold()))
        or cell.casefold()
        for cell in cells
    ]
    found = {name: [titles.index(word) for word in words if word in titles] for name, words in TITLES.items()}
    return {name: columns[0] for name, columns in found.items() if columns}


def _parts(name: str) -> Parts:
    """A path's steps, as alike as systems and spreadsheets leave them: in one case, and 007 as 7."""
    steps = re.split(r"[\\/]", unicodedata.normalize("NFKC", name).casefold())
    return tuple(step.lstrip("0") or "0" if step.isdigit() else step for step in steps if step not in ("", ".", ".."))


def _names(path: Path, source: str) -> list[Parts]:
    """What a table may call a trace: by its own path or its image's, with or without the extension and the frame."""
    whole = [name.casefold() for name in (source, full_path(path), FRAME.sub(r"\1", full_path(path)))]
    return [_parts(name) for name in dict.fromkeys([*whole, *(EXTENSION.sub("", name) for name in whole)])]


def _matched(table: str, rows: list[_Row], sources: dict[Path, str], warn: Warn) -> dict[Path, Member]:
    """A row that names a file counts before one with wildcards, and that before one that names a folder."""
    named, patterns = defaultdict(list), [(row, _parts(row.file)) for row in rows if re.search("[*?]", row.file)]
    for row in rows:
        named[_parts(row.file)].append(row)

    def ending(names: Iterable[Parts]) -> list[_Row]:
        """The rows that give the longest end of any of `names`."""
        ends = {name[start:] for name in names for start in range(len(name))} & named.keys()
        return [row for end in ends if len(end) == max(map(len, ends)) for row in named[end]]

    def fits(name: Parts, pattern: Parts) -> bool:
        return fnmatchcase("/".join(name[-len(pattern) :]), "/".join(pattern).replace("[", "[[]"))

    names = {path: _names(path, source) for path, source in sources.items()}
    found = {path: ending(own) for path, own in names.items()}
    found |= _moved(rows, found, names, sources)
    owners: dict[_Row, Path] = {}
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
    rows: list[_Row], found: dict[Path, list[_Row]], names: dict[Path, list[Parts]], sources: dict[Path, str]
) -> dict[Path, list[_Row]]:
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
    return matches


def _check(groups: Groups, warn: Warn) -> None:
    """Point out what looks like a slip."""
    members = set(groups.members.values())
    labels = {("", name) for name in groups.names} | (members if groups.unit != "image" else set())
    alike = defaultdict(list)
    for within, name in sorted(labels):
        alike[within, re.sub(r"[\s_]", "", name.casefold())].append(name)
    for names in (names for names in alike.values() if len(names) > 1):
        warn(f"{' and '.join(map(repr, names))} differ only in case or spaces, and are taken to be different")
    counts = Counter(member.replicate for member in members)
    if groups.unit != "well" and (shared := sorted(name for name, count in counts.items() if count > 1)):
        warn(
            f"the {groups.unit} {listed(shared)} is in several groups, which are compared as if independent."
            " For a paired test, use replicates.csv"
        )
    if len(groups.names) == 1:
        warn(f"there is only one group, {groups.names[0]}")


def listed(names: Sequence[str], most: int = 4) -> str:
    """The first few of `names`, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
