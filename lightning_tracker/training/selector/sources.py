"""Where the selector's images come from. Each source gives numbered images, always the same for a number."""

import hashlib
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.image import Image
from lightning_tracker.io.labels import pair_files
from lightning_tracker.simulation import Structure
from lightning_tracker.simulation.textures import random_texture
from lightning_tracker.training.held_out import HeldOutImage, image_from_files, image_from_scene
from lightning_tracker.training.selector.views import draw_view

TEXTURE_SIDE = 320  # pixels
# The views of an image take these forms in turn: whether each is a crop, and whether another cell of its lab is on it.
VIEW_FORMS = [(False, number % 4 == 3) for number in range(8)] + [(True, number % 2 == 1) for number in range(8)]
SEED = 35  # the first number of every image's seed, apart from those of the tracker's scenes


class Item(NamedTuple):
    """One image that is yet to be drawn or read.

    Attributes:
        name: the file's stem, or the kind of simulation.
        number: of the view or the scene.
        key: differs wherever the image does.
        dims: 2 or 3.
        make: returns the image with its label.
        is_real: whether it is a micrograph.
        is_complete: whether its label holds every fibre that the mode `auto` should find.
    """

    name: str
    number: int
    key: str
    dims: int
    make: Callable[[], HeldOutImage]
    is_real: bool = False
    is_complete: bool = True


def list_scenes(structure: Structure, count: int) -> list[Item]:
    """`count` simulated scenes, most of them of the greatest difficulty."""
    name = type(structure).__name__

    def make(number: int) -> HeldOutImage:
        difficulty = min(1.0, np.random.default_rng((SEED, number)).uniform(0, 2))
        return image_from_scene(structure.scene((SEED, number), difficulty), name)

    key = _digest(json.dumps(structure, default=_describe, sort_keys=True).encode())
    return [Item(name, number, key, 3 if structure.depth else 2, partial(make, number)) for number in range(count)]


def list_textures(count: int, organic: bool) -> list[Item]:
    """`count` images without any fibre; `organic` is as for `random_texture`."""

    def make(number: int) -> HeldOutImage:
        image = Image(random_texture(np.random.default_rng((SEED, number)), TEXTURE_SIDE, organic), name="texture")
        return HeldOutImage(image, None, np.empty((0, 2, 2)), None)

    return [Item("texture", number, "" if organic else "regular", 2, partial(make, number)) for number in range(count)]


def list_views(folder: Path, views: int, is_complete: bool, only: str = "") -> list[Item]:
    """So many `views` of each labelled image in `folder` whose name holds the pattern `only`. The first is plain."""
    pairs = [pair for pair in pair_files(folder / "images", folder / "labels") if re.search(only, pair[0].name)]
    if not pairs:
        raise InputError(f"No image in {folder} has {only!r} in its name.")

    def read(pair: tuple[Path, Path]) -> HeldOutImage:
        return image_from_files(*pair, channel=None, project=False, polarity="auto")

    def make(pair: tuple[Path, Path], number: int) -> HeldOutImage:
        labelled = read(pair)
        if not number:
            return labelled
        rng = np.random.default_rng((SEED, number, *pair[0].name.encode()))
        neighbour = None
        is_crop, is_crowded = VIEW_FORMS[number % len(VIEW_FORMS)]
        if is_crowded and labelled.image.dims == 2:
            of_lab = [other for other in pairs if lab_of(stem_of(other[0])) == lab_of(stem_of(pair[0]))]
            neighbour = read(of_lab[rng.integers(len(of_lab))])
        return draw_view(rng, labelled, neighbour if neighbour and neighbour.image.dims == 2 else None, is_crop)

    items = []
    for pair in pairs:
        key = _digest(b"".join(path.read_bytes() for path in pair))
        dims = read(pair).image.dims
        for number in range(views):
            items.append(Item(stem_of(pair[0]), number, key, dims, partial(make, pair, number), True, is_complete))
    return items


def lab_of(stem: str) -> str:
    """What stands before the first underscore of an image's name."""
    return stem.partition("_")[0]


def _describe(part: Any) -> Any:
    """What JSON can hold of a structure, or of one of its attributes."""
    if isinstance(part, Structure):
        return [type(part).__name__, {name: value for name, value in vars(part).items() if name != "folder"}]
    if isinstance(part, Path):
        return part.name
    return np.asarray(part).tolist() if isinstance(part, np.ndarray | np.generic) else type(part).__name__


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:10]
