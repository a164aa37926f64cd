"""What an image's results are called, and which image a result is of."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.formats.swc import read_provenance

FRAME_PATTERN = re.compile(r"(.*)\.t(\d{3,})(?=\.|$)")  # an image's stem, and the frame that a result is of
PNG_PROVENANCE_KEY = "lightning_tracker"  # names the text chunk that holds a picture's provenance


def sort_by_name(paths: Iterable[Path]) -> list[Path]:
    """`paths` in the natural order of their names, in which 2 comes before 10."""

    def sort_key(path: Path) -> tuple[str, str]:
        padded = re.sub(r"\d+", lambda number: number[0].zfill(20), path.name.casefold())
        return padded, path.name

    return sorted(paths, key=sort_key)


def stem_of(path: Path) -> str:
    """An image's name without its extension: `a.b.ome.tif` gives `a.b`, and a folder keeps its dots."""
    path = path.resolve() if path.name in ("", "..") else path
    stem = path.name if path.is_dir() and path.suffix != ".zarr" else path.stem
    has_double_extension = stem.lower().endswith(".ome") or path.name.lower().endswith(".nii.gz")
    return stem[:-4] if has_double_extension else stem


def strip_frame(name: str) -> str:
    """A result's name or path as it is for all frames: `a.t003.swc` gives `a.swc`."""
    return FRAME_PATTERN.sub(r"\1", name)


def expand_pattern(pattern: str, path: Path) -> Path:
    """The file that goes with `path`: in `pattern`, `{stem}` stands for its stem and `{folder}` for its folder."""
    return Path(pattern.replace("{folder}", str(path.parent)).replace("{stem}", stem_of(path)))


def output_stems(paths: Sequence[Path]) -> list[str]:
    """A distinct name for each of `paths`: its stem, with the extension or folders added where stems collide."""
    absolute = [path.absolute() for path in paths]
    names = [stem_of(path) for path in paths]
    max_depth = max((len(path.parts) for path in absolute), default=0)
    for depth in range(1, max_depth + 1):
        # The file systems of macOS and Windows ignore letter case.
        counts = Counter(name.casefold() for name in names)
        names = [
            "_".join(path.parts[1:][-depth:]) if counts[name.casefold()] > 1 else name
            for path, name in zip(absolute, names, strict=True)
        ]
    counts = Counter(name.casefold() for name in names)
    return [f"{name}_{i + 1}" if counts[name.casefold()] > 1 else name for i, name in enumerate(names)]


def list_alternative_stems(path: Path) -> list[str]:
    """The names that `output_stems` may give `path` in any batch, those with its folders first."""
    parts = path.absolute().parts[1:]
    with_folders = ["_".join(parts[-depth:]) for depth in range(2, len(parts) + 1)]
    return [*with_folders, parts[-1], stem_of(path)]


def read_result_provenance(result: Path) -> Provenance:
    """The provenance in an SWC or PNG file of ours. It is empty in the files of the first release."""
    if result.suffix != ".png":
        return read_provenance(result)
    from PIL import Image as Pillow

    with suppress(OSError), Pillow.open(result) as picture:
        return Provenance.parse(picture.info.get(PNG_PROVENANCE_KEY, ""), result.parent)
    return Provenance()


def is_same_image(named: Path, path: Path) -> bool:
    """Whether `path` is the image that a result has `named`.

    An image that was moved is recognised by its own name and that of its folder.
    """
    if named.exists() and path.exists():
        return named.samefile(path)
    return named.parts[-2:] in (path.resolve().parts[-2:], path.absolute().parts[-2:])
