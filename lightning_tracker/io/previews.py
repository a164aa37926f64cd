"""Overlays as PNG files that hold a small copy of themselves, which is twenty times quicker to read."""

import io
from pathlib import Path

from PIL import Image as Pillow
from PIL.PngImagePlugin import PngInfo

from lightning_tracker.formats.atomic import atomic

CHUNK = b"prEV"  # by the case of its letters: optional, private, and to be dropped by whoever edits the picture
SIDE = 600


def write_overlay(path: Path, picture: Pillow.Image) -> None:
    """A PNG file with its preview."""
    chunks = PngInfo()
    chunks.add(CHUNK, as_jpeg(_shrunk(picture.copy(), SIDE), 85))
    with atomic(path) as draft:
        picture.save(draft, compress_level=1, pnginfo=chunks)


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
