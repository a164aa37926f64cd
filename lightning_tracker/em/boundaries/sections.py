"""Reading labelled EM sections, and dividing them between training, validation and testing."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from skimage.measure import label

from lightning_tracker.em.boundaries.greys import standardise
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import Array
from lightning_tracker.io.images import load_sections, read_image
from lightning_tracker.io.label_maps import read_label_map
from lightning_tracker.io.labels import pair_files
from lightning_tracker.metrics.segmentation import objects_of


class Section(NamedTuple):
    """A standardised `image`, and its `cells` numbered from 1, with 0 on membranes."""

    image: Array
    cells: NDArray


def read_sections(folders: list[str] | None, held_out: float) -> tuple[list[list[Section]], list[list[Section]]]:
    """Each folder's training sections, and each one's held-out sections: the share `held_out`, from its end."""
    check_within(0, 1, held_out=held_out)
    if not folders:
        raise InputError('Name your labelled sections with --data.folders "[DIR,...]"; each holds images/ and labels/.')
    training = []
    kept_out = []
    for folder in folders:
        sections = list(_read_folder(folder))
        training_count = len(sections) - max(1, round(held_out * len(sections)))
        if training_count < 1:
            raise InputError(f"{folder} needs at least two labelled sections: one to train on and one to validate.")
        training.append(sections[:training_count])
        kept_out.append(sections[training_count:])
    return training, kept_out


def _read_folder(folder: str) -> Iterator[Section]:
    """Every section of every labelled image in `folder`."""
    for image_path, label_path in pair_files(Path(folder, "images"), Path(folder, "labels")):
        image = read_image(image_path)
        labels = read_label_map(label_path, image)
        labels = labels.reshape(-1, *labels.shape[-2:])
        for plane, ids in zip(load_sections(image), labels, strict=True):
            yield Section(standardise(plane), _number_cells(ids))


def _number_cells(ids: NDArray) -> NDArray[np.int32]:
    """The cells (y, x) of a label map or a membrane map, numbered consecutively from 1, with 0 on membranes."""
    cells = objects_of(ids)
    # The 0 in front keeps that number for membranes in a section that has none.
    with_zero = np.r_[np.zeros(1, ids.dtype), cells.ravel()]
    _, numbers = np.unique(with_zero, return_inverse=True)
    return numbers[1:].reshape(cells.shape).astype(np.int32)


def split_held_out(held_out: list[list[Section]]) -> tuple[list[Section], list[Section]]:
    """The first half of each folder's sections for validation, and the second for testing. A single one is halved."""
    validation = []
    testing = []
    for sections in held_out:
        if len(sections) == 1:
            sections = _halve(sections[0])
        test_count = len(sections) // 2
        validation += sections[:-test_count]
        testing += sections[-test_count:]
    return validation, testing


def _halve(section: Section) -> list[Section]:
    """The left and the right half of `section`. A cell that this cuts into parts becomes several."""
    images = np.array_split(section.image, 2, axis=1)
    cell_maps = np.array_split(section.cells, 2, axis=1)
    return [
        Section(image.copy(), label(cells, connectivity=1).astype(np.int32))
        for image, cells in zip(images, cell_maps, strict=True)
    ]
