"""What the dialects of TIFF say about calibration and channels."""

import math
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import LUMINANCE, MAX_PLAIN_PIXEL_SIZE, MICRONS_PER_INCH, Source
from lightning_tracker.formats.units import in_seconds, microns

PRINT_DPI = (72, 96, 144, 150, 300, 600)
MICRONS_BY_RESOLUTION_UNIT = {2: MICRONS_PER_INCH, 3: 1e4, 4: 1e3, 5: 1.0}  # by the value of the tag ResolutionUnit


def read_metadata(source: Source, file: Any, page: Any, image: int) -> None:
    """Fill in the sizes, origin and channel names of `source`: this `image` of `file`, which begins with `page`."""
    imagej = file.imagej_metadata or {}
    ome_images = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.is_ome else []
    if ome_images:
        _read_ome(source, ome_images[min(image, len(ome_images) - 1)])
    elif file.is_lsm:
        source.sizes = {axis: 1e6 * file.lsm_metadata[f"VoxelSize{axis}"] for axis in "XYZ"}
        source.channels = file.lsm_metadata.get("ChannelColors", {}).get("ColorNames", ())
    else:
        source.sizes = _read_resolution(page, imagej)
    if file.is_mmstack:
        _read_micromanager(source, file.micromanager_metadata["Summary"])
    if imagej:
        _read_imagej(source, imagej)


def find_grey_conversion(page: Any, is_imagej: bool) -> Callable[[NDArray], NDArray] | None:
    """A function that makes the values of `page` rise with brightness, or None if they already do."""
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        return np.negative if page.dtype.kind == "f" else np.invert
    # ImageJ stores its display colours as a palette; there the index is the intensity.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not is_imagej and page.colormap is not None:
        return (LUMINANCE @ page.colormap[:3].astype(np.float32)).take
    return None


def _read_ome(source: Source, pixels: ElementTree.Element) -> None:
    source.sizes = {"T": in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))}
    for axis in "XYZ":
        size = pixels.get(f"PhysicalSize{axis}")
        if size is not None:
            unit = microns(pixels.get(f"PhysicalSize{axis}Unit", "um")) or math.nan
            source.sizes[axis] = float(size) * unit
    source.channels = [channel.get("Name") or channel.get("Fluor", "") for channel in pixels.findall("{*}Channel")]


def _read_resolution(page: Any, imagej: dict[str, Any]) -> dict[str, float]:
    """The pixel sizes in µm from the resolution tags, which hold pixels per unit; none if they are a printer's."""
    x, y = (1 / value if value else math.nan for value in page.resolution)
    if unit := microns(imagej.get("unit")):
        if unit == microns("inch") and round(1 / x) in PRINT_DPI:
            return {}
        y_unit, z_unit = (microns(imagej.get(key)) or unit for key in ("yunit", "zunit"))
        return {"X": x * unit, "Y": y * y_unit, "Z": abs(float(imagej.get("spacing", 1))) * z_unit}
    unit = MICRONS_BY_RESOLUTION_UNIT.get(int(page.resolutionunit), math.nan)
    return {"X": x * unit, "Y": y * unit} if x * unit < MAX_PLAIN_PIXEL_SIZE else {}


def _read_micromanager(source: Source, summary: dict[str, Any]) -> None:
    for axis, key in (("X", "PixelSize_um"), ("Y", "PixelSize_um"), ("Z", "z-step_um")):
        if summary.get(key):
            source.sizes.setdefault(axis, abs(float(summary[key])))
    source.channels = summary.get("ChNames") or source.channels


def _read_imagej(source: Source, imagej: dict[str, Any]) -> None:
    source.sizes.setdefault("T", in_seconds(imagej.get("finterval"), imagej.get("tunit", "s")))
    origin = {axis: float(imagej.get(f"{axis.lower()}origin", 0)) for axis in "XYZ"}
    source.origin = None if imagej.get("inverty") else origin
    # Each plane has a label. They name the channels if they are the same at all depths and times.
    labels = imagej.get("Labels")
    count = imagej.get("channels", 1)
    names = [label.split("\n")[0] for label in labels] if isinstance(labels, list) else []
    if not any(source.channels) and names == names[:count] * (len(names) // count):
        source.channels = names[:count]
