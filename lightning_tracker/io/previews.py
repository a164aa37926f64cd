"""Overlays as PNG files that hold a small copy of themselves, which is twenty times quicker to read."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image as Pillow

from lightning_tracker.formats.atomic import atomic

# In PNG, the case of these letters marks the chunk as optional, private, and to be dropped when the picture is edited.
PREVIEW_CHUNK = b"prEV"
PREVIEW_SIDE = 600  # in pixels
PNG_RGB = 2  # the colour type
PNG_UP_FILTER = 2  # the filter that subtracts the row above


def write_overlay(path: Path, picture: Pillow.Image) -> None:
    """Write an RGB `picture` with its preview. Pillow would take four times as long as libdeflate does."""
    rows = np.frombuffer(picture.tobytes(), np.uint8).reshape(picture.height, 3 * picture.width)
    scanlines = np.full((picture.height, 1 + rows.shape[1]), PNG_UP_FILTER, np.uint8)
    scanlines[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=scanlines[1:, 1:])
    preview = _shrink(picture.reduce(max(1, max(picture.size) // PREVIEW_SIDE)), PREVIEW_SIDE)
    chunks = {
        b"IHDR": struct.pack(">2I5B", *picture.size, 8, PNG_RGB, 0, 0, 0),
        PREVIEW_CHUNK: as_jpeg(preview, quality=85),
        b"IDAT": bytes(imagecodecs.deflate_encode(scanlines.tobytes(), level=1)),
        b"IEND": b"",
    }
    with atomic(path) as draft, draft.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for name, data in chunks.items():
            checksum = zlib.crc32(data, zlib.crc32(name))
            file.writelines([len(data).to_bytes(4), name, data, checksum.to_bytes(4)])


def read_overlay(path: Path, side: int) -> Pillow.Image | None:
    """The picture at `path`, at most `side` pixels a side; None if it is damaged."""
    try:
        with Pillow.open(path) as picture:
            previews = [data for name, data, *_ in getattr(picture, "private_chunks", ()) if name == PREVIEW_CHUNK]
            if previews and side <= PREVIEW_SIDE:
                return _shrink(Pillow.open(io.BytesIO(previews[0])), side)
            return _shrink(picture, side)
    except (OSError, SyntaxError):
        return None


def as_jpeg(picture: Pillow.Image, quality: int) -> bytes:
    """`picture` as a JPEG file, with colours at full resolution, since a trace is one or two pixels wide."""
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=quality, subsampling=0)
    return file.getvalue()


def _shrink(picture: Pillow.Image, side: int) -> Pillow.Image:
    picture.thumbnail((side, side), Pillow.Resampling.BILINEAR, reducing_gap=1.0)
    return picture.convert("RGB")
