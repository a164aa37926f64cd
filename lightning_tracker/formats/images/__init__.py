"""A reader for each kind of image file. All give a `Source`."""

from collections.abc import Callable
from pathlib import Path

from lightning_tracker.formats.images.hdf5 import open_hdf5, open_imaris
from lightning_tracker.formats.images.ome_zarr import is_zarr, open_zarr
from lightning_tracker.formats.images.plain import open_npy, open_picture
from lightning_tracker.formats.images.source import Source
from lightning_tracker.formats.images.tiff import open_tiff
from lightning_tracker.formats.images.vaa3d import open_vaa3d
from lightning_tracker.formats.images.vendors import open_czi, open_lif, open_nd2
from lightning_tracker.formats.images.volumes import open_mrc, open_nifti, open_nrrd

# An opener takes the file, the series that is asked for, and whether the values are to stay as they are stored.
Opener = Callable[[Path, int | None, bool], Source]
OPENERS: dict[str, Opener] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm"), open_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp"), open_picture),
    **{".npy": open_npy, ".zarr": open_zarr, ".czi": open_czi, ".nd2": open_nd2, ".lif": open_lif},
    **{".nii": open_nifti, ".nii.gz": open_nifti, ".nrrd": open_nrrd, ".nhdr": open_nrrd, ".mrc": open_mrc},
    **{".h5": open_hdf5, ".hdf5": open_hdf5, ".hdf": open_hdf5, ".ims": open_imaris},
    **dict.fromkeys((".v3draw", ".vaa3draw", ".v3dpbd"), open_vaa3d),
}


def image_suffix(path: Path) -> str:
    """The extension of `path` in lower case. `.nii.gz` counts as one extension."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def opener_for(path: Path) -> Opener | None:
    """The function that opens `path`, or None if it is no known kind of image."""
    return open_zarr if is_zarr(path) else OPENERS.get(image_suffix(path))
