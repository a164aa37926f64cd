"""Working through many images so that one bad file costs only itself and nothing is overwritten."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from tqdm import tqdm

from lightning_tracker.errors import InputError, report_out_of_memory, warn_about
from lightning_tracker.formats.atomic import remove_drafts
from lightning_tracker.formats.naming import (
    FRAME_PATTERN,
    is_same_image,
    list_alternative_stems,
    output_stems,
    read_result_provenance,
)
from lightning_tracker.formats.naming import stem_of as stem_of  # the first release exported it from here
from lightning_tracker.runtime.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Existing = Literal["refuse", "overwrite", "skip"]


class Workers(Protocol):
    """Worker processes. A protocol, so that `runtime/cluster.py` and Dask are imported only when they are used."""

    def map(
        self, do: Callable[[Item], Result], items: Sequence[Item], doing: str, unit: str, lost: Callable[[Item], Result]
    ) -> Iterator[Result]: ...


class TooLargeForOneWorker(Exception):
    """Raised on a worker for an image that is to be split into blocks and shared between all workers."""


class _Outcome(NamedTuple):
    """How the work on one image ended. `text` is the line to print, or the cause of the failure."""

    succeeded: bool
    text: str


def summarise_failures(failures: int, count: int, where: str = "done") -> str:
    """The closing sentence for a batch of `count` images with `failures`. The others are said to be `where`."""
    if failures < count:
        return f"{failures} of {count} images failed; the others are {where}."
    return f"all {count} images failed." if count > 1 else "the image failed."


def check_writable(folder: Path) -> None:
    """Refuse a `folder` for results in which no file can be made. It need not exist yet, and is not made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is {'a file' if nearest.exists() else 'a broken link'}; --out needs a folder.")
    # A byte is written, because permissions say nothing of a disk that is full or mounted read-only.
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise InputError(f"nothing can be written to {folder} ({error.strerror}). Choose another --out.") from error


def check_nothing_lost(results: Iterable[Path], inputs: Iterable[Path], existing: Existing, flags: str) -> None:
    """Refuse `results` that are among the `inputs`, or that exist although `existing` is "refuse".

    `flags` are the options that the message offers as the way out.
    """
    identities = {_identity(path) for path in inputs if path.exists()}
    for result in filter(Path.exists, results):
        if _identity(result) in identities:
            raise InputError(f"{result} is an input, and a result would replace it. Choose another --out.")
        if existing == "refuse":
            raise InputError(f"{result} exists. Pass {flags}, or choose another --out.")


