"""PNG, JPEG, BMP and NumPy."""

from pathlib import Path

import numpy as np

from lightning_tracker.formats.images.source import LARGEST_PLAIN_PIXEL, Source, unnamed_axes


def open_picture(path: Path, series: int | None, raw: bool) -> Source:
    """A PNG, JPEG or BMP file, with its pixels as stored: like ImageJ, this ignores a camera's orientation tag."""
    from PIL import Image as Pillow

    Pillow.MAX_IMAGE_PIXELS = None  # a large micrograph is no decompression bomb
    with Pillow.open(path) as picture:
        if picture.format == "PNG" and picture.mode in ("RGB", "RGBA") and path.read_bytes()[24] == 16:
            from imagecodecs import png_decode  # Pillow would drop the lower 8 bits

            data = png_decode(path.read_bytes())
        else:
            keep = picture.mode not in ("P", "PA", "CMYK", "YCbCr") or (raw and picture.mode == "P")
            data = np.asarray(picture if keep else picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        dots = picture.info.get("dpi", ()) if picture.format == "BMP" else ()
    sizes = {axis: 25400 / dpi for axis, dpi in zip("XY", dots, strict=False) if dpi * LARGEST_PLAIN_PIXEL > 25400}
    return Source(data, "YXS"[: data.ndim], sizes)


def open_npy(path: Path, series: int | None, raw: bool) -> Source:
    """A `.npy` file."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return Source(array, unnamed_axes(array.shape))
