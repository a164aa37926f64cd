"""The files that detection leaves for one section."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont
from skimage.segmentation import find_boundaries

from lightning_tracker.bundles.api import Bundle, Detection
from lightning_tracker.bundles.sections import Section
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.label_maps import write_picture
from lightning_tracker.io.overlay import TREES
from lightning_tracker.io.tables import write_table

SUFFIXES = (".bundles.csv", ".png", ".mask.tif")
TILE, PICTURE = 512, 2000


def write_detection(section: Section, detection: Detection, folder: Path, stem: str, image: Path | None = None) -> None:
    """Write `<stem>` + each of `SUFFIXES`. The mask is written in tiles, so it never has to fit in memory."""
    table, picture, mask = (folder / f"{stem}{suffix}" for suffix in SUFFIXES)
    write_table(table, ["bundle", *Bundle._fields], ([number, *row] for number, row in enumerate(detection.bundles, 1)))

    shrink = -(-max(section.shape) // PICTURE)
    colours = section.pixels(tuple(slice(0, size // shrink) for size in section.shape), shrink)
    shown = (
        (255 * (colours / (np.quantile(colours[:, ::4, ::4], 0.998) or 1)).clip(0, 1))
        .astype(np.uint8)
        .transpose(1, 2, 0)
        .copy()
    )
    shown[find_boundaries(Detection([], detection.regions, shown.shape[:2]).mask)] = tuple(bytes.fromhex(TREES[0][1:]))
    sheet = Pillow.fromarray(shown)
    for number, bundle in enumerate(detection.bundles, 1):
        place = bundle.x / section.zoom / shrink, bundle.y / section.zoom / shrink
        ImageDraw.Draw(sheet).text(
            place, str(number), TREES[0], ImageFont.load_default(16), "mm", stroke_width=2, stroke_fill="black"
        )
    write_picture(picture, sheet, image=image)

    height, width = detection.shape
    strips = (detection.rows(top, top + TILE) for top in range(0, height, TILE))
    tiles = (strip[:, left : left + TILE] for strip in strips for left in range(0, width, TILE))
    calibration: dict[str, Any] = {"resolution": (1e4 / section.pixel_size,) * 2, "resolutionunit": "centimeter"}
    with atomic(mask) as draft:
        tifffile.imwrite(
            draft, tiles, shape=detection.shape, dtype=np.uint16, tile=(TILE, TILE), compression="zlib", **calibration
        )  # type: ignore[arg-type]
