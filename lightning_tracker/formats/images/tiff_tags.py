"""What the dialects of TIFF say about calibration and channels."""

import math
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import LARGEST_PLAIN_PIXEL, LUMINANCE, Source
from lightning_tracker.formats.units import in_seconds, microns

PRINT_DPI = (72, 96, 144, 150, 300, 600)


def describe(source: Source, file: Any, page: Any, image: int) -> None:
    """Give `source`, which is this `image` of `file` and begins with `page`, its sizes, origin and channels' names."""
    notes = file.imagej_metadata or {}
    if pixels := ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.is_ome else []:
        _from_ome(source, pixels[min(image, len(pixels) - 1)])
    elif file.is_lsm:
        source.sizes = {axis: 1e6 * file.lsm_metadata[f"VoxelSize{axis}"] for axis in "XYZ"}
        source.channels = file.lsm_metadata.get("ChannelColors", {}).get("ColorNames", ())
    else:
        source.sizes = _from_resolution(page, notes)
    if file.is_mmstack:
        _from_micromanager(source, file.micromanager_metadata["Summary"])
    if notes:
        _from_imagej(source, notes)


def grey_values(page: Any, is_imagej: bool) -> Callable[[NDArray], NDArray] | None:
    """What makes the values of `page` rise with brightness, if they do not."""
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        return np.negative if page.dtype.kind == "f" else np.invert
    # ImageJ stores its display colours as a palette; there the index is the intensity.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not is_imagej and page.colormap is not None:
        return (LUMINANCE @ page.colormap[:3].astype(np.float32)).take
    return None


def _from_ome(source: Source, pixels: ElementTree.Element) -> None:
    known = pixels.attrib
    source.sizes = {"T": in_seconds(known.get("TimeIncrement"), known.get("TimeIncrementUnit", "s"))} | {
        axis: float(known[key]) * (microns(known.get(f"{key}Unit", "um")) or math.nan)
        for axis in "XYZ"
        if (key := f"PhysicalSize{axis}") in known
    }
    source.channels = [channel.get("Name") or channel.get("Fluor", "") for channel in pixels.findall("{*}Channel")]


def _from_resolution(page: Any, notes: dict[str, Any]) -> dict[str, float]:
    # The tags hold pixels per unit.
    x, y = (1 / value if value else math.nan for value in page.resolution)
    if unit := microns(notes.get("unit")):
        if unit == microns("inch") and round(1 / x) in PRINT_DPI:
            return {}
        y_unit, z_unit = (microns(notes.get(key)) or unit for key in ("yunit", "zunit"))
        return {"X": x * unit, "Y": y * y_unit, "Z": abs(float(notes.get("spacing", 1))) * z_unit}
    unit = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(int(page.resolutionunit), math.nan)
    return {"X": x * unit, "Y": y * unit} if x * unit < LARGEST_PLAIN_PIXEL else {}


def _from_micromanager(source: Source, summary: dict[str, Any]) -> None:
    for axis, key in (("X", "PixelSize_um"), ("Y", "PixelSize_um"), ("Z", "z-step_um")):
        if summary.get(key):
            source.sizes.setdefault(axis, abs(float(summary[key])))
    source.channels = summary.get("ChNames") or source.channels


def _from_imagej(source: Source, notes: dict[str, Any]) -> None:
    source.sizes.setdefault("T", in_seconds(notes.get("finterval"), notes.get("tunit", "s")))
    origin = {axis: float(notes.get(f"{axis.lower()}origin", 0)) for axis in "XYZ"}
    source.origin = None if notes.get("inverty") else origin
    # Each plane has a label. They name the channels if they are the same at all depths and times.
    labels, count = notes.get("Labels"), notes.get("channels", 1)
    firsts = [label.split("\n")[0] for label in labels] if isinstance(labels, list) else []
    if not any(source.channels) and firsts == firsts[:count] * (len(firsts) // count):
        source.channels = firsts[:count]
