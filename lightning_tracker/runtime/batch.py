"""Working through many images so that one bad file costs only itself and nothing is overwritten."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Literal, Protocol, TypeVar

from tqdm import tqdm

from lightning_tracker.errors import InputError, memory_reported, note
from lightning_tracker.formats.atomic import remove_drafts
from lightning_tracker.formats.naming import FRAME, is_same_image, longer_stems, made_from, output_stems
from lightning_tracker.formats.naming import stem_of as stem_of  # where the first release had it
from lightning_tracker.runtime.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Existing = Literal["refuse", "overwrite", "skip"]


class Workers(Protocol):
    """Other processes. `runtime/cluster.py` has them, which only those who want any import."""

    def map(
        self, do: Callable[[Item], Result], items: Sequence[Item], doing: str, unit: str, lost: Callable[[Item], Result]
    ) -> Iterator[Result]: ...


class TooLargeForOne(Exception):
    """An image of a batch that all workers should share."""


def tally(failures: int, count: int, where: str = "done") -> str:
    """How a batch of `count` images ended."""
    if failures < count:
        return f"{failures} of {count} images failed; the others are {where}."
    return f"all {count} images failed." if count > 1 else "the image failed."


def check_writable(folder: Path) -> None:
    """Refuse a `folder` for results in which no file can be made. It need not exist yet, and is not made."""
    there = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not there.is_dir():
        raise InputError(f"{there} is {'a file' if there.exists() else 'a broken link'}; --out needs a folder.")
    try:  # permissions alone say nothing of a full disk, or of one that is mounted to be read
        with tempfile.TemporaryFile(dir=there, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise InputError(f"nothing can be written to {folder} ({error.strerror}). Choose another --out.") from error


def check_nothing_lost(results: Iterable[Path], inputs: Iterable[Path], existing: Existing, flags: str) -> None:
    """Refuse `results` that are among the `inputs`, or that exist and may not. `flags` are those that allow it."""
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
        stems = self._resumed(paths) if self.existing == "skip" else output_stems(paths)
        work = list(zip(paths, stems, strict=True))
        if self.by_frame:
            wanted, found = set(map(str.casefold, stems)), (FRAME.match(file.name) for file in self.out.glob("*"))
            stems = sorted({name[0] for name in found if name and name[1].casefold() in wanted})
        results = (self.out / f"{stem}{suffix}" for stem in stems for suffix in self.suffixes)
        check_nothing_lost(results, (*paths, *other_inputs), self.existing, "--overwrite or --skip-existing")
        return work

    def _resumed(self, paths: list[Path]) -> list[str]:
        """The stems under which `paths` have results already. The others get stems that no other image's have."""
        telling = ".t000" * self.by_frame + (".swc" if ".swc" in self.suffixes else ".png")

        @cache
        def owner(stem: str) -> str:
            return made_from(self.out / f"{stem}{telling}").image

        planned, stems = dict(zip(paths, output_stems(paths), strict=True)), {}
        taken = {stem.casefold() for stem in planned.values()}
        for path, stem in planned.items():
            names = [stem, *longer_stems(path)]
            own = (name for name in names if owner(name) and is_same_image(Path(owner(name)), path))
            free = (name for name in names if not owner(name) and (name == stem or name.casefold() not in taken))
            stems[path] = next(chain(own, free), "")
            if not stems[path]:
                raise InputError(f"{self.out} holds results of too many images named as {path}. Choose another --out.")
            taken.add(stems[path].casefold())
        if moved := [path for path, stem in stems.items() if stem != planned[path] and not owner(stem)]:
            first, more = moved[0], f", and likewise for {len(moved) - 1} more" * (len(moved) > 1)
            note(
                first,
                f"{planned[first]}{telling} is of {owner(planned[first])}, so its results are {stems[first]}.*{more}.",
            )
        return list(stems.values())

    def run(
        self,
        work: Sequence[tuple[Path, str]],
        do: Callable[[Path, str], str],
        workers: Workers | None = None,
        share_out: Callable[[Path, str], str] | None = None,
    ) -> int:
        """Call `do(path, stem)` for each of `work`, print the line that it returns, and count the failures.

        With `workers`, they call it. Where it raises `TooLargeForOne` there, `share_out` is called here instead.
        """
        marks = [self.out / f"{stem}{self.suffixes[-1]}" for _, stem in work]
        is_done = [self.existing == "skip" and not self.by_frame and mark.exists() for mark in marks]
        left, attempt = [item for item, done in zip(work, is_done, strict=True) if not done], partial(_attempt, do)
        outcomes = (
            workers.map(attempt, left, "images", "image", _lost)
            if workers
            else map(attempt, progress(left, "images", "image"))
        )
        failures, say = 0, tqdm.write
        for (path, stem), mark, done in zip(work, marks, is_done, strict=True):
            outcome = (True, f"skipped, {mark} exists") if done else next(outcomes)
            worked, text = outcome or _attempt(share_out or do, (path, stem)) or _lost((path, stem))
            if worked:
                say(f"{path}: {text}", file=sys.stdout)
            else:
                say(f"error: {text if str(path) in text else f'{path}: {text}'}", file=sys.stderr)
            failures += not worked
        next(outcomes, None)  # which takes the bar away
        self._remove_drafts({stem for _, stem in left})
        if failures and len(work) > 1:
            print(f"error: {tally(failures, len(work))}", file=sys.stderr)
        return failures

    def _remove_drafts(self, stems: set[str]) -> None:
        def is_ours(name: str) -> bool:
            own = (name.removesuffix(suffix) for suffix in self.suffixes if name.endswith(suffix))
            return not stems.isdisjoint([frame[1]] if self.by_frame and (frame := FRAME.match(name)) else own)

        remove_drafts(self.out, is_ours)


def _attempt(do: Callable[[Path, str], str], item: tuple[Path, str]) -> tuple[bool, str] | None:
    """Whether `do` works on `item`, with its line or else the cause; None if that is too large for one worker."""
    try:
        with memory_reported(item[0]):
            return True, do(*item)
    except (InputError, OSError) as error:
        return False, str(error)
    except TooLargeForOne:
        return None


def _lost(item: tuple[Path, str]) -> tuple[bool, str]:
    return False, "each worker that took it was killed, perhaps for lack of memory. Give each more, or use fewer."


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name of one file: links, and other letter cases where the file system ignores them."""
    status = path.stat()
    return status.st_dev, status.st_ino
