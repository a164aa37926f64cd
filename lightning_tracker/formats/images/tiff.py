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

from lightning_tracker.formats.images.scanimage import as_scanned
from lightning_tracker.formats.images.source import Source, nearest, with_positions
from lightning_tracker.formats.images.tiff_tags import describe, grey_values
from lightning_tracker.formats.lazy import is_large

DAMAGE = re.compile(
    "corrupt|invalid page offset|invalid offset|failed to|missing|exceeds|invalid metadata", re.IGNORECASE
)
# Sound files have broken tags too. But these say where the pixels are, and what they mean.
LOST_TAG = re.compile(r"TiffTag (270|273|279|282|283|320|324|325|330|347|50839) .*invalid value offset \d\d")
# tifffile's letters for wavelength and lifetime; and for tile, mosaic, position, angle, row and column.
MEANINGS = str.maketrans("EHRMPAJK", "CCPPPPPP")
DAMAGED = "it is truncated or damaged"


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs damage and goes on with what it could read, which here would be a silent misread."""
    heard: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        heard.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(listen)
    try:
        yield heard
    finally:
        logging.getLogger("tifffile").removeFilter(listen)


def open_tiff(path: Path, series: int | None, raw: bool) -> Source:
    """One `series` of a TIFF file; with `raw`, palettes and MinIsWhite are ignored."""
    # tifffile knows neither ScanImage's volumes nor its averaging. Only its way past 2 GB in old files is needed.
    flags: dict[str, Any] = {"is_scanimage": False} if path.stat().st_size < 2**31 else {}
    with _complaints() as heard, tifffile.TiffFile(path, **flags) as file:
        file.is_scanimage = False  # type: ignore[attr-defined]
        images = _images(file)
        places = [_positions(image) for image in images]
        listed = with_positions([image.name or "" for image in images], list(map(len, places)))

        def pages_of(number: int) -> Iterator[Any]:
            image, position, _ = listed[number]
            return (images[image][index] for index in places[image][position].tolist())

        # Each file of a set leads to all its images, and is opened for the sake of its own.
        own = (n for n in range(len(listed)) if any(page and page.parent is file for page in pages_of(n)))
        chosen = next(own, 0) if series is None else nearest(series, len(listed))
        number, position, _ = listed[chosen]
        image, page = images[number], images[number].keyframe
        image[-1]  # following the chain of pages to its end shows where it is cut
        _check_log(heard)
        notes = _check_pages(image, pages_of(chosen))
        if any("MMStack series is missing files" in line for line in heard):
            notes.append("it holds only part of the acquisition that Micro-Manager planned.")
        source = Source(_pixels(image), _axes(image), chosen=chosen, position=position, notes=notes)
        _check_log(heard)
        source.series = [name for *_, name in listed]
        if image.is_multifile:
            source.files = len({page.parent.filename for one in images for page in one if page})
        describe(source, file, page, position if file.is_mmstack else number)
        source.values = None if raw else grey_values(page, file.is_imagej)
        source.alpha = not page.extrasamples or any(page.extrasamples)
        if source.axes.endswith("SYX") and file.shaped_metadata and "axes" not in file.shaped_metadata[0]:
            source.doubt = "tifffile stores a stack of 3 or 4 slices and a colour image alike"
        return as_scanned(source, f"{page.software}\n{page.description}")


def _images(file: Any) -> list[Any]:
    """Some programs write a stack page by page, and each page then looks like an image of its own."""
    every = file.series
    if len(every) < 2 or file.is_ome or not len({(s.shape, s.dtype, len(s)) for s in every}) == 1 == len(every[0]):
        return list(every)
    shape, axes = (len(every), *every[0].shape), "Q" + every[0].axes
    return [tifffile.TiffPageSeries([s[0] for s in every], shape, every[0].dtype, axes)]


def _axes(image: Any) -> str:
    # In tifffile's own files the letters are whatever their writer chose.
    known = image.axes.replace("E", "C").replace("P", "Q") if image.kind == "shaped" else image.axes.translate(MEANINGS)
    return re.sub("[^XYZCSTP]", "Q", known)


def _positions(image: Any) -> np.ndarray:
    """(positions, pages), the pages of `image` at each."""
    axes, pages = [axis for axis, letter in enumerate(_axes(image)) if letter == "P"], np.arange(len(image))
    if not axes:
        return pages[None]
    count, before = (math.prod(image.shape[axis] for axis in some) for some in (axes, range(axes[-1] + 1)))
    if len(pages) % before:  # the positions share their pages
        return np.tile(pages, (count, 1))
    return np.moveaxis(pages.reshape(*image.shape[: axes[-1] + 1], -1), axes, range(len(axes))).reshape(count, -1)


def _check_log(heard: list[str]) -> None:
    for line in heard:
        # Of Micro-Manager's pages only those of one position are needed, and `_check_pages` sees to them.
        if LOST_TAG.search(line) or (DAMAGE.search(line) and not re.search("TiffTag|MMStack|micromanager", line)):
            raise ValueError(DAMAGED + ", or a file of its set is missing" * ("OME series" in line))


def _check_pages(image: Any, pages: Iterator[Any]) -> list[str]:
    """Refuse pixels that the file does not reach to. Gives a note if it has left some out on purpose."""
    if image.dataoffset is not None and not image.is_multifile:
        if image.dataoffset + image.nbytes > image.keyframe.parent.filehandle.size:
            raise ValueError(DAMAGED)
        return []
    written: list[bool] = []
    for page in pages:
        if page is None:
            raise ValueError(f"{DAMAGED}, or a file of its set is missing")
        ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        is_short = page.keyframe.is_tiled and len(ends) < math.prod(page.keyframe.chunked)
        if is_short or max(ends) > page.parent.filehandle.size:
            raise ValueError(DAMAGED)
        written += map(all, zip(page.dataoffsets, page.databytecounts, strict=False))
    if all(written):
        return []
    if not any(written[written.index(False) :]):  # a sparse file has gaps, but this one breaks off
        raise ValueError("it was not written to its end")
    return [f"{written.count(False)} of its {len(written)} tiles or strips were never written, and are read as 0."]


def _pixels(image: Any) -> Any:
    if not is_large(image):
        return image.asarray()
    import zarr

    store = image.aszarr(level=0)
    array = zarr.open(store, mode="r")
    weakref.finalize(array, store.close)  # reading opens the file again, and nothing else would close it
    return array
