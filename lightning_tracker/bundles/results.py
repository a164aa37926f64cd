"""The files that detection leaves for one section."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image as Pillow
from PIL import ImageColor, ImageDraw, ImageFont
from skimage.segmentation import find_boundaries

from lightning_tracker.bundles.api import Bundle, Detection
from lightning_tracker.bundles.sections import Section
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.label_maps import write_picture
from lightning_tracker.io.overlay import PALETTE
from lightning_tracker.io.tables import write_table

SUFFIXES = (".bundles.csv", ".png", ".mask.tif")
MASK_TILE_SIDE = 512  # pixels
MAX_PICTURE_SIDE = 2000  # pixels


def write_detection(section: Section, detection: Detection, folder: Path, stem: str, image: Path | None = None) -> None:
    """Write `<stem>` + each of `SUFFIXES`. `image` is the section's file."""
    table, picture, mask = (folder / f"{stem}{suffix}" for suffix in SUFFIXES)
    rows = ([number, *bundle] for number, bundle in enumerate(detection.bundles, 1))
    write_table(table, ["bundle", *Bundle._fields], rows)
    write_picture(picture, _draw_outlines(section, detection), image=image)
    _write_mask(mask, detection, section.pixel_size)


def _draw_outlines(section: Section, detection: Detection) -> Pillow.Image:
    """The section, shrunk to `MAX_PICTURE_SIDE`, with each bundle outlined and numbered."""
    shrink = -(-max(section.shape) // MAX_PICTURE_SIDE)
    colours = section.all_pixels(shrink)
    brightest = np.quantile(colours[:, ::4, ::4], 0.998) or 1
    pixels = (255 * (colours / brightest).clip(0, 1)).astype(np.uint8).transpose(1, 2, 0).copy()
    mask = Detection([], detection.regions, pixels.shape[:2]).mask
    pixels[find_boundaries(mask)] = ImageColor.getrgb(PALETTE[0])

    picture = Pillow.fromarray(pixels)
    pen = ImageDraw.Draw(picture)
    font = ImageFont.load_default(16)
    for number, bundle in enumerate(detection.bundles, 1):
        place = bundle.x / section.zoom / shrink, bundle.y / section.zoom / shrink
        pen.text(place, str(number), PALETTE[0], font, "mm", stroke_width=2, stroke_fill="black")
    return picture


def _write_mask(path: Path, detection: Detection, pixel_size: float) -> None:
    """Write the mask as a tiled TIFF, one row of tiles at a time, so that it never has to fit in memory."""
    height, width = detection.shape
    side = MASK_TILE_SIDE
    strips = (detection.rows(top, top + side) for top in range(0, height, side))
    tiles: Any = (strip[:, left : left + side] for strip in strips for left in range(0, width, side))
    calibration: dict[str, Any] = {"resolution": (1e4 / pixel_size,) * 2, "resolutionunit": "centimeter"}
    with atomic(path) as draft:
        tifffile.imwrite(
            draft, tiles, shape=detection.shape, dtype=np.uint16, tile=(side, side), compression="zlib", **calibration
        )