@dataclass
class Batch:
    """Images and the folder for their results.

    Attributes:
        paths: the images; one that is named twice is done once.
        out: the folder.
        suffixes: of each image's result files, in the order in which they are written.
        existing: what to do about earlier results.
        by_frame: whether each frame has results of its own. Skipping those that exist is then the caller's job.
    """

    paths: Sequence[Path]
    out: Path
    suffixes: Sequence[str]
    existing: Existing = "refuse"
    by_frame: bool = False

    def plan(self, other_inputs: Iterable[Path] = ()) -> list[tuple[Path, str]]:
        """Each image with the stem of its results. Refuses at once what would destroy a file."""
        check_writable(self.out)
        paths = list({path.resolve(): path for path in self.paths}.values())
        for path in paths:
            if path.is_dir() and path.resolve() == self.out.resolve():
                raise InputError(f"{self.out} is an input, and results would mix with it. Choose another --out.")
        stems = self._resume_stems(paths) if self.existing == "skip" else output_stems(paths)
        result_stems = self._existing_frame_stems(stems) if self.by_frame else stems
        results = (self.out / f"{stem}{suffix}" for stem in result_stems for suffix in self.suffixes)
        check_nothing_lost(results, (*paths, *other_inputs), self.existing, "--overwrite or --skip-existing")
        return list(zip(paths, stems, strict=True))

    def _existing_frame_stems(self, stems: list[str]) -> list[str]:
        """The stems, such as `a.t003`, of the frames' results that the folder holds for the images of these `stems`."""
        wanted = {stem.casefold() for stem in stems}
        matches = (FRAME_PATTERN.match(file.name) for file in self.out.glob("*"))
        return sorted({match[0] for match in matches if match and match[1].casefold() in wanted})

    def _resume_stems(self, paths: list[Path]) -> list[str]:
        """For each of `paths`, the stem under which it has results already, or else one that no other image has."""
        # The result with this suffix names the image that it was made from.
        suffix = ".swc" if ".swc" in self.suffixes else ".png"
        if self.by_frame:
            suffix = f".t000{suffix}"

        @cache
        def owner(stem: str) -> str:
            return read_result_provenance(self.out / f"{stem}{suffix}").image

        planned = dict(zip(paths, output_stems(paths), strict=True))
        taken = {stem.casefold() for stem in planned.values()}
        stems = {}
        for path, stem in planned.items():
            names = [stem, *list_alternative_stems(path)]
            own = (name for name in names if owner(name) and is_same_image(Path(owner(name)), path))
            free = (name for name in names if not owner(name) and (name == stem or name.casefold() not in taken))
            stems[path] = next(own, "") or next(free, "")
            if not stems[path]:
                raise InputError(f"{self.out} holds results of too many images named as {path}. Choose another --out.")
            taken.add(stems[path].casefold())
        if renamed := [path for path, stem in stems.items() if stem != planned[path] and not owner(stem)]:
            first = renamed[0]
            more = f", and likewise for {len(renamed) - 1} more" if len(renamed) > 1 else ""
            clash = f"{planned[first]}{suffix} is of {owner(planned[first])}"
            warn_about(first, f"{clash}, so its results are {stems[first]}.*{more}.")
        return list(stems.values())

    def run(
        self,
        work: Sequence[tuple[Path, str]],
        do: Callable[[Path, str], str],
        workers: Workers | None = None,
        share_out: Callable[[Path, str], str] | None = None,
    ) -> int:
        """Call `do(path, stem)` for each of `work`, print the line that it returns, and count the failures.

        With `workers`, they call it. Where it raises `TooLargeForOneWorker` there, `share_out` is called here instead.
        """
        last_results = [self.out / f"{stem}{self.suffixes[-1]}" for _, stem in work]
        may_skip = self.existing == "skip" and not self.by_frame
        is_skipped = [may_skip and result.exists() for result in last_results]
        pending = [item for item, skipped in zip(work, is_skipped, strict=True) if not skipped]
        attempt = partial(_attempt, do)
        if workers:
            outcomes = workers.map(attempt, pending, "images", "image", _report_killed)
        else:
            outcomes = map(attempt, progress(pending, "images", "image"))
        failures = 0
        for item, last_result, skipped in zip(work, last_results, is_skipped, strict=True):
            outcome = _Outcome(True, f"skipped, {last_result} exists") if skipped else next(outcomes)
            if outcome is None:
                outcome = _attempt(share_out or do, item) or _report_killed(item)
            _print_outcome(item[0], outcome)
            if not outcome.succeeded:
                failures += 1
        next(outcomes, None)  # exhausting the iterator closes its progress bar
        self._remove_drafts({stem for _, stem in pending})
        if failures and len(work) > 1:
            print(f"error: {summarise_failures(failures, len(work))}", file=sys.stderr)
        return failures

    def _remove_drafts(self, stems: set[str]) -> None:
        """Delete the half-written results that killed processes have left for these `stems`."""

        def is_ours(name: str) -> bool:
            if self.by_frame and (frame := FRAME_PATTERN.match(name)):
                return frame[1] in stems
            return any(name.endswith(suffix) and name.removesuffix(suffix) in stems for suffix in self.suffixes)

        remove_drafts(self.out, is_ours)


def _attempt(do: Callable[[Path, str], str], item: tuple[Path, str]) -> _Outcome | None:
    """The outcome of `do` on `item`, a path and a stem; None if the image is too large for one worker."""
    path, stem = item
    try:
        with report_out_of_memory(path):
            return _Outcome(True, do(path, stem))
    except (InputError, OSError) as error:
        return _Outcome(False, str(error))
    except TooLargeForOneWorker:
        return None


def _report_killed(item: tuple[Path, str]) -> _Outcome:
    cause = "each worker that took it was killed, perhaps for lack of memory. Give each more, or use fewer."
    return _Outcome(False, cause)


def _print_outcome(path: Path, outcome: _Outcome) -> None:
    """Print one line that names `path`, without breaking a progress bar."""
    if outcome.succeeded:
        tqdm.write(f"{path}: {outcome.text}", file=sys.stdout)
    elif str(path) in outcome.text:
        tqdm.write(f"error: {outcome.text}", file=sys.stderr)
    else:
        tqdm.write(f"error: {path}: {outcome.text}", file=sys.stderr)


def _identity(path: Path) -> tuple[int, int]:
    """The device and inode, which all names of a file share: links, and other letter cases where those are ignored."""
    status = path.stat()
    return status.st_dev, status.st_ino
