"""The TIFF files of acquisition programs, and files that were cut short."""

import gc
import json
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pixels import FIVE, STACK, written

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.formats.images.scanimage import apply_scanimage_header
from lightning_tracker.formats.images.source import Source

pytestmark = pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")


@pytest.fixture(params=["in memory", "on disk"])
def in_memory_or_on_disk(request, monkeypatch):
    monkeypatch.setattr(lazy, "IN_MEMORY", 10 if request.param == "on disk" else lazy.IN_MEMORY)


def write_micromanager(name, positions, data):
    """Write those `positions` of `data` (position, z, channel, y, x), laid out as Micro-Manager's manual says."""
    count, slices, channels, height, width = data.shape
    summary = {"MicroManagerVersion": "2.0", "Prefix": "a", "Positions": count, "Slices": slices, "Frames": 1}
    summary |= {
        "Channels": channels,
        "ChNames": ["DAPI", "GFP", "RFP"][:channels],
        "PixelSize_um": 0.5,
        "z-step_um": -2,
    }
    text = json.dumps(summary).encode().ljust(400)
    notes = b'{"Camera": "none"}\0\0'
    planes = [(p, z, c) for p in positions for z in range(slices) for c in range(channels)]
    body = index = b""
    for number, (p, z, c) in enumerate(planes, 1):
        offset = 440 + len(body)
        pixels = data[p, z, c].tobytes()
        after = offset + 162 + len(pixels)
        tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, offset + 162), (277, 3, 1, 1), (278, 3, 1, height), (279, 4, 1, len(pixels))]
        tags += [(282, 5, 1, after), (283, 5, 1, after + 8), (296, 3, 1, 1), (51123, 2, len(notes) - 1, after + 16)]
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        next_page = after + 16 + len(notes) if number < len(planes) else 0
        body += struct.pack("<I", next_page)
        body += pixels + struct.pack("<4I", 1, 1, 1, 1) + notes
        index += struct.pack("<5I", c, z, 0, p, offset)
    header = b"II*\0" + struct.pack("<9I", 440, 54773648, 440 + len(body), 483765892, 0, 99384722, 0, 2355492, 400)
    Path(name).write_bytes(header + text + body + struct.pack("<II", 3453623, len(planes)) + index)
    return name


def test_stage_positions_are_series_and_not_slices(in_memory_or_on_disk):
    flat = FIVE.swapaxes(0, 1)[:, :1, :1]
    with pytest.warns(lt.TracingWarning, match="first of its 5 separate images.*--series"):
        assert np.array_equal(
            lt.read_image(write_micromanager("a_MMStack.ome.tif", range(5), flat)).data, flat[0, 0, 0]
        )
    assert np.array_equal(lt.read_image("a_MMStack.ome.tif", series=3).data, flat[3, 0, 0])
    image = lt.read_image(write_micromanager("a_MMStack.ome.tif", range(2), FIVE), "RFP", series=1)
    assert np.array_equal(image.data, FIVE[1, :, 2]) and image.spacing == (2, 0.5, 0.5)


def test_a_file_for_each_position_gives_its_own_even_if_it_is_alone(in_memory_or_on_disk):
    first, second = (write_micromanager(f"a_MMStack_Pos{p}.ome.tif", [p], FIVE) for p in range(2))
    with pytest.warns(lt.TracingWarning, match="using number 1 of its 2"):
        image = lt.read_image(second, 0)
    assert np.array_equal(image.data, FIVE[1, :, 0]) and image.provenance.series == 1
    assert np.array_equal(lt.read_image(".", 2, series=1).data, FIVE[1, :, 2])
    Path(first).unlink()
    with pytest.warns(lt.TracingWarning, match="only part of the acquisition"):
        assert np.array_equal(lt.read_image(second, 0).data, FIVE[1, :, 0])


def test_a_folder_that_is_one_ome_set(in_memory_or_on_disk):
    Path("set").mkdir()
    names = {(z, c): f"T-001_Ch{c + 1}_{z + 1:06}.ome.tif" for z in range(5) for c in range(3)}
    planes = "".join(
        f'<TiffData FirstZ="{z}" FirstC="{c}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}{c}</UUID></TiffData>'
        for (z, c), name in names.items()
    )
    for (z, c), name in names.items():
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}{c}"><Image>'
            '<Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="30" SizeY="20" SizeZ="5" SizeC="3" SizeT="1"'
            f' PhysicalSizeX="0.5" PhysicalSizeZ="2">{planes}</Pixels></Image></OME>'
        )
        written(FIVE[0, z, c], f"set/{name}", description=xml, metadata=None, ome=False)
    image = lt.read_image("set", 1)
    assert np.array_equal(image.data, FIVE[0, :, 1]) and image.spacing == (2, 0.5, 0.5)
    Path("set", names[3, 1]).unlink()
    with pytest.raises(lt.InputError, match="a file of its set is missing"):
        lt.read_image(f"set/{names[0, 0]}", 1)


