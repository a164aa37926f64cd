"""NIfTI, NRRD, MRC, HDF5 and Imaris. The first three are written here byte by byte, as their specifications say."""

import gzip
import json
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from pixels import FIVE, STACK

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.formats.naming import stem_of

pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")
ORDERS = pytest.mark.parametrize("order", "<>")


def write_nifti(name, data, order="<", sizes=(0.3, 0.4, 2, 5), units=3 + 8, scale=(0, 0), rows=None):
    header = bytearray(352)
    shape = data.shape[::-1]
    struct.pack_into(f"{order}i", header, 0, 348)
    struct.pack_into(f"{order}8h", header, 40, len(shape), *(*shape, *[1] * 7)[:7])
    struct.pack_into(f"{order}2h", header, 70, 512, 16)
    struct.pack_into(f"{order}11f", header, 76, 1, *sizes, 1, 1, 1, 352, *scale)
    if rows is not None:
        struct.pack_into(f"{order}h", header, 254, 1)
        struct.pack_into(f"{order}12f", header, 280, *np.ravel(rows))
    header[123] = units
    header[344:348] = b"n+1\0"
    whole = bytes(header) + data.astype(f"{order}u2").tobytes()
    Path(name).write_bytes(gzip.compress(whole) if name.endswith(".gz") else whole)
    return name


@ORDERS
@pytest.mark.parametrize("name", ["a.b.nii", "a.b.nii.gz"])
def test_nifti(name, order):
    image = lt.read_image(write_nifti(name, FIVE.transpose(2, 0, 1, 3, 4), order), 2, time=1)
    assert np.array_equal(image.data, FIVE[1, :, 2]) and (image.spacing, image.unit) == ((2, 0.4, 0.3), "um")
    assert image.provenance.seconds == 5 and stem_of(Path(name)) == "a.b"
    assert np.array_equal(lt.read_image(write_nifti(name, STACK, order, scale=(-2, 7))).data, 7 - 2.0 * STACK)


def test_niftis_units_and_origin():
    assert lt.read_image(write_nifti("a.nii", STACK, sizes=(0.001, 0.001, 0.002, 0), units=2)).spacing == (2, 1, 1)
    assert lt.read_image(write_nifti("a.nii", STACK, sizes=(1, 1, 1, 0), units=2)).unit == "px"
    with pytest.warns(lt.TracingWarning, match="300 µm wide"):
        lt.read_image(write_nifti("a.nii", STACK, units=2))
    with pytest.warns(lt.TracingWarning, match="no unit"):
        assert lt.read_image(write_nifti("a.nii", STACK, sizes=(0.5, 0.5, 2, 0), units=0)).spacing == (4, 1, 1)
    rows = np.column_stack([np.diag([0.3, 0.4, 2]), [-3, 2, 0]])
    assert lt.read_image(write_nifti("a.nii", STACK, rows=rows)).provenance.origin == (0, -5, 10)
    mirrored = lt.read_image(write_nifti("a.nii", STACK, rows=rows * [-1, 1, 1, 1]))
    assert mirrored.provenance.origin is None and np.array_equal(mirrored.data, STACK)


def write_nrrd(data, fields, order="<", name="a.nrrd"):
    sizes = " ".join(map(str, data.shape[::-1]))
    endian = "little" if order == "<" else "big"
    header = (
        f"NRRD0004\ntype: ushort\ndimension: {data.ndim}\nsizes: {sizes}\nendian: {endian}\nencoding: gzip\n{fields}\n"
    )
    body = gzip.compress(data.astype(f"{order}u2").tobytes())
    if name.endswith(".nhdr"):
        Path("a.raw.gz").write_bytes(body)
        header += "data file: a.raw.gz\n"
        body = b""
    Path(name).write_bytes(header.encode() + b"\n" + body)
    return name


