"""The rows about electron micrographs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from skimage.measure import label

from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.label_maps import read_label_map, write_label_map
from tools.benchmarks.speed.harness import TRACKER, Row, measure_process


def time_commands(image_path: Path, labels_path: Path, side: int) -> Iterator[Row]:
    """`boundaries --link`, `proofread` and `evaluate` on a cube of this `side`, mirrored together from a volume."""
    image = read_image(image_path)
    padding = [(0, max(0, side - size)) for size in image.data.shape]
    greys, ids = (
        np.pad(array, padding, "symmetric")[:side, :side, :side]
        for array in (image.data, read_label_map(labels_path, image))
    )
    write_label_map(Path("em.tif"), greys, Image(greys))
    write_label_map(Path("ids.tif"), label(ids).astype(np.uint32), Image(greys))
    spacing = ["--spacing", ",".join(map(str, image.spacing[::-1]))] if image.unit == "um" else []
    for command in (
        ["boundaries", "em.tif", "--link", "--out", "linked", *spacing],
        ["proofread", "em.tif", "--labels", "ids.tif", "--out", "mended", *spacing],
        ["evaluate", "linked/em.labels.tif", "mended/em.labels.tif"],
    ):
        used = measure_process(*TRACKER, *command)
        measured = f"{used.seconds:.1f} s, {used.cpu_seconds:.1f} CPU s, {used.peak_mb:,.0f} MB"
        yield Row(f"`{command[0]}` on {side}³ voxels, whole process", measured)
