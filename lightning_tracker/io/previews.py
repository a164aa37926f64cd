"""Overlays as PNG files that hold a small copy of themselves, which is twenty times quicker to read."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image as Pillow

from lightning_tracker.formats.atomic import atomic

CHUNK = b"prEV"  # by the case of its letters: optional, private, and to be dropped by whoever edits the picture
SIDE = 600
RGB, UP = 2, 2  # PNG's numbers for the colour type, and for the filter that subtracts the row above


def write_overlay(path: Path, picture: Pillow.Image) -> None:
    """An RGB `picture` with its preview. Pillow would take four times as long as libdeflate does."""
    rows = np.frombuffer(picture.tobytes(), np.uint8).reshape(picture.height, 3 * picture.width)
    lines = np.full((picture.height, 1 + rows.shape[1]), UP, np.uint8)
    lines[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=lines[1:, 1:])
    chunks = {
        b"IHDR": struct.pack(">2I5B", *picture.size, 8, RGB, 0, 0, 0),
        CHUNK: as_jpeg(_shrunk(picture.reduce(max(1, max(picture.size) // SIDE)), SIDE), 85),
        b"IDAT": bytes(imagecodecs.deflate_encode(lines.tobytes(), level=1)),
        b"IEND": b"",
    }
    with atomic(path) as draft, draft.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for name, data in chunks.items():
            file.writelines([len(data).to_bytes(4), name, data, zlib.crc32(data, zlib.crc32(name)).to_bytes(4)])


def read_overlay(path: Path, side: int) -> Pillow.Image | None:
    """The picture at `path`, at most `side` pixels a side; None if it is damaged."""
    try:
        with Pillow.open(path) as picture:
            previews = [data for name, data, *_ in getattr(picture, "private_chunks", ()) if name == CHUNK]
            return _shrunk(Pillow.open(io.BytesIO(previews[0])) if previews and side <= SIDE else picture, side)
    except (OSError, SyntaxError):
        return None


def as_jpeg(picture: Pillow.Image, quality: int) -> bytes:
    """With colours at full resolution, since a trace is one or two pixels wide."""
    picture.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=0)
    return file.getvalue()


def _shrunk(picture: Pillow.Image, side: int) -> Pillow.Image:
    picture.thumbnail((side, side), Pillow.Resampling.BILINEAR, reducing_gap=1.0)
    return picture.convert("RGB")
