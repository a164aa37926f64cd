"""Which group, and which animal or well, each trace is of."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.formats.naming import strip_frame
from lightning_tracker.formats.provenance import full_path, relative_path
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.morphometry.group_table import Member, read_rows
from lightning_tracker.morphometry.matching import match_rows
from lightning_tracker.morphometry.wording import Warn, format_list


class Groups(NamedTuple):
    """The design of a study.

    Attributes:
        members: the group and the replicate of each trace, by its path.
        names: the groups in order. The first is the reference.
        replicate_kind: the unit of replication: `animal`, `well`, `replicate` or `image`.
    """

    members: dict[Path, Member]
    names: list[str]
    replicate_kind: str


def read_groups(table: str, traces: Sequence[Path], warn: Warn) -> Groups:
    """The groups of `traces`, from the file `table`, or by their images' folders if that is the word `folders`."""
    provenances = {path: read_provenance(path) for path in traces}
    # A trace's source is what was photographed: the frames and channels of one field are one image.
    sources = {path: provenance.image or strip_frame(full_path(path)) for path, provenance in provenances.items()}
    if table == "folders" and not Path(table).is_file():
        members = _group_by_folder(sources)
        names = [member.group for member in members.values()]
        replicate_kind = "image"
    else:
        rows, replicate_kind = read_rows(Path(table), warn)
        members = match_rows(table, rows, sources, warn)
        used_names = {member.group for member in members.values()}
        names = [row.member.group for row in rows if row.member.group in used_names]
    if replicate_kind == "image":
        warn(
            "no animal or well is given, so each image counts as one replicate. If several are of one animal or well,"
            " the intervals are too narrow: add a column animal or well to a table of groups"
        )
        for path, member in members.items():
            image = relative_path(Path(sources[path]), Path())
            if series := provenances[path].series:
                image += f", series {series}"
            members[path] = member._replace(replicate=image)
    groups = Groups(members, list(dict.fromkeys(names)), replicate_kind)
    _warn_about_slips(groups, warn)
    return groups


def _group_by_folder(sources: dict[Path, str]) -> dict[Path, Member]:
    """A group for each folder of `sources`, named by as much of its path as tells the folders apart."""
    folders = {path: Path(source).parent for path, source in sources.items()}
    distinct = set(folders.values())
    depth = 1
    while len({folder.parts[-depth:] for folder in distinct}) < len(distinct):
        depth += 1
    return {path: Member("/".join(folder.parts[-depth:]), replicate="") for path, folder in folders.items()}


def _warn_about_slips(groups: Groups, warn: Warn) -> None:
    """Point out names that are nearly equal, replicates that are in several groups, and a lone group."""
    members = set(groups.members.values())
    # A group's name is compared with all others, and a replicate's with those in its group.
    scoped_names = {("", name) for name in groups.names}
    if groups.replicate_kind != "image":
        scoped_names |= members
    spellings = defaultdict(list)
    for scope, name in sorted(scoped_names):
        spellings[scope, re.sub(r"[\s_]", "", name.casefold())].append(name)
    for names in spellings.values():
        if len(names) > 1:
            warn(f"{' and '.join(map(repr, names))} differ only in case or spaces, and are taken to be different")

    group_counts = Counter(member.replicate for member in members)
    shared = sorted(replicate for replicate, count in group_counts.items() if count > 1)
    if shared and groups.replicate_kind != "well":
        warn(
            f"the {groups.replicate_kind} {format_list(shared)} is in several groups, which are compared as if"
            " independent. For a paired test, use replicates.csv"
        )
    if len(groups.names) == 1:
        warn(f"there is only one group, {groups.names[0]}")