@ORDERS
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_nrrd(name, order):
    fields = (
        "space dimension: 3\nkinds: list domain domain domain\nspace directions: none (300,0,0) (0,400,0) (0,0,2000)\n"
        'space units: "nm" "nm" "nm"\nspace origin: (-3000,2000,0)'
    )
    image = lt.read_image(write_nrrd(FIVE[0].transpose(0, 2, 3, 1), fields, order, name), 1)
    assert np.array_equal(image.data, FIVE[0, :, 1]) and image.spacing == pytest.approx((2, 0.4, 0.3))
    assert image.provenance.origin == (0, -5, 10)
    image = lt.read_image(write_nrrd(STACK, 'spacings: 0.3 0.4 2\nunits: "microns" "microns" "microns"', order, name))
    assert np.array_equal(image.data, STACK) and (image.spacing, image.unit) == ((2, 0.4, 0.3), "um")
    assert np.array_equal(
        lt.read_image(write_nrrd(STACK, "kinds: space space time", order, name), time=2).data, STACK[2]
    )


def write_mrc(data, order="<", axes=(1, 2, 3), version=20140, imod=None, angstrom=(3000, 4000, 20000), extra=64):
    """`data` is z, y, x. `axes` are those that the columns, rows and sections run along."""
    header = bytearray(1024)
    stored = data.transpose([3 - axis for axis in axes[::-1]])
    counts = data.shape[::-1]
    mode = 0 if data.itemsize == 1 else 6
    struct.pack_into(f"{order}10i", header, 0, *stored.shape[::-1], mode, 0, 0, 0, *counts)
    struct.pack_into(f"{order}6f3i", header, 40, *np.multiply(counts, angstrom), 90, 90, 90, *axes)
    struct.pack_into(f"{order}2i", header, 88, 1, extra)
    struct.pack_into(f"{order}i", header, 108, version)
    if imod is not None:
        struct.pack_into(f"{order}2i", header, 152, 1146047817, imod)
    header[208:216] = b"MAP " + (b"DD\0\0" if order == "<" else b"\x11\x11\0\0")
    Path("a.mrc").write_bytes(header + bytes(extra) + stored.astype(data.dtype.newbyteorder(order)).tobytes())
    return "a.mrc"


@ORDERS
@pytest.mark.parametrize("axes", [(1, 2, 3), (3, 1, 2), (2, 1, 3)])
def test_mrc(order, axes):
    image = lt.read_image(write_mrc(STACK, order, axes))
    assert np.array_equal(image.data, STACK) and (image.spacing, image.unit) == ((2, 0.4, 0.3), "um")
    assert lt.read_image(write_mrc(STACK, order, axes, angstrom=(1, 1, 1))).unit == "px"


def test_mrcs_bytes_have_the_sign_that_their_writer_meant():
    rough = STACK.astype(np.uint8)
    smooth = np.rint(128 + 90 * np.sin(np.indices(STACK.shape).sum(0) / 3))
    for data, options in (
        (rough.view(np.int8), {}),
        (rough, dict(imod=0)),
        (rough.view(np.int8), dict(imod=1, version=0)),
        (smooth.astype(np.uint8), dict(version=0)),
        ((smooth - 128).astype(np.int8), dict(version=0)),
    ):
        assert np.array_equal(lt.read_image(write_mrc(data, **options)).data, data)


def test_deltavision_is_not_taken_for_mrc():
    data = bytearray(Path(write_mrc(STACK)).read_bytes())
    data[96:98] = struct.pack("<h", -16224)
    data[208:216] = bytes(8)
    Path("a.mrc").write_bytes(data)
    with pytest.raises(lt.InputError, match="DeltaVision"):
        lt.read_image("a.mrc")


