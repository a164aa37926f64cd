"""Time and memory of `boundaries --link`, `proofread` and `evaluate` on a cube, mirrored together from a volume."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from skimage.measure import label

from lightning_tracker.image import Image
from lightning_tracker.io.images import read_image
from lightning_tracker.io.label_maps import read_label_map, write_label_map
from tools.benchmarks.common import launch, print_markdown
from tools.benchmarks.speed_of_tracing import usage


def main() -> None:
    """Print a row for each command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    parser.add_argument("labels", type=Path, help="to be proofread")
    parser.add_argument("--side", type=int, default=250)
    options = parser.parse_args()
    image = read_image(options.image)
    padding, cube = [(0, max(0, options.side - size)) for size in image.data.shape], (slice(options.side),) * 3
    greys, ids = (
        np.pad(array, padding, "symmetric")[cube] for array in (image.data, read_label_map(options.labels, image))
    )
    with tempfile.TemporaryDirectory() as folder:
        given, labels, linked, mended = (Path(folder, name) for name in ("em.tif", "ids.tif", "linked", "mended"))
        write_label_map(given, greys, Image(greys))
        write_label_map(labels, label(ids).astype(np.uint32), Image(greys))
        spacing = ["--spacing", ",".join(map(str, image.spacing[::-1]))] * (image.unit == "um")
        commands: list[list[object]] = [
            ["boundaries", given, "--link", "--out", linked, *spacing],
            ["proofread", given, "--labels", labels, "--out", mended, *spacing],
            ["evaluate", linked / "em.labels.tif", mended / "em.labels.tif"],
        ]
        rows = ([command[0], *usage(sys.executable, "-m", "lightning_tracker", *command)] for command in commands)
        print_markdown(["command", "seconds", "CPU seconds", "MB"], rows)


if __name__ == "__main__":
    launch(main)
