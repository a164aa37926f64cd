"""TIFF files: plain, BigTIFF, ImageJ and OME."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.source import Source, in_seconds, microns

DAMAGE = re.compile(
    "corrupt|invalid page offset|invalid offset|failed to|missing|exceeds|invalid metadata", re.IGNORECASE
)
# Screens and printers set a resolution too. No micrograph has pixels this large by chance of the same numbers.
LARGEST_PLAIN_PIXEL = 20.0  # µm, which is 1,270 dpi
PRINT_DPI = (72, 96, 144, 150, 300, 600)
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)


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


def open_tiff(path: Path, series: int, raw: bool) -> Source:
    """One `series` of a TIFF file; with `raw`, palettes and MinIsWhite are ignored."""
    with _complaints() as heard, tifffile.TiffFile(path) as file:
        every = file.series
        # Some programs write a stack page by page, and each page then looks like an image of its own.
        paged = (
            len(every) > 1
            and not file.is_ome
            and len({(s.shape, s.dtype, len(s)) for s in every}) == 1 == len(every[0])
        )
        chosen = (
            tifffile.TiffPageSeries(
                [s[0] for s in every], (len(every), *every[0].shape), every[0].dtype, "Q" + every[0].axes
            )
            if paged
            else every[min(series, len(every) - 1)]
        )
        page, last = chosen.keyframe, chosen[-1]
        end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))) if last else 0
        if any(DAMAGE.search(line) and "TiffTag" not in line for line in heard) or (
            last and end > last.parent.filehandle.size
        ):
            raise ValueError("it is truncated or damaged")
        axes = re.sub("[^XYZCST]", "Q", chosen.axes.replace("E", "C"))
        source = Source(_pixels(chosen), axes, _sizes(file, page, series), series=1 if paged else len(every))
        if notes := file.imagej_metadata:
            source.sizes.setdefault("T", in_seconds(notes.get("finterval"), notes.get("tunit", "s")))
        if not raw:
            source.values = _grey_values(page, file.is_imagej)
        if axes.endswith("SYX") and file.shaped_metadata and "axes" not in file.shaped_metadata[0]:
            source.doubt = "tifffile stores a stack of 3 or 4 slices and a colour image alike"
        return source


def _pixels(series: Any) -> Any:
    if not is_large(series):
        return series.asarray()
    import zarr

    return zarr.open(series.aszarr(level=0), mode="r")


def _grey_values(page: Any, is_imagej: bool) -> Callable[[NDArray], NDArray] | None:
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        return np.negative if page.dtype.kind == "f" else np.invert
    # ImageJ stores its display colours as a palette; there the index is the intensity.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not is_imagej and page.colormap is not None:
        return (LUMINANCE @ page.colormap[:3].astype(np.float32)).take
    return None


def _sizes(file: Any, page: Any, series: int) -> dict[str, float]:
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")
        known = pixels[min(series, len(pixels) - 1)].attrib
        return {"T": in_seconds(known.get("TimeIncrement"), known.get("TimeIncrementUnit", "s"))} | {
            axis: float(known[key]) * (microns(known.get(f"{key}Unit", "um")) or math.nan)
            for axis in "XYZ"
            if (key := f"PhysicalSize{axis}") in known
        }
    if file.is_lsm:
        return {axis: 1e6 * file.lsm_metadata[f"VoxelSize{axis}"] for axis in "XYZ"}
    # The tags hold pixels per unit.
    x, y = (1 / value if value else math.nan for value in page.resolution)
    notes = file.imagej_metadata or {}
    if unit := microns(notes.get("unit")):
        if unit == microns("inch") and round(1 / x) in PRINT_DPI:
            return {}
        y_unit, z_unit = (microns(notes.get(key)) or unit for key in ("yunit", "zunit"))
        return {"X": x * unit, "Y": y * y_unit, "Z": abs(float(notes.get("spacing", 1))) * z_unit}
    unit = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(int(page.resolutionunit), math.nan)
    return {"X": x * unit, "Y": y * unit} if x * unit < LARGEST_PLAIN_PIXEL else {}
