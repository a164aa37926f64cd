"""Which group, and which animal or well, each trace is of."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

from lightning_tracker.formats.naming import without_frame
from lightning_tracker.formats.provenance import full_path, relative_path
from lightning_tracker.formats.swc import read_provenance
from lightning_tracker.morphometry.group_table import Member, read_rows
from lightning_tracker.morphometry.matching import matched
from lightning_tracker.morphometry.wording import Warn, listed


class Groups(NamedTuple):
    """The `members` by their trace's path, the `names` of the groups in order, and the `unit` of replication."""

    members: dict[Path, Member]
    names: list[str]
    unit: str


def read_groups(table: str, traces: Sequence[Path], warn: Warn) -> Groups:
    """The groups of `traces`, from the file `table`, or by their images' folders if that is the word `folders`."""
    provenances = {path: read_provenance(path) for path in traces}
    # What was photographed: the frames and channels of one field are one image.
    sources = {path: known.image or without_frame(full_path(path)) for path, known in provenances.items()}
    if table == "folders" and not Path(table).is_file():
        folders = {path: Path(source).parent for path, source in sources.items()}
        distinct = set(folders.values())
        depth = next(n for n in count(1) if len({folder.parts[-n:] for folder in distinct}) == len(distinct))
        found = {path: Member("/".join(folder.parts[-depth:]), "") for path, folder in folders.items()}
        names, unit = [member.group for member in found.values()], "image"
    else:
        rows, unit = read_rows(Path(table), warn)
        found = matched(table, rows, sources, warn)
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
    if groups.unit != "well" and (shared := sorted(name for name, groups_of in counts.items() if groups_of > 1)):
        warn(
            f"the {groups.unit} {listed(shared)} is in several groups, which are compared as if independent."
            " For a paired test, use replicates.csv"
        )
    if len(groups.names) == 1:
        warn(f"there is only one group, {groups.names[0]}")