@ORDERS
def test_hdf5_datasets_are_series_with_their_writers_axes(order):
    with h5py.File("a.h5", "w") as file:
        file["a/table"] = np.zeros((9, 3))
        file.create_dataset("b/fiji", data=STACK, dtype=f"{order}u2").attrs["element_size_um"] = np.float32(
            [2, 0.4, 0.3]
        )
        file["c/ilastik"] = FIVE.transpose(0, 4, 3, 1, 2)
        file["c/ilastik"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "txyzc"]})
        file["d/labelled"] = FIVE[0]
        for axis, label in zip(file["d/labelled"].dims, "zcyx", strict=True):
            axis.label = label
    with pytest.warns(lt.TracingWarning, match="0: b/fiji; 1: c/ilastik; 2: d/labelled"):
        image = lt.read_image("a.h5")
    assert np.array_equal(image.data, STACK) and image.spacing == (2, 0.4, 0.3)
    assert np.array_equal(lt.read_image("a.h5", 2, series=1, time=1).data, FIVE[1, :, 2])
    assert np.array_equal(lt.read_image("a.h5", 1, series=2).data, FIVE[0, :, 1])


def write_imaris(data, **compression):
    def set_attributes(group, **values):
        for name, value in values.items():
            group.attrs[name] = np.frombuffer(str(value).encode("latin-1"), "S1")

    frames, depth, channels, height, width = data.shape
    with h5py.File("a.ims", "w") as file:
        set_attributes(file, ImarisDataSet="ImarisDataSet")
        for t, c in np.ndindex(frames, channels):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            padded = group.create_dataset("Data", (8, 32, 32), data.dtype, chunks=(4, 16, 16), **compression)
            padded[:depth, :height, :width] = data[t, :, c]
            set_attributes(group, ImageSizeX=width, ImageSizeY=height, ImageSizeZ=depth)
            set_attributes(file.require_group(f"DataSetInfo/Channel {c}"), Name=f"Dye {c}")
            set_attributes(
                file.require_group("DataSetInfo/TimeInfo"), **{f"TimePoint{t + 1}": f"2020-01-01 10:{t:02}:00.000"}
            )
        extent = dict(ExtMin0=-3, ExtMax0=6, ExtMin1=100, ExtMax1=108, ExtMin2=0, ExtMax2=10)
        set_attributes(file.create_group("DataSetInfo/Image"), Unit="µm", **extent)
    return "a.ims"


def test_imaris():
    data = np.concatenate([FIVE + 7 * turn for turn in range(6)])  # so that 10 comes before 2 by name
    image = lt.read_image(write_imaris(data, compression="gzip"), "dye 2", time=11)
    assert np.array_equal(image.data, data[11, :, 2]) and image.spacing == pytest.approx((2, 0.4, 0.3))
    assert (image.provenance.seconds, image.provenance.origin) == (660, (-0.5, -250.5, 9.5))


def test_a_large_imaris_file_is_read_only_where_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(lazy, "IN_MEMORY", 100)
    with h5py.File(write_imaris(FIVE, compression="gzip"), "r+") as file:
        file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"].id.write_direct_chunk((4, 16, 16), b"damaged")
    data = lt.read_image("a.ims", 0, time=0).data
    assert np.array_equal(data[:4, 3:, 5:], STACK[:4, 3:, 5:])
    with pytest.raises(lt.InputError, match="cannot be read"):
        data[4:]


def test_imariss_lz4_is_read_by_a_process_that_has_not_loaded_it():
    write_imaris(FIVE, **hdf5plugin.LZ4())
    script = "import lightning_tracker as lt; print(lt.read_image('a.ims', 0, time=0).data.sum())"
    assert int(subprocess.check_output([sys.executable, "-c", script])) == STACK.sum()


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.98])
@pytest.mark.parametrize(
    "write",
    [
        lambda: write_nifti("a.nii", STACK),
        lambda: write_nifti("a.nii.gz", STACK),
        lambda: write_nrrd(STACK, "content: a"),
        lambda: write_mrc(STACK),
        lambda: write_imaris(FIVE),
    ],
    ids=["nii", "nii.gz", "nrrd", "mrc", "ims"],
)
def test_a_truncated_file_is_refused(write, share):
    path = Path(write())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(lt.InputError, match="cannot be read"):
        lt.read_image(path)
