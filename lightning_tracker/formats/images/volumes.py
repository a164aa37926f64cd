"""NIfTI, NRRD and MRC. Voxels are taken as they are stored, never turned to an anatomical pose."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_tracker.formats.images.source import LARGEST_PLAIN_PIXEL, Source, as_typed
from lightning_tracker.formats.units import in_seconds, microns

NRRD_KINDS = {
    **dict.fromkeys(("domain", "space"), "?"),
    **dict.fromkeys(("3-color", "4-color", "rgb-color", "rgba-color"), "S"),
    **dict.fromkeys(("???", "none"), ""),
    "time": "T",
}  # all others are lists of values
IMOD_STAMP, DELTAVISION_STAMP = 1146047817, -16224


def open_nifti(path: Path, series: int | None, raw: bool) -> Source:
    """NIfTI-1 or -2. The fourth axis is time and the fifth channels."""
    import nibabel

    image: Any = nibabel.load(path)
    array, slope, offset = image.dataobj.get_unscaled().T, image.dataobj.slope, image.dataobj.inter
    source = Source(array, "XYZTCQQ"[: array.ndim][::-1])
    if array.dtype.names:
        source.array, source.axes = array[..., None].view(np.uint8), source.axes + "S"
    elif (slope, offset) != (1, 0):
        source.values = lambda stored: stored * np.float32(slope) + np.float32(offset)
    (length, time), zooms = image.header.get_xyzt_units(), [as_typed(size) for size in image.header.get_zooms()]
    source.sizes = {"T": in_seconds(zooms[3], time)} if len(zooms) > 3 else {}
    if set(zooms[:3]) != {1} or length == "micron":  # 1 mm is what writers put where they know no size
        source.unitless = not microns(length)
        source.sizes |= {axis: size * (microns(length) or 1) for axis, size in zip("XYZ", zooms, strict=False)}
        if image.header["sform_code"] or image.header["qform_code"]:
            source.origin = _origin(image.affine[:3, :3].T, image.affine[:3, 3])
    return _with_doubt_about_size(source)


def open_nrrd(path: Path, series: int | None, raw: bool) -> Source:
    """A NRRD file, or its detached header. It is read whole."""
    import nrrd

    array, header = nrrd.read(str(path), index_order="C")
    count, unknown = array.ndim, [math.nan] * array.ndim  # the header lists the fastest axis first
    steps = [np.array(math.nan if step is None else step) for step in header.get("space directions", unknown)]
    letters = [NRRD_KINDS.get(kind.lower(), "C") for kind in header.get("kinds", ["none"] * count)]
    for axis, step in enumerate(steps):
        if "space directions" in header:
            letters[axis] = letters[axis] or ("C" if np.isnan(step).any() else "?")
        elif not letters[axis]:
            letters[axis] = "C" if axis == 0 and count > 2 and array.shape[-1] <= 4 else "?"
    space = [axis for axis, letter in enumerate(letters) if letter == "?"]
    for rank, axis in enumerate(space):
        letters[axis] = "XYZQ"[min(rank, 3)]
    source, space = Source(array, "".join(letters)[::-1]), space[:3]
    if "space directions" in header:
        sizes, units = [float(np.linalg.norm(step)) for step in steps], header.get("space units", [""])[:1] * count
        source.origin = _origin(np.array([steps[axis] for axis in space]), header.get("space origin", np.zeros(3)))
    else:
        sizes, units = np.abs(header.get("spacings", unknown)).tolist(), header.get("units", [""] * count)
    source.unitless = not all(microns(units[axis]) for axis in space)
    source.sizes = {
        letters[axis]: sizes[axis] * (1 if source.unitless else microns(units[axis]) or 1) for axis in space
    }
    if "T" in letters:
        time = letters.index("T")
        source.sizes["T"] = in_seconds(header.get("spacings", unknown)[time], header.get("units", [""] * count)[time])
    return _with_doubt_about_size(source)


def open_mrc(path: Path, series: int | None, raw: bool) -> Source:
    """MRC2014, and the files of IMOD and of older programs."""
    import mrcfile

    with path.open("rb") as file:
        start = file.read(1024)
    if start[208:211] != b"MAP" and DELTAVISION_STAMP in (np.frombuffer(start, f"{end}i2", 1, 96)[0] for end in "<>"):
        raise NotImplementedError("it is DeltaVision's kind of MRC, which is not read. Export it as OME-TIFF")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("it is truncated, or its voxels are of an unknown type")
        header, shape, dtype = file.header.copy(), file.data.shape, file.data.dtype
    if dtype == np.int8:
        dtype = _kind_of_bytes(path, header, start)
    array = np.memmap(path, dtype, "r", 1024 + int(header.nsymbt), shape)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    axes = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    source = Source(array, f"T{axes}"[-array.ndim :])
    lengths = {axis: (as_typed(header.cella[axis.lower()]), int(header[f"m{axis.lower()}"])) for axis in "XYZ"}
    # The cell is in Å, and one of 1 Å a voxel was never calibrated.
    if lengths["X"][0] != lengths["X"][1]:
        source.sizes = {axis: length / count / 1e4 for axis, (length, count) in lengths.items() if count}
    starts = zip(axes, (header.nzstart, header.nystart, header.nxstart), strict=True)
    # IMOD and MRC2014 give the origin opposite signs.
    source.origin = None if any(header.origin.tolist()) else {axis: -float(first) for axis, first in starts}
    return source


def _kind_of_bytes(path: Path, header: Any, start: bytes) -> type:
    """Bytes are signed since MRC2014. IMOD says which it writes, and where nobody says, the smoother is right."""
    stamp, flags = np.frombuffer(start, header.mode.dtype, 2, 152)
    if stamp == IMOD_STAMP or header.nversion >= 20140:
        return np.uint8 if stamp == IMOD_STAMP and not flags & 1 else np.int8
    voxels = np.memmap(path, np.uint8, "r", 1024 + int(header.nsymbt))
    middle = voxels[max(0, len(voxels) // 2 - 2_000_000) :][:4_000_000]
    return min((np.uint8, np.int8), key=lambda kind: int(np.abs(np.diff(middle.view(kind).astype(np.int16))).sum()))


def _origin(steps: NDArray, first: NDArray) -> dict[str, float] | None:
    """A `Source`'s origin, from the step (dims, space) along each of x, y(, z) and the place of the `first` voxel."""
    sizes = np.diagonal(steps)
    is_aligned = (sizes > 0).all() and np.allclose(np.linalg.norm(steps, axis=1)[: len(sizes)], sizes, 1e-9, 0)
    return dict(zip("XYZ", (-first[: len(sizes)] / sizes).tolist(), strict=False)) if is_aligned else None


def _with_doubt_about_size(source: Source) -> Source:
    if not source.unitless and (size := source.sizes.get("X", 0)) > LARGEST_PLAIN_PIXEL:
        source.notes.append(
            f"it states voxels {size:g} µm wide. Many programs write mm whatever the unit; if so, pass --spacing."
        )
    return source
