"""Working through many images so that one bad file costs only itself and nothing is overwritten."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from tqdm import tqdm

from lightning_tracker.errors import InputError

Item = TypeVar("Item")
Existing = Literal["refuse", "overwrite", "skip"]
FRAME = re.compile(r"(.*)\.t(\d{3,})(?=\.|$)")  # an image's stem, and the frame that a result is of


def progress(items: Sequence[Item], doing: str, unit: str) -> Iterable[Item]:
    """`items`, with a progress bar if there are several and someone is watching."""
    return tqdm(items, doing, unit=unit, leave=False, disable=True if len(items) < 2 else None)


def by_name(paths: Iterable[Path]) -> list[Path]:
    """`paths` in the order of their names, with numbers in theirs: 2 before 10."""
    return sorted(paths, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(20), path.name.casefold()), path.name))


def stem_of(path: Path) -> str:
    """An image's name without its extension: `a.b.ome.tif` gives `a.b`, and a folder keeps its dots."""
    path = path.resolve() if path.name in ("", "..") else path
    stem = path.name if path.is_dir() and path.suffix != ".zarr" else path.stem
    return stem[:-4] if stem.lower().endswith(".ome") else stem


def without_frame(name: str) -> str:
    """A result's name or path as it is for all frames: `a.t003.swc` gives `a.swc`."""
    return FRAME.sub(r"\1", name)


def file_for(pattern: str, path: Path) -> Path:
    """The file that goes with `path`: in `pattern`, `{stem}` stands for its stem and `{folder}` for its folder."""
    return Path(pattern.replace("{folder}", str(path.parent)).replace("{stem}", stem_of(path)))


def output_stems(paths: Sequence[Path]) -> list[str]:
    """A distinct name for each of `paths`: its stem, with the extension or folders added where stems collide."""
    whole = [path.absolute() for path in paths]
    names = [stem_of(path) for path in paths]
    for depth in range(1, max((len(path.parts) for path in whole), default=0) + 1):
        # Letter case is no difference on the file systems of macOS and Windows.
        counts = Counter(name.casefold() for name in names)
        names = [
            "_".join(path.parts[1:][-depth:]) if counts[name.casefold()] > 1 else name
            for path, name in zip(whole, names, strict=True)
        ]
    counts = Counter(name.casefold() for name in names)
    return [f"{name}_{i + 1}" if counts[name.casefold()] > 1 else name for i, name in enumerate(names)]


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
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out} is a file; --out needs a folder.")
        paths = list({path.resolve(): path for path in self.paths}.values())
        for path in paths:
            if path.is_dir() and path.resolve() == self.out.resolve():
                raise InputError(f"{self.out} is an input, and results would mix with it. Choose another --out.")
        work = list(zip(paths, output_stems(paths), strict=True))
        stems = [stem for _, stem in work]
        if self.by_frame:
            wanted, found = set(map(str.casefold, stems)), (FRAME.match(file.name) for file in self.out.glob("*"))
            stems = sorted({name[0] for name in found if name and name[1].casefold() in wanted})
        results = (self.out / f"{stem}{suffix}" for stem in stems for suffix in self.suffixes)
        check_nothing_lost(results, (*paths, *other_inputs), self.existing, "--overwrite or --skip-existing")
        return work

    def run(self, work: Sequence[tuple[Path, str]], do: Callable[[Path, str], str]) -> int:
        """Call `do(path, stem)` for each of `work`, print the line that it returns, and count the failures."""
        failures, say = 0, tqdm.write
        for path, stem in progress(work, "images", "image"):
            mark = self.out / f"{stem}{self.suffixes[-1]}"
            if self.existing == "skip" and not self.by_frame and mark.exists():
                say(f"{path}: skipped, {mark} exists", file=sys.stdout)
                continue
            try:
                say(f"{path}: {do(path, stem)}", file=sys.stdout)
            except (InputError, OSError, MemoryError) as error:
                failures += 1
                cause = str(error) or "out of memory."
                say(f"error: {cause if str(path) in cause else f'{path}: {cause}'}", file=sys.stderr)
        if failures and len(work) > 1:
            print(f"error: {failures} of {len(work)} images failed; the others are done.", file=sys.stderr)
        return failures


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name of one file: links, and other letter cases where the file system ignores them."""
    status = path.stat()
    return status.st_dev, status.st_ino
