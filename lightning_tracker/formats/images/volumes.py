"""NIfTI, NRRD and MRC. Voxels are taken as they are stored, never turned to an anatomical pose."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import MAX_PLAIN_PIXEL_SIZE, UNNAMED_SPATIAL, Source, widen_float32
from lightning_tracker.formats.units import in_seconds, microns

# The letter for each of NRRD's kinds of axis; empty where the kind says nothing. All other kinds are channels.
NRRD_KINDS = {
    **dict.fromkeys(("domain", "space"), UNNAMED_SPATIAL),
    **dict.fromkeys(("3-color", "4-color", "rgb-color", "rgba-color"), "S"),
    **dict.fromkeys(("???", "none"), ""),
    "time": "T",
}
MRC_HEADER_BYTES = 1024
IMOD_STAMP = 1146047817
DELTAVISION_STAMP = -16224


def open_nifti(path: Path, series: int | None, raw: bool) -> Source:
    """NIfTI-1 or -2. The fourth axis is time and the fifth channels."""
    import nibabel

    image: Any = nibabel.load(path)
    array = image.dataobj.get_unscaled().T
    slope, offset = image.dataobj.slope, image.dataobj.inter
    source = Source(array, "XYZTCQQ"[: array.ndim][::-1])
    if array.dtype.names:  # colours are stored as records
        source.array = array[..., None].view(np.uint8)
        source.axes += "S"
    elif (slope, offset) != (1, 0):
        source.to_grey = lambda stored: stored * np.float32(slope) + np.float32(offset)
    length_unit, time_unit = image.header.get_xyzt_units()
    zooms = [widen_float32(size) for size in image.header.get_zooms()]
    source.sizes = {"T": in_seconds(zooms[3], time_unit)} if len(zooms) > 3 else {}
    if set(zooms[:3]) != {1} or length_unit == "micron":  # 1 mm is what writers put where they know no size
        unit = microns(length_unit)
        source.unitless = not unit
        source.sizes |= {axis: size * (unit or 1) for axis, size in zip("XYZ", zooms, strict=False)}
        if image.header["sform_code"] or image.header["qform_code"]:
            source.origin = _locate_origin(image.affine[:3, :3].T, image.affine[:3, 3])
    _note_implausible_size(source)
    return source


def open_nrrd(path: Path, series: int | None, raw: bool) -> Source:
    """A NRRD file, or its detached header. It is read whole."""
    import nrrd

    array, header = nrrd.read(str(path), index_order="C")
    # The header lists the fastest axis first, and so do all the lists here. The array has it last.
    unknown = [math.nan] * array.ndim
    steps = [np.array(math.nan if step is None else step) for step in header.get("space directions", unknown)]
    spacings = header.get("spacings", unknown)
    axis_units = header.get("units", [""] * array.ndim)
    letters = _name_nrrd_axes(header, steps, array.shape)
    source = Source(array, "".join(letters)[::-1])
    spatial = [axis for axis, letter in enumerate(letters) if letter in "XYZ"]
    if "space directions" in header:
        sizes = [float(np.linalg.norm(step)) for step in steps]
        units = header.get("space units", [""])[:1] * array.ndim
        first_voxel = header.get("space origin", np.zeros(3))
        source.origin = _locate_origin(np.array([steps[axis] for axis in spatial]), first_voxel)
    else:
        sizes = np.abs(spacings).tolist()
        units = axis_units
    source.unitless = not all(microns(units[axis]) for axis in spatial)
    for axis in spatial:
        unit = None if source.unitless else microns(units[axis])
        source.sizes[letters[axis]] = sizes[axis] * (unit or 1)
    if "T" in letters:
        time = letters.index("T")
        source.sizes["T"] = in_seconds(spacings[time], axis_units[time])
    _note_implausible_size(source)
    return source


def _name_nrrd_axes(header: dict[str, Any], steps: list[NDArray], shape: tuple[int, ...]) -> list[str]:
    """A letter for each axis, the fastest first. `steps` are their directions in space, NaN where they have none."""
    letters = [NRRD_KINDS.get(kind.lower(), "C") for kind in header.get("kinds", ["none"] * len(shape))]
    for axis, step in enumerate(steps):
        if letters[axis]:
            continue
        if "space directions" in header:
            is_channels = bool(np.isnan(step).any())
        else:
            is_channels = axis == 0 and len(shape) > 2 and shape[-1] <= 4
        letters[axis] = "C" if is_channels else UNNAMED_SPATIAL
    spatial_letters = iter("XYZ")
    return [next(spatial_letters, "Q") if letter == UNNAMED_SPATIAL else letter for letter in letters]


def open_mrc(path: Path, series: int | None, raw: bool) -> Source:
    """MRC2014, and the files of IMOD and of older programs."""
    import mrcfile

    with path.open("rb") as file:
        raw_header = file.read(MRC_HEADER_BYTES)
    if _is_deltavision(raw_header):
        raise NotImplementedError("it is DeltaVision's kind of MRC, which is not read. Export it as OME-TIFF")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("it is truncated, or its voxels are of an unknown type")
        header = file.header.copy()
        shape, dtype = file.data.shape, file.data.dtype
    if dtype == np.int8:
        dtype = _choose_byte_type(path, header, raw_header)
    array = np.memmap(path, dtype, "r", MRC_HEADER_BYTES + int(header.nsymbt), shape)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    source = Source(array, f"T{axes}"[-array.ndim :])
    cell = {axis: widen_float32(header.cella[axis.lower()]) for axis in "XYZ"}
    voxels = {axis: int(header[f"m{axis.lower()}"]) for axis in "XYZ"}
    # The cell is in Å, and one of 1 Å per voxel was never calibrated.
    if cell["X"] != voxels["X"]:
        source.sizes = {axis: cell[axis] / voxels[axis] / 1e4 for axis in "XYZ" if voxels[axis]}
    starts = zip(axes, (header.nzstart, header.nystart, header.nxstart), strict=True)
    # IMOD and MRC2014 give the field `origin` opposite signs, so where it is set, the origin cannot be known.
    source.origin = None if any(header.origin.tolist()) else {axis: -float(first) for axis, first in starts}
    return source


def _is_deltavision(raw_header: bytes) -> bool:
    if raw_header[208:211] == b"MAP":
        return False
    stamps = (np.frombuffer(raw_header, f"{byte_order}i2", count=1, offset=96)[0] for byte_order in "<>")
    return DELTAVISION_STAMP in stamps


def _choose_byte_type(path: Path, header: Any, raw_header: bytes) -> type:
    """`np.int8` or `np.uint8`, for an MRC file of bytes.

    IMOD says which it writes, and bytes are signed since MRC2014. In other files, the smoother reading is taken.
    """
    stamp, flags = np.frombuffer(raw_header, header.mode.dtype, count=2, offset=152)
    if stamp == IMOD_STAMP:
        return np.int8 if flags & 1 else np.uint8
    if header.nversion >= 20140:
        return np.int8
    voxels = np.memmap(path, np.uint8, "r", MRC_HEADER_BYTES + int(header.nsymbt))
    middle = voxels[max(0, len(voxels) // 2 - 2_000_000) :][:4_000_000]

    def total_variation(byte_type: type) -> int:
        return int(np.abs(np.diff(middle.view(byte_type).astype(np.int16))).sum())

    return min((np.uint8, np.int8), key=total_variation)


def _locate_origin(steps: NDArray, first_voxel: NDArray) -> dict[str, float] | None:
    """A `Source`'s origin; None if the axes are mirrored or turned.

    `steps` (dims, space) lead from one voxel to the next along x, y(, z), and `first_voxel` (space,) is a position.
    """
    sizes = np.diagonal(steps)
    is_mirrored = not (sizes > 0).all()
    if is_mirrored or not np.allclose(np.linalg.norm(steps, axis=1)[: len(sizes)], sizes, rtol=1e-9, atol=0):
        return None
    origin = -first_voxel[: len(sizes)] / sizes
    return dict(zip("XYZ", origin.tolist(), strict=False))


def _note_implausible_size(source: Source) -> None:
    size = source.sizes.get("X", 0)
    if not source.unitless and size > MAX_PLAIN_PIXEL_SIZE:
        source.notes.append(
            f"it states voxels {size:g} µm wide. Many programs write mm whatever the unit; if so, pass --spacing."
        )
