"""TIFF files: plain, BigTIFF, ImageJ, OME, LSM, Micro-Manager's and ScanImage's."""

import logging
import math
import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lightning_tracker.formats.images.scanimage import apply_scanimage_header
from lightning_tracker.formats.images.source import Source, clamp_series, list_series
from lightning_tracker.formats.images.tiff_tags import find_grey_conversion, read_metadata
from lightning_tracker.formats.lazy import is_large

DAMAGE_IN_LOG = re.compile(
    "corrupt|invalid page offset|invalid offset|failed to|missing|exceeds|invalid metadata", re.IGNORECASE
)
# Usable files often have a broken tag. These tags are essential: they say where the pixels are and what they mean.
ESSENTIAL_TAG_LOST = re.compile(r"TiffTag (270|273|279|282|283|320|324|325|330|347|50839) .*invalid value offset \d\d")
# tifffile's letters for wavelength and lifetime; and for tile, mosaic, position, angle, row and column.
AXIS_LETTERS = str.maketrans("EHRMPAJK", "CCPPPPPP")
DAMAGED = "it is truncated or damaged"
DAMAGED_OR_INCOMPLETE = f"{DAMAGED}, or a file of its set is missing"


@contextmanager
def _capture_log() -> Iterator[list[str]]:
    """Collect tifffile's log. It only logs damage and goes on with what it could read, which would be a misread."""
    log: list[str] = []

    def record_message(record: logging.LogRecord) -> bool:
        log.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(record_message)
    try:
        yield log
    finally:
        logging.getLogger("tifffile").removeFilter(record_message)


def open_tiff(path: Path, series: int | None, raw: bool) -> Source:
    """One `series` of a TIFF file; with `raw`, palettes and MinIsWhite are ignored."""
    # tifffile knows neither ScanImage's volumes nor its averaging. Its support is needed only to get past 2 GB.
    flags: dict[str, Any] = {"is_scanimage": False} if path.stat().st_size < 2**31 else {}
    with _capture_log() as log, tifffile.TiffFile(path, **flags) as file:
        file.is_scanimage = False  # type: ignore[attr-defined]
        images = _list_images(file)
        page_indices = [_group_pages_by_position(image) for image in images]
        listed = list_series([image.name or "" for image in images], list(map(len, page_indices)))

        def pages_of(series_index: int) -> Iterator[Any]:
            image_index, position, _ = listed[series_index]
            return (images[image_index][index] for index in page_indices[image_index][position].tolist())

        def is_in_this_file(series_index: int) -> bool:
            return any(page and page.parent is file for page in pages_of(series_index))

        if series is None:
            # Each file of a set leads to all the set's images. By default it gives the first that it holds itself.
            chosen = next(filter(is_in_this_file, range(len(listed))), 0)
        else:
            chosen = clamp_series(series, len(listed))
        image_index, position, _ = listed[chosen]
        image = images[image_index]
        first_page = image.keyframe
        image[-1]  # following the chain of pages to its end makes tifffile log where it is cut
        _check_log(log)
        notes = _check_pages(image, pages_of(chosen))
        if any("MMStack series is missing files" in line for line in log):
            notes.append("it holds only part of the acquisition that Micro-Manager planned.")
        source = Source(_open_pixels(image), _name_axes(image), series_index=chosen, position=position, notes=notes)
        _check_log(log)
        source.series = [one.name for one in listed]
        if image.is_multifile:
            source.file_count = len({page.parent.filename for one in images for page in one if page})
        read_metadata(source, file, first_page, position if file.is_mmstack else image_index)
        source.to_grey = None if raw else find_grey_conversion(first_page, file.is_imagej)
        source.may_have_alpha = not first_page.extrasamples or any(first_page.extrasamples)
        if source.axes.endswith("SYX") and file.shaped_metadata and "axes" not in file.shaped_metadata[0]:
            source.axes_ambiguity = "tifffile stores a stack of 3 or 4 slices and a colour image alike"
        return apply_scanimage_header(source, f"{first_page.software}\n{first_page.description}")


def _list_images(file: Any) -> list[Any]:
    """The separate images in `file`, as tifffile's series.

    Some programs write a stack page by page, so that each page looks like an image. Such pages are joined.
    """
    images = list(file.series)
    if len(images) < 2 or file.is_ome:
        return images
    first = images[0]
    are_like_pages = all((image.shape, image.dtype, len(image)) == (first.shape, first.dtype, 1) for image in images)
    if not are_like_pages:
        return images
    pages = [image[0] for image in images]
    return [tifffile.TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "Q" + first.axes)]


def _name_axes(image: Any) -> str:
    """The axes of `image` in the letters of `Source`."""
    if image.kind == "shaped":
        # In tifffile's own files the letters are whatever their writer chose, so fewer of them can be trusted.
        letters = image.axes.replace("E", "C").replace("P", "Q")
    else:
        letters = image.axes.translate(AXIS_LETTERS)
    return re.sub("[^XYZCSTP]", "Q", letters)


def _group_pages_by_position(image: Any) -> np.ndarray:
    """The indices (positions, pages) of the pages of `image` at each stage position."""
    pages = np.arange(len(image))
    axes = [axis for axis, letter in enumerate(_name_axes(image)) if letter == "P"]
    if not axes:
        return pages[None]
    count = math.prod(image.shape[axis] for axis in axes)
    outer_shape = image.shape[: axes[-1] + 1]
    if len(pages) % math.prod(outer_shape):  # the positions share their pages
        return np.tile(pages, (count, 1))
    return np.moveaxis(pages.reshape(*outer_shape, -1), axes, range(len(axes))).reshape(count, -1)


def _check_log(log: list[str]) -> None:
    """Refuse a file in which tifffile has logged damage that matters."""
    for line in log:
        # Of Micro-Manager's pages only those of one position are needed, and `_check_pages` checks them.
        is_harmless = re.search("TiffTag|MMStack|micromanager", line)
        if ESSENTIAL_TAG_LOST.search(line) or (DAMAGE_IN_LOG.search(line) and not is_harmless):
            raise ValueError(DAMAGED_OR_INCOMPLETE if "OME series" in line else DAMAGED)


def _check_pages(image: Any, pages: Iterator[Any]) -> list[str]:
    """Refuse an image whose `pages` reach past the end of the file. Returns a note if the file is sparse."""
    if image.dataoffset is not None and not image.is_multifile:
        if image.dataoffset + image.nbytes > image.keyframe.parent.filehandle.size:
            raise ValueError(DAMAGED)
        return []
    written: list[bool] = []
    for page in pages:
        if page is None:
            raise ValueError(DAMAGED_OR_INCOMPLETE)
        chunks = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        ends = [offset + length for offset, length in chunks]
        lacks_tiles = page.keyframe.is_tiled and len(ends) < math.prod(page.keyframe.chunked)
        if lacks_tiles or max(ends) > page.parent.filehandle.size:
            raise ValueError(DAMAGED)
        written += [bool(offset and length) for offset, length in chunks]
    if all(written):
        return []
    if not any(written[written.index(False) :]):  # a sparse file has gaps, but this one breaks off
        raise ValueError("it was not written to its end")
    return [f"{written.count(False)} of its {len(written)} tiles or strips were never written, and are read as 0."]


def _open_pixels(image: Any) -> Any:
    """The pixels of `image`: in memory or, if it is large, as a Zarr array that stays on disk."""
    if not is_large(image):
        return image.asarray()
    import zarr

    store = image.aszarr(level=0)
    array = zarr.open(store, mode="r")
    weakref.finalize(array, store.close)  # reading opens the file again, and nothing else would close it
    return array
