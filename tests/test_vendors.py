import struct
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from pixels import FIVE, STACK
from pylibCZIrw import czi

import lightning_tracker as lt

pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")


def test_czi():
    with czi.create_czi("a.czi") as file:
        for z, c in np.ndindex(5, 3):
            file.write(FIVE[0, z, c][..., None], plane={"Z": z, "C": c})
        file.write_metadata(scale_x=2e-7, scale_y=2e-7, scale_z=1e-6, channel_names={0: "a", 1: "b", 2: "GFP"})
    image = lt.read_image("a.czi", channel="GFP")
    assert np.array_equal(image.data, FIVE[0, :, 2]) and image.spacing == pytest.approx((1, 0.2, 0.2))


DIMENSIONS = {"X": (1, 2e-7), "Y": (2, 2e-7), "Z": (3, 1e-6), "T": (4, 2), "λ": (5, 2e-8), "M": (10, 1)}


def write_lif(*images):
    """Write a file of `images`, each its axes and its pixels."""
    elements, blocks = "", b""
    for number, (axes, data) in enumerate(images):
        data = np.ascontiguousarray(data)
        dimensions = "".join(
            f'<DimensionDescription DimID="{DIMENSIONS[axis][0]}" NumberOfElements="{n}" Unit="m"'
            f' Origin="{5e-7 * (axis == "λ")}" Length="{(n - 1) * DIMENSIONS[axis][1]}" BytesInc="{step}" BitInc="0"/>'
            for axis, n, step in zip(axes, data.shape, data.strides, strict=True)
        )
        channel = (
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" BytesInc="0" BitInc="0"'
            ' Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" NameOfMeasuredQuantity=""/>'
        )
        elements += (
            f'<Element Name="s{number}"><Data><Image><ImageDescription><Channels>{channel}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{data.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 34, 0x2A, data.nbytes, 0x2A, 10)
        blocks += f"MemBlock_{number}".encode("utf-16-le") + data.tobytes()
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{elements}</Children></Element>'
    xml += "</LMSDataContainerHeader>"
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    Path("a.lif").write_bytes(header + blocks)
    return "a.lif"


def test_lif():
    image = lt.read_image(write_lif(("ZYX", STACK)))
    assert np.array_equal(image.data, STACK) and image.spacing == pytest.approx((1, 0.2, 0.2))


def test_lif_wavelengths_are_channels():
    with pytest.warns(lt.TracingWarning, match="5 channels .0: 500 nm; 1: 520 nm"):
        assert np.array_equal(lt.read_image(write_lif(("λYX", STACK))).data, STACK[0])
    assert np.array_equal(lt.read_image("a.lif", "540 nm").data, STACK[2])


@pytest.mark.parametrize("in_memory", [10, 10**6])
def test_lif_tiles_are_series_and_images_keep_their_numbers(in_memory, monkeypatch):
    monkeypatch.setattr("lightning_tracker.formats.lazy.IN_MEMORY", in_memory)
    write_lif(("MYX", STACK[:3]), ("ZYX", FIVE[1, :, 1]))
    for series, expected in enumerate([STACK[0], FIVE[1, :, 1], STACK[1], STACK[2]]):
        assert np.array_equal(lt.read_image("a.lif", series=series).data, expected)
    with pytest.warns(lt.TracingWarning, match="s0, position 0; 1: s1; 2: s0, position 1"):
        lt.read_image("a.lif")
    assert np.array_equal(lt.read_image("a.lif", series=0, axes="TYX", time=2).data, STACK[2])


def test_a_lif_xz_scan_is_a_flat_image_and_a_line_scan_none():
    with pytest.warns(lt.TracingWarning, match="vertical section"):
        image = lt.read_image(write_lif(("TZX", STACK)), time=3)
    assert np.array_equal(image.data, STACK[3]) and image.spacing == pytest.approx((1, 0.2))
    assert image.provenance.seconds == 6
    with pytest.raises(lt.InputError, match="line scan"):
        lt.read_image(write_lif(("TX", STACK[0])))


def test_nd2_through_a_stand_in_for_its_reader(monkeypatch):
    """Nothing open writes ND2, so this only tests our side: the axes, the position and the voxel size."""

    class File:
        def __init__(self, path):
            self.sizes = dict(zip("PZCYX", FIVE.shape, strict=True))
            self.asarray = lambda position: FIVE[position : position + 1]
            self.voxel_size = lambda: types.SimpleNamespace(x=0.2, y=0.2, z=1.5)
            named = [types.SimpleNamespace(channel=types.SimpleNamespace(name=name)) for name in ("a", "b", "GFP")]
            self.metadata = types.SimpleNamespace(channels=named)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

    Path("a.nd2").touch()
    monkeypatch.setitem(sys.modules, "nd2", types.SimpleNamespace(ND2File=File))
    image = lt.read_image("a.nd2", channel="gfp", series=1)
    assert np.array_equal(image.data, FIVE[1, :, 2]) and image.spacing == (1.5, 0.2, 0.2)
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(lt.InputError, match=r"\[formats\]"):
        lt.read_image("a.nd2")