@pytest.mark.parametrize(
    "tags",
    [
        dict(
            description="state.acq.numberOfZSlices=5\rstate.acq.numberOfFrames=4\rstate.acq.averaging=1\r"
            + "".join(f"state.acq.savingChannel{n}={int(n != 3)}\r" for n in range(1, 5))
        ),
        dict(description="Frame Tag = 1\nscanimage.SI4.channelsSave = [1;2;4]\nscanimage.SI4.stackNumSlices = 5\n"),
        dict(
            software="SI.hChannels.channelSave = [1 2 4]\nSI.hStackManager.numSlices = 5\nSI.hFastZ.enable = false\n"
            "SI.hStackManager.framesPerSlice = 8\nSI.hScan2D.logAverageFactor = 8\n"
        ),
    ],
    ids=["3", "4", "2016"],
)
def test_scanimage_says_itself_that_its_channels_are_interleaved(tags, in_memory_or_on_disk):
    with tifffile.TiffWriter("a.tif", bigtiff="software" in tags) as file:
        for plane in FIVE[0].reshape(-1, 20, 30):
            file.write(plane, metadata=None, **tags)
    assert np.array_equal(lt.read_image("a.tif", "Channel 4").data, FIVE[0, :, 2])
    assert np.array_equal(lt.read_image("a.tif", 1, interleaved=3).data, FIVE[0, :, 1])


@given(*[st.integers(1, 3)] * 3, st.integers(2, 4), st.booleans(), st.integers(0, 2), st.integers(1, 3))
def test_any_scan_is_sorted_as_it_was_taken(channels, frames, volumes, slices, is_fast, flyback, averaged):
    frames, flyback = (1, flyback) if is_fast else (frames, 0)
    pages = [
        (z, volume * frames + frame, channel) if z < slices else (-1, -1, -1)
        for volume, z, frame, channel in np.ndindex(volumes, slices + flyback, frames, channels)
    ]
    settings = {
        "hChannels.channelSave": str(list(range(1, channels + 1))).replace(", ", ";"),
        "hFastZ.enable": str(is_fast).lower(),
        "hFastZ.discardFlybackFrames": str(flyback > 0).lower(),
        "hFastZ.numDiscardFlybackFrames": flyback,
        "hScan2D.logAverageFactor": averaged,
        "hStackManager.framesPerSlice": frames * averaged,
        "hStackManager.numSlices": slices,
        "hStackManager.stackZStepSize": -1.5,
    }
    header = "\n".join(f"SI.{name} = {value}" for name, value in settings.items())
    source = apply_scanimage_header(Source(np.array(pages)[:, None], "QYX"), header)
    expected = np.moveaxis(np.indices((slices, volumes * frames, channels)), 0, -1)
    assert np.array_equal(source.array[*[slice(None)] * 3, 0, slice(None)], expected)
    assert (source.axes, source.sizes["Z"], source.notes) == ("ZTCYX", 1.5, [])


def test_a_scan_of_one_plane_is_time_and_a_stopped_one_is_said_to_be():
    header = "SI.hChannels.channelSave = 1\nSI.hStackManager.framesPerSlice = {}\nSI.hStackManager.numSlices = {}"
    assert np.array_equal(lt.read_image(written(STACK, software=header.format("Inf", 1)), time=3).data, STACK[3])
    with pytest.warns(lt.TracingWarning, match="stopped early"):
        assert np.array_equal(lt.read_image(written(STACK, software=header.format(1, 9))).data, STACK)


def move_tile_index_to_the_end():
    """Rearrange `a.tif` as libtiff would have written it."""
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        tags = [file.pages[-1].tags[name] for name in ("TileByteCounts", "TileOffsets")]
    data = bytearray(Path("a.tif").read_bytes())
    for tag in tags:
        data[tag.offset + 8 : tag.offset + 12] = struct.pack("<I", len(data))
        data += data[tag.valueoffset : tag.valueoffset + tag.valuebytecount]
    Path("a.tif").write_bytes(data)


@pytest.mark.parametrize("kind", ["plain", "ome", "index last"])
@pytest.mark.parametrize("data", [STACK[0], STACK[:2]], ids=["flat", "stack"])
def test_a_tiled_file_is_refused_wherever_it_is_cut(data, kind, in_memory_or_on_disk):
    written(data, tile=(16, 16), ome=kind == "ome", metadata={"axes": "ZYX"[-data.ndim :]})
    if kind == "index last":
        move_tile_index_to_the_end()
    assert np.array_equal(lt.read_image("a.tif").data, data)
    whole = Path("a.tif").read_bytes()
    for end in [*range(0, len(whole), 131), *range(len(whole) - 30, len(whole), 3)]:
        Path("cut.tif").write_bytes(whole[:end])
        with pytest.raises(lt.InputError, match="cannot be read"), warnings.catch_warnings(action="ignore"):
            lt.read_image("cut.tif")


def test_a_file_that_breaks_off_is_refused_and_a_sparse_one_read():
    tile = STACK[0, :16, :16]
    options = dict(shape=(32, 32), dtype=np.uint16, tile=(16, 16), compression="zlib")
    with pytest.raises(lt.InputError, match="not written to its end"):
        lt.read_image(written(iter([tile, tile, None, None]), **options))
    with pytest.warns(lt.TracingWarning, match="1 of its 4 tiles"):
        image = lt.read_image(written(iter([tile, None, tile, tile]), **options))
    assert np.array_equal(image.data, np.block([[tile, 0 * tile], [tile, tile]]))


def test_a_file_that_stays_on_disk_is_closed_with_its_image(monkeypatch):
    monkeypatch.setattr(lazy, "IN_MEMORY", 100)
    image = lt.read_image(written(STACK[0], tile=(16, 16), compression="zlib"))
    assert np.array_equal(image.data[:, :], STACK[0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        del image
        gc.collect()
    assert not [one for one in caught if str(Path.cwd()) in str(one.message)]
