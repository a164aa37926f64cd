"""PNG, JPEG, BMP and NumPy."""

from pathlib import Path

import numpy as np

from lightning_tracker.formats.images.source import MAX_PLAIN_PIXEL_SIZE, MICRONS_PER_INCH, Source, guess_axes

PNG_BIT_DEPTH_OFFSET = 24  # in bytes, from the start of the file


def open_picture(path: Path, series: int | None, raw: bool) -> Source:
    """A PNG, JPEG or BMP file, with its pixels as stored: like ImageJ, this ignores a camera's orientation tag."""
    from PIL import Image as Pillow

    Pillow.MAX_IMAGE_PIXELS = None  # a large micrograph is no decompression bomb
    with Pillow.open(path) as picture:
        is_colour_png = picture.format == "PNG" and picture.mode in ("RGB", "RGBA")
        if is_colour_png and path.read_bytes()[PNG_BIT_DEPTH_OFFSET] == 16:
            from imagecodecs import png_decode  # Pillow would drop the lower 8 bits

            data = png_decode(path.read_bytes())
        elif picture.mode in ("PA", "CMYK", "YCbCr") or (picture.mode == "P" and not raw):
            data = np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        else:
            data = np.asarray(picture)
        resolution = picture.info.get("dpi", ()) if picture.format == "BMP" else ()
    sizes = {
        axis: MICRONS_PER_INCH / dpi
        for axis, dpi in zip("XY", resolution, strict=False)
        if dpi * MAX_PLAIN_PIXEL_SIZE > MICRONS_PER_INCH
    }
    return Source(data, "YXS"[: data.ndim], sizes)


def open_npy(path: Path, series: int | None, raw: bool) -> Source:
    """A `.npy` file, which stays on disk."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return Source(array, guess_axes(array.shape))
