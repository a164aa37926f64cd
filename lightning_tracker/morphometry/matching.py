"""Which trace a row of the user's table means."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from lightning_tracker.errors import InputError
from lightning_tracker.formats.naming import strip_frame
from lightning_tracker.formats.provenance import full_path
from lightning_tracker.morphometry.group_table import Member, Row
from lightning_tracker.morphometry.wording import Warn, format_list

EXTENSION_PATTERN = re.compile(r"(\.ome)?\.[a-z][a-z0-9]{1,6}$")
PathParts = tuple[str, ...]  # a path's folders and its file name, from `_split_path`


def match_rows(table: str, rows: list[Row], sources: dict[Path, str], warn: Warn) -> dict[Path, Member]:
    """The group and replicate of each trace that one of the `rows` of the file `table` fits.

    `sources` gives each trace's image, or else the trace itself. A row that names a file counts before one with
    wildcards, and that before one that names a folder.
    """
    rows_by_name = defaultdict(list)
    for row in rows:
        rows_by_name[_split_path(row.file)].append(row)
    patterns = [(row, _split_path(row.file)) for row in rows if re.search("[*?]", row.file)]
    aliases = {path: _list_aliases(path, source) for path, source in sources.items()}

    matches = {path: _match_longest_suffix(names, rows_by_name) for path, names in aliases.items()}
    matches |= _match_moved_files(rows, matches, aliases, sources, warn)
    _check_one_source_per_row(table, matches, sources)
    for path, names in aliases.items():
        matches[path] = matches[path] or _match_patterns(names, patterns) or _match_folder(names, rows_by_name)
        if len({row.member for row in matches[path]}) > 1:
            lines = " and ".join(map(str, sorted({row.line for row in matches[path]})))
            raise InputError(
                f"{table}: rows {lines} fit {path}, and disagree. If they mean two files, give their folders."
            )

    if not any(matches.values()):
        example = Path(next(iter(sources.values())))
        raise InputError(
            f"{table} names none of the traces or their images. It has {rows[0].file}; one of them is {example}."
        )
    if unmatched := [str(path) for path, matched_rows in matches.items() if not matched_rows]:
        warn(f"not in {table}, so in no group: {format_list(unmatched)}")
    used_rows = set().union(*matches.values())
    if unused := [row.file for row in rows if row not in used_rows]:
        warn(f"in {table}, but not among the traces: {format_list(unused)}")
    return {path: matched_rows[0].member for path, matched_rows in matches.items() if matched_rows}


def _match_longest_suffix(names: Iterable[PathParts], rows_by_name: dict[PathParts, list[Row]]) -> list[Row]:
    """The rows that give the longest trailing part of any of `names`."""
    suffixes = {name[start:] for name in names for start in range(len(name))} & rows_by_name.keys()
    longest = max(map(len, suffixes), default=0)
    return [row for suffix in suffixes if len(suffix) == longest for row in rows_by_name[suffix]]


def _match_patterns(names: list[PathParts], patterns: list[tuple[Row, PathParts]]) -> list[Row]:
    """The rows whose wildcards fit the end of any of `names`. A bracket is no wildcard."""

    def fits(name: PathParts, pattern: PathParts) -> bool:
        return fnmatchcase("/".join(name[-len(pattern) :]), "/".join(pattern).replace("[", "[[]"))

    return [row for row, pattern in patterns if any(fits(name, pattern) for name in names)]


def _match_folder(names: list[PathParts], rows_by_name: dict[PathParts, list[Row]]) -> list[Row]:
    """The rows that name the innermost folder around any of `names`."""
    for levels_up in range(1, max(map(len, names))):
        if rows := _match_longest_suffix([name[:-levels_up] for name in names], rows_by_name):
            return rows
    return []


def _match_moved_files(
    rows: list[Row],
    matches: dict[Path, list[Row]],
    aliases: dict[Path, list[PathParts]],
    sources: dict[Path, str],
    warn: Warn,
) -> dict[Path, list[Row]]:
    """Rows for the traces that have no `matches`, if the table's paths are another machine's or an unnamed image's.

    A trace that names its image must agree in the folder too, or `a/1.tif` would be taken for `b/1.tif`.
    """
    used_rows = set().union(*matches.values())
    rows_by_suffix = defaultdict(list)
    for row in rows:
        if row not in used_rows:
            name = _split_path(EXTENSION_PATTERN.sub("", row.file.casefold()))
            for start in range(len(name)):
                rows_by_suffix[name[start:]].append(row)

    new_matches = {}
    for path, matched_rows in matches.items():
        if matched_rows:
            continue
        names_its_image = Path(sources[path]).suffix != path.suffix
        min_parts = 2 if names_its_image else 1
        suffixes = [name[-count:] for name in aliases[path] for count in range(min_parts, len(name) + 1)]
        if suffixes := [suffix for suffix in suffixes if suffix in rows_by_suffix]:
            new_matches[path] = rows_by_suffix[max(suffixes, key=len)]

    files = {path: matched_rows[0].file for path, matched_rows in new_matches.items()}
    if guesses := [f"{file} for {path}" for path, file in files.items() if len(_split_path(file)) > 1]:
        warn(f"taken to be the same, though their paths differ: {format_list(guesses, 2)}")
    return new_matches


def _check_one_source_per_row(table: str, matches: dict[Path, list[Row]], sources: dict[Path, str]) -> None:
    """Refuse a row that names one file but fits the traces of two."""
    row_sources: dict[Row, str] = {}
    for path, matched_rows in matches.items():
        for row in matched_rows:
            first_source = row_sources.setdefault(row, sources[path])
            if first_source != sources[path]:
                raise InputError(
                    f"{table}, row {row.line}: {row.file} fits both {first_source} and {sources[path]}."
                    " Give its folder too."
                )


def _split_path(name: str) -> PathParts:
    """A path's parts, without the differences that systems and spreadsheets bring: in one case, and 007 as 7."""
    parts = re.split(r"[\\/]", unicodedata.normalize("NFKC", name).casefold())
    parts = [part for part in parts if part not in ("", ".", "..")]
    return tuple((part.lstrip("0") or "0") if part.isdigit() else part for part in parts)


def _list_aliases(path: Path, source: str) -> list[PathParts]:
    """What a table may call a trace: by its own path or its image's, with or without the extension and the frame."""
    names = [name.casefold() for name in (source, full_path(path), strip_frame(full_path(path)))]
    names += [EXTENSION_PATTERN.sub("", name) for name in names]
    return [_split_path(name) for name in dict.fromkeys(names)]
